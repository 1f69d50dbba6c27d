"""A global minimiser for functions of a vector."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, overload

import torch
from torch import Tensor

from .. import _checks
from .._core.noise import choose_seed
from .._core.step import step
from ..schemes import Scheme
from ..variants import Variant
from . import forms
from .calls import Call, checked_args, pool
from .constraints import feasible_set, listed
from .domain import Domain
from .objective import Objective
from .options import Options
from .problem import Constrained, Problem
from .region import Region
from .result import MinimizeResult
from .tracker import Runs, Stopping


@overload
def minimize(
    fn: Callable[..., Any], bounds: Any = None, *, runs: int, **options: Any
) -> list[MinimizeResult]: ...
@overload
def minimize(fn: Callable[..., Any], bounds: Any = None, **options: Any) -> MinimizeResult: ...
def minimize(  # type: ignore[misc]
    fn: Callable[..., Any],
    bounds: Any = None,
    *,
    x0: Any = None,
    scale: Any = None,
    args: Any = (),
    integrality: Any = None,
    constraints: Any = None,
    max_evals: int | None = None,
    seed: int | None = None,
    runs: int | None = None,
    batched: bool | None = None,
    workers: int | Callable[..., Any] = 1,
    n_particles: int | None = None,
    gamma: float | None = None,
    zeta: float | None = None,
    beta: float | Callable[[int], float] | None = None,
    noise: Literal["independent", "shared", "isotropic", "covariance"] | None = None,
    scheme: Scheme | None = None,
    batch_size: int | None = None,
    variant: Variant | None = None,
    tol: float | None = None,
    patience: int | Literal["auto"] | None = "auto",
    callback: Callable[[MinimizeResult], Any] | None = None,
    history: bool = False,
    progress: bool = False,
) -> MinimizeResult | list[MinimizeResult]:
    """Seek the global minimum of `fn`.

    By default the budget goes to restarts of CMA-ES, and to a search along the axes between them. Any of the
    arguments from `n_particles` to `variant` asks for one run of just that: the paper's update, unless
    noise="covariance".

    Args:
        fn: Takes one point, a tensor (d,), and returns a number. If it refuses tensors, it is given NumPy's
            arrays. A point where it is NaN or infinite gets no weight.
        bounds: (low, high), each a number or d of them; or d pairs; or a scipy.optimize.Bounds. With x0, an
            end may be infinite. fn is never called outside them.
        x0: A start point, or a swarm of them (n, d), in place of `bounds` or within them.
        scale: How widely the particles start about x0: half the box's width if not given, or 1 with no box.
        args: More arguments, for fn(x, *args).
        integrality: For each coordinate, whether it takes only integers.
        constraints: SciPy's NonlinearConstraint, LinearConstraint, Bounds or dict, or a list of those. fn is
            called only where they hold.
        max_evals: The most points that a run evaluates; 10,000 d if not given.
        seed: None takes one draw from torch's generator.
        runs: Make this many independent runs, which share the calls of fn, and return a list of results.
        batched: None uses vmap while it agrees with a loop. False always loops. True says that fn takes
            points (n, d) and returns (n,).
        workers: Processes that share the points, or -1 for one a core, or a function like `map`.
        n_particles: N; chosen from the budget if not given.
        gamma: The drift γ; 0.01 if not given.
        zeta: The noise ζ; 1 if not given, or 1/√d for isotropic noise.
        beta: β, or a function from the step's index to β. None is the limit of large β: the best particle
            takes all the weight.
        noise: "independent", one η for each particle and coordinate; or "shared" by the particles, as in the
            paper; or "isotropic", scaled by the length of the whole gap; or "covariance", which learns the
            valley's shape and its own size, as CMA-ES does.
        scheme: One of `torch_cbo.schemes`, in place of `gamma` and `zeta`.
        batch_size: Deal the particles at random, each step, into groups of this size, each with a consensus
            of its own.
        variant: One of `torch_cbo.variants`. It may bring defaults of its own for the arguments above.
        tol: A swarm stops when its spread is at most this. If not given: 1e-6 for the paper's update, and
            otherwise when the values stop falling.
        patience: Stop when the best value has not fallen for this many sweeps; None for never. "auto" is 200
            for the paper's update, and otherwise when restarts keep ending at the same value.
        callback: Is given the run so far after each sweep. Returning True, or raising StopIteration, ends it.
        history: Keep the run so far after each sweep, in `result.history`.
        progress: Show a progress bar, with tqdm.
    """
    args = checked_args(fn, args, batched, workers)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}.")
    region = Region.of(bounds, x0, scale, integrality)
    if conditions := listed(constraints):
        region = replace(region, scipy=True)
    count = 1 if runs is None else _checks.whole("runs", runs, 1)
    stopping = Stopping(
        10_000 * len(region.low) if max_evals is None else _checks.whole("max_evals", max_evals, 1),
        None if tol is None else _checks.number("tol", tol, 0),
        None
        if patience == "auto"
        else math.inf
        if patience is None
        else _checks.whole("patience", patience, 1),
        callback,
        history,
    )
    options = Options(n_particles, gamma, zeta, beta, noise, scheme, batch_size, variant)
    key = choose_seed(seed)
    candidates = forms.candidates(region, arrays_only=isinstance(fn, forms.OfArrays))

    with pool(workers, (fn, args)) as share, torch.no_grad():

        def objective(form: forms.Form) -> Objective:
            return Objective(Call(fn, args, form.arrays, form.grad), batched, share)

        def begin(form: forms.Form) -> tuple[Runs, Problem]:
            domain, problem = Domain.of(region, form.dtype, form.device), Problem(objective(form))
            return options.begin(domain, stopping, problem, count, key), problem

        if conditions:  # The first sweep may hold no feasible point, so it cannot choose fn's form.
            form = candidates[0]
            domain = Domain.of(region, form.dtype, form.device)
            feasible = feasible_set(conditions, domain, candidates, batched, key)
            problem: Problem = Constrained(forms.FirstAccepted(candidates, objective), feasible)
            method = options.begin(domain, replace(stopping, feasible=feasible), problem, count, key)
            values = None
        else:
            form, method, problem, values = forms.first_sweep(
                candidates, begin, 0 if batched else stopping.budget
            )
        forms.warn_if_coarse(region, form)
        results = finish(method, problem, values, stopping.budget * count if progress else None)
    if all(result.fun == math.inf and "nothing finite" in result.message for result in results):
        raise ValueError(results[0].message)
    return results[0] if runs is None else results


def finish(method: Runs, problem: Problem, first: Tensor | None, total: int | None) -> list[MinimizeResult]:
    """Take steps until all runs have ended, with a progress bar if there is a `total`.

    `first` are the values of the first sweep, if those are known already.
    """
    trackers, known = method.trackers, [] if first is None else [first]
    bar: Any = total and _checks.extra("tqdm.auto", "progress").tqdm(total=total, unit="eval")

    def scorer(points: Tensor) -> Tensor:
        values = known.pop() if known else problem(points)
        problem.announce()
        if total:
            bar.set_postfix(best=min(tracker.fun for tracker in trackers), refresh=False)
            bar.update(len(values))
        return values

    try:
        while len(results := [t.result for t in trackers if t.result is not None]) < len(trackers):
            step(method, scorer)
        return results
    finally:
        if total:
            bar.close()
