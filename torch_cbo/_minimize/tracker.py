"""The budget and the best point of a run of `minimize`, and how the run ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._core.step import Method
from .domain import Domain
from .feasible import FeasibleSet
from .result import MinimizeResult

INFEASIBLE = 1e100  # With constraints, values from here up stand for points that break them.


class Ending(NamedTuple):
    success: bool
    message: str


@dataclass(frozen=True)
class Stopping:
    """When to stop, and whom to tell."""

    budget: int
    tol: float | None  # None leaves it to the method,
    patience: float | None  # and so here. Infinity is never.
    callback: Callable[[MinimizeResult], Any] | None
    history: bool
    feasible: FeasibleSet | None = None

    def consensus(self, tol: float) -> Ending:
        return Ending(True, f"The swarm reached consensus: its spread is at most tol={tol:g}.")

    def stall(self, patience: float) -> Ending:
        return Ending(True, f"The search stalled: no better value in patience={patience} sweeps.")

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
        self.result: MinimizeResult | None = None
        self._history: list[MinimizeResult] = []

    @property
    def left(self) -> int:
        return self._stopping.budget - self.nfev

    @property
    def on_plateau(self) -> bool:
        """Whether the best value is missing, or holds over much of the region, as a penalty does.

        0 below other values is no penalty: it is how a loss says that all is well.
        """
        return self.fun == self._level and not (self.fun == 0 and self.varied)

    def enter(self, points: Tensor, values: list[float], scattered: bool) -> None:
        """`scattered` says that the points were drawn from the whole region."""
        least = min(values)
        scattered = scattered and self._stopping.feasible is None  # Repairs may well end at one value.
        if scattered and least < self._level and values.count(least) >= max(3, len(values) / 10):
            tied = points[[row for row, value in enumerate(values) if value == least]]
            if len(tied.unique(dim=0)) >= 3:
                self._level = least
        if not self.varied:
            self.varied = len({self.fun, *values} - {math.inf}) > 1
        self.stalled += 1
        self.enter_aside(points, values, least)
        self.nit += 1

    def enter_aside(self, points: Tensor, values: list[float], least: float) -> None:
        """Evaluations that are no sweep of their own."""
        if least < self.fun or not self.nit:
            self.fun, self.x, self.stalled = least, points[values.index(least)].clone(), 0
        self.nfev += len(values)
        if self._stopping.feasible is not None:
            self._skipped += sum(INFEASIBLE <= value < math.inf for value in values)

    def report(
        self,
        ending: Ending | None,
        points: Tensor,
        consensus: Callable[[], Tensor],
        minima: Callable[[], Tensor | None] = lambda: None,
    ) -> None:
        """Close a sweep. An ending, or the callback, ends the run."""
        stopping = self._stopping
        if not (ending or stopping.callback or stopping.history):
            return
        found, centre = minima() if ending else None, consensus()
        state = centre.clone(), points.clone(), float(self._domain.spread(points - centre))
        result = self._result(ending, state, found)
        if stopping.history:
            self._history.append(result)
        if self._callback_stops(result) and not ending:
            result = replace(self._result(None, state, minima()), message="Stopped by the callback.")
        if result.message:
            self.result = replace(result, history=tuple(self._history))

    def _result(
        self, ending: Ending | None, state: tuple[Tensor, Tensor, float], minima: Tensor | None
    ) -> MinimizeResult:
        fun, miss, told = self.fun, 0.0, self._truthful(ending) if ending else Ending(False, "")
        if self._stopping.feasible is not None:
            is_feasible, miss = self._stopping.feasible.measure(self.x)
            if not is_feasible or INFEASIBLE <= fun < math.inf:
                message = f"No feasible point with a value was found: x misses a constraint by {miss:.3g}."
                fun, told, minima = math.inf, Ending(False, message if ending else ""), None
        calls = self.nfev - self._skipped
        success, message = told
        return MinimizeResult(
            self.x.clone(), fun, calls, self.nit, success, message, *state, (), miss, minima
        )

    def _truthful(self, ending: Ending) -> Ending:
        if self.fun == math.inf:
            return Ending(
                False, f"fn returned nothing finite at {self.nfev} points. Check fn, bounds and x0."
            )
        only_feasibility = self._stopping.feasible is not None and self.fun == 0
        if (self.on_plateau or not self.varied) and not (self._domain.is_point or only_feasibility):
            plateau = f"The best value, {self.fun:g}, is that of a wide plateau, such as a penalty makes."
            return Ending(False, f"{ending.message} {plateau}")
        if not self._domain.closed and self.x.abs().max() > torch.finfo(self.x.dtype).max ** 0.45:
            return Ending(False, "The swarm ran off toward infinity: fn seems to have no minimum.")
        return ending

    def _callback_stops(self, result: MinimizeResult) -> bool:
        try:
            return self._stopping.callback is not None and bool(self._stopping.callback(result))
        except StopIteration:
            return True


class Runs(Method[Tensor, Tensor], Protocol):
    """Some runs, which share each call of the objective. `ask` gives the points of all that go on, (n, d)."""

    trackers: list[Tracker]
