"""SciPy's ways to write constraints, read as one function of many points: low ≤ c(x) ≤ high."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._checks import most_telling
from .._core.noise import generator_for
from .._process import eager_and_silent
from .._values import as_float64
from .calls import REFUSALS, Call, as_args
from .domain import Domain
from .feasible import Constraint, FeasibleSet, Many
from .forms import Form

_PROBES = 32  # Points at which the constraints are tried before the search.


def listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, (list, tuple)) else [constraints]


def feasible_set(
    given: list[Any], domain: Domain, forms: list[Form], batched: bool | None, seed: int, budget: int
) -> FeasibleSet:
    probes = domain.rounded(domain.scatter((_PROBES,), generator_for((seed, -1), domain.width.device)))
    return FeasibleSet([_read(one, probes, forms, batched) for one in given], domain, probes, budget)


def _read(given: Any, probes: Tensor, forms: list[Form], batched: bool | None) -> Constraint:
    """It is tried on the `probes`, (n, d), to learn what it takes and how many values it returns."""
    is_call = isinstance(given, dict) or hasattr(given, "fun")
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(
                f'A constraint needs "type", "eq" or "ineq", and a function "fun"; got {given!r}.'
            )
        ends = 0.0, 0.0 if kind == "eq" else math.inf
        plain, fast = _calls(given["fun"], as_args(given.get("args")), probes, forms, batched)
    elif hasattr(given, "lb") and hasattr(given, "ub"):
        ends = given.lb, given.ub
        if hasattr(given, "fun"):
            plain, fast = _calls(given.fun, (), probes, forms, batched)
        else:
            plain = fast = _linear(getattr(given, "A", None), probes.shape[1])
    else:
        raise TypeError(
            "constraints must be SciPy's NonlinearConstraint, LinearConstraint or Bounds, or a dict such as "
            f'{{"type": "ineq", "fun": g}} for g(x) ≥ 0, or a list of those; got {given!r}.'
        )
    count = plain(probes[:1]).shape[1]
    low, high = (_numbers(end) for end in ends)
    if (
        not {len(low), len(high)} <= {1, count}
        or not ((low <= high) & (low < math.inf) & (high > -math.inf)).all()
    ):
        raise ValueError(f"A constraint of {count} value(s) needs as many limits, with lb ≤ ub; got {ends}.")
    return Constraint(plain, fast, low.expand(count), high.expand(count), is_call)


def _numbers(value: Any) -> Tensor:
    return as_float64(value.tolist() if hasattr(value, "tolist") else value).reshape(-1)


def _linear(matrix: Any, dim: int) -> Many:
    if matrix is None:
        return as_float64
    dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    rows = torch.atleast_2d(as_float64(dense.tolist()).view(dense.shape))
    if rows.shape[1] != dim:
        raise ValueError(f"A LinearConstraint needs {dim} columns, got a matrix of {tuple(rows.shape)}.")
    return lambda points: as_float64(points) @ rows.T


def _calls(
    fn: Callable[..., Any], args: tuple[Any, ...], probes: Tensor, forms: list[Form], batched: bool | None
) -> tuple[Many, Many]:
    errors: list[Exception] = []
    for form in forms:
        call = Call(fn, args, form.arrays, form.grad)
        plain = partial(_at_once if batched else _looped, call, form)
        try:
            values = plain(probes)
        except REFUSALS as error:
            errors.append(error)
            continue
        call.is_accepted = True
        if (
            batched is None and not form.arrays and values.numel()
        ):  # A loop over tensors is the slowest way of all.
            arrays = next(other for other in forms if other.arrays)
            for fast in (
                partial(_looped, Call(fn, args, True, False), arrays),
                partial(_vmapped, Call(fn, args, False, False), form),
            ):
                if _agrees(fast, probes, values):
                    return plain, fast
        return plain, plain
    raise most_telling(errors)


def _agrees(fast: Many, probes: Tensor, values: Tensor) -> bool:
    try:
        got = fast(probes)
    except Exception:
        return False
    slack = 1e-12 * float(values.nan_to_num(0, 0, 0).abs().max())
    return got.shape == values.shape and torch.allclose(got, values, 1e-12, slack, equal_nan=True)


def _flat(value: Any) -> list[float]:
    if isinstance(value, float):
        return [value]
    if isinstance(value, (list, tuple)):
        return [number for part in value for number in _flat(part)]
    if value is None or isinstance(value, bool) or "bool" in str(getattr(value, "dtype", "")):
        raise TypeError(f"A constraint returned {value!r}. Return a number that measures the margin.")
    return value.reshape(-1).tolist() if hasattr(value, "reshape") else [float(value)]


def _looped(call: Call, form: Form, points: Tensor) -> Tensor:
    points = form.of(points)
    if form.arrays:  # One conversion serves all the rows.
        return as_float64([_flat(call.fn(row, *call.args)) for row in points.numpy().copy()])
    return as_float64([_flat(call(point)) for point in points])


def _vmapped(call: Call, form: Form, points: Tensor) -> Tensor:
    def one(x: Tensor) -> Tensor:
        value = call(x)
        return torch.cat(
            [part.reshape(-1) for part in (value if isinstance(value, (list, tuple)) else [value])]
        )

    try:
        with eager_and_silent():
            return as_float64(torch.vmap(one)(form.of(points)))
    except Exception:
        return _looped(call, form, points)


def _at_once(call: Call, form: Form, points: Tensor) -> Tensor:
    values = as_float64(call(form.of(points)))
    if values.dim() not in (1, 2) or len(values) != len(points):
        raise ValueError(
            f"With batched=True, a constraint must return shape ({len(points)},) or ({len(points)}, m), "
            f"a row for each point; got {tuple(values.shape)}."
        )
    return values if values.dim() == 2 else values[:, None]
