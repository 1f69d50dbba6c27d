"""One run of CMA-ES within a schedule: where it starts, and when it is over."""

import math
import statistics
from bisect import bisect_left
from enum import Enum, auto

import torch
from torch import Tensor

from .._methods.cma import CMA
from .schedules import Search, Stage, Sweep
from .tracker import INFEASIBLE, Ending

START_SIZE = 0.4  # Widths.
_CONFIRMED, _SETTLED, _FINEST = 1e-4, 1e-6, 1e-13  # Spreads.
_WIDEST = 0.35  # Of the box: reflection makes a wider Gaussian uniform, and it would learn nothing.
_HOPELESS = 10  # The gap to the best value so far, over the range of the recent values.
# A particle drawn outside the bounds is ranked lower, by this many interquartile ranges for each standard
# deviation. Without that, the mirror images of the minimum draw the Gaussian out of shape.
_PENALTY = 0.5
_LOOK_EVERY = 4  # Sweeps.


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
        self._unit = width.masked_fill(width == 0, 1)
        self._widest = (_WIDEST * (domain.high - domain.low)).masked_fill(width == 0, math.inf)
        self._bests: list[float] = []
        self._medians: list[float] = []
        self._ceiling = (
            math.inf if run.stopping.feasible is None else INFEASIBLE
        )  # fn's own values lie below.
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
            drawn = cma.ask()
            sweep = Sweep(run.domain.confine(drawn))
            values = yield sweep
            scores = values.tolist()
            ranked = sorted(scores)
            least, most = ranked[0], ranked[-1]
            if least < self.fun:
                self.x, self.fun = sweep.points[scores.index(least)], least
            flat = flat + 1 if least == most else 0
            if least == most and (least == math.inf or most - self.fun > 1e-6 * abs(self.fun)):
                cma.consensus, cma.size, flat = self.x, cma.size / 2, 0  # Back from a plateau.
            else:
                if sweep.points is not drawn and ranked[3 * n // 4] < math.inf:
                    values = values + _PENALTY * self._range(ranked) * self._excess(drawn, sweep)
                cma.tell(values)
                self._bests.append(least)
                self._medians.append(ranked[n // 2])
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

    def _excess(self, drawn: Tensor, sweep: Sweep) -> Tensor:
        """How far outside the bounds, or the constraints, each particle was drawn, in standard deviations."""
        deviations = self.cma.deviations().clamp_(min=1e-300)
        return torch.linalg.vector_norm((drawn - sweep.points) / deviations, dim=1) / 2

    def _ended(self, end: End) -> End:
        if end is not End.ESCAPED and self.fun <= self._run.tracker.fun:
            self._run.settle()
        return end

    def _look(self, n: int, sweeps: int) -> End | None:
        run, cma = self._run, self.cma
        deviations = cma.deviations()
        self.spread = float(torch.linalg.vector_norm(deviations / self._unit)) / math.sqrt(run.dim)
        if not run.domain.closed and not cma.consensus.abs().max() < run.precision.max**0.5:
            return End.ESCAPED
        if self.spread > _WIDEST / math.sqrt(run.dim) or run.domain.x0 is not None:
            excess = (deviations / self._widest).clamp_(min=1)
            cma.shape = cma.shape / (excess[:, None] if cma.shape.dim() == 2 else excess)
        if self.spread <= _SETTLED and self.fun <= run.tracker.fun:
            run.settle()
        if self.spread <= self.tol:
            return End.CONSENSUS
        if self.confirms and self.spread <= _CONFIRMED and self.fun > run.tracker.fun:
            distance = run.domain.spread((self.x - run.best)[None])
            if distance <= 10 * _CONFIRMED:
                return End.KNOWN
        memory = 10 + 30 * run.dim // n
        if min(sweeps, len(self._bests)) < memory:
            return None
        recent = self._bests[-memory:]
        least, most = min(recent), max(recent)
        if most - least <= 2e-15 * abs(least):
            return End.FLAT
        if self.fun - run.tracker.fun > _HOPELESS * (max(most, self._medians[-1]) - least):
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
            for values in (self._bests, self._medians)
        )


def evaluate_start(run: Search, n: int) -> Stage[None]:
    """Evaluate the start, and look further if it shows no slope."""
    domain, tracker = run.domain, run.tracker
    yield Sweep(domain.start(1, domain.start_size or min(n, tracker.left), run.generator)[0], scattered=True)
    yield from look_around(run, n)


def look_around(run: Search, n: int) -> Stage[None]:
    """Scatter ever more points until one is below the plateau."""
    domain, tracker = run.domain, run.tracker
    while tracker.on_plateau:
        count = max(1, min(max(n, tracker.nfev // 8), 2**20 // run.dim, tracker.left))
        yield Sweep(domain.scatter((count,), run.generator), scattered=True)


def one_descent(n: int, run: Search) -> Stage[Ending]:
    """The schedule of noise="covariance"."""
    yield from evaluate_start(run, n)
    descent = Descent(run, run.best, run.tracker.fun, START_SIZE)
    end = yield from descent.descend(n)
    if end is End.CONSENSUS:
        return run.stopping.consensus(descent.tol)
    return Ending(end is not End.ESCAPED, "The search stalled: the values have stopped falling.")
