"""A user's function of one point, called on many. It serves the objective and each constraint."""

import math
import multiprocessing
import pickle
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._calling import InputTypes, Vmap, as_array
from .._core.weighting import worst_if_not_finite
from .._trace.trace import tensors_in
from .._values import as_float64, as_loss
from .settings import Settings, listed

_CPU = torch.device("cpu")
_CHUNK = 4096
_MOST_NONES = 200
Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


class InputType(NamedTuple):
    dtype: torch.dtype
    device: torch.device
    arrays: bool
    grad: bool

    def cast(self, points: Tensor) -> Any:
        """The CPU does any casting, since MPS would cast first and has no float64."""
        points = (points.cpu() if self.device == _CPU else points).to(self.device, self.dtype)
        return as_array(points) if self.arrays else points


def input_types(settings: Settings) -> list[InputType]:
    """Lists what a function may be given, in the order to try it."""
    region, arrays = settings.region, InputType(torch.float64, _CPU, True, torch.is_grad_enabled())
    usual = InputType(region.dtype or torch.get_default_dtype(), region.device, False, arrays.grad)
    tensors, is_scipys = [usual], region.is_scipys or settings.constraints
    if region.dtype is None and (is_scipys or not region.resolved_by(usual.dtype)):
        tensors.insert(0, arrays._replace(arrays=False))
    elif is_scipys and region.dtype == torch.float64:  # The function may hold a model in float32.
        tensors.append(usual._replace(dtype=torch.get_default_dtype()))
    return [arrays] if settings.arrays_only else list(dict.fromkeys([*tensors, arrays]))


@dataclass
class Call:
    """Calls fn(x, *args) on a copy of x, which fn may change or keep."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    input_type: InputType

    def __call__(self, x: Any) -> Any:
        return self.fn(x.copy() if self.input_type.arrays else x.clone(), *self.args)

    def in_worker(self, x: list[float]) -> float | None:
        """Takes a list, since torch would send each tensor to another process through shared memory."""
        with torch.set_grad_enabled(self.input_type.grad):
            return number_of(self(self.input_type.cast(as_float64(x))))

    def joined(self, x: Tensor) -> Tensor:
        value = self(x)
        return torch.hstack(value) if isinstance(value, (list, tuple)) else value


def number_of(value: Any, source: str = "fn") -> float | None:
    return None if value is None else float(value if isinstance(value, float) else as_loss(value, source))


def as_values(numbers: list[Any]) -> Tensor:
    """None marks a failure, as NaN does."""
    return as_float64([math.nan if number is None else number for number in numbers])


class Function(ABC):
    """Maps points (n, d) to float64 values (n, m) on the CPU."""

    def __init__(
        self, fn: Any, args: Any, types: list[InputType], batched: bool | None, workers: Map | None = None
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of one point, got {fn!r}.")
        self._fn, self._args, self._batched, self._workers = fn, tuple(listed(args)), batched, workers
        self.types, self._grad = InputTypes(types), True
        self._vmap = Vmap(chunk_size=_CHUNK)
        self._vmap.is_on = batched is None and workers is None
        self._least, self._typical = math.inf, 0.0  # Of the values under vmap.
        self.points: Tensor | None = None  # Those of a call that has not returned,
        self.done: list[Any] = []  # and their values so far.

    @abstractmethod
    def _read(self, value: Any) -> Any:
        """Takes the number, or the list of numbers, from what fn has returned for one point."""

    def __call__(self, points: Tensor) -> Tensor:
        return self.types(partial(self.evaluate, points))

    def evaluate(self, points: Tensor, input_type: InputType) -> Tensor:
        """After an error, another call with the same points goes on where this one stopped."""
        if points is not self.points:
            self.points, self.done = points, []
        call = Call(self._fn, self._args, input_type if self._grad else input_type._replace(grad=False))
        try:
            with torch.set_grad_enabled(call.input_type.grad):
                values = self._values(call, input_type.cast(points))
        except RuntimeError as error:
            if not (self._grad and "requires grad" in str(error)):
                raise
            self._grad = False  # fn counts on no_grad: it writes to a parameter, or hands NumPy an output.
            return Function.evaluate(self, points, input_type)
        self.points, self.done = None, []
        return values.reshape(len(points), values.numel() // len(points))

    def _values(self, call: Call, points: Tensor) -> Tensor:
        if self._batched:
            return self._at_once(call, points)
        if self._vmap.is_on and not call.input_type.arrays:
            if not self._vmap.calls and not self.done:
                self._watch(call, points[0])
            if (values := self._vmap(call.joined, points, partial(self._agrees, call, points))) is not None:
                return as_float64(values)
        rest = points[len(self.done) :]
        if self._workers is None:
            self._keep(map(self._read, map(call, rest)))
        else:
            self._keep(map(self._read, self._workers(call.in_worker, rest.tolist())))
        if (count := len(self.done)) != len(points):
            self.done = []
            raise ValueError(f"workers must map like map(), but gave {count} values for {len(points)}.")
        return as_values(self.done)

    def _watch(self, call: Call, point: Tensor) -> None:
        """Evaluates the first point. A cache in C escapes the profiler, but it keeps a tensor alive."""
        x = point.clone()
        value = self._vmap.watch(partial(call.fn, x, *call.args))
        self._keep([self._read(value)])
        references = list(map(weakref.ref, tensors_in([x, value])))
        del x, value
        self._vmap.is_on &= all(reference() is None for reference in references)

    def _keep(self, values: Iterable[Any]) -> None:
        for value in values:
            self.done.append(value)
            self.types.is_known = True

    def _at_once(self, call: Call, points: Tensor) -> Tensor:
        values = call(points)
        if isinstance(values, (list, tuple)) or str(getattr(values, "dtype", "")) == "object":
            values = as_values(list(map(self._read, values)))
        shape = tuple(getattr(values, "shape", ()))
        if shape[:1] != (len(points),):
            raise ValueError(
                f"With batched=True, fn and the constraints must return {len(points)} results, one a row; "
                f"got a {type(values).__name__} of shape {shape}."
            )
        return as_float64(values).clone()

    def _agrees(self, call: Call, points: Tensor, values: Tensor) -> bool:
        """Compares each value that is the lowest so far, since that one may become the result."""
        eps = max(torch.finfo(t.dtype).eps for t in (points, values) if t.is_floating_point())
        values = worst_if_not_finite(as_float64(values))[..., None].flatten(1)
        least, best = values.sum(1).min(0)
        if self._vmap.calls > 1 and least >= self._least:
            return True
        self._least = float(least)
        self._typical = self._typical or abs(float(least.nan_to_num(posinf=0)))
        plain = worst_if_not_finite(as_values([self._read(call(points[int(best)]))]))
        # Near a minimum, terms cancel: the rounding is that of the terms, not of their sum.
        return torch.allclose(values[best], plain, eps**0.5, 64 * eps * self._typical)


class Objective(Function):
    """Gives the values (n,) that are to be minimised, with infinity where fn fails."""

    def __init__(
        self, fn: Any, types: list[InputType], settings: Settings, workers: Map | None = None
    ) -> None:
        super().__init__(fn, settings.args, types, settings.batched, workers)
        self._settings = settings
        self._nones: float = 0  # Until fn returns anything else.

    def evaluate(self, points: Tensor, input_type: InputType) -> Tensor:
        if (values := super().evaluate(points, input_type)).shape[1] != 1:
            raise ValueError(f"With batched=True, fn must return one number a row, got {values.shape[1]}.")
        return self._settings.losses(values[:, 0])

    def unfinished(self) -> tuple[Tensor, Tensor] | None:
        """Gives the points of the last call that had been evaluated when it raised, and their values."""
        if self.points is None:
            return None
        return self.points[: len(self.done)], self._settings.losses(as_values(self.done))

    def _read(self, value: Any) -> float | None:
        """A function that only ever returns None more likely lacks a `return` than fails everywhere."""
        self._nones = self._nones + 1 if value is None else -math.inf
        if self._nones >= _MOST_NONES:
            raise TypeError(
                f"fn returned None at the first {_MOST_NONES} points. It must return a number; "
                "None, NaN or infinity marks a point at which it fails."
            )
        return number_of(value)


@contextmanager
def pool(fn: Any, settings: Settings) -> Iterator[Map | None]:
    """Gives the map that `workers` asks for, as in SciPy, or None for this process alone."""
    workers, count = settings.workers, settings.worker_count
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else None
        return
    try:
        pickle.dumps((fn, settings.args))
    except Exception as error:
        raise TypeError(
            f"With workers={workers}, fn and args go to other processes and must be picklable: {error}. "
            "Define fn at the top of a module, or pass the map of a thread pool as workers."
        ) from error
    # One thread each: the cores are already shared out, and OpenMP's threads do not survive a fork.
    executor = ProcessPoolExecutor(count, multiprocessing.get_context(), torch.set_num_threads, (1,))
    try:
        yield lambda call, rows: executor.map(call, rows, chunksize=math.ceil(len(rows) / (4 * count)))
    finally:
        executor.shutdown(cancel_futures=True)
