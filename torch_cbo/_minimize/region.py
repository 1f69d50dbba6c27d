"""The search region as the user wrote it, checked and kept exact, and the dtypes that can hold its points."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._calling import nested
from .._values import as_float64

_LEAST_STEPS = 2048  # Values that a dtype must have within a coordinate's width.


def numbers(name: str, value: Any, dims: int = 1, finite: bool = True) -> Tensor:
    """Gives a checked copy in float64, with at most `dims` dimensions."""
    try:
        values = as_float64(nested(_as_list, value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a number or a sequence of numbers, got {value!r:.200}.") from error
    if values.dim() > dims or not values.numel():
        allowed = " or ".join(["(d,)", "(n, d)", "(runs, n, d)"][:dims])
        raise ValueError(
            f"{name} must have shape {allowed}, a value for each coordinate; got {tuple(values.shape)}."
        )
    if (~values.isfinite() if finite else values.isnan()).any():
        raise ValueError(f"{name} must be {'finite' if finite else 'numbers'}; got {value!r:.200}.")
    return values


def _as_list(value: Any) -> Any:
    """torch refuses arrays that run backward, and warns of those that are read-only."""
    return value.tolist() if hasattr(value, "tolist") else value


class Region:
    """Each tensor is on the CPU and (d,), but for x0. The numbers are float64. An open end is infinite."""

    def __init__(self, bounds: Any, x0: Any, scale: Any, integrality: Any, runs: int | None) -> None:
        if bounds is None and x0 is None:
            raise ValueError("minimize needs bounds, or a start point x0, or both.")
        if scale is not None and x0 is None:
            raise ValueError(f"scale={scale!r} is the spread about x0, so it needs x0.")
        start = None if x0 is None else numbers("x0", x0, dims=2 if runs is None else 3)
        if start is not None and start.dim() == 3 and len(start) != runs:
            raise ValueError(f"x0 of shape {tuple(start.shape)} holds {len(start)} swarms, but runs={runs}.")
        width = None if scale is None else numbers("scale", scale)
        # As in SciPy, one flag serves all coordinates.
        whole = numbers("integrality", False if integrality is None else integrality).squeeze() != 0
        *ends, self.is_scipys = read_bounds((None, None) if bounds is None else bounds, start)
        low, high = (numbers("bounds", end, finite=False) for end in ends)
        named = {"low": low, "high": high, "x0": start, "scale": width, "integrality": whole}
        shapes = {name: tuple(v.shape) for name, v in named.items() if v is not None and v.dim()}
        if len(lengths := {shape[-1] for shape in shapes.values()}) != 1:
            raise ValueError(
                "bounds and x0 must agree on the number of coordinates, and one of them must give it, as "
                f"bounds=[(-1, 1)] * d does; got the shapes {shapes}."
            )
        self.dim = dim = lengths.pop()
        self.low, self.high = low.expand(dim), high.expand(dim)
        self.scale = None if width is None else width.expand(dim)
        self.whole = whole.expand(dim) if whole.any() else None  # Which coordinates are integers.
        # (runs, n, d), with 1 for a start that all runs share, and 1 for a single point.
        self.x0 = None if start is None else start * start.new_ones(1, 1, dim)
        self.start_size = None if self.x0 is None or self.x0.shape[1] == 1 else self.x0.shape[1]
        self.dtype, self.device = _kind(*ends, x0, scale)  # Those of the user's tensors or arrays, if any.
        self._check()

    def _check(self) -> None:
        low, high = self.low, self.high
        closed = low.isfinite() & high.isfinite()
        if not (is_valid := (high - low >= 0) & ((2 * (high - low)).isfinite() | ~closed)).all():
            k = is_valid.byte().argmin()
            raise ValueError(
                f"bounds must have low ≤ high, a finite way apart; got {low[k]} ≤ x[{k}] ≤ {high[k]}."
            )
        if self.x0 is None and not closed.all():
            raise ValueError("bounds must be finite, unless a start point x0 is given too.")
        if self.x0 is not None:
            x0, low, high = (v.to(self.dtype or torch.float32) for v in (self.x0, low, high))
            if (outside := (x0 < low) | (x0 > high)).any():
                k = outside.nonzero()[0, 2]
                raise ValueError(
                    f"x0 must lie within the bounds {low[k]} ≤ x[{k}] ≤ {high[k]}, got {x0[outside][0]}."
                )
        if self.scale is not None and not self.scale.min() > 0:
            raise ValueError(f"scale must be above 0, got {self.scale.min()}.")
        if self.whole is not None and (none := self.whole & (self.low.ceil() > self.high)).any():
            raise ValueError(f"integrality: the bounds of x[{int(none.nonzero()[0])}] hold no integer.")

    def resolved_by(self, dtype: torch.dtype) -> bool:
        """Whether this dtype has enough values where the search starts, and every integer there."""
        info, half = torch.finfo(dtype), (self.high - self.low) / 2
        far = torch.maximum(self.low.abs(), self.high.abs()).nan_to_num(posinf=0)
        width = half.nan_to_num(posinf=1) if self.scale is None else self.scale
        near = far if self.x0 is None else self.x0.abs().amax((0, 1))
        step = (near * info.eps).clamp(min=info.tiny)
        fine = (half == 0) | (width >= min(_LEAST_STEPS, 1 / (16 * info.eps)) * step)
        if self.whole is not None:
            fine = torch.where(self.whole, torch.maximum(near, far) * info.eps <= 0.5, fine)
        fixed_is_kept = (half > 0) | ((self.low.to(dtype) - self.low).abs() < 0.5)
        return bool((fine & fixed_is_kept & (4 * torch.maximum(near, far) < info.max)).all())


def _kind(*given: Any) -> tuple[torch.dtype | None, torch.device]:
    for value in given:
        if isinstance(value, Tensor) and value.is_floating_point():
            return value.dtype, value.device
    if any(str(getattr(value, "dtype", "")) == "float64" for value in given):
        return torch.float64, torch.device("cpu")  # Not every device has the type.
    return None, torch.get_default_device()


def read_bounds(bounds: Any, x0: Tensor | None) -> tuple[Any, Any, bool]:
    """Gives the two ends as the user's own numbers, arrays or tensors, and whether they were SciPy's."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # Bounds makes an array of one from a number.
        low, high = (
            end[0] if x0 is not None and _length(end) == 1 else end for end in (bounds.lb, bounds.ub)
        )
        return low, high, True
    if isinstance(bounds, Iterator):
        bounds = list(bounds)
    count = _length(bounds)
    if count and all(_length(row) == 2 for row in bounds) and (count != 2 or _are_pairs(bounds, x0)):
        if getattr(bounds, "dtype", object) != object:  # noqa: E721
            return bounds[:, 0], bounds[:, 1], True
        low, high = zip(*(_closed(*pair) for pair in bounds), strict=True)
        return low, high, True
    if count != 2:
        raise ValueError(
            "bounds must be (low, high), each with d values; or a list of d pairs (low, high); or a "
            f"scipy.optimize.Bounds. Got {bounds!r:.200}."
        )
    return *_closed(*bounds), False


def _closed(low: Any, high: Any) -> tuple[Any, Any]:
    return -math.inf if low is None else low, math.inf if high is None else high


def _length(value: Any) -> int | None:
    """Is None for all but sequences. A dict would be read by its keys, and a set has no order."""
    try:
        return None if isinstance(value, (Mapping, set, str)) else len(value)
    except TypeError:
        return None


def _are_pairs(bounds: Any, x0: Tensor | None) -> bool:
    """Two rows of two can be read both ways. Their spelling decides, or else the only reading with sense."""
    is_list_of_tuples = not isinstance(bounds, tuple) and all(isinstance(row, tuple) for row in bounds)
    if is_list_of_tuples or any(end is None for row in bounds for end in row):
        return True
    rows = as_float64([list(map(float, row)) for row in bounds])
    as_ends, as_pairs = _makes_sense(rows, x0), _makes_sense(rows.T, x0)
    # A reading that fixes a coordinate, as the pairs of [[0, 0], [1, 2]] would, is an unlikely one.
    is_doubtful = as_ends and as_pairs and (rows[:, 0] < rows[:, 1]).all() and not rows.equal(rows.T)
    is_box = hasattr(bounds[0], "dtype") or (isinstance(bounds[0], list) and (rows[0] < rows[1]).all())
    if is_doubtful and not (isinstance(bounds, tuple) and is_box):
        raise ValueError(
            f"bounds={bounds!r} can be read in two ways. Write a list with a tuple (low, high) for each "
            f"coordinate: {_as_pairs(rows)} if these are pairs, or else {_as_pairs(rows.T)}."
        )
    return as_pairs and not as_ends


def _makes_sense(ends: Tensor, x0: Tensor | None) -> bool:
    low, high = ends
    if x0 is not None and x0.shape[-1:] in ((), (2,)):
        slack = 1e-6 * x0.abs()  # x0 may have been rounded to float32.
        if ((x0 + slack < low) | (x0 - slack > high)).any():
            return False
    return bool((high - low >= 0).all() and (low < high).any())


def _as_pairs(rows: Tensor) -> list[tuple[float, ...]]:
    return list(map(tuple, rows.tolist()))
