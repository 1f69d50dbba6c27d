"""Runs that each follow a schedule, such as restarts, which wraps one method after another.

A schedule is a generator: it yields what its method asks for, is sent the values, and tells the method.
"""

import math
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from .._values import as_float64
from .domain import Domain, unit_about
from .tracker import Ending, Others, Scored, Stopping, Tracker

_SETTLED_WITHIN = 1e-3  # In `Search.unit`.
_MOST_UNMODELLED = 256
Key = tuple[float, ...]  # A point, in a form that a dict can look up.


def keys_of(points: Tensor) -> list[Key]:
    return list(map(tuple, points.tolist()))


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

    def __init__(self, domain: Domain, stopping: Stopping, generator: torch.Generator) -> None:
        self.tracker, self.domain, self.stopping = Tracker(stopping, domain), domain.exact(), stopping
        self.generator, self._like = generator, domain.width
        self.dim, self.precision = len(domain.width), torch.finfo(domain.width.dtype)
        self._settled_at: tuple[Tensor, float] | None = None
        self.unmodelled: deque[Scored] = deque(maxlen=_MOST_UNMODELLED)  # Scored outside any descent.
        self.scored: dict[Key, float] | None = None  # All of them, in a space of integers.

    @property
    def best(self) -> Tensor:
        return as_float64(self.tracker.x)

    def for_fn(self, points: Tensor) -> Tensor:
        """Rounded, and in fn's dtype and device."""
        return self.domain.rounded(points).to(self._like)

    def unit(self) -> Tensor:
        return unit_about(self.best, self.domain.width)

    def distance(self, x: Tensor) -> float:
        """From the best point, as a root mean square in `unit`."""
        return float(((as_float64(x) - self.best) / self.unit()).square().mean().sqrt())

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
        if self.settled and (self.domain.whole is None or self.stopping.feasible is None):
            return Ending(True, "A swarm settled at x, and the rest of the budget found nothing better.")
        return self.stopping.spent()


Schedule = Callable[[Search], Stage[Ending]]


class ScheduledRuns:
    def __init__(self, schedule: Schedule, runs: list[Search], domain: Domain) -> None:
        self._domain = domain
        self.trackers = [run.tracker for run in runs]
        schedules = [schedule(run) for run in runs]
        self._going = [(run, steps, next(steps)) for run, steps in zip(runs, schedules, strict=True)]
        self._asked: list[Tensor] = []

    @property
    def done(self) -> bool:
        return not self._going

    def ask(self) -> Tensor:
        for run, _, sweep in self._going:
            if run.stopping.feasible is not None:
                sweep.points = as_float64(run.stopping.feasible.repaired(sweep.points.to(self._domain.width)))
        self._asked = [run.for_fn(sweep.points) for run, _, sweep in self._going]
        return self._asked[0] if len(self._asked) == 1 else torch.cat(self._asked)

    def more(self, n: int) -> Tensor | None:
        run, _, sweep = self._going[0]
        return None if sweep.more is None else run.for_fn(sweep.more(n))

    def tell(self, values: Tensor, others: Others | None = None) -> None:
        going = []
        parts = (values,) if len(self._asked) == 1 else values.split([len(p) for p in self._asked])
        for (run, steps, sweep), points, scores in zip(self._going, self._asked, parts, strict=True):
            tracker, patience = run.tracker, run.stopping.patience
            tracker.enter(points, scores, sweep.scattered, others)
            if others is not None:
                _pass_on(others, run, sweep)
            try:
                following = sweep if others and others.is_last else steps.send(scores)
                ending = run.spent() if following is sweep or len(following.points) > tracker.left else None
            except StopIteration as stop:
                ending = stop.value
            if ending is None and patience and tracker.stalled >= patience and tracker.fun < math.inf:
                ending = run.stopping.stall(patience)
                ending = ending if run.settled else tracker.unless_stuck_at_x0(ending, points)
            if ending is None and tracker.nit == run.stopping.most_sweeps:
                ending = run.stopping.out_of_steps(run.spent().success)
            tracker.report(ending, points, partial(self._consensus, run, sweep.consensus, points, scores))
            if tracker.result is None:
                going.append((run, steps, following))
        self._going = going

    def _consensus(self, run: Search, given: Tensor | None, points: Tensor, values: Tensor) -> Tensor:
        if given is None:
            return points[int(values.argmin())]
        return run.for_fn(run.domain.confine(given))


def _pass_on(others: Others, run: Search, sweep: Sweep) -> None:
    sweep.missing = others.missing
    sweep.substitutes, late = (Scored(as_float64(x), f) for x, f in (others.substitutes, others.late))
    for scored in (late, sweep.substitutes):
        run.unmodelled.append(scored)
        if run.scored is not None:
            run.scored.update(zip(keys_of(scored.points), scored.values.tolist(), strict=True))
