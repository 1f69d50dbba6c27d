"""What passes in and out of a closure: its loss, and the weights."""

from array import array
from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any

import torch
from torch import Tensor

Closure = Callable[[], Any]
ULPS = 16  # What another order of summation may add.


@cache
def resolution(dtype: torch.dtype) -> float:
    """The relative error that a result in this type may have."""
    return torch.finfo(dtype).eps * (ULPS if dtype.itemsize > 2 else 1)


def as_loss(value: Any, source: str = "The closure") -> Tensor:
    """What a closure returned, as a tensor with no dimensions."""
    if not isinstance(value, Tensor):
        if isinstance(value, Real):
            return torch.tensor(float(value), dtype=torch.float64, device="cpu")
        if hasattr(value, "__array__"):
            value = torch.as_tensor(value, device="cpu")
    if not isinstance(value, Tensor) or value.is_complex():
        got = "None" if value is None else getattr(value, "dtype", f"a {type(value).__name__}")
        raise TypeError(f"{source} returned {got}. It must return the loss, as a real number or tensor.")
    if value.numel() != 1:
        raise ValueError(
            f"{source} returned a tensor of shape {tuple(value.shape)}. "
            "It must return a scalar: reduce it, for instance with .mean()."
            + (
                " Or return a loss for each sample, (B,), and leave per_sample out."
                if source == "The closure"
                else ""
            )
        )
    return (value.reshape(()) if value.dim() else value).detach()


def is_vector(value: Any) -> bool:
    """Tells whether a closure has returned a loss for each of several samples."""
    return getattr(value, "ndim", 0) == 1 and len(value) > 1


def as_losses(value: Any) -> Tensor:
    """What a closure returned with per_sample=True, as a tensor (B,)."""
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        value = torch.as_tensor(value, device="cpu")
    if isinstance(value, Tensor) and value.dim() == 1 and len(value) and not value.is_complex():
        return value.detach()
    if isinstance(value, Tensor):
        got = f"a tensor of shape {tuple(value.shape)} and {value.dtype}"
    else:
        got = "None" if value is None else f"a {type(value).__name__}"
    remedy = (
        "add .flatten(1).mean(1)" if getattr(value, "ndim", 0) > 1 else 'pass reduction="none" to the loss'
    )
    raise (ValueError if isinstance(value, (Tensor, Real)) else TypeError)(
        f"With per_sample=True the closure must return one real loss for each sample, of shape (B,), but it "
        f'returned {got}: {remedy}, as in F.cross_entropy(model(x), y, reduction="none").'
    )


def as_float64(values: Any) -> Tensor:
    """On the CPU, since not every device has the type."""
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def precision_of(values: list[float]) -> float:
    """The machine epsilon of the type in which these seem to have been computed."""
    return torch.finfo(torch.float32 if array("f", values).tolist() == values else torch.float64).eps


def rounding_of(values: list[float]) -> float:
    """A difference between such values that rounding may explain."""
    return 16 * precision_of(values) * max(map(abs, values))


def write(params: list[Tensor], values: list[Tensor]) -> None:
    with torch.no_grad():
        for param, value in zip(params, values, strict=True):
            param.copy_(value)
    torch.clear_autocast_cache()  # It would go on serving low-precision copies of the old weights.
