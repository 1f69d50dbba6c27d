"""A global minimiser for functions of a vector."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal, overload

import torch
from torch import Tensor

from .. import _checks
from .._core.step import step
from ..schemes import Scheme
from ..variants import Variant
from . import forms
from .arguments import Setup
from .calls import Call, checked_args, pool
from .objective import Objective
from .options import Options
from .problem import Problem
from .region import Region
from .result import MinimizeResult
from .tracker import Runs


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
    max_steps: int | None = None,
    seed: int | None = None,
    maximize: bool = False,
    noisy: bool | None = None,
    runs: int | None = None,
    batched: bool | None = None,
    workers: int | Callable[..., Any] = 1,
    n_particles: int | None = None,
    gamma: float | None = None,
    zeta: float | Callable[[int], float] | None = None,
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

    If fn raises, or on Ctrl-C, the exception has the result so far as its attribute `result`.

    Args:
        fn: Takes one point, a tensor (d,), and returns a number. If it refuses tensors, it is given NumPy's
            arrays. A point where it is None, NaN or infinite gets no weight.
        bounds: (low, high), each a number or d of them; or d pairs; or a scipy.optimize.Bounds. With x0, an
            end may be infinite. fn is never called outside them.
        x0: A start point, or a swarm of them (n, d), in place of `bounds` or within them. With `runs`, also
            a swarm for each run, (runs, n, d).
        scale: How widely the particles start about x0: half the box's width if not given, or 1 with no box.
        args: More arguments, for fn(x, *args).
        integrality: For each coordinate, whether it takes only integers.
        constraints: SciPy's NonlinearConstraint, LinearConstraint, Bounds or dict, or a list of those. fn is
            called only where they hold.
        max_evals: The most points that a run evaluates; 10,000 d if not given.
        max_steps: The most sweeps that a run makes. A sweep scores the swarm once, and moves it.
        seed: None takes one draw from torch's generator.
        maximize: Seek the highest value.
        noisy: Whether fn gives different values at one point. None finds out, from a few repeated points.
        runs: Make this many independent runs, which share the calls of fn, and return a list of results.
        batched: None uses vmap while it agrees with a loop. False always loops. True says that fn takes
            points (n, d) and returns (n,).
        workers: Processes that share the points, or -1 for one a core, or a function like `map`.
        n_particles: N; chosen from the budget if not given.
        gamma: The drift γ; 0.01 if not given.
        zeta: The noise ζ, or a function from the step's index to ζ; 1 if not given, or 1/√d for isotropic
            noise.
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
    count = 1 if runs is None else _checks.whole("runs", runs, 1)
    setup = Setup.of(
        Region.of(bounds, x0, scale, integrality, runs),
        constraints,
        Options(n_particles, gamma, zeta, beta, noise, scheme, batch_size, variant),
        max_evals=max_evals,
        max_steps=max_steps,
        seed=seed,
        maximize=maximize,
        noisy=noisy,
        tol=tol,
        patience=patience,
        callback=callback,
        history=history,
        workers=_checks.worker_count(-1 if callable(workers) else workers),
    )
    candidates = forms.candidates(setup.region, arrays_only=isinstance(fn, forms.OfArrays))
    begun: list[tuple[Runs, Problem]] = []

    with pool(workers, (fn, args)) as share, torch.no_grad(), _keeping_work(begun, runs is None):

        def objective(form: forms.Form) -> Objective:
            return Objective(Call(fn, args, form.arrays, form.grad, setup.stopping.sign), batched, share)

        def begin(form: forms.Form) -> tuple[Runs, Problem]:
            begun.append(setup.begin([form], objective(form), count))
            return begun[-1]

        if setup.constraints:  # The first sweep may hold no feasible point, so it cannot choose fn's form.
            form, values = candidates[0], None
            method, problem = setup.begin(
                candidates, forms.FirstAccepted(candidates, objective), count, batched
            )
        else:
            budget = 0 if batched else setup.stopping.budget
            form, method, problem, values = forms.first_sweep(candidates, begin, budget)
        begun[:] = [(method, problem)]
        forms.warn_if_coarse(setup.region, form)
        results = finish(method, problem, values, setup.stopping.budget * count if progress else None)
    if all(math.isinf(result.fun) and "nothing finite" in result.message for result in results):
        raise ValueError(results[0].message)
    return results[0] if runs is None else results


@contextmanager
def _keeping_work(begun: list[tuple[Runs, Problem]], is_one_run: bool) -> Iterator[None]:
    """Gives an exception the `result` so far. Of several tries at a first sweep, the longest counts."""
    try:
        yield
    except BaseException as error:
        message, attempts = f"Stopped by {type(error).__name__}.", []
        with suppress(Exception):  # The first error is the one to show.
            for method, problem in begun:
                untold = problem.unfinished() if is_one_run else None
                attempts.append([tracker.so_far(message, untold) for tracker in method.trackers])
            results = max(attempts, key=lambda results: results[0].nfev)
            error.result = results[0] if is_one_run else results  # type: ignore[attr-defined]
        raise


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
            bar.set_postfix(best=min(trackers, key=lambda tracker: tracker.fun).shown, refresh=False)
            bar.update(len(values))
        return values

    try:
        while not method.done:
            step(method, scorer)
        return [tracker.result for tracker in trackers if tracker.result]
    finally:
        if total:
            bar.close()
