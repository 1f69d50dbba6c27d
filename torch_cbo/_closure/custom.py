"""Custom autograd Functions, most of which vmap refuses. Only their forward is needed.

Quantised networks have one for each straight-through estimator.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from .replay.quiet import nothing

_Function: Any = torch.autograd.Function


def _takes_context(cls: Any) -> bool:
    return cls.setup_context is _Function.setup_context


def _with_context(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    context: Any = torch.autograd.function.FunctionCtx()
    context.needs_input_grad = (False,) * len(args)
    return forward(context, *args, **kwargs)


def _override(stack: ExitStack, cls: type, name: str, value: Any) -> None:
    stack.callback(
        partial(setattr, cls, name, vars(cls)[name]) if name in vars(cls) else partial(delattr, cls, name)
    )
    setattr(cls, name, value)


@contextmanager
def inlined() -> Iterator[None]:
    """`Function.apply(…)` runs the forward as ordinary code."""
    original, thread = vars(_Function)["apply"], threading.get_ident()

    def apply(cls: Any, *args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() != thread:
            return original.__get__(None, cls)(*args, **kwargs)
        return (
            _with_context(cls.forward, *args, **kwargs)
            if _takes_context(cls)
            else cls.forward(*args, **kwargs)
        )

    try:
        _Function.apply = classmethod(apply)
        yield
    finally:
        _Function.apply = original


def was_refused(error: Exception) -> bool:
    return "autograd.Function" in str(error)


def _subclasses(cls: Any) -> set[type]:
    return {found for sub in cls.__subclasses__() for found in (sub, *_subclasses(sub))}


@contextmanager
def converted() -> Iterator[None]:
    """An `apply` that was bound earlier escapes `inlined`. So the classes take a form that vmap admits."""
    classes: list[Any] = [
        cls for cls in _subclasses(_Function) if cls.__module__.partition(".")[0] != "torch"
    ]
    forwards = {
        cls: partial(_with_context, cls.forward) if _takes_context(cls) else cls.forward for cls in classes
    }
    with ExitStack() as stack:
        for cls, forward in forwards.items():
            _override(stack, cls, "forward", staticmethod(forward))
            _override(stack, cls, "setup_context", staticmethod(nothing))
            _override(stack, cls, "generate_vmap_rule", cls.vmap is _Function.vmap)
        yield
