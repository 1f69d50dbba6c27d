"""Runs that each follow a schedule, such as restarts, which wraps one method after another.

A schedule is a generator: it yields what its method asks for, is sent the values, and tells the method.
"""

import math
from array import array
from collections import deque
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from .. import _checks
from .._values import as_float64
from .domain import Domain
from .settings import Settings
from .tracker import Asking, Ending, Others, Runs, Scored, Tracker

_SETTLED_WITHIN = 1e-3  # In `Search.unit`.
_MOST_UNMODELLED = 256
_COPIES, _BYTES_OF_A_RUN = 16, 2**15
Key = bytes  # A point, in a form that a dict can look up.


def keys_of(points: Tensor) -> list[Key]:
    return [array("d", point.tolist()).tobytes() for point in points + 0.0]  # The sum makes 0 of −0.


def points_of(keys: Iterable[Key], like: Tensor) -> Tensor:
    """Gives (n, d), with the dtype and device of `like`, which is (d,)."""
    numbers = bytearray().join(keys)
    return (
        (torch.frombuffer(numbers, dtype=torch.float64) if numbers else like[:0]).view(-1, len(like)).to(like)
    )


def check_memory(n: int, like: Tensor, runs: int = 1) -> None:
    """Refuses sweeps of n points such as `like`, (d,), if the copies that a step makes cannot fit."""
    size = runs * (n * _COPIES * like.nbytes + _BYTES_OF_A_RUN)
    _checks.fits(f"A search with {runs * n:,} points of {len(like):,} coordinates", size, like.device)


@dataclass
class Sweep:
    """Points within the bounds, in float64 on the CPU. The schedule may add their consensus once it is known.

    With constraints, `points` is replaced by their repair before the schedule is sent the values.
    """

    points: Tensor
    consensus: Tensor | None = None
    scattered: bool = False
    more: Callable[[int], Tensor] | None = None  # Draws points that would serve as well.
    # Only through `Minimizer`: the rows whose values never came, and are sent as infinite,
    missing: Tensor | None = None
    substitutes: Scored | None = None  # and the points that were scored in their place, or beside them.

    def told(self, values: Tensor) -> Tensor:
        return values if self.missing is None else values[~self.missing]


T = TypeVar("T")
Stage = Generator[Sweep, Tensor, T]


class Search:
    """What a schedule works with. Its `domain` is float64 on the CPU, whatever the points become for fn."""

    def __init__(self, domain: Domain, settings: Settings, generator: torch.Generator) -> None:
        self.tracker, self.domain, self.settings = Tracker(settings, domain), domain.exact(), settings
        self.generator, self._like = generator, domain.width
        self.dim, self.precision = len(domain.width), torch.finfo(domain.width.dtype)
        self._settled_at: tuple[Tensor, float] | None = None
        self.unmodelled: deque[Scored] = deque(maxlen=_MOST_UNMODELLED)  # Scored outside any descent.
        self.scored: dict[Key, float] = {}  # All of them, in a space of integers.

    @property
    def best(self) -> Tensor:
        return as_float64(self.tracker.x)

    def for_fn(self, points: Tensor) -> Tensor:
        """Rounded, and in fn's dtype and device."""
        return self.domain.rounded(points).to(self._like)

    def prepared(self, sweep: Sweep) -> Tensor:
        """Repairs the sweep's points, and gives them as fn takes them."""
        if self.domain.feasible is not None:
            sweep.points = as_float64(self.domain.repaired(sweep.points.to(self._like)))
        return self.for_fn(sweep.points)

    def unit(self) -> Tensor:
        return self.domain.unit(self.best)

    def distance(self, x: Tensor) -> float:
        """From the best point, as a root mean square in `unit`."""
        return float(self.domain.distances(as_float64(x) - self.best, self.best))

    def scattered(self, n: int) -> Tensor:
        return self.domain.scatter((n,), self.generator)

    def uniform(self) -> float:
        return float(torch.rand((), generator=self.generator, device="cpu"))

    def settle(self) -> None:
        """Note that a swarm has closed in on the best point."""
        self._settled_at = self.tracker.x, self.tracker.fun

    @property
    def settled(self) -> bool:
        if self._settled_at is None:
            return False
        x, fun = self._settled_at
        level = fun - self.tracker.fun <= 8 * self.precision.eps * abs(fun)
        return level or self.distance(x) <= _SETTLED_WITHIN

    def spent(self) -> Ending:
        # Constraints can leave integers no feasible neighbours, so that a swarm settles anywhere.
        if self.settled and (self.domain.whole is None or self.domain.feasible is None):
            return Ending(True, "A swarm settled at x, and the rest of the budget found nothing better.")
        return self.tracker.spent()


Schedule = Callable[[Search], Stage[Ending]]


class ScheduledRuns(Runs):
    def __init__(self, schedule: Schedule, runs: list[Search]) -> None:
        schedules = list(map(schedule, runs))
        self._going = list(zip(runs, schedules, map(next, schedules), strict=True))
        super().__init__([run.tracker for run in runs], self._follow())

    def more(self, n: int) -> Tensor | None:
        run, _, sweep = self._going[0]
        return None if sweep.more is None else run.for_fn(sweep.more(n))

    def _follow(self) -> Asking[None]:
        while going := self._going:
            asked = [run.prepared(sweep) for run, _, sweep in going]
            values = yield asked[0] if len(asked) == 1 else torch.cat(asked)
            self._going = []
            for each, points, scores in zip(going, asked, values.split(list(map(len, asked))), strict=True):
                self._advance(*each, points, scores)

    def _advance(
        self, run: Search, steps: Stage[Ending], sweep: Sweep, points: Tensor, values: Tensor
    ) -> None:
        tracker, patience, others = run.tracker, run.settings.patience, self._others
        tracker.enter(points, values, sweep.scattered, others)
        if others is not None:
            _pass_on(others, run, sweep)
        try:
            following = sweep if others and others.is_last else steps.send(values)
            ending = run.spent() if following is sweep or len(following.points) > tracker.left else None
        except StopIteration as stop:
            ending = stop.value
        if ending is None and patience and tracker.stalled >= patience and tracker.fun < math.inf:
            ending = tracker.stall(run.settled)
        if ending is None and tracker.nit >= (run.settings.max_steps or math.inf):
            ending = tracker.out_of_steps(run.spent().success)
        tracker.report(ending, points, partial(self._consensus, run, sweep.consensus, points, values))
        if tracker.result is None:
            self._going.append((run, steps, following))

    def _consensus(self, run: Search, given: Tensor | None, points: Tensor, values: Tensor) -> Tensor:
        if given is None:
            return points[int(values.argmin())]
        return run.for_fn(run.domain.confine(given))


def _pass_on(others: Others, run: Search, sweep: Sweep) -> None:
    sweep.missing = others.missing
    sweep.substitutes, late = (Scored(as_float64(x), f) for x, f in (others.substitutes, others.late))
    for scored in (late, sweep.substitutes):
        run.unmodelled.append(scored)
        if run.domain.is_discrete:
            run.scored.update(zip(keys_of(scored.points), scored.values.tolist(), strict=True))
