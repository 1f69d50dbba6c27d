"""Points drawn from exp(−fn)."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._core.noise import choose_seed, generator_for
from . import forms, sampling
from .calls import Call, checked_args, pool
from .domain import Domain
from .minimizer import finish
from .objective import Objective
from .problem import Problem
from .region import Region
from .schedules import ScheduledRuns, Search, Stage
from .tracker import Ending, Runs, Stopping


def sample(
    fn: Callable[..., Any],
    x0: Any,
    *,
    scale: Any = None,
    args: Any = (),
    n_particles: int | None = None,
    max_evals: int | None = None,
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
    args = checked_args(fn, args, batched, workers)
    if x0 is None:
        raise ValueError("sample needs a start point x0.")
    region, key = Region.of(None, x0, scale), choose_seed(seed)
    dim, given = len(region.low), Domain.of(region, torch.float64, torch.device("cpu")).start_size
    n = (given or 1000) if n_particles is None else _checks.whole("n_particles", n_particles, 2)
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
    budget = max(10_000 * dim, 100 * n) if max_evals is None else _checks.whole("max_evals", max_evals, least)
    candidates = forms.candidates(region)
    drawn: list[Tensor] = []

    def schedule(run: Search) -> Stage[Ending]:
        stage = sampling.untuned(run, n) if beta is None else sampling.exactly(run, n, beta, alpha)
        drawn.append((yield from stage))
        return Ending(True, "Sampled.")

    with pool(workers, (fn, args)) as share, torch.no_grad():

        def begin(form: forms.Form) -> tuple[Runs, Problem]:
            domain, stopping = (
                Domain.of(region, form.dtype, form.device),
                Stopping(budget, None, None, None, False),
            )
            run = Search(domain, stopping, generator_for((key,), torch.device("cpu")))
            objective = Objective(Call(fn, args, form.arrays, form.grad), batched, share)
            return ScheduledRuns(schedule, [run], domain), Problem(objective)

        form, method, problem, values = forms.first_sweep(candidates, begin, 0)
        forms.warn_if_coarse(region, form)
        (result,) = finish(method, problem, values, budget if progress else None)
    if result.fun == math.inf:
        raise ValueError(f"fn returned nothing finite at {result.nfev} points. Check fn and x0.")
    return form.of(drawn[0])
