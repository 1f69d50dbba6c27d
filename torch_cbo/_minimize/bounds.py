"""The ways to write bounds: (low, high), SciPy's pairs, and its Bounds."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from .. import _checks
from .._values import as_float64


class Box(NamedTuple):
    low: Any
    high: Any
    scipy: bool  # Whether it was written as SciPy writes it.


def read(bounds: Any, x0: Tensor | None) -> Box:
    """The two ends, as the user's own numbers, arrays or tensors."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        ends = (bounds.lb, bounds.ub)
        if x0 is not None:  # Bounds makes an array of one from a number.
            ends = tuple(end[0] if _length(end) == 1 else end for end in ends)  # type: ignore[assignment]
        return Box(*ends, scipy=True)
    if isinstance(bounds, Iterator):
        bounds = list(bounds)
    count = _length(bounds)
    paired = bool(count) and all(_length(row) == 2 for row in bounds)
    if paired and (count != 2 or _meant_as_pairs(bounds, x0)):
        return _from_pairs(bounds)
    if count != 2:
        raise ValueError(
            "bounds must be (low, high), each with d values; or d pairs (low, high); or a "
            f"scipy.optimize.Bounds. Got {bounds!r}."
        )
    low, high = bounds
    return Box(-math.inf if low is None else low, math.inf if high is None else high, scipy=False)


def _length(value: Any) -> int | None:
    try:
        return len(value)
    except TypeError:
        return None


def _from_pairs(pairs: Any) -> Box:
    if hasattr(pairs, "dtype") and pairs.dtype != object:
        return Box(pairs[:, 0], pairs[:, 1], scipy=True)
    lows = [-math.inf if low is None else low for low, _ in pairs]
    return Box(lows, [math.inf if high is None else high for _, high in pairs], scipy=True)


def _meant_as_pairs(bounds: Any, x0: Tensor | None) -> bool:
    """Two rows of two can be read both ways. (low, high) holds unless it makes no sense."""
    if any(end is None for row in bounds for end in row):
        return True
    try:
        rows = as_float64([[float(end) for end in row] for row in bounds])
    except (TypeError, ValueError):
        return False
    as_ends, as_pairs = _makes_sense(rows, x0), _makes_sense(rows.T, x0)
    # ([0, 0], [1, 2]) is a usual box. Only its spelling could suggest pairs, one of which is a single value.
    spelled_as_pairs = isinstance(bounds, list) and isinstance(bounds[0], tuple)
    if as_ends and as_pairs and (spelled_as_pairs or (rows[:, 0] < rows[:, 1]).all()):
        _checks.warn(
            f"CBO reads bounds={bounds!r} as (low, high): {_describe(rows)}. As SciPy's pairs they would "
            f"mean {_describe(rows.T)}. To say which you mean, pass scipy.optimize.Bounds(low, high)."
        )
    return as_pairs and not as_ends


def _makes_sense(ends: Tensor, x0: Tensor | None) -> bool:
    low, high = ends
    if x0 is not None and x0.shape[-1:] in ((), (2,)):
        slack = 1e-6 * x0.abs()  # x0 may have been rounded to float32.
        if ((x0 + slack < low) | (x0 - slack > high)).any():
            return False
    return bool(((low <= high) & (low < math.inf) & (high > -math.inf)).all() and (low < high).any())


def _describe(ends: Tensor) -> str:
    return " and ".join(f"{low:g} ≤ x[{k}] ≤ {high:g}" for k, (low, high) in enumerate(ends.T.tolist()))
