"""Runs that each follow a schedule, such as restarts, which wraps one method after another.

A schedule is a generator: it yields what its method asks for, is sent the values, and tells the method.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from .._values import as_float64
from .domain import Domain
from .tracker import Ending, Stopping, Tracker

_SETTLED_WITHIN = 1e-3  # Widths.


@dataclass
class Sweep:
    """Points within the bounds, in float64 on the CPU. The schedule may add their consensus once it is known.

    With constraints, `points` is replaced by their repair before the schedule is sent the values.
    """

    points: Tensor
    consensus: Tensor | None = None
    scattered: bool = False


T = TypeVar("T")
Stage = Generator[Sweep, Tensor, T]


class Search:
    """What a schedule works with. Its `domain` is float64 on the CPU, whatever the points become for fn."""

    def __init__(self, domain: Domain, stopping: Stopping, generator: torch.Generator) -> None:
        self.tracker, self.domain, self.stopping = Tracker(stopping, domain), domain.exact(), stopping
        self.generator = generator
        self.dim, self.precision = len(domain.width), torch.finfo(domain.width.dtype)
        self._settled_at: tuple[Tensor, float] | None = None

    @property
    def best(self) -> Tensor:
        return as_float64(self.tracker.x)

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
        gap = (self.best - as_float64(x))[None]
        level = fun - self.tracker.fun <= 8 * self.precision.eps * abs(fun)
        return level or float(self.domain.spread(gap)) <= _SETTLED_WITHIN

    def spent(self) -> Ending:
        if self.settled:
            return Ending(True, "A swarm settled at x, and the rest of the budget found nothing better.")
        return self.stopping.spent()


class ScheduledRuns:
    def __init__(
        self, schedule: Callable[[Search], Stage[Ending]], runs: list[Search], domain: Domain
    ) -> None:
        self._domain = domain
        self.trackers = [run.tracker for run in runs]
        schedules = [schedule(run) for run in runs]
        self._going = [(run, steps, next(steps)) for run, steps in zip(runs, schedules, strict=True)]
        self._asked: list[Tensor] = []

    def _for_fn(self, points: Tensor) -> Tensor:
        return points.to(self._domain.width)

    def ask(self) -> Tensor:
        for run, _, sweep in self._going:
            if run.stopping.feasible is not None:
                sweep.points = as_float64(run.stopping.feasible.repaired(self._for_fn(sweep.points)))
        self._asked = [self._for_fn(run.domain.rounded(sweep.points)) for run, _, sweep in self._going]
        return self._asked[0] if len(self._asked) == 1 else torch.cat(self._asked)

    def tell(self, values: Tensor) -> None:
        going = []
        parts = (values,) if len(self._asked) == 1 else values.split([len(p) for p in self._asked])
        for (run, steps, sweep), points, scores in zip(self._going, self._asked, parts, strict=True):
            tracker, patience = run.tracker, run.stopping.patience
            tracker.enter(points, scores.tolist(), sweep.scattered)
            try:
                following = steps.send(scores)
                ending = run.spent() if len(following.points) > tracker.left else None
            except StopIteration as stop:
                ending = stop.value
            if ending is None and patience and tracker.stalled >= patience and tracker.fun < math.inf:
                ending = run.stopping.stall(patience)

            def consensus() -> Tensor:
                if sweep.consensus is None:
                    return points[int(scores.argmin())]
                return self._for_fn(run.domain.rounded(run.domain.confine(sweep.consensus)))

            tracker.report(ending, points, consensus)
            if tracker.result is None:
                going.append((run, steps, following))
        self._going = going
