"""A function of one point, called on many: under vmap while that agrees with the loop, or else in a loop."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._closure.notices import why_unbatchable
from .._core.weighting import worst_if_not_finite
from .._process import eager_and_silent
from .._values import as_float64
from .calls import Call, Map, Remote, number_of
from .tracker import Scored

_CHUNK = 4096
_MOST_NONES = 200
_FIRST_CHECKS, _LATER_CHECKS = 16, 3  # Points compared in the first sweep, and in sweeps 2, 4, 8 and so on.


class Objective:
    """Maps points (n, d) to float64 values (n,) on the CPU, with infinity for whatever is not finite."""

    def __init__(self, call: Call, batched: bool | None, workers: Map | None = None) -> None:
        self._call, self._workers = call, workers
        self._evaluate = self._prebatched if batched else self._looped
        if batched is None and workers is None and not call.arrays:
            self._evaluate = self._try_vmap
        self._sweeps, self._least, self._typical = 0, math.inf, 0.0
        self._notice = ""
        self._done: list[float | None] = []  # The values of the present call, so far.
        self._nones: int | None = 0  # Until fn returns anything else.

    def __call__(self, points: Tensor) -> Tensor:
        self._points, self._done = points, []
        values = worst_if_not_finite(self._evaluate(points))
        self._call.is_accepted, self._done = True, []
        return values

    def unfinished(self) -> Scored | None:
        if not self._done:
            return None
        values = worst_if_not_finite(as_float64(list(map(number_of, self._done))))
        return Scored(self._points[: len(values)], values)

    def announce(self) -> None:
        """Give the warning that is due, if any. It waits until this way to call fn has been chosen."""
        if self._notice:
            notice, self._notice = self._notice, ""
            _checks.warn(notice)

    def _looped(self, points: Tensor) -> Tensor:
        if self._workers is None:
            values: Iterable[float | None] = map(self._call.number, points)
        else:
            values = self._workers(Remote(self._call, points.dtype, points.device), points.tolist())
        for value in values:
            self._done.append(value)
        if (count := len(self._done)) != len(points):
            self._done = []
            raise ValueError(f"workers must map like map(), but gave {count} values for {len(points)}.")
        return self._numbers(self._done)

    def _numbers(self, values: list[Any]) -> Tensor:
        """A function that only ever returns None more likely lacks a `return` than fails everywhere."""
        if self._nones is not None:
            self._nones = self._nones + len(values) if all(value is None for value in values) else None
            if self._nones is not None and self._nones >= _MOST_NONES:
                raise TypeError(
                    f"fn returned None at the first {self._nones} points. It must return a number; "
                    "None, NaN or infinity marks a point at which it fails."
                )
        return as_float64(list(map(number_of, values)))

    def _prebatched(self, points: Tensor) -> Tensor:
        values = self._call(points)
        is_listed = isinstance(values, (list, tuple)) or str(getattr(values, "dtype", "")) == "object"
        if is_listed and any(value is None for value in values):
            values = self._numbers(list(values))
        else:
            self._nones = None
        if values is None or (values := as_float64(values)).shape != (len(points),):
            got = None if values is None else f"shape {tuple(values.shape)}"
            raise ValueError(
                f"With batched=True, fn must return shape ({len(points)},), one a row; got {got}."
            )
        return values if self._call.sign > 0 else -values

    def _vmapped(self, points: Tensor) -> Tensor:
        with eager_and_silent():
            chunk = _CHUNK if len(points) > _CHUNK else None
            return torch.vmap(self._call.tensor, randomness="different", chunk_size=chunk)(points)

    def _try_vmap(self, points: Tensor) -> Tensor:
        try:
            values = self._vmapped(points)
        except Exception as error:
            reason = why_unbatchable(error)
        else:
            if self._agrees_with_loop(points, values):
                return as_float64(values)
            reason = (
                "under vmap it gave other values, as it does if it catches errors or has noise of its own"
            )
        self._evaluate = self._looped
        values = self._looped(points)  # If fn is at fault, this raises, and there is nothing to warn of.
        if "NumPy" not in reason and "returned None" not in reason:  # Such code has no faster way.
            self._notice = (
                f"CBO calls fn once per point, which is slower: {reason}. Pass batched=False to say that "
                "this is meant, or batched=True if fn can take points of shape (n, d)."
            )
        return values

    def _agrees_with_loop(self, points: Tensor, values: Tensor) -> bool:
        """Compares each value that is the lowest so far, and now and then some of every rank."""
        eps = max(torch.finfo(t.dtype).eps for t in (points, values) if t.is_floating_point())
        ranked = worst_if_not_finite(as_float64(values))
        self._sweeps += 1
        if self._sweeps & (self._sweeps - 1) == 0:
            count = min(len(ranked), _FIRST_CHECKS if self._sweeps == 1 else _LATER_CHECKS)
            order = ranked.argsort().tolist()
            rows = [order[k * (len(order) - 1) // max(1, count - 1)] for k in range(count)]
        else:
            least, row = ranked.min(0)
            rows = [int(row)] if least < self._least else []
        for row in rows:
            value = float(ranked[row])
            if not self._typical and math.isfinite(value):
                self._typical = abs(value)
            self._least = min(self._least, value)
            if not self._agrees_at(points[row], value, eps):
                return False
        return True

    def _agrees_at(self, point: Tensor, value: float, eps: float) -> bool:
        def close(a: float, b: float) -> bool:
            # Near a minimum, terms cancel: the rounding is that of the terms, not of their sum.
            both_missing = not (math.isfinite(a) or math.isfinite(b))
            return both_missing or math.isclose(a, b, rel_tol=eps**0.5, abs_tol=64 * eps * self._typical)

        devices = [] if point.device.type == "cpu" else [point.device]
        kind = point.device.type
        with torch.random.fork_rng(devices, device_type=kind):
            looped = number_of(self._call.number(point))
        if close(value, looped):
            return True
        # Noise from torch differs by row, but a batch of one meets the very draws that the loop met.
        with torch.random.fork_rng(devices, device_type=kind):
            first, second = (float(self._vmapped(point[None])) for _ in range(2))
        return first != second and close(first, looped)
