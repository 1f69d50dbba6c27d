"""The default restart schedule: runs of CMA-ES from many starts, with searches along the axes between them.

Growing the swarm at each restart is IPOP-CMA-ES's idea (Auger and Hansen), and sharing the budget with small
swarms is BIPOP's (Hansen). The figures were chosen on instances 1 to 5 of BBOB.
"""

import math
from collections.abc import Callable

import torch

from .._methods.axis_search import AxisSearch
from .._methods.cma import least_swarm
from .._methods.line_search import LineSearch
from .._values import as_float64, rounding_of
from .descent import START_SIZE, Descent, End, evaluate_start, first_descent, look_around, scatter
from .schedules import Search, Stage, Sweep
from .settings import Settings
from .tracker import ESCAPED, Ending, Scored

_SHARES = {"axes": 0.04, "large": 0.62, "small": 0.2, "near": 0.1, "resume": 0.6}  # Of the budget.
_FAVOUR = 4  # How the share of the axis search grows once it has paid.
_FAR = 0.01  # Widths. A shorter step along an axis only refines, and a descent does that better.
_FIRST_LARGE, _NEAR = 10, 3  # Swarm sizes, in least swarms.
_AGREEMENT = 6  # Descents that must end at the best value; and three more for each that ended elsewhere.
_FEWEST_SWEEPS = 30  # That a large swarm needs, over √d.
_MOST_SWEEPS = 20  # Of a descent at one go, over (d + 3)² / √n, as in BIPOP.
_WANDERING = 0.02  # A spread.
_MOST_NUMBERS = 2**21  # In one sweep.
# For a function that is a sum of terms of one coordinate each:
_SWAPS = 3
_LEAST_BUDGET = 20  # For each coordinate.
_MOST_COORDINATES = 1024  # A sweep holds d² numbers.
_PATIENCE, _MOST_LINE_SWEEPS = 25, 250
_REACH = 3.0  # In widths, where a bound is open.


def first_swarm(settings: Settings) -> int:
    """Twice the least swarm costs a fifth more evaluations on a smooth valley, in far fewer sweeps."""
    dim = settings.region.dim
    return least_swarm(dim) * (2 if settings.budget >= 2000 * dim else 1)


def restarts(run: Search) -> Stage[Ending]:
    return _Restarts(run).schedule()


class _Restarts:
    def __init__(self, run: Search) -> None:
        self._run, self._tracker = run, run.tracker
        self._least = least_swarm(run.dim)
        self._small = first_swarm(run.settings)
        self._large = 0
        self._reserve = min(run.settings.budget // 10, 200 * run.dim)  # For the last polish.
        self._record: Descent | None = None  # The descent that found the best point.
        self._slow: Descent | None = None  # One that was broken off, to let the others try.
        self._lines: Lines | None = None  # If fn is a sum of terms of one coordinate each.
        self._agree = self._disagree = 0
        self._escaped = False
        self._shares = dict(_SHARES)

    def schedule(self) -> Stage[Ending]:
        run, tracker = self._run, self._tracker
        start = yield from evaluate_start(run, self._small)
        if run.domain.is_point:
            return Ending(True, "The bounds hold a single point.")
        if (yield from is_additive(run, start)):
            self._lines = Lines(run)
            yield from self._search_lines(self._lines)
        else:
            yield from self._descend(first_descent(run), self._small)
        moves: dict[str, Callable[[], Stage[None]]] = {
            "axes": self._search_axes,
            "large": self._restart_large,
            "small": self._restart_small,
            "near": self._restart_near,
            "resume": self._resume,
        }
        spent = dict.fromkeys(moves, 0)
        may_stop = run.settings.tol != 0 and run.settings.patience != math.inf
        while not self._escaped:
            if tracker.on_plateau:
                yield from look_around(run, self._small)
                yield from self._descend(Descent(run, START_SIZE), self._small)
            if may_stop and tracker.varied and self._agree >= _AGREEMENT + 3 * self._disagree:
                return Ending(True, f"{self._agree} descents from different starts ended at the same value.")
            due = (name for name in moves if self._resumable or name != "resume")
            name = min(due, key=lambda name: spent[name] / self._shares[name])
            before = tracker.nfev
            yield from moves[name]()
            spent[name] += max(tracker.nfev - before, self._small)
        return ESCAPED

    @property
    def _resumable(self) -> bool:
        return self._slow is not None and self._slow.fun <= self._tracker.fun

    def _overrule(self) -> None:
        """A better value shows that the descents which agreed so far were wrong."""
        self._agree, self._disagree = 0, self._disagree + self._agree

    def _restart_large(self) -> Stage[None]:
        """A larger swarm than the last, which sees the trend beneath many small minima."""
        run = self._run
        if self._disagree or not self._large:  # While all descents agree, there is no call for more.
            self._large = min(max(2 * self._large, _FIRST_LARGE * self._least), _MOST_NUMBERS // run.dim)
        if self._resumable:  # A large swarm would be as slow in that valley, and would take the whole budget.
            self._large = min(self._large, _FIRST_LARGE * self._least)
        affordable = int((self._tracker.left - self._reserve) / (_FEWEST_SWEEPS * math.sqrt(run.dim)))
        yield from self._restart(max(self._small, min(self._large, affordable)), START_SIZE)

    def _restart_small(self) -> Stage[None]:
        """A small, narrow swarm, for functions with no trend."""
        yield from self._restart(self._small, START_SIZE * 30 ** -self._run.uniform())

    def _restart_near(self) -> Stage[None]:
        """A descent from the best point, in the shape learnt there, to find a better minimum close by."""
        run, shape = self._run, self._record.learnt_shape() if self._record else None
        narrowest = 0.01 * float((run.unit() / run.domain.width).clamp(max=1).min())
        descent = Descent(run, 0.3 * START_SIZE * narrowest ** run.uniform(), shape, (run.best, math.inf))
        n = max(self._small, min(_NEAR * self._least, self._tracker.left // 100))
        yield from self._descend(descent, n, votes=False)

    def _resume(self) -> Stage[None]:
        """A slow descent goes on for as long as it leads."""
        descent, self._slow = self._slow, None
        assert descent is not None
        yield from self._descend(descent, self._small, votes=False)

    def _search_lines(self, lines: "Lines") -> Stage[None]:
        """A line search on each coordinate, and a polish of whatever that finds."""
        run, before = self._run, self._tracker.fun
        yield from lines.search(self._reserve)
        self._shares["axes"] = _FAVOUR * _SHARES["axes"]
        if self._tracker.fun < before or self._record is None:
            self._overrule()
            self._record = Descent(run, 1e-3)
            yield from self._descend(self._record, self._small, votes=False)

    def _search_axes(self) -> Stage[None]:
        """An axis search about the best point, and a polish of whatever that finds."""
        if self._lines and self._lines.sweeps_left:
            return (yield from self._search_lines(self._lines))
        run, before = self._run, self._tracker.fun
        limit = min(1500 * run.dim, self._tracker.left - self._reserve)
        patience = min(150 * run.dim, run.settings.budget // 12)
        if (yield from _axis_search(run, patience, limit)):
            self._shares["axes"] = _FAVOUR * _SHARES["axes"]
        if self._tracker.fun < before:
            self._overrule()
            yield from self._descend(Descent(run, 1e-3), self._small, votes=False)

    def _restart(self, n: int, size: float) -> Stage[None]:
        run = self._run
        count = max(1, min(n, self._tracker.left))
        run.unmodelled.clear()
        points, values = yield from scatter(run, run.scattered(count))
        fun, row = values.min(0)
        if fun < values.max() or fun <= self._tracker.fun:  # Or else it is on a plateau.
            yield from self._descend(Descent(run, size, start=(points[row], float(fun))), n)

    def _polish(self, descent: Descent) -> Stage[End]:
        """Spend the reserve with the least swarm: on this descent, unless it is still wandering."""
        run = self._run
        if not run.settled and (descent.spread > _WANDERING or self._tracker.stalled > 10 + run.dim):
            yield from Descent(run, descent.spread / 10).descend(self._least)
        return (yield from descent.descend(self._least))

    def _descend(self, descent: Descent, n: int, votes: bool = True) -> Stage[None]:
        """A descent `votes` on the early stop if its start owes nothing to the others."""
        tracker, before = self._tracker, self._tracker.fun
        descent.screen(n)
        descent.confirms = votes and self._agree >= 2 + self._disagree
        limit = 100 + _MOST_SWEEPS * (self._run.dim + 3) ** 2 / math.sqrt(n)
        end = yield from descent.descend(n, self._reserve, limit)
        if end is End.SLOW and descent.fun <= tracker.fun:
            self._slow = descent
        if end is End.PAUSED:
            end = yield from self._polish(descent)
        self._escaped = end is End.ESCAPED and descent.fun <= tracker.fun
        eps = self._run.precision.eps
        finest = 1e-10 if self._run.domain.feasible is None else 1e-6  # A repair stops at its slack.
        same = max(finest, 100 * eps, self._run.settings.tol or 0) * descent.depth + 8 * eps * abs(
            tracker.fun
        )
        if before - tracker.fun > same:
            self._record = descent
            self._overrule()
        if votes and (end is End.KNOWN or (descent.fun - tracker.fun <= same and self._run.settled)):
            self._agree += 1
        elif votes:
            self._disagree += 1


def _axis_search(run: Search, patience: int, limit: int) -> Stage[bool]:
    """Ends after `limit` evaluations, or `patience` in a row without gain. Says whether a far step paid."""
    tracker, domain = run.tracker, run.domain
    method = AxisSearch(domain.width, domain.whole, domain.confine, run.generator)
    start = gained = tracker.nfev
    size = max(64, min(8 * run.dim, 2**20 // run.dim))
    while tracker.nfev - gained < patience and (n := min(size, start + limit - tracker.nfev)) > 1:
        method.x, method.fun, method.n = run.best, tracker.fun, n
        method.tell((yield Sweep(method.ask())))
        if tracker.fun < method.fun and domain.spread((run.best - method.x)[None]) * run.dim**0.5 > _FAR:
            gained = tracker.nfev
    return gained > start


def is_additive(run: Search, start: Scored) -> Stage[bool]:
    """Tests whether fn is a sum of terms of one coordinate each, in two evaluations if plainly not, or six.

    Swapping coordinates between two points leaves the sum of such a function's two values as it is. That is
    the test of differential grouping (Omidvar, Li, Mei and Yao).
    """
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
        self.sweeps_left = _MOST_LINE_SWEEPS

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
