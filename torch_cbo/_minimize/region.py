"""The search region as the user gave it, checked and kept exact, and the dtypes that can hold its points."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._values import as_float64
from . import bounds as reading

_LEAST_STEPS = 2048  # Values that a dtype must have within a coordinate's width.


def _shape(values: Tensor) -> str:
    return f"shape {tuple(values.shape)}"


def numbers(name: str, value: Any, dims: int = 1, finite: bool = True) -> Tensor:
    try:
        rows = isinstance(value, (list, tuple)) and len(value) > 0 and getattr(value[0], "ndim", 0) > 0
        # Lists, since torch refuses arrays that run backward, and warns of those that are read-only.
        if rows:
            values = as_float64([row.tolist() for row in value])
        else:
            values = as_float64(value.tolist() if hasattr(value, "tolist") else value)
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise TypeError(f"{name} must be a number or a sequence of numbers, got {value!r}.") from error
    if values.dim() > dims or not values.numel():
        allowed = " or ".join(["(d,)", "(n, d)", "(runs, n, d)"][:dims])
        raise ValueError(
            f"{name} must have shape {allowed}, a value for each coordinate; got {_shape(values)}."
        )
    if (~values.isfinite() if finite else values.isnan()).any():
        raise ValueError(f"{name} must be {'finite' if finite else 'numbers'}; got {value!r}.")
    return values


@dataclass(frozen=True)
class Region:
    """Each tensor is (d,) and on the CPU, and the numbers are float64. An open end is infinite."""

    low: Tensor
    high: Tensor
    x0: Tensor | None  # Or a swarm, (n, d).
    scale: Tensor | None
    whole: Tensor | None  # Which coordinates are integers.
    dtype: torch.dtype | None  # That of the user's tensors or arrays, if any.
    device: torch.device
    scipy: bool
    swarms: int = 1  # Runs that have a start of their own. Their rows follow each other in x0.

    @staticmethod
    def of(
        bounds: Any, x0: Any = None, scale: Any = None, integrality: Any = None, runs: int | None = None
    ) -> "Region":
        if bounds is None and x0 is None:
            raise ValueError("minimize needs bounds=(low, high), or a start point x0, or both.")
        if scale is not None and x0 is None:
            raise ValueError(f"scale={scale!r} is the spread about x0, so it needs x0.")
        start, swarms = None if x0 is None else numbers("x0", x0, dims=2 if runs is None else 3), 1
        if start is not None and start.dim() == 3:
            if (swarms := len(start)) != runs:
                raise ValueError(f"x0 of {_shape(start)} holds {swarms} swarms, but runs={runs}.")
            start = start.flatten(0, 1)
        width = None if scale is None else numbers("scale", scale)
        whole = None if integrality is None else numbers("integrality", integrality) != 0
        whole = whole[0] if whole is not None and whole.shape == (1,) else whole  # As SciPy broadcasts it.
        box = reading.read((None, None) if bounds is None else bounds, start)
        low, high = (numbers("bounds", end, finite=False) for end in box[:2])
        named = {"low": low, "high": high, "x0": start, "scale": width, "integrality": whole}
        lengths = {name: v.shape[-1] for name, v in named.items() if v is not None and v.dim()}
        if len(set(lengths.values())) != 1:
            raise ValueError(
                "bounds and x0 must agree on the number of coordinates, and one of them must give it, as "
                f"bounds=([-1] * d, [1] * d) does; got lengths {lengths or 'none'}"
                + ("." if start is None else f", with x0 of {_shape(start)}.")
            )
        dim = max(lengths.values())
        low, high = low.expand(dim), high.expand(dim)
        start, width, whole = (v if v is None or v.dim() else v.expand(dim) for v in (start, width, whole))
        whole = whole if whole is not None and whole.any() else None
        region = Region(low, high, start, width, whole, *_kind(*box[:2], x0, scale), box.scipy, swarms)
        region._check()
        return region

    def _check(self) -> None:
        low, high = self.low, self.high
        closed = low.isfinite() & high.isfinite()
        empty = (low > high) | (low == math.inf) | (high == -math.inf)
        if empty.any() or not (2 * (high - low)[closed]).isfinite().all():
            raise ValueError(
                f"bounds must have low ≤ high, a finite way apart; got {low.tolist()} and {high.tolist()}."
            )
        if self.x0 is None and not closed.all():
            raise ValueError("bounds must be finite, unless a start point x0 is given too.")
        if self.x0 is not None:
            x0, low, high = (v.to(self.dtype or torch.float32) for v in (self.x0, low, high))
            if ((x0 < low) | (x0 > high)).any():
                raise ValueError(f"x0 must lie within the bounds, got {self.x0.tolist()}.")
        if self.scale is not None and not (self.scale > 0).all():
            raise ValueError(f"scale must be above 0, got {self.scale.tolist()}.")
        if self.whole is not None and (none := self.whole & (self.low.ceil() > self.high)).any():
            raise ValueError(f"integrality: the bounds of x[{int(none.nonzero()[0])}] hold no integer.")

    def resolved_by(self, dtype: torch.dtype) -> bool:
        """Whether this dtype has enough values where the search starts, and every integer there."""
        info, half = torch.finfo(dtype), (self.high - self.low) / 2
        far = torch.maximum(self.low.abs(), self.high.abs()).nan_to_num(posinf=0)
        width = half.nan_to_num(posinf=1) if self.scale is None else self.scale
        near = far if self.x0 is None else self.x0.abs().reshape(-1, len(far)).amax(0)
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
