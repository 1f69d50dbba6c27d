"""One call of the user's function: what it is handed, and in which process it runs."""

import math
import multiprocessing
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._values import as_loss

REFUSALS = (TypeError, AttributeError, ValueError, RuntimeError, IndexError, AssertionError)
Map = Callable[[Callable[[Any], float | None], list[Any]], Iterable[float | None]]


@dataclass
class Call:
    """fn(x, *args), on a copy of x that fn may change."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    arrays: bool  # Whether fn is handed NumPy's arrays.
    grad: bool
    sign: float = 1.0  # On the values of `tensor` and `number`.
    is_accepted: bool = False  # Whether fn has taken this form. It may yet refuse tensors on another branch.

    def __call__(self, x: Tensor) -> Any:
        try:
            with torch.set_grad_enabled(self.grad):
                return self.fn(x.numpy(force=True).copy() if self.arrays else x.clone(), *self.args)
        except REFUSALS as error:
            if self.grad and isinstance(error, RuntimeError) and "requires grad" in str(error):
                self.grad = False  # fn counts on no_grad: it writes to a parameter, or hands NumPy an output.
                return self(x)
            if self.is_accepted and not self.arrays and _checks.is_about_types(error):
                with suppress(*REFUSALS):
                    value, self.arrays = replace(self, arrays=True)(x), True
                    return value
            raise

    def tensor(self, x: Tensor) -> Tensor:
        value = as_loss(self(x), "fn")
        return value if self.sign > 0 else -1.0 * value

    def number(self, x: Tensor) -> float | None:
        return None if (value := self(x)) is None else self.sign * number_of(value)


def number_of(value: Any, source: str = "fn") -> float:
    """None marks a failure, as NaN does."""
    return math.nan if value is None else float(value if isinstance(value, float) else as_loss(value, source))


@dataclass(frozen=True)
class Remote:
    """A call that takes a list: torch would send each tensor to another process through shared memory."""

    call: Call
    dtype: torch.dtype
    device: torch.device

    def __call__(self, x: list[float]) -> float | None:
        return self.call.number(torch.tensor(x, dtype=self.dtype, device=self.device))


def checked_args(fn: Any, args: Any, batched: Any, workers: Any) -> tuple[Any, ...]:
    """`args` as a tuple, if fn can be called in this way."""
    if not callable(fn):
        raise TypeError(f"fn must be a function of one point, got {fn!r}.")
    if _checks.one_of("batched", batched, None, False, True) and workers != 1:
        raise ValueError("workers shares out single points, so it cannot go with batched=True.")
    return as_args(args)


def as_args(args: Any) -> tuple[Any, ...]:
    return () if args is None else tuple(args) if isinstance(args, (tuple, list)) else (args,)


@contextmanager
def pool(workers: Any, payload: Any) -> Iterator[Map | None]:
    """The map that `workers` asks for, as in SciPy; None for this process alone."""
    if callable(workers):
        yield workers
        return
    count = _checks.worker_count(workers)
    if workers == 1:
        yield None
        return
    try:
        pickle.dumps(payload)
    except Exception as error:
        raise TypeError(
            f"With workers={workers}, fn and args go to other processes and must be picklable: {error}. "
            "Define fn at the top of a module, or pass the map of a thread pool as workers."
        ) from error
    # One thread each: the cores are already shared out, and OpenMP's threads do not survive a fork.
    with ProcessPoolExecutor(count, multiprocessing.get_context(), torch.set_num_threads, (1,)) as executor:
        try:
            yield lambda call, rows: executor.map(call, rows, chunksize=-(-len(rows) // (4 * count)))
        finally:
            executor.shutdown(cancel_futures=True)
