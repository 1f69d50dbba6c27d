"""The schedule for a noisy function, and an honest estimate at its end.

Ranks among more particles average out more noise, so the swarm doubles whenever its values stop falling, as
in the population control of Hellwig and Beyer.
"""

import math
import statistics
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._methods.cma import least_swarm
from .._values import as_float64
from .descent import START_SIZE, Descent, End
from .population import Screened
from .schedules import Search, Stage, Sweep
from .tracker import INFEASIBLE, Ending, Estimate

_FALLING = 0.7  # The share of pairs of an earlier and a later value in which the later must be lower.
_CLEARLY = 0.75  # The share of the particles that the center should beat,
_NOISE_SHARE = 0.1  # once noise makes this share of the range of their values.
_WIDENING = 5.0
_MOST_REPEATS = 100  # Of the last point.
_ROUNDS = 4  # Sweeps between two looks at the trend.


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
    repeats = min(max(run.stopping.budget // 40, 4), _MOST_REPEATS, tracker.left)
    descent, best = Descent(run, run.best, math.inf, START_SIZE), None
    if Screened.suits(run, n):
        descent.population = Screened(run, descent.cma)
    while tracker.left >= 2 * repeats + n and (best is None or tracker.left >= 2 * repeats + 20 * n):
        found = yield from _descend(run, descent, n, repeats if best is None else 2 * repeats, best is None)
        count = min(repeats, tracker.left - repeats) // 2
        best = found if best is None else (yield from _better(run, found, best, count))
        if not best.x.abs().max() < run.precision.max**0.4:
            return Ending(False, "The swarm ran off toward infinity: fn seems to have no minimum.")
        n = max(n, min(2 * n, (tracker.left - 2 * repeats) // _window(run.dim, 2 * n) // 2))
        descent = _widened(run, descent, best.x)
    if repeats < 1:
        return run.stopping.spent()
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
    return run.stopping.spent()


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
            near = run.for_fn(x if run.stopping.feasible is None else descent.x)
            tracker.estimate = Estimate(near, medians[-1], "the median of the last sweep")
        has_room = tracker.left - reserve >= 3 * n * _window(run.dim, 2 * n)
        if end is not End.SLOW or (level_since is not None and has_room):
            is_level = level_since is not None or end in (End.CONSENSUS, End.FLAT) or descent.spread < 1e-4
            return _Candidate(x, is_level and descent.spread < 0.1 and _has_fallen(descent))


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
        return Descent(run, x, math.inf, START_SIZE)
    shape = last.cma.shape * (last.cma.size / last.spread)
    return Descent(run, x, math.inf, min(_WIDENING * last.spread, START_SIZE), shape)
