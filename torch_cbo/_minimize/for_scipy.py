"""`minimize` as a method of scipy.optimize.minimize."""

import inspect
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from .. import _checks
from .constraints import listed
from .forms import OfArrays
from .minimizer import minimize
from .result import MinimizeResult

_DERIVATIVES = ("jac", "hess", "hessp")
_SYNONYMS = {"maxfev": "max_evals", "disp": "progress"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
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
    if bounds is not None and not hasattr(bounds, "lb"):
        ends = [(-numpy.inf if a is None else a, numpy.inf if b is None else b) for a, b in bounds]
        bounds = SimpleNamespace(lb=[low for low, _ in ends], ub=[high for _, high in ends])
    x0 = numpy.asarray(x0, dtype=float)
    if bounds is not None:
        x0 = x0.clip(bounds.lb, bounds.ub)  # As SciPy's own methods do.
    wants_result = callback is not None and _parameters(callback) == ["intermediate_result"]

    def converted(run: MinimizeResult) -> Any:
        fields = {name: getattr(run, name) for name in ("fun", "nfev", "nit", "success", "message")}
        if listed(constraints):
            fields.update(maxcv=run.constr_violation, constr_violation=run.constr_violation)
        return scipy.OptimizeResult(x=run.x.double().numpy(), status=int(not run.success), **fields)

    def watch(run: MinimizeResult) -> bool:
        if callback is not None and wants_result:
            callback(intermediate_result=converted(run))
        elif callback is not None:
            callback(converted(run).x)
        return maxiter is not None and run.nit >= maxiter

    options = {"batched": False, **{_SYNONYMS.get(name, name): value for name, value in options.items()}}
    options["constraints"] = constraints
    watcher = None if callback is None and maxiter is None else watch
    result = converted(minimize(OfArrays(fun), bounds, x0=x0, args=args, callback=watcher, **options))
    if result.nit == maxiter and not result.success:
        result.message = f"Stopped after maxiter={maxiter} sweeps."
    return result


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []
