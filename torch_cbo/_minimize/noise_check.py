"""Finds out whether a function is noisy, by scoring its best point again."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._methods.cma import least_swarm
from .._values import precision_of, rounding_of
from .descent import evaluate_start
from .noise import under_noise
from .schedules import Schedule, Search, Stage
from .tracker import INFEASIBLE, Ending, Estimate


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
    if run.stopping.noisy is False:
        return (yield from steps)
    if run.stopping.noisy:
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
