"""The budget and the best point of a run of `minimize`, and how the run ends."""

import copy
import math
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .constraints import INFEASIBLE
from .domain import Domain
from .result import MinimizeResult
from .settings import Settings

T = TypeVar("T")
Asking = Generator[Tensor, Tensor, T]  # It yields points (n, d), and is sent their values.


class Status(Enum):
    """Why a run has ended, as far as other code needs to know."""

    SEARCHED = auto()
    PROVEN = auto()  # No better point can exist.
    MAX_STEPS = auto()
    CALLBACK = auto()
    NOTHING_FINITE = auto()


class Ending(NamedTuple):
    success: bool
    message: str
    status: Status = Status.SEARCHED


ESCAPED = Ending(False, "The swarm ran off toward infinity: fn seems to have no minimum.")
STOPPED = Ending(False, "Stopped by the callback.", Status.CALLBACK)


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


class Tracker:
    """What one run has spent, and the best point that it has met."""

    def __init__(self, settings: Settings, domain: Domain) -> None:
        self._settings, self._domain = settings, domain
        self.fun, self.x = math.inf, domain.width
        self.nfev, self.nit = 0, max(settings.resumed_at - 1, 0)  # A resumed run repeats its last sweep.
        self._skipped = 0  # Of nfev, the points that broke a constraint and never came to fn.
        self.stalled = 0  # Sweeps since the best value fell.
        self.varied = False  # Whether fn has given two finite values that differ.
        self._level = math.inf  # The lowest value that a tenth of some scattered points have shared.
        self.estimate: Estimate | None = None
        self.result: MinimizeResult | None = None  # Once the run has ended,
        self.status: Status | None = None  # and why.
        self._last: tuple[Tensor, Callable[[], Tensor]] | None = None  # The last sweep, and its consensus.
        self._history: list[MinimizeResult] = []

    @property
    def left(self) -> int:
        return self._settings.budget - self.nfev

    @property
    def shown(self) -> float:
        """The best value, as the user sees it."""
        return self._settings.sign * (self.estimate or self).fun + 0.0

    @property
    def on_plateau(self) -> bool:
        """Whether the best value is missing, or holds over much of the region, as a penalty does.

        0 below other values is no penalty: it is how a loss says that all is well.
        """
        return self.fun == self._level and not (self.fun == 0 and self.varied)

    def spent(self) -> Ending:
        return Ending(
            False, f"The budget is spent: another sweep would pass max_evals={self._settings.budget}."
        )

    def stall(self, is_close: bool) -> Ending:
        return _if_close(is_close, f"The search stalled: no better value in patience={self.stalled} sweeps.")

    def consensus(self, tol: float, is_close: bool) -> Ending:
        return _if_close(is_close, f"The swarm reached consensus: its spread is at most tol={tol:g}.")

    def out_of_steps(self, success: bool) -> Ending:
        return Ending(success, f"Stopped after max_steps={self.nit} sweeps.", Status.MAX_STEPS)

    def enter(self, points: Tensor, values: Tensor, scattered: bool, others: Others | None = None) -> None:
        """A sweep. `scattered` says that the points were drawn from the whole region."""
        scores = values.tolist()
        # Repairs may well end at one value, and so may the last points of an earlier search.
        scattered = (
            scattered and self._domain.feasible is None and (self.nfev > 0 or self._domain.recent is None)
        )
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
        if self._domain.feasible is not None:
            self._skipped += sum(INFEASIBLE <= value < math.inf for value in scores)

    def report(
        self,
        ending: Ending | None,
        points: Tensor,
        consensus: Callable[[], Tensor],
        minima: Tensor | None = None,
    ) -> None:
        """Close a sweep. An ending, or the callback, ends the run."""
        self._last, callback = (points, consensus), self._settings.callback
        if not (ending or callback or self._settings.history):
            return
        ending = ending and self._truthful(ending)
        result = self._result(ending or Ending(False, ""), minima)
        if self._settings.history:
            self._history.append(result)
        try:
            is_stopped = callback is not None and callback(result)
        except StopIteration:
            is_stopped = True
        if ending or is_stopped:
            self.end(ending or STOPPED, minima)

    def end(self, ending: Ending, minima: Tensor | None = None) -> None:
        self.result = replace(self._result(ending, minima), history=tuple(self._history))
        self.status = ending.status

    def so_far(self, message: str = "", untold: tuple[Tensor, Tensor] | None = None) -> MinimizeResult:
        """The run as it stands, with some evaluations that it has not been told of. It changes nothing."""
        twin = copy.copy(self)
        if untold is not None:
            twin.enter_aside(*untold)
        if self.result is not None and (twin.x is self.x or self.estimate):
            return replace(self.result, x=self.result.x.clone(), nfev=twin.nfev - twin._skipped)
        return replace(twin._result(Ending(False, message), None), history=tuple(self._history))

    def _result(self, ending: Ending, minima: Tensor | None) -> MinimizeResult:
        x, fun, basis = self.estimate or (self.x, self.fun, "")
        miss, (success, message, _) = 0.0, ending
        if not self.nfev:
            x = torch.full_like(x, math.nan)
        elif self._domain.feasible is not None:
            is_feasible, miss = self._domain.feasible.measure(x)
            if not is_feasible or INFEASIBLE <= fun < math.inf:
                fun, success, minima = math.inf, False, None
                miss_text = f"No feasible point with a value was found: x misses a constraint by {miss:.3g}."
                message = message and f"{message} {miss_text}"
        if basis and message:
            message += f" fn is noisy, so fun is {basis}."
        points, center = (x[None], x) if self._last is None else (self._last[0], self._last[1]())
        state = center.clone(), points.clone(), float(self._domain.spread(points - center))
        calls, fun = self.nfev - self._skipped, self._settings.sign * fun + 0.0
        return MinimizeResult(x.clone(), fun, calls, self.nit, success, message, *state, (), miss, minima)

    def _truthful(self, ending: Ending) -> Ending:
        if self.fun == math.inf and (
            self._domain.feasible is None or self._domain.feasible.measure(self.x)[0]
        ):
            message = f"fn returned nothing finite at {self.nfev} points. Check fn, bounds and x0."
            return Ending(False, message, Status.NOTHING_FINITE)
        only_feasibility = self._domain.feasible is not None and self.fun == 0
        is_exempt = (
            self._domain.is_point or only_feasibility or self.estimate or ending.status is Status.PROVEN
        )
        if (self.on_plateau or not self.varied) and self.fun < math.inf and not is_exempt:
            plateau = f"The best value, {self.shown:g}, is that of a wide plateau, such as a penalty makes."
            return Ending(False, f"{ending.message} {plateau}", ending.status)
        if not self._domain.closed and self.x.abs().max() > torch.finfo(self.x.dtype).max ** 0.45:
            return ESCAPED
        return ending


def _if_close(is_close: bool, message: str) -> Ending:
    advice = " But it had not closed in on x: narrow the bounds or the scale, or stop later."
    return Ending(is_close, message if is_close else message + advice)


class Runs:
    """Some runs, which share each call of the objective. `points`, (n, d), are those that they wait for."""

    def __init__(self, trackers: list[Tracker], sweeps: Asking[None]) -> None:
        self.trackers, self._sweeps = trackers, sweeps
        self.points = next(sweeps)

    @property
    def done(self) -> bool:
        return all(tracker.status for tracker in self.trackers)

    def more(self, n: int) -> Tensor | None:
        """Gives points that would serve the first run's sweep as well as its own, if there are such."""
        return None

    def tell(self, values: Tensor, others: Others | None = None) -> None:
        self._others = others
        with suppress(StopIteration):
            self.points = self._sweeps.send(values)
