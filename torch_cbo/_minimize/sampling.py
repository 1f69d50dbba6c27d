"""The schedules of `sample`. Each ends with the sample."""

import math
from functools import partial

import torch
from torch import Tensor

from .. import _checks
from .._core.weighting import Weights, choose_beta, gibbs
from .._methods.cma import least_swarm
from .._methods.sampling import Gaussian, Sampling, root_of
from .descent import START_SIZE, Descent, End
from .schedules import Search, Stage, Sweep

_MOST_BETA = 4.0
_UNSETTLED = 0.5  # In standard deviations, for the mean; as a logarithm, for the size.


def exactly(run: Search, n: int, beta: float, alpha: float) -> Stage[Tensor]:
    """The paper's iteration and nothing else."""
    x = run.domain.start(1, n, run.generator)[0]
    method = Sampling(x, partial(gibbs, beta=beta), alpha, False, run.precision.max, run.generator)
    while run.tracker.left >= n:
        method.tell((yield Sweep(method.ask())))
    return method.ask()


def _weighting(losses: Tensor) -> Weights:
    return gibbs(losses, min(choose_beta(losses[losses.isfinite()].tolist()) or math.inf, _MOST_BETA))


def untuned(run: Search, n: int) -> Stage[Tensor]:
    """α = 0, and β for an effective sample size of 0.4 N, as the paper advises; with two additions.

    The iteration stalls far from the mass, so CMA-ES leads the way there. And its M and C wander by
    more than the error of N draws, so the sample comes from their average over the later sweeps.
    """
    tracker, normal = run.tracker, (yield from _approach(run, n))
    size = max(run.dim + 2, min(max(n, 100 * run.dim), tracker.left // 60))
    steps = (tracker.left - n) // size
    first, squares, found = normal, normal.root[:0], normal.root[:0]
    means: list[Tensor] = []
    method = Sampling(
        normal.draw(size, run.generator), _weighting, 0.0, True, run.precision.max, run.generator
    )
    for step in range(steps):
        values = yield Sweep(points := method.ask())
        found = torch.cat([found, points[values.isfinite()]])[-n:]
        if values.isfinite().sum() <= run.dim:
            normal = Gaussian(run.best, normal.root / 2)
            method.x = normal.draw(size, run.generator)
            continue
        method.tell(values)
        normal = method.fitted
        if step >= steps // 2:
            first, squares = first if means else normal, root_of(torch.cat([squares, normal.root]))
            means.append(normal.mean)
    if tracker.fun < math.inf and (len(means) < 2 or not _are_alike(first, normal)):
        _checks.warn("CBO's sample has not settled, and may be far off. Raise max_evals.")
    if means:
        normal = Gaussian(torch.stack(means).mean(0), squares / math.sqrt(len(means)))
    points = normal.draw(n, run.generator)
    found = torch.cat([found, points[(yield Sweep(points)).isfinite()]])[-n:]
    if len(found) < n and tracker.fun < math.inf:
        raise ValueError(
            f"fn was finite at too few points for a sample of {n}. Check x0, or raise max_evals."
        )
    return found


def _approach(run: Search, n: int) -> Stage[Gaussian]:
    """Descend while the values fall by more than they would vary in a sample, on a third of the budget."""
    tracker, domain, small = run.tracker, run.domain, 2 * least_swarm(run.dim)
    reserve = max(n + small, 2 * run.stopping.budget // 3)
    yield Sweep(domain.start(1, domain.start_size or small, run.generator)[0])
    while tracker.fun == math.inf and tracker.left - small > reserve:
        yield Sweep(domain.scatter((small,), run.generator))
    descent, before, end = Descent(run, run.best, tracker.fun, START_SIZE), math.inf, End.SLOW
    while end is End.SLOW and before - tracker.fun > 0.1:
        before = tracker.fun
        end = yield from descent.descend(small, reserve, 10 + 30 * run.dim // small)
    cma = descent.cma
    return Gaussian(run.best, cma.size * (cma.shape.T if cma.shape.dim() == 2 else cma.shape.diag()))


def _are_alike(one: Gaussian, other: Gaussian) -> bool:
    rows = torch.cat([one.root, (one.mean - other.mean)[None]])
    white = torch.linalg.solve_triangular(other.root, rows, upper=True, left=False) / math.sqrt(len(one.mean))
    return bool(white[-1].norm() <= _UNSETTLED and white[:-1].norm().log().abs() <= _UNSETTLED)
