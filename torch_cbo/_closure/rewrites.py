"""Equivalents, under vmap, of calls that it refuses or gets wrong."""

from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor


def _batch_norm(input: Tensor, running_mean: Any, running_var: Any, **options: Any) -> Tensor:
    if options["training"]:  # The running statistics are only written, and the ordinary call did that.
        running_mean = running_var = None
    return F.batch_norm(input, running_mean, running_var, **options)


def _instance_norm(input: Tensor, **options: Any) -> Tensor:
    if options["use_input_stats"]:
        options.update(running_mean=None, running_var=None)
    return F.instance_norm(input, **options)


def _group_norm(input: Tensor, *args: Any, **options: Any) -> Tensor:
    """Older versions of vmap fail on the layout that the convolution kernel leaves."""
    return F.group_norm(input.contiguous(), *args, **options)


def _view(tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Batched results have other strides than the closure expects, so a view may need a copy."""
    try:
        return tensor.view(*args, **kwargs)
    except RuntimeError:
        return tensor.contiguous().view(*args, **kwargs)


_T: Any = Tensor
REWRITES: dict[Any, Callable[..., Any]] = {
    F.batch_norm: _batch_norm,
    F.instance_norm: _instance_norm,
    F.group_norm: _group_norm,
    Tensor.view: _view,
    Tensor.view_as: Tensor.reshape_as,
    _T.data.__get__: Tensor.detach,
}
