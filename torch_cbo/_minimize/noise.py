"""Noisy functions: how they are noticed, the schedule for them, and an honest estimate at its end.

Ranks among more particles average out more noise, so the swarm doubles whenever its values stop falling, as
in the population control of Hellwig and Beyer.
"""

import math
import statistics
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from .._methods.cma import least_swarm
from .._values import as_float64, precision_of, rounding_of
from .constraints import INFEASIBLE
from .descent import START_SIZE, Descent, End, evaluate_start, first_descent
from .schedules import Schedule, Search, Stage, Sweep
from .tracker import ESCAPED, Ending, Estimate, Tracker

_FALLING = 0.7  # The share of pairs of an earlier and a later value in which the later must be lower.
_CLEARLY = 0.75  # The share of the particles that the center should beat,
_NOISE_SHARE = 0.1  # once noise makes this share of the range of their values.
_WIDENING = 5.0
_MOST_REPEATS = 100  # Of the last point.
_ROUNDS = 4  # Sweeps between two looks at the trend.
_CLOSE = 1e-3  # A spread at which the particles' values count as values of one point.


def known_values(values: Tensor) -> list[float]:
    """Those that fn gave, in order."""
    return sorted(value for value in values.tolist() if value < INFEASIBLE)


def typical_size(ranked: list[float]) -> float:
    """That of the lower quartile."""
    return abs(ranked[len(ranked) // 4]) if ranked else 0.0


def differ(first: float, second: float, typical: float = 0.0) -> bool:
    """By more than rounding, which may be that of terms of a `typical` size. A failure is no noise."""
    pair = [first, second]
    allowed = max(rounding_of(pair), 4 * precision_of(pair) * typical)
    return max(pair) < INFEASIBLE and abs(first - second) > allowed


def noticing_noise(schedule: Schedule, run: Search) -> Stage[Ending]:
    """Follows `schedule`, and now and then adds the best point to a sweep, until that gets another value."""
    tracker, steps = run.tracker, schedule(run)
    if run.settings.noisy is False:
        return (yield from steps)
    if run.settings.noisy:
        yield from evaluate_start(run, least_swarm(run.dim))
        return (yield from under_noise(run))
    values = yield next(steps)
    typical, checked, checked_at = typical_size(known_values(values)), tracker.x, 0
    while True:
        try:
            sweep = steps.send(values)
        except StopIteration as stop:
            return stop.value
        # A lucky draw stays the best for long.
        lingers = tracker.stalled >= 10 and tracker.x is not checked and not run.domain.is_discrete
        is_due = tracker.nfev >= (1.3 if lingers else 4) * checked_at and tracker.fun < INFEASIBLE
        count, copies = len(sweep.points), 1 if checked_at else 2
        if not is_due or count + copies > tracker.left:
            values = yield sweep
            continue
        checked, checked_at, fun = tracker.x, tracker.nfev, tracker.fun
        longer = replace(sweep, points=torch.cat([sweep.points, run.best.expand(copies, -1)]))
        values = yield longer
        values, again = values[:count], values[count:].tolist()
        if differ(again[0], again[-1]) or differ(fun, again[0], typical):
            tracker.estimate = Estimate(
                checked, min(again[0], again[-1], key=math.isinf), "one more value at x"
            )
            return (yield from under_noise(run))
        sweep.points, sweep.substitutes = longer.points[:count], longer.substitutes
        sweep.missing = None if longer.missing is None else longer.missing[:count]


@dataclass
class _Candidate:
    x: Tensor
    has_settled: bool  # Whether its swarm had closed in, and its values had stopped falling.


class _Floor:
    """A least spread. Where noise decides the ranks, CMA-ES would shrink by chance and learn nothing more.

    It is set so that the swarm's center is usually better than its particles.
    """

    def __init__(self) -> None:
        self._spread, self.is_holding = 0.0, False

    def hold(self, descent: Descent, center: Tensor, count: int) -> Stage[None]:
        values = (yield Sweep(center.repeat(count, 1))).tolist()
        is_noisy = _range(values) > _NOISE_SHARE * _range(descent.values[:count])
        gap = _CLEARLY - _share_lower(values, descent.values) if is_noisy else -0.5
        self._spread = min(
            max(self._spread or descent.spread, descent.spread / 2) * math.exp(2 * gap), START_SIZE
        )
        if self._spread > descent.spread > 0:
            descent.cma.size *= self._spread / descent.spread
            self.is_holding = True


def _range(values: list[float]) -> float:
    return max(values) - min(values)


def under_noise(run: Search) -> Stage[Ending]:
    tracker, n = run.tracker, least_swarm(run.dim)
    repeats = min(max(run.settings.budget // 40, 4), _MOST_REPEATS, tracker.left)
    descent, best = first_descent(run), None
    if run.domain.x0 is not None and run.domain.dwarfs(run.best):  # Or it would lose x0 for good.
        descent = Descent(run, START_SIZE, run.unit().minimum(run.domain.high - run.domain.low))
    descent.fun = math.inf  # The best value so far is only luck.
    descent.screen(n)
    while tracker.left >= 2 * repeats + n and (best is None or tracker.left >= 2 * repeats + 20 * n):
        found = yield from _descend(run, descent, n, repeats if best is None else 2 * repeats, best is None)
        count = min(repeats, tracker.left - repeats) // 2
        best = found if best is None else (yield from _better(run, found, best, count))
        if not best.x.abs().max() < run.precision.max**0.4:
            return ESCAPED
        n = max(n, min(2 * n, (tracker.left - 2 * repeats) // _window(run.dim, 2 * n) // 2))
        descent = _widened(run, descent, best.x)
    if repeats < 1:
        return run.tracker.spent()
    x = run.best if best is None else best.x
    values = yield (sweep := Sweep(x.repeat(repeats, 1), more=lambda n: x.repeat(n, 1)))
    if not (known := [value for value in values.tolist() if value < INFEASIBLE]):
        return Ending(False, "The budget is spent, and fn failed at the estimate of the minimum.")
    error = (
        f", with a standard error of {statistics.stdev(known) / len(known) ** 0.5:.2g}" if known[1:] else ""
    )
    basis = f"the mean of {len(known)} new values at x{error}"
    tracker.estimate = Estimate(run.for_fn(sweep.points[0]), statistics.fmean(known), basis)
    if best is not None and best.has_settled:
        return Ending(True, "A swarm settled at x, as closely as the noise and the budget allow.")
    return run.tracker.spent()


def _window(dim: int, n: int) -> int:
    """The sweeps over which a trend is sought."""
    return 20 + 60 * dim // n


def _descend(run: Search, descent: Descent, n: int, reserve: int, is_first: bool) -> Stage[_Candidate]:
    """Until the values stop falling; or to the end, if the budget has no room for a larger swarm."""
    tracker, medians, centers = run.tracker, descent.medians, list[Tensor]()
    window, level_since, floor = _window(run.dim, n), None, None if is_first else _Floor()
    while True:
        end = yield from descent.descend(n, reserve, _ROUNDS)
        centers.append(run.domain.confine(descent.cma.consensus))
        if floor and end is End.SLOW and tracker.left - reserve > n:
            yield from floor.hold(descent, centers[-1], max(2, n // 3))
        span = max(window, len(medians) // 3)
        if len(medians) < window or _falls(medians[-span:]):
            level_since = None
        elif level_since is None:
            level_since, floor = len(centers) - span // (2 * _ROUNDS), floor or _Floor()
        since = level_since or (2 * len(centers) // 3 if floor and floor.is_holding else -1)
        x = torch.stack(centers[since:]).mean(0)
        if medians and medians[-1] < INFEASIBLE:
            near = run.for_fn(x if run.domain.feasible is None else descent.x)
            tracker.estimate = Estimate(near, medians[-1], "the median of the last sweep")
        has_room = tracker.left - reserve >= 3 * n * _window(run.dim, 2 * n)
        if end is not End.SLOW or (level_since is not None and has_room):
            is_level = (
                level_since is not None or end in (End.CONSENSUS, End.FLAT) or descent.fineness() < 1e-4
            )
            return _Candidate(x, is_level and descent.fineness() < 0.1 and _has_fallen(descent))


def _has_fallen(descent: Descent) -> bool:
    """Whether it ended clearly below its start, as it would not on noise alone."""
    medians = descent.medians
    last = medians[-max(4, len(medians) // 4) :]
    return len(medians) > 8 and statistics.median(medians[:3]) > max(last) and max(last) < INFEASIBLE


def _falls(values: list[float]) -> bool:
    half = len(values) // 2
    return _share_lower(values[half:], values[:half]) >= _FALLING


def _share_lower(values: list[float], others: list[float]) -> float:
    """Mann and Whitney's statistic, which no outlier can sway."""
    mine, theirs = as_float64(values), as_float64(others)
    return float((theirs[:, None] - mine).sign().nan_to_num(0).mean() + 1) / 2


def _better(run: Search, new: _Candidate, old: _Candidate, count: int) -> Stage[_Candidate]:
    """The new one, whose swarm was larger, unless fresh values speak clearly against it."""
    if count < 1:
        return old
    values = (yield Sweep(torch.stack([new.x, old.x]).repeat(count, 1))).tolist()
    share, error = _share_lower(values[0::2], values[1::2]), (6 * count) ** -0.5
    if share < 0.5 - 1.5 * error:
        return old
    return replace(new, has_settled=new.has_settled or (old.has_settled and share < 0.5 + 3 * error))


def _widened(run: Search, last: Descent, x: Tensor) -> Descent:
    """In the shape learnt so far, unless that swarm has shrunk into a minimum that may be a local one."""
    if last.spread < 1e-3:
        return Descent(run, START_SIZE, start=(x, math.inf))
    return Descent(run, min(_WIDENING * last.spread, START_SIZE), last.learnt_shape(), (x, math.inf))


class SwarmNoise:
    def __init__(self, tracker: Tracker, noisy: bool | None) -> None:
        self._tracker, self._noisy = tracker, noisy
        self._first: list[float] = []  # The first sweep's values, in order.
        self._has_repeated = False  # Whether the best point has been seen to give its value again.

    def watch(self, points: Tensor, values: Tensor) -> None:
        """Before the tracker is told. A particle that leads the swarm does not move, and is scored again."""
        tracker = self._tracker
        self._first = self._first or known_values(values)
        if self._noisy is None and tracker.nit & (tracker.nit - 1) == 0 and tracker.fun < INFEASIBLE:
            for value in values[(points == tracker.x).all(1).cpu()].tolist()[:1]:
                self.compare(tracker.fun, value)

    def compare(self, first: float, second: float) -> None:
        """Two values of one point."""
        self._has_repeated = True
        if differ(first, second, typical_size(self._first)):
            self._noisy = True

    def is_suspected(self, values: Tensor, spread: float) -> bool:
        """Whether these values differ by far more than their points' spread explains."""
        if self._noisy is not None or self._has_repeated:
            return False
        return _typical_gap(known_values(values)) > 10 * spread * _typical_gap(self._first) > 0

    def estimate(self, ending: Ending | None, points: Tensor, values: Tensor, spread: float) -> Ending | None:
        """If fn is noisy, the most central particle stands for the run. It returns the true ending."""
        if not self._noisy or not (known := values.isfinite()).any():
            return ending
        points = points[known.to(points.device)]
        x = points[torch.linalg.vector_norm(points - points.median(0).values, dim=1).argmin()]
        self._tracker.estimate = Estimate(x, float(values[known].median()), "the median of the last sweep")
        return ending._replace(success=False) if ending and spread > _CLOSE else ending


def _typical_gap(ranked: list[float]) -> float:
    """Between neighbours, so that a single step in fn does not count."""
    return statistics.median(b - a for a, b in pairwise(ranked)) if ranked[1:] else math.nan
