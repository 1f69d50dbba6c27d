"""Equivalents, under vmap, of calls that it refuses or gets wrong."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _process

_Function: Any = torch.autograd.Function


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


def forward_of(cls: Any, *args: Any, **kwargs: Any) -> Any:
    """In place of `apply` of a custom autograd Function, as a straight-through estimator is."""
    if cls.setup_context is _Function.setup_context:
        context: Any = torch.autograd.function.FunctionCtx()
        context.needs_input_grad = (False,) * len(args)
        args = (context, *args)
    return cls.forward(*args, **kwargs)


def _subclasses(cls: Any) -> set[type]:
    return {found for sub in cls.__subclasses__() for found in (sub, *_subclasses(sub))}


def inline_functions() -> None:
    """Under vmap, a Function whose forward takes the context is refused before any mode hears of it.

    An `apply` that was bound earlier escapes its override. It reaches the mode if the class seems to have a
    `setup_context`, and a forward whose signature needs no context.
    """
    for cls in _subclasses(_Function):
        takes_context = _process.original(cls, "setup_context") is _process.original(
            _Function, "setup_context"
        )
        if takes_context and "forward" in vars(cls) and cls.__module__.partition(".")[0] != "torch":
            forward = _process.original(cls, "forward").__get__(None, cls)
            _process.override(cls, "forward", staticmethod(partial(_call, forward)))
    _process.override(_Function, "setup_context", staticmethod(_process.nothing))
    _process.override(_Function, "apply", classmethod(forward_of))


def _call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)
