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
_SYNONYMS = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}
_HALTED = 99  # SciPy's status for a run that its callback stopped.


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
    known = {*inspect.signature(minimize).parameters, *_SYNONYMS} - {"fn"}
    if unknown := [name for name in options if name not in known]:
        warnings.warn(f"CBO ignores the options {', '.join(unknown)}.", scipy.OptimizeWarning, stacklevel=3)
        options = {name: value for name, value in options.items() if name in known}
    if bounds is not None and not hasattr(bounds, "lb"):
        ends = [(-numpy.inf if a is None else a, numpy.inf if b is None else b) for a, b in bounds]
        bounds = SimpleNamespace(lb=[low for low, _ in ends], ub=[high for _, high in ends])
    x0 = numpy.asarray(x0, dtype=float)
    if bounds is not None:
        if (count := numpy.size(bounds.lb)) not in (1, x0.size):
            raise ValueError(f"x0 has {x0.size} values, but bounds are given for {count} coordinates.")
        x0 = x0.clip(bounds.lb, bounds.ub)  # As SciPy's own methods do.
    wants_result = callback is not None and _parameters(callback) == ["intermediate_result"]

    def converted(run: MinimizeResult) -> Any:
        fields = {name: getattr(run, name) for name in ("fun", "nfev", "nit", "success", "message")}
        if listed(constraints):
            fields.update(maxcv=run.constr_violation, constr_violation=run.constr_violation)
        return scipy.OptimizeResult(x=run.x.double().numpy(), status=int(not run.success), **fields)

    halted = False

    def watch(run: MinimizeResult) -> bool:
        nonlocal halted
        try:
            if callback is not None and wants_result:
                callback(intermediate_result=converted(run))
            elif callback is not None:
                callback(converted(run).x)
        except StopIteration:
            halted = True
            raise
        return maxiter is not None and run.nit >= maxiter

    options = {"batched": False, **{_SYNONYMS.get(name, name): value for name, value in options.items()}}
    options["constraints"] = constraints
    watcher = None if callback is None and maxiter is None else watch
    try:
        result = converted(minimize(OfArrays(fun), bounds, x0=x0, args=args, callback=watcher, **options))
    except BaseException as error:
        if isinstance(so_far := getattr(error, "result", None), MinimizeResult):
            error.result = converted(so_far)  # type: ignore[attr-defined]
        raise
    if halted:
        result.update(status=_HALTED, success=False, message="`callback` raised `StopIteration`.")
    elif result.nit == maxiter and not result.success:
        result.message = f"Stopped after maxiter={maxiter} sweeps."
    return result


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []
