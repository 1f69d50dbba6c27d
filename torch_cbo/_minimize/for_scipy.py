"""`minimize` as a method of scipy.optimize.minimize."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from .. import _checks
from .driver import Driver
from .minimizer import minimize
from .region import read_bounds
from .result import MinimizeResult
from .settings import Settings
from .tracker import Status

_DERIVATIVES = ("jac", "hess", "hessp")
_SYNONYMS = {"maxfev": "max_evals", "maxfun": "max_evals", "maxiter": "max_steps", "disp": "progress"}
_HALTED = 99  # SciPy's status for a run that its callback stopped.


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    callback: Any = None,
    **options: Any,
) -> Any:
    """For `scipy.optimize.minimize(fun, x0, method=torch_cbo.scipy_method, options={…})`.

    `fun` is given NumPy's arrays, bounds are read as SciPy reads them, and the result is an OptimizeResult.
    The options are the arguments of `torch_cbo.minimize`, and SciPy's `maxfev`, `maxiter` and `disp`.
    """
    scipy, numpy = _checks.extra("scipy.optimize", "test"), _checks.extra("numpy", "test")
    if "runs" in options:
        raise ValueError("scipy_method makes one run. For runs=, call torch_cbo.minimize.")
    if unused := [name for name in _DERIVATIVES if options.pop(name, None) is not None]:
        warnings.warn(f"CBO uses no derivatives, and ignores {unused[0]}.", RuntimeWarning, stacklevel=3)
    known = {*inspect.signature(minimize).parameters, *_SYNONYMS} - {"fn"}
    if unknown := [name for name in options if name not in known]:
        warnings.warn(f"CBO ignores the options {', '.join(unknown)}.", scipy.OptimizeWarning, stacklevel=3)
    x0 = numpy.asarray(x0, dtype=float)
    if bounds is not None:
        bounds = bounds if hasattr(bounds, "lb") else list(map(tuple, bounds))
        low, high, _ = read_bounds(bounds, None)
        if len(low) not in (1, x0.size):
            raise ValueError(f"x0 has {x0.size} values, but bounds are given for {len(low)} coordinates.")
        bounds, x0 = scipy.Bounds(low, high), x0.clip(low, high)  # As SciPy's own methods do.

    def converted(run: MinimizeResult) -> Any:
        fields = {name: getattr(run, name) for name in ("fun", "nfev", "nit", "success", "message")}
        if settings.constraints:
            fields.update(maxcv=run.constr_violation, constr_violation=run.constr_violation)
        return scipy.OptimizeResult(x=run.x.double().numpy(), status=int(not run.success), **fields)

    def watch(run: MinimizeResult) -> None:
        if wants_result:
            callback(intermediate_result=converted(run))
        else:
            callback(converted(run).x)

    wants_result = _parameters(callback) == ["intermediate_result"]
    options = {_SYNONYMS.get(name, name): value for name, value in options.items()}
    if options.get("max_steps") == 0:  # SciPy allows it, and still evaluates the start.
        options["max_steps"] = 1
    own = {"bounds": bounds, "x0": x0, "args": args, "callback": None if callback is None else watch}
    settings = Settings({**options, **own, "arrays_only": True})
    try:
        (tracker,) = Driver(settings).run(fun)
    except BaseException as error:
        if isinstance(so_far := getattr(error, "result", None), MinimizeResult):
            error.result = converted(so_far)  # type: ignore[attr-defined]
        raise
    result = converted(tracker.so_far())
    if tracker.status is Status.CALLBACK:
        result.update(status=_HALTED, message="`callback` raised `StopIteration`.")
    elif tracker.status is Status.MAX_STEPS:
        result.message = f"Stopped after maxiter={result.nit} sweeps."
    return result


def _parameters(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []
