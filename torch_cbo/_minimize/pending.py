"""Fits points that are asked for and told at any time to a run, which takes whole sweeps.

A sweep ends when all its points have been told, or when as many points have been, counting those that were
drawn for it later and the user's own. A point of an earlier sweep can still become the best, and informs the
model, but does not count toward that.
"""

import math
from collections import ChainMap, defaultdict
from itertools import islice

import torch
from torch import Generator, Tensor

from .._core.weighting import worst_if_not_finite
from .._values import as_float64
from .domain import Domain
from .integers import new_points
from .result import MinimizeResult
from .schedules import Key, keys_of, points_of
from .tracker import Others, Runs, Scored

_TRIES = 8  # To draw more points that meet the constraints.
_Told = list[tuple[Key, float]]


class _OpenSweep:
    def __init__(self, points: Tensor, known: Tensor) -> None:
        self.points, self.keys = points, keys_of(points)
        self.values: list[float] = known.tolist()  # NaN until it is told.
        self.unasked = {row: None for row, value in enumerate(self.values) if math.isnan(value)}
        self.waiting: defaultdict[Key, list[int]] = defaultdict(list)
        for row in self.unasked:
            self.waiting[self.keys[row]].append(row)
        self.untold, self.extras = len(self.unasked), set[Key]()
        self.substitutes: _Told = []
        self.late: _Told = []

    def fill(self, key: Key, value: float) -> bool:
        """False if no row waits for this point."""
        if not (rows := self.waiting.get(key)):
            return False
        self.values[row := rows.pop(0)] = value
        self.unasked.pop(row, None)
        self.untold -= 1
        if not rows:
            del self.waiting[key]
        return True

    def told(self) -> _Told:
        own = [
            (key, value) for key, value in zip(self.keys, self.values, strict=True) if not math.isnan(value)
        ]
        return own + self.substitutes + self.late

    @property
    def count(self) -> int:
        """Of `told`."""
        return len(self.keys) - self.untold + len(self.substitutes) + len(self.late)


class Pending:
    """For one run. Values are to be minimised, and infinite where a point has failed."""

    def __init__(self, runs: Runs, domain: Domain, generator: Generator) -> None:
        self._runs, self._generator = runs, generator
        self.tracker, self.like, self.domain = runs.trackers[0], domain.width, domain.exact()
        self._out: dict[Key, None] = {}  # Points that were handed out and not told.
        self._scored: dict[Key, None] = {}  # In a space of integers.
        self._was_told = True  # Since the last `ask` for a whole sweep.
        self._open()

    @property
    def _left(self) -> int:
        return self.tracker.left - self._sweep.count

    @property
    def _avoids_repeats(self) -> bool:
        return self.domain.is_discrete and self.tracker.estimate is None

    def result(self) -> MinimizeResult:
        return self.tracker.so_far("The search has not ended.", self._stacked(self._sweep.told()))

    def _stacked(self, told: _Told) -> Scored:
        return Scored(
            points_of((key for key, _ in told), self.like), as_float64([value for _, value in told])
        )

    def _open(self) -> None:
        """The next sweep that needs a value."""
        while not self._runs.done:
            sweep = self._sweep = _OpenSweep(points := self._runs.points, self.domain.penalties(points))
            if self._avoids_repeats:
                sweep.unasked = {row: None for row in sweep.unasked if sweep.keys[row] not in self._out}
            if sweep.untold:
                return
            self._runs.tell(as_float64(sweep.values))
        self._sweep = _OpenSweep(*self._stacked([]))

    def _close(self, is_last: bool = False) -> None:
        sweep, others = self._sweep, None
        values = as_float64(sweep.values)
        if sweep.untold or sweep.substitutes or sweep.late:
            others = Others(
                values.isnan(), self._stacked(sweep.substitutes), self._stacked(sweep.late), is_last
            )
        self._runs.tell(worst_if_not_finite(values), others)
        self._open()

    def ask(self, n: int | None) -> Tensor:
        sweep = self._sweep
        if not (self._runs.done or sweep.unasked):
            if len(sweep.substitutes) >= sweep.untold:
                self._close()
            elif n is None and self._left == 1 and not self._was_told:
                self._close(is_last=True)  # Or a user who tells only some of each sweep would never end.
        sweep, self._was_told = self._sweep, self._was_told and n is not None
        if n is None:
            n = 0 if self._runs.done else min(len(sweep.unasked) or max(2, len(sweep.keys)), self._left)
        rows = list(islice(sweep.unasked, n))
        for row in rows:
            del sweep.unasked[row]
            self._out[sweep.keys[row]] = None
        if len(rows) == n:
            return sweep.points[rows]
        extras = self._more(n - len(rows))
        sweep.extras.update(extras)
        self._out.update(dict.fromkeys(extras))
        return torch.cat([sweep.points[rows], points_of(extras, self.like)])

    def tell(self, points: Tensor, values: Tensor, is_late: bool) -> None:
        """With `is_late`, no point counts toward the end of the sweep."""
        sweep, feasible = self._sweep, self.domain.feasible
        values = values if feasible is None else feasible.admitted(values)
        keys = map(self._as_asked, keys_of(points.to(self.like.dtype)))
        for key, value in zip(keys, values.tolist(), strict=True):
            if not sweep.fill(key, value):
                known = float(self.domain.penalties(points_of([key], self.like)))
                is_old = is_late or (key in self._out and key not in sweep.extras)
                (sweep.late if is_old else sweep.substitutes).append(
                    (key, value if math.isnan(known) else known)
                )
            sweep.extras.discard(key)
            self._out.pop(key, None)
            if self.domain.is_discrete:
                self._scored[key] = None
        self._was_told |= len(values) > 0
        if not self._runs.done and (self._left <= 0 or not (sweep.untold or sweep.extras)):
            self._close(is_last=self._left <= 0 < sweep.untold)

    def _as_asked(self, key: Key) -> Key:
        """A point that comes back in float32 stands for the one that was handed out."""
        if key in self._out or not self._out:
            return key
        rows = (points_of(self._out, self.like).float() == points_of([key], self.like)).all(1).nonzero()
        return list(self._out)[int(rows[0])] if len(rows) else key

    def _more(self, n: int) -> list[Key]:
        """Points beyond the sweep's own. Where no new one is left, or none is feasible, any will do."""
        found: list[Key] = []
        used = ChainMap(chosen := dict[Key, None](), self._out, self._scored)
        for _ in range(_TRIES):
            points = self.domain.rounded(as_float64(self.domain.repaired(self._drawn(n))))
            feasible = keys_of(points[self.domain.penalties(points.to(self.like)).isnan()])
            for key in feasible:
                if not (self._avoids_repeats and key in used):
                    found.append(key)
                    chosen[key] = None
            if len(found) >= n:
                return found[:n]
        if self._avoids_repeats:
            found += islice(new_points(self.domain, points[0], used, self._generator), n - len(found))
            found += [key for key in self._sweep.waiting if key not in found]
        return (found + keys_of(points))[:n]

    def _drawn(self, n: int) -> Tensor:
        if not self._runs.done and (points := self._runs.more(n)) is not None:
            return points
        domain, known = self.domain, self.tracker.x[None] if self._runs.done else self._sweep.points
        spread = as_float64(known).std(0, correction=0).maximum(0.01 * domain.width)
        center = as_float64(self.tracker.x if self.tracker.nfev else known[0])
        normal = torch.randn(n, len(center), generator=self._generator, dtype=torch.float64, device="cpu")
        return domain.confine(center + spread * normal).to(self.like)
