"""Points drawn from exp(−fn), and the schedules that draw them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._core.update import generator_for
from .._core.weighting import Weights, choose_beta, gibbs
from .._methods.cma import least_swarm
from .._methods.sampling import Gaussian, Sampling, root_of
from .descent import START_SIZE, Descent, End
from .domain import Domain
from .driver import Driver, Score
from .schedules import ScheduledRuns, Search, Stage, Sweep, check_memory
from .settings import Settings
from .tracker import Ending, Runs

_MOST_BETA = 4.0
_UNSETTLED = 0.5  # In standard deviations, for the mean; as a logarithm, for the size.


def sample(
    fn: Callable[..., Any],
    x0: Any,
    *,
    scale: Any = None,
    args: Any = (),
    n_particles: int | None = None,
    max_evals: float | None = None,
    beta: float | None = None,
    alpha: float = 0.0,
    seed: int | None = None,
    batched: bool | None = None,
    workers: int | Callable[..., Any] = 1,
    progress: bool = False,
) -> Tensor:
    """Consensus-based sampling: points (N, d) from about exp(−fn), and exactly so if that is Gaussian.

    For any other density they come from a Gaussian about one mode.

    Args:
        fn: The negative logarithm of a density, up to a constant. It is called as `minimize` calls it.
        x0: A start point, or a swarm of them (n, d).
        scale: How widely the particles start about x0; 1 if not given.
        n_particles: N; as many as the start points, or else 1,000.
        max_evals: The most points to evaluate; the larger of 10,000 d and 100 N if not given.
        beta: With a number, the run is the paper's iteration and nothing else. None chooses β at each
            sweep, first descends to the mode, and averages the later sweeps.
        alpha: The share of its gap to the consensus that a particle keeps. It needs a number for `beta`.

    The other arguments are those of `minimize`.
    """
    if x0 is None:
        raise ValueError("sample needs a start point x0.")
    settings = Settings(locals())
    dim, given = settings.region.dim, settings.region.start_size
    n = settings.method.get("n_particles", given or 1000)
    check_memory(n + dim, settings.region.low)  # The covariance takes as much as d points.
    if beta is None:
        if _checks.share("alpha", alpha):
            raise ValueError("alpha belongs to the paper's iteration, so it needs a number for beta too.")
        least = n + (given or 0) + 20 * (dim + 2)
    else:
        beta, alpha, least = _checks.number("beta", beta, 0, strict=True), _checks.share("alpha", alpha), n
        if given not in (None, n) or n <= dim:
            raise ValueError(
                f"With beta, n_particles={n} must be above d={dim}, and be the number of any start points."
            )
    settings.budget = _checks.limit("max_evals", max_evals, least) or max(10_000 * dim, 100 * n)
    drawn: list[Tensor] = []

    def schedule(run: Search) -> Stage[Ending]:
        stage = untuned(run, n) if beta is None else exactly(run, n, beta, alpha)
        drawn.append(run.for_fn((yield from stage)))
        return Ending(True, "Sampled.")

    def begin(settings: Settings, domain: Domain, score: Score) -> Runs:
        generator = generator_for((settings.seed,), torch.device("cpu"))
        return ScheduledRuns(schedule, [Search(domain, settings, generator)])

    Driver(settings, begin).run(fn)
    return drawn[0]


def exactly(run: Search, n: int, beta: float, alpha: float) -> Stage[Tensor]:
    """The paper's iteration and nothing else."""
    x = run.domain.start(1, n, run.generator)[0]
    method = Sampling(x, partial(gibbs, beta=beta), alpha, False, run.precision.max, run.generator)
    while run.tracker.left >= n:
        method.tell((yield Sweep(method.ask())))
    return method.ask()


def _weighting(losses: Tensor) -> Weights:
    return gibbs(losses, min(choose_beta(losses) or math.inf, _MOST_BETA))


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
    reserve = max(n + small, 2 * run.settings.budget // 3)
    yield Sweep(domain.start(1, small, run.generator)[0])
    while tracker.fun == math.inf and tracker.left - small > reserve:
        yield Sweep(run.scattered(small))
    descent, before, end = Descent(run, START_SIZE), math.inf, End.SLOW
    while end is End.SLOW and before - tracker.fun > 0.1:
        before = tracker.fun
        end = yield from descent.descend(small, reserve, 10 + 30 * run.dim // small)
    cma = descent.cma
    return Gaussian(run.best, cma.size * (cma.shape.T if cma.shape.dim() == 2 else cma.shape.diag()))


def _are_alike(one: Gaussian, other: Gaussian) -> bool:
    rows = torch.cat([one.root, (one.mean - other.mean)[None]])
    white = torch.linalg.solve_triangular(other.root, rows, upper=True, left=False) / math.sqrt(len(one.mean))
    return bool(white[-1].norm() <= _UNSETTLED and white[:-1].norm().log().abs() <= _UNSETTLED)
