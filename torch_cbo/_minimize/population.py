"""How a descent gets the values of one generation of CMA-ES: from fn, or mostly from a model of it."""

import math
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from .._methods.cma import CMA, least_swarm
from .._methods.quadratic import Quadratic
from .schedules import Search, Stage, Sweep

_COSTLY = 2000  # Evaluations for each coordinate. A larger budget says that fn is cheaper than a model.
_MOST_COORDINATES = 40
_AGREEMENT, _WITNESSES = 0.7, 15  # The rank correlation that the model must show, and on how many points.
_LONGEST = 3.0  # Of a step to the model's minimum, in standard deviations.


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

    @staticmethod
    def suits(run: Search, n: int) -> bool:
        """Ranking points that break constraints would take many more calls of those."""
        is_costly = run.stopping.budget < _COSTLY * run.dim and run.stopping.feasible is None
        return is_costly and run.dim <= _MOST_COORDINATES and n <= 4 * least_swarm(run.dim)

    def __init__(self, run: Search, cma: CMA) -> None:
        super().__init__(run, cma)
        self._model, self._is_fitted = Quadratic(run.dim), False
        self._first = self._fewest = max(2, run.stopping.workers)  # Points scored at once.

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
