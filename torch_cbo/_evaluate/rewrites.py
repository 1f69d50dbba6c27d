"""Equivalents, under vmap, of calls that it refuses or gets wrong."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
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


def _dropout(
    function: Callable[..., Tensor], input: Tensor, p: float, training: bool, inplace: bool
) -> Tensor:
    """One mask for all particles: the one that the plain loop would draw."""
    if not training or p == 0:
        return input
    mask = function(torch.ones(input.shape, dtype=input.dtype, device=input.device), p, training)
    return input.mul_(mask) if inplace else input * mask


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
    Tensor.view: _view,
    Tensor.view_as: Tensor.reshape_as,
    _T.data.__get__: Tensor.detach,
    **{
        function: partial(_dropout, function)
        for function in (F.dropout, F.dropout1d, F.dropout2d, F.dropout3d)
    },
}
