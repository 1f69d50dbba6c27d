"""One run of CMA-ES within a schedule: where it starts, how it scores a generation, and when it is over."""

import math
import statistics
from bisect import bisect_left
from enum import Enum, auto
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from .._methods.cma import CMA, MOST_FULL, least_swarm
from .._methods.quadratic import Quadratic
from .._methods.sampling import root_of
from .constraints import INFEASIBLE
from .schedules import Search, Stage, Sweep
from .tracker import Ending, Scored

START_SIZE = 0.4  # Widths.
_CONFIRMED, _SETTLED, _FINEST = 1e-4, 1e-6, 1e-13  # Spreads.
_MOST_DOUBT = 1e5  # By this factor at most, wide bounds lower the spread at which a descent has settled.
_WIDEST = 0.35  # Of the box: reflection makes a wider Gaussian uniform, and it would learn nothing.
_HOPELESS = 10  # The gap to the best value so far, over the range of the recent values.
# A particle drawn outside the bounds is ranked lower, by this many interquartile ranges for each standard
# deviation. Without that, the mirror images of the minimum draw the Gaussian out of shape.
_PENALTY = 0.5
_LOOK_EVERY = 4  # Sweeps.
_LEAST_INTEGER_DEVIATION = 0.2
_COSTLY = 2000  # Evaluations for each coordinate. A larger budget says that fn is cheaper than a model.
_MOST_COORDINATES = 40
_AGREEMENT, _WITNESSES = 0.7, 15  # The rank correlation that the model must show, and on how many points.
_LONGEST = 3.0  # Of a step to the model's minimum, in standard deviations.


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
    """One descent, from the run's best point unless it is given a `start` and that point's value.

    `x` and `fun` are the best that it knows of, its start among them.
    """

    def __init__(
        self, run: Search, size: float, shape: Tensor | None = None, start: tuple[Tensor, float] | None = None
    ) -> None:
        x, self.fun = start or (run.best, run.tracker.fun)
        self._run, self.x = run, x
        domain = run.domain
        width = domain.width.where(domain.low < domain.high, 0)
        self.cma = CMA(x, width if shape is None else shape, size, run.generator)
        self._population = Population(run, self.cma)
        self._unit = width.masked_fill(width == 0, 1)
        self._widest = (_WIDEST * (domain.high - domain.low)).masked_fill(width == 0, math.inf)
        self._bests: list[float] = []
        self._wide = 0  # The sweeps until it had come down from bounds that dwarf x.
        self._points = x[None]
        self.medians: list[float] = []
        self.values: list[float] = []  # Of the last sweep.
        self._leader, self._least = x, math.inf  # The best of the last sweep.
        self.spread = size
        self.tol = _FINEST / max(1.0, float(width.max())) if run.settings.tol is None else run.settings.tol
        self.confirms = False  # Whether it may end as soon as it is plainly bound for the best point so far.

    @property
    def depth(self) -> float:
        """How far it fell, leaving out the first sweeps, which may have met only penalties."""
        bests = [value for value in self._bests[self._wide :] if value < INFEASIBLE]
        return bests[len(bests) // 10] - self.fun if bests else 0.0

    def screen(self, n: int) -> None:
        """Lets a model rank its generations of n, if fn is costly. With constraints, that would cost more."""
        run = self._run
        is_costly = run.settings.budget < _COSTLY * run.dim and run.domain.feasible is None
        is_small = run.dim <= _MOST_COORDINATES and n <= 4 * least_swarm(run.dim)
        if is_costly and is_small and not isinstance(self._population, Screened):
            self._population = Screened(run, self.cma)

    def learnt_shape(self) -> Tensor | None:
        """Gives its shape at a spread of 1."""
        return self.cma.shape * (self.cma.size / self.spread) if self.spread > 0 else None

    def descend(self, n: int, reserve: int = 0, limit: float = math.inf) -> Stage[End]:
        """Sweeps of n particles. It pauses with `reserve` evaluations left, or after `limit` sweeps."""
        run, cma, flat, sweeps = self._run, self.cma, 0, 0
        cma.n = n
        while not reserve or run.tracker.left - n >= reserve:
            drawn, points, values, best, sweep = yield from self._population.scored()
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
            if (sweeps % _LOOK_EVERY == 0 or run.settings.tol) and (end := self._look(n, sweeps)):
                return self._ended(end)
            if sweeps >= limit:
                return End.SLOW
        return End.PAUSED

    def _range(self, ranked: list[float]) -> float:
        """Between the quartiles of fn's own values."""
        n = bisect_left(ranked, INFEASIBLE)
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
        if is_level or ((end is End.CONSENSUS or self.fineness() <= _CONFIRMED) and self._surrounds_best()):
            run.settle()
        return end

    def _surrounds_best(self) -> bool:
        gap = self._run.distance(self._run.domain.rounded(self._leader))
        return self._least < INFEASIBLE and gap <= max(10 * _CONFIRMED, 10 * self.fineness())

    def _deviations(self) -> Tensor:
        """An integer's counts as 0 when it is down to its bound."""
        deviations, whole = self.cma.deviations(), self._run.domain.whole
        if whole is not None:
            deviations.masked_fill_(whole & (deviations < 2 * _LEAST_INTEGER_DEVIATION), 0)
        return deviations

    def fineness(self) -> float:
        """Its spread in `Search.unit`. With constraints, that of the repaired points."""
        deviations = self._deviations()
        if self._run.domain.feasible is not None:
            deviations = deviations.minimum(self._points.std(0, correction=0))
        return float(self._run.domain.distances(deviations, self._run.best))

    def _look(self, n: int, sweeps: int) -> End | None:
        run, cma, deviations = self._run, self.cma, self._deviations()
        self.spread = float(torch.linalg.vector_norm(deviations / self._unit)) / math.sqrt(run.dim)
        if self.spread * float(self._unit.max()) > 10 and run.domain.dwarfs(run.best):
            self._wide = len(self._bests)
        if not run.domain.closed and not cma.consensus.abs().max() < run.precision.max**0.5:
            return End.ESCAPED
        if self.spread > _WIDEST / math.sqrt(run.dim) or run.domain.x0 is not None:
            cma.widen((deviations / self._widest).clamp_(min=1).reciprocal_())
        is_small = self.spread <= max(self.tol, _SETTLED)
        if is_small and (
            self.spread or not run.domain.is_discrete
        ):  # Integers are only ever seen to be flat.
            # The farther out it may have started, the narrower the valley that it may take for a minimum.
            fineness = self.fineness() * min(float((self._unit / run.unit()).max()), _MOST_DOUBT)
            if max(self.spread, fineness) <= _SETTLED and self._surrounds_best():
                run.settle()
            if self.spread <= self.tol and fineness <= max(self.tol, _SETTLED):
                return End.CONSENSUS
        is_behind = self.confirms and self.spread <= _CONFIRMED and self.fun > run.tracker.fun
        if (
            is_behind
            and self.fineness() <= _CONFIRMED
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


def first_descent(run: Search) -> Descent:
    """Starts at the best point. After an earlier search, it takes the shape in which that one last looked."""
    if (recent := run.domain.recent) is None:
        return Descent(run, START_SIZE)
    steps = recent.diff(dim=0) / math.sqrt(2 * len(recent))  # Unlike gaps to the mean, these ignore a drift.
    floor = run.precision.eps * (run.best.abs() + run.unit()) * (run.domain.low < run.domain.high)
    if run.dim > min(MOST_FULL, len(steps) // 2):
        return Descent(run, 1.0, steps.norm(dim=0) + floor)
    return Descent(run, 1.0, root_of(torch.cat([steps, floor.diag()])).T)


def scatter(run: Search, points: Tensor) -> Stage[Scored]:
    """Evaluate points from the whole region, and keep them for a model."""
    sweep = Sweep(points, scattered=True, more=run.scattered)
    values = yield sweep
    run.unmodelled.append(scored := Scored(run.domain.rounded(sweep.points), values))
    return scored


def evaluate_start(run: Search, n: int) -> Stage[Scored]:
    """Evaluate the start, and look further if it shows no slope."""
    start = yield from scatter(run, run.domain.start(1, min(n, run.tracker.left), run.generator)[0])
    yield from look_around(run, n)
    return start


def look_around(run: Search, n: int) -> Stage[None]:
    """Scatter ever more points until one is below the plateau."""
    tracker = run.tracker
    while tracker.on_plateau:
        count = max(1, min(max(n, tracker.nfev // 8), 2**20 // run.dim, tracker.left))
        yield from scatter(run, run.scattered(count))


def one_descent(n: int, run: Search) -> Stage[Ending]:
    """The schedule of noise="covariance"."""
    yield from evaluate_start(run, n)
    descent = first_descent(run)
    end = yield from descent.descend(n)
    if end is End.CONSENSUS and run.settled:
        return run.tracker.consensus(descent.tol, True)
    return Ending(run.settled, "The search stalled: the values have stopped falling.")


class Generation(NamedTuple):
    drawn: Tensor
    points: Tensor  # `drawn` itself, unless the bounds or the constraints moved some.
    values: Tensor  # The lowest is fn's own,
    best: Tensor | None  # at this point, if the others are the model's.
    sweep: Sweep  # The last one.


class Population:
    def __init__(self, run: Search, cma: CMA) -> None:
        self._run, self._cma = run, cma

    def _more(self, n: int) -> Tensor:
        return self._run.domain.confine(self._cma.draw(n))

    def scored(self) -> Stage[Generation]:
        """It leaves the CMA waiting to be told the values."""
        drawn = self._cma.ask()
        values = yield (sweep := Sweep(self._run.domain.confine(drawn), more=self._more))
        if sweep.substitutes is None:
            return Generation(drawn, sweep.points, values, None, sweep)
        more, more_values = sweep.substitutes
        drawn, points = (torch.cat([sweep.told(own), more]) for own in (drawn, sweep.points))
        self._cma.expect(drawn)
        return Generation(drawn, points, torch.cat([sweep.told(values), more_values]), None, sweep)


class Screened(Population):
    """Scores the points that the model likes best, until it ranks the latest values well, as lq-CMA-ES does.

    The model's minimum is one of the points.
    """

    def __init__(self, run: Search, cma: CMA) -> None:
        super().__init__(run, cma)
        self._model, self._is_fitted = Quadratic(run.dim), False
        self._first = self._fewest = max(2, run.settings.worker_count)  # Points scored at once.

    def _more(self, n: int) -> Tensor:
        if not self._is_fitted:
            return super()._more(n)
        points = super()._more(4 * n)
        return points[self._model(self._run.domain.rounded(points)).argsort()[:n]]

    def _fit(self, whitening: Tensor) -> None:
        while self._run.unmodelled:
            points, values = self._run.unmodelled.popleft()
            order = values.argsort(descending=True, stable=True)  # It keeps the last ones.
            self._model.add(points[order], values[order])
        self._is_fitted = self._model.fit(self._cma.consensus, whitening)

    def _with_minimum(self, drawn: Tensor) -> Tensor:
        cma, domain = self._cma, self._run.domain
        drawn[0] = cma.consensus.addmv(cma.shape, self._model.step(_LONGEST), alpha=cma.size)
        drawn[0].clamp_(domain.low, domain.high)
        cma.expect(drawn)
        return drawn

    def scored(self) -> Stage[Generation]:
        run, model, whitening = self._run, self._model, self._cma.whitening()
        self._fit(whitening)
        drawn = self._with_minimum(self._cma.ask()) if self._is_fitted else self._cma.ask()
        points, n = run.domain.confine(drawn), len(drawn)
        rounded, values = run.domain.rounded(points), drawn.new_full((n,), math.inf)
        left, count = list(range(n)), self._first
        while left:
            if self._is_fitted:
                left.sort(key=model(rounded).tolist().__getitem__)
            count = max(1, min(count if self._is_fitted else n, run.tracker.left))
            rows, left = left[:count], left[count:]
            values[rows] = scores = yield (sweep := Sweep(points[rows], more=self._more))
            model.add(rounded[rows], scores)
            if sweep.missing is not None and sweep.substitutes is not None:
                for row, x, value in zip(compress(rows, sweep.missing), *sweep.substitutes, strict=False):
                    drawn[row], points[row], rounded[row], values[row] = x, x, x, value
                self._cma.expect(drawn)
            if not left:
                break
            self._fit(whitening)
            if (sweep.told(scores) == math.inf).any():  # The model knows nothing of where fn fails.
                count = n
            elif self._is_fitted and model.agreement(_WITNESSES) >= _AGREEMENT and values.min() < math.inf:
                self._first, (least, best) = max(self._fewest, (n - len(left)) // 2), values.min(0)
                guesses = model(rounded)
                return Generation(drawn, points, (guesses - guesses.min()).add_(least), points[best], sweep)
            else:
                count = n - len(left)
        self._first = max(self._fewest, n // 2)
        return Generation(drawn, points, values, None, sweep)
