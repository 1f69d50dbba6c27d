"""The budget and the best point of a run of `minimize`, and how the run ends."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._core.step import Method
from .domain import Domain, unit_about
from .feasible import FeasibleSet
from .result import MinimizeResult

INFEASIBLE = 1e100  # With constraints, values from here up stand for points that break them.
STOPPED = "Stopped by the callback."


class Ending(NamedTuple):
    success: bool
    message: str
    is_proven: bool = False  # Whether no better point can exist.


class Scored(NamedTuple):
    points: Tensor
    values: Tensor


class Estimate(NamedTuple):
    """What stands for the best point of a noisy function, whose lowest value is only luck."""

    x: Tensor
    fun: float
    basis: str  # What `fun` is, for the message.


class Others(NamedTuple):
    """How what a `Minimizer` was told differs from what its sweep asked for."""

    missing: Tensor  # For each point of the sweep, whether its value never came.
    substitutes: Scored  # Points that were drawn for the sweep later, and the user's own.
    late: Scored  # Points of earlier sweeps.
    is_last: bool  # Whether the budget is spent.


@dataclass(frozen=True)
class Stopping:
    """When to stop, and whom to tell."""

    budget: int
    tol: float | None  # None leaves it to the method,
    patience: float | None  # and so here. Infinity is never.
    callback: Callable[[MinimizeResult], Any] | None
    history: bool
    feasible: FeasibleSet | None = None
    noisy: bool | None = False
    sign: float = 1.0  # The runs minimise fn times this.
    most_sweeps: int | None = None
    workers: int = 1  # Points that fn is given at the same time.

    def is_stopped_by_callback(self, result: MinimizeResult) -> bool:
        try:
            return self.callback is not None and bool(self.callback(result))
        except StopIteration:
            return True

    def consensus(self, tol: float) -> Ending:
        return Ending(True, f"The swarm reached consensus: its spread is at most tol={tol:g}.")

    def stall(self, patience: float) -> Ending:
        return Ending(True, f"The search stalled: no better value in patience={patience} sweeps.")

    def out_of_steps(self, success: bool = False) -> Ending:
        return Ending(success, f"Stopped after max_steps={self.most_sweeps} sweeps.")

    def spent(self) -> Ending:
        return Ending(False, f"The budget is spent: another sweep would pass max_evals={self.budget}.")


class Tracker:
    """What one run has spent, and the best point that it has met."""

    def __init__(self, stopping: Stopping, domain: Domain) -> None:
        self._stopping, self._domain = stopping, domain
        self.fun, self.x = math.inf, domain.width
        self.nfev = self.nit = 0
        self._skipped = 0  # Of nfev, the points that broke a constraint and never came to fn.
        self.stalled = 0  # Sweeps since the best value fell.
        self.varied = False  # Whether fn has given two finite values that differ.
        self._level = math.inf  # The lowest value that a tenth of some scattered points have shared.
        self.estimate: Estimate | None = None
        self.result: MinimizeResult | None = None
        self._last: tuple[Tensor, Callable[[], Tensor]] | None = None  # The last sweep, and its consensus.
        self._history: list[MinimizeResult] = []

    @property
    def left(self) -> int:
        return self._stopping.budget - self.nfev

    @property
    def shown(self) -> float:
        """The best value, as the user sees it."""
        return self._stopping.sign * (self.estimate or self).fun + 0.0

    @property
    def on_plateau(self) -> bool:
        """Whether the best value is missing, or holds over much of the region, as a penalty does.

        0 below other values is no penalty: it is how a loss says that all is well.
        """
        return self.fun == self._level and not (self.fun == 0 and self.varied)

    def unless_stuck_at_x0(self, ending: Ending, points: Tensor) -> Ending:
        """It is no success that nothing beat the start, if the last points did not look closely about it."""
        x0, width = self._domain.x0, self._domain.width
        if x0 is None or not (x0 == self.x).all(-1).any():
            return ending
        gaps = ((points - self.x) / unit_about(self.x, width)).square().mean(-1).sqrt()
        return ending if gaps.median() <= 1e-3 else Ending(False, f"{ending.message} Nothing beat x0.")

    def enter(self, points: Tensor, values: Tensor, scattered: bool, others: Others | None = None) -> None:
        """A sweep. `scattered` says that the points were drawn from the whole region."""
        scores = values.tolist()
        scattered = scattered and self._stopping.feasible is None  # Repairs may well end at one value.
        least = min(scores)
        if scattered and least < self._level and scores.count(least) >= max(3, len(scores) / 10):
            tied = points[[row for row, value in enumerate(scores) if value == least]]
            if len(tied.unique(dim=0)) >= 3:
                self._level = least
        self.stalled += 1
        self.enter_aside(points, values, others)
        self.nit += 1

    def enter_aside(self, points: Tensor, values: Tensor, others: Others | None = None) -> None:
        """Evaluations that are no sweep of their own."""
        if others is not None:
            own = Scored(points[~others.missing.to(points.device)], values[~others.missing])
            points, values = map(torch.cat, zip(own, others.substitutes, others.late, strict=True))
        if not (scores := values.tolist()):
            return
        if not self.varied:
            self.varied = len({self.fun, *scores} - {math.inf}) > 1
        if (least := min(scores)) < self.fun or self.x is self._domain.width:
            self.fun, self.x, self.stalled = least, points[scores.index(least)].clone(), 0
        self.nfev += len(scores)
        if self._stopping.feasible is not None:
            self._skipped += sum(INFEASIBLE <= value < math.inf for value in scores)

    def report(
        self,
        ending: Ending | None,
        points: Tensor,
        consensus: Callable[[], Tensor],
        minima: Tensor | None = None,
    ) -> None:
        """Close a sweep. An ending, or the callback, ends the run."""
        stopping, self._last = self._stopping, (points, consensus)
        if not (ending or stopping.callback or stopping.history):
            return
        result = self._result(ending, minima)
        if stopping.history:
            self._history.append(result)
        if stopping.is_stopped_by_callback(result) and not ending:
            result = replace(result, message=STOPPED)
        if result.message:
            self.result = replace(result, history=tuple(self._history))

    def add_minima(self, minima: Tensor | None) -> None:
        """To a run that the callback has ended."""
        assert self.result is not None
        self.result = replace(self._result(None, minima), message=STOPPED, history=self.result.history)

    def so_far(self, message: str, untold: Scored | None = None) -> MinimizeResult:
        """The run as it stands, with some evaluations that it has not been told of. It changes nothing."""
        twin = copy.copy(self)
        if untold is not None:
            twin.enter_aside(*untold)
        if self.result is not None and (twin.x is self.x or self.estimate):
            return replace(self.result, nfev=twin.nfev - twin._skipped)
        return replace(twin._result(None, None), message=message, history=tuple(self._history))

    def _result(self, ending: Ending | None, minima: Tensor | None) -> MinimizeResult:
        x, fun, basis = self.estimate or (self.x, self.fun, "")
        miss, (success, message, _) = 0.0, self._truthful(ending) if ending else Ending(False, "")
        if not self.nfev:
            x = torch.full_like(x, math.nan)
        elif self._stopping.feasible is not None:
            is_feasible, miss = self._stopping.feasible.measure(x)
            if not is_feasible or INFEASIBLE <= fun < math.inf:
                message = f"No feasible point with a value was found: x misses a constraint by {miss:.3g}."
                fun, success, message, minima = math.inf, False, message if ending else "", None
        if basis and message:
            message += f" fn is noisy, so fun is {basis}."
        points, center = (x[None], x) if self._last is None else (self._last[0], self._last[1]())
        state = center.clone(), points.clone(), float(self._domain.spread(points - center))
        calls, fun = self.nfev - self._skipped, self._stopping.sign * fun + 0.0
        return MinimizeResult(x.clone(), fun, calls, self.nit, success, message, *state, (), miss, minima)

    def _truthful(self, ending: Ending) -> Ending:
        if self.fun == math.inf:
            return Ending(
                False, f"fn returned nothing finite at {self.nfev} points. Check fn, bounds and x0."
            )
        only_feasibility = self._stopping.feasible is not None and self.fun == 0
        is_exempt = self._domain.is_point or only_feasibility or self.estimate or ending.is_proven
        if (self.on_plateau or not self.varied) and not is_exempt:
            plateau = f"The best value, {self.shown:g}, is that of a wide plateau, such as a penalty makes."
            return Ending(False, f"{ending.message} {plateau}")
        if not self._domain.closed and self.x.abs().max() > torch.finfo(self.x.dtype).max ** 0.45:
            return Ending(False, "The swarm ran off toward infinity: fn seems to have no minimum.")
        return ending


class Runs(Method[Tensor, Tensor], Protocol):
    """Some runs, which share each call of the objective. `ask` gives the points of all that go on, (n, d)."""

    trackers: list[Tracker]

    @property
    def done(self) -> bool: ...

    def more(self, n: int) -> Tensor | None:
        """Points that would serve the first run's sweep as well as its own, if there are such."""

    def tell(self, losses: Tensor, others: Others | None = None) -> None: ...
