"""One run of CMA-ES within a schedule: where it starts, and when it is over."""

import math
import statistics
from bisect import bisect_left
from enum import Enum, auto

import torch
from torch import Tensor

from .._methods.cma import CMA
from .population import Population
from .schedules import Search, Stage, Sweep
from .tracker import INFEASIBLE, Ending, Scored

START_SIZE = 0.4  # Widths.
_CONFIRMED, _SETTLED, _FINEST = 1e-4, 1e-6, 1e-13  # Spreads.
_WIDEST = 0.35  # Of the box: reflection makes a wider Gaussian uniform, and it would learn nothing.
_HOPELESS = 10  # The gap to the best value so far, over the range of the recent values.
# A particle drawn outside the bounds is ranked lower, by this many interquartile ranges for each standard
# deviation. Without that, the mirror images of the minimum draw the Gaussian out of shape.
_PENALTY = 0.5
_LOOK_EVERY = 4  # Sweeps.
_LEAST_INTEGER_DEVIATION = 0.2


class End(Enum):
    CONSENSUS = auto()
    FLAT = auto()
    STALLED = auto()
    HOPELESS = auto()
    KNOWN = auto()
    ESCAPED = auto()
    PAUSED = auto()
    SLOW = auto()


class Descent:
    """One descent. `x` and `fun` are the best that it knows of, its start among them."""

    def __init__(self, run: Search, x: Tensor, fun: float, size: float, shape: Tensor | None = None) -> None:
        self._run, self.x, self.fun = run, x, fun
        domain = run.domain
        width = domain.width.where(domain.low < domain.high, 0)
        self.cma = CMA(x, width if shape is None else shape, size, run.generator)
        self.population = Population(run, self.cma)
        self._unit = width.masked_fill(width == 0, 1)
        self._widest = (_WIDEST * (domain.high - domain.low)).masked_fill(width == 0, math.inf)
        self._bests: list[float] = []
        self._points = x[None]
        self.medians: list[float] = []
        self.values: list[float] = []  # Of the last sweep.
        self._ceiling = math.inf if run.stopping.feasible is None else INFEASIBLE  # fn's values lie below.
        self._leader, self._least = x, math.inf  # The best of the last sweep.
        self.spread = size
        self.tol = _FINEST / max(1.0, float(width.max())) if run.stopping.tol is None else run.stopping.tol
        self.confirms = False  # Whether it may end as soon as it is plainly bound for the best point so far.

    @property
    def depth(self) -> float:
        """How far it fell, leaving out the first sweeps, which may have met only penalties."""
        bests = [value for value in self._bests if value < self._ceiling]
        return bests[len(bests) // 10] - self.fun if bests else 0.0

    def descend(self, n: int, reserve: int = 0, limit: float = math.inf) -> Stage[End]:
        """Sweeps of n particles. It pauses with `reserve` evaluations left, or after `limit` sweeps."""
        run, cma, flat, sweeps = self._run, self.cma, 0, 0
        cma.n = n
        while not reserve or run.tracker.left - n >= reserve:
            drawn, points, values, best, sweep = yield from self.population.scored()
            scores = values.tolist()
            ranked, count = sorted(scores), len(scores)
            least, most = ranked[0], ranked[-1]
            self._leader, self._least = points[scores.index(least)] if best is None else best, least
            self.values, self._points = scores, points
            if least < self.fun:
                self.x, self.fun = self._leader, least
            flat = flat + 1 if least == most else 0
            if least == most and (least == math.inf or most - self.fun > 1e-6 * abs(self.fun)):
                cma.consensus, cma.size, flat = self.x, cma.size / 2, 0  # Back from a plateau.
            else:
                if points is not drawn and ranked[3 * count // 4] < math.inf:
                    values = values + _PENALTY * self._range(ranked) * self._excess(drawn, points)
                cma.tell(values)
                self._bests.append(least)
                self.medians.append(ranked[count // 2])
            if run.domain.whole is not None:
                self._keep_integers_moving(run.domain.whole)
            sweep.consensus = cma.consensus
            sweeps += 1
            if flat >= 3:
                return self._ended(End.FLAT)
            if (sweeps % _LOOK_EVERY == 0 or run.stopping.tol) and (end := self._look(n, sweeps)):
                return self._ended(end)
            if sweeps >= limit:
                return End.SLOW
        return End.PAUSED

    def _range(self, ranked: list[float]) -> float:
        """Between the quartiles of fn's own values."""
        n = len(ranked) if self._ceiling == math.inf else bisect_left(ranked, self._ceiling)
        return ranked[3 * n // 4] - ranked[n // 4] if n else 0.0

    def _excess(self, drawn: Tensor, points: Tensor) -> Tensor:
        """How far outside the bounds, or the constraints, each particle was drawn, in standard deviations."""
        deviations = self.cma.deviations().clamp_(min=1e-300)
        return torch.linalg.vector_norm((drawn - points) / deviations, dim=1) / 2

    def _keep_integers_moving(self, whole: Tensor) -> None:
        """A lower bound on their deviations, as in Marty and others, "LB+IC-CMA-ES"."""
        cma, domain = self.cma, self._run.domain
        factors = (_LEAST_INTEGER_DEVIATION / cma.deviations()).clamp_(min=1).nan_to_num_(1, 1)
        cma.widen(factors.where(whole, 1))
        cma.consensus = cma.consensus.clamp(domain.low + 0.5, domain.high - 0.5).where(whole, cma.consensus)

    def _ended(self, end: End) -> End:
        """To have started from the best point is not to have settled there."""
        run, fun = self._run, self._run.tracker.fun
        is_level = self._least - fun <= 8 * run.precision.eps * abs(fun) and end is not End.ESCAPED
        if is_level or ((end is End.CONSENSUS or self._fineness() <= _CONFIRMED) and self._surrounds_best()):
            run.settle()
        return end

    def _surrounds_best(self) -> bool:
        gap = self._run.distance(self._run.domain.rounded(self._leader))
        return self._least < self._ceiling and gap <= max(10 * _CONFIRMED, 10 * self._fineness())

    def _deviations(self) -> Tensor:
        """An integer's counts as 0 when it is down to its bound."""
        deviations, whole = self.cma.deviations(), self._run.domain.whole
        if whole is not None:
            deviations.masked_fill_(whole & (deviations < 2 * _LEAST_INTEGER_DEVIATION), 0)
        return deviations

    def _fineness(self) -> float:
        """Its spread in `Search.unit`. With constraints, that of the repaired points."""
        deviations = self._deviations()
        if self._run.stopping.feasible is not None:
            deviations = deviations.minimum(self._points.std(0, correction=0))
        return float((deviations / self._run.unit()).square().mean().sqrt())

    def _look(self, n: int, sweeps: int) -> End | None:
        run, cma, deviations = self._run, self.cma, self._deviations()
        self.spread = float(torch.linalg.vector_norm(deviations / self._unit)) / math.sqrt(run.dim)
        if not run.domain.closed and not cma.consensus.abs().max() < run.precision.max**0.5:
            return End.ESCAPED
        if self.spread > _WIDEST / math.sqrt(run.dim) or run.domain.x0 is not None:
            cma.widen((deviations / self._widest).clamp_(min=1).reciprocal_())
        if self.spread or not run.domain.is_discrete:  # Integers alone are only ever seen to be flat.
            if self.spread <= _SETTLED and self._fineness() <= _SETTLED and self._surrounds_best():
                run.settle()
            if self.spread <= self.tol:
                return End.CONSENSUS
        is_behind = self.confirms and self.spread <= _CONFIRMED and self.fun > run.tracker.fun
        if (
            is_behind
            and self._fineness() <= _CONFIRMED
            and run.distance(run.domain.rounded(self.x)) <= 10 * _CONFIRMED
        ):
            return End.KNOWN
        memory = 10 + 30 * run.dim // n
        if min(sweeps, len(self._bests)) < memory:
            return None
        recent = self._bests[-memory:]
        least, most = min(recent), max(recent)
        if most - least <= 2e-15 * abs(least):
            return End.FLAT
        if self.fun - run.tracker.fun > _HOPELESS * (max(most, self.medians[-1]) - least):
            return End.HOPELESS
        return End.STALLED if sweeps % (5 * _LOOK_EVERY) == 0 and self._stagnates(sweeps, n) else None

    def _stagnates(self, sweeps: int, n: int) -> bool:
        """CMA-ES's rule: over a long window, neither the best nor the middle values have fallen."""
        window = max(100 + int(30 * self._run.dim**1.5 / n), sweeps // 5)
        if min(sweeps, len(self._bests)) < window:
            return False
        part = window // 3
        return all(
            statistics.median(values[-part:]) >= statistics.median(values[-window : part - window])
            for values in (self._bests, self.medians)
        )


def scatter(run: Search, points: Tensor) -> Stage[Scored]:
    """Evaluate points from the whole region, and keep them for a model."""
    sweep = Sweep(points, scattered=True, more=lambda n: run.domain.scatter((n,), run.generator))
    values = yield sweep
    run.unmodelled.append(scored := Scored(run.domain.rounded(sweep.points), values))
    return scored


def evaluate_start(run: Search, n: int) -> Stage[Scored]:
    """Evaluate the start, and look further if it shows no slope."""
    domain, tracker = run.domain, run.tracker
    start = yield from scatter(
        run, domain.start(1, domain.start_size or min(n, tracker.left), run.generator)[0]
    )
    yield from look_around(run, n)
    return start


def look_around(run: Search, n: int) -> Stage[None]:
    """Scatter ever more points until one is below the plateau."""
    domain, tracker = run.domain, run.tracker
    while tracker.on_plateau:
        count = max(1, min(max(n, tracker.nfev // 8), 2**20 // run.dim, tracker.left))
        yield from scatter(run, domain.scatter((count,), run.generator))


def one_descent(n: int, run: Search) -> Stage[Ending]:
    """The schedule of noise="covariance"."""
    yield from evaluate_start(run, n)
    descent = Descent(run, run.best, run.tracker.fun, START_SIZE)
    end = yield from descent.descend(n)
    if end is End.CONSENSUS and run.settled:
        return run.stopping.consensus(descent.tol)
    return Ending(run.settled, "The search stalled: the values have stopped falling.")
