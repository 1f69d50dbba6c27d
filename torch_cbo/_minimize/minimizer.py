"""A global minimiser for functions of a vector."""

from collections.abc import Callable
from typing import Any, Literal, overload

from ..schemes import Scheme
from ..variants import Variant
from .driver import Driver
from .result import MinimizeResult
from .settings import Settings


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
    max_evals: float | None = None,
    max_steps: float | None = None,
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
        bounds: A list of d tuples (low, high); or the tuple (low, high), each a number or d of them; or a
            scipy.optimize.Bounds. With x0, an end may be infinite. fn is never called outside them.
        x0: A start point, or a swarm of them (n, d), in place of `bounds` or within them. With `runs`, also
            a swarm for each run, (runs, n, d).
        scale: How widely the particles start about x0: half the box's width if not given, or 1 with no box.
        args: More arguments, for fn(x, *args).
        integrality: For each coordinate, whether it takes only integers.
        constraints: SciPy's NonlinearConstraint, LinearConstraint, Bounds or dict, or a list of those. fn is
            called only where they hold.
        max_evals: The most points that a run evaluates; 10,000 d if not given, or infinite.
        max_steps: The most sweeps that a run makes. A sweep scores the swarm once, and moves it.
        seed: None takes one draw from torch's generator.
        maximize: Seek the highest value.
        noisy: Whether fn gives different values at one point. None finds out, from a few repeated points.
        runs: Make this many independent runs, which share the calls of fn, and return a list of results.
        batched: None uses vmap if fn has no side effects, and while that agrees with a loop. False always
            loops. True says that fn takes points (n, d) and returns (n,).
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
    driver = Driver(Settings(locals()))
    driver.run(fn)
    return driver.results()
