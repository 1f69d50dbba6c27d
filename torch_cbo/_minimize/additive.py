"""For a function that is a sum of terms of one coordinate each: a test, and a line search on each term.

Swapping coordinates between two points leaves the sum of such a function's two values as it is. That is the
test of differential grouping (Omidvar, Li, Mei and Yao).
"""

import math

import torch

from .._methods.line_search import LineSearch
from .._values import as_float64, rounding_of
from .schedules import Search, Stage, Sweep
from .tracker import Scored

_SWAPS = 3
_LEAST_BUDGET = 20  # For each coordinate.
_MOST_COORDINATES = 1024  # A sweep holds d² numbers.
_PATIENCE, _MOST_SWEEPS = 25, 250
_REACH = 3.0  # In widths, where a bound is open.


def is_additive(run: Search, start: Scored) -> Stage[bool]:
    """It costs two evaluations if the answer is plainly no, and six otherwise."""
    finite = start.values.isfinite().nonzero()[:, 0]
    can_use = run.domain.feasible is None and run.tracker.left >= _LEAST_BUDGET * run.dim
    if not can_use or run.dim > _MOST_COORDINATES or len(finite) < 2 or not run.tracker.varied:
        return False
    rows = finite[start.values[finite].argsort()[[0, len(finite) // 2]]]
    points, values = start.points[rows], start.values[rows].tolist()
    for _ in range(min(_SWAPS, run.dim - 1)):
        swapped = torch.randperm(run.dim, generator=run.generator, device="cpu") < run.dim // 2
        others = (yield Sweep(points.flip(0).where(swapped, points))).tolist()
        gap = abs(sum(others) - sum(values))
        if not gap < min(rounding_of(values + others), 1e-3 * (values[1] - values[0])):
            return False
    return True


class Lines:
    """Each sweep has the best place on every line at once, and from there one step along each line."""

    def __init__(self, run: Search) -> None:
        self._run, domain, x = run, run.domain, run.best
        low = domain.low.where(domain.low.isfinite(), x - _REACH * domain.width)
        high = domain.high.where(domain.high.isfinite(), x + _REACH * domain.width)
        whole = [False] * run.dim if domain.whole is None else domain.whole.tolist()
        ends = zip(
            domain.rounded(low).tolist(), domain.rounded(high).tolist(), x.tolist(), whole, strict=True
        )
        self._lines = [LineSearch(*each, run.precision.eps) for each in ends]
        self._known = x.tolist(), run.tracker.fun  # The last point from which steps were taken.
        self.sweeps_left = _MOST_SWEEPS

    def search(self, reserve: int) -> Stage[None]:
        """Until the gains stop, or `reserve` evaluations are left."""
        tracker, sweeps, gained = self._run.tracker, 0, 0
        while sweeps - gained < _PATIENCE + gained // 2 and tracker.left - reserve > self._run.dim:
            if not self.sweeps_left:
                return
            before, (base, value) = tracker.fun, self._known
            best, resolution = [line.best for line in self._lines], rounding_of([value]) / 16
            steps = {k: x for k, line in enumerate(self._lines) if (x := line.ask(resolution)) is not None}
            rows = [[*best[:k], x, *best[k + 1 :]] for k, x in steps.items()] + [best] * (best != base)
            self.sweeps_left = self.sweeps_left - 1 if rows else 0
            if not rows:
                return
            values = (yield (sweep := Sweep(as_float64(rows)))).tolist()
            if (value := values[-1] if best != base else value) == math.inf:
                return
            self._known = best, value
            for row, (k, x) in enumerate(steps.items()):
                if sweep.missing is None or not sweep.missing[row]:
                    self._lines[k].tell(x, values[row] - value)
            sweeps += 1
            gained = sweeps if before - tracker.fun > resolution else gained
