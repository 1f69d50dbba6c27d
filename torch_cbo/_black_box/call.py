"""One call of the user's function: what it is handed, and what it must give back."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import _checks
from .._core.swarm import working_dtype

T = TypeVar("T")


@dataclass(frozen=True)
class Call:
    """fn(z, *args, **kwargs), on a copy of z that fn may change."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    batch_dims: int
    arrays: bool = False  # Whether fn is handed NumPy's arrays in place of tensors.

    def __call__(self, z: Tensor) -> Tensor:
        call, given = (self.mapped(_as_array), _as_array(z).copy()) if self.arrays else (self, z.clone())
        output = _as_tensor(self.fn(given, *call.args, **call.kwargs), z)
        if output.shape[: self.batch_dims] != (batch := z.shape[: self.batch_dims]):
            raise ValueError(
                f"fn returned shape {tuple(output.shape)} for z of shape {tuple(z.shape)}. It must return a "
                f"result for each sample, so the shape must begin with {tuple(batch)}. Take any mean outside "
                "the box. For one score of the whole batch, such as F1, pass batch_dims=0."
            )
        return output

    def mapped(self, change: Callable[[Any], Any]) -> "Call":
        """With `change` applied to each of the other arguments."""
        kwargs = {name: change(value) for name, value in self.kwargs.items()}
        return replace(self, args=tuple(map(change, self.args)), kwargs=kwargs)

    def stacked(self, points: Tensor) -> Tensor:
        """One call for particles (N, B, …), as a batch of N·B. Arguments with B rows are repeated."""
        count, batch = points.shape[:2]

        def repeated(value: Any) -> Any:
            if getattr(value, "shape", ())[:1] != (batch,):
                return value
            return (torch.cat if isinstance(value, Tensor) else sys.modules["numpy"].concatenate)(
                [value] * count
            )

        return self.mapped(repeated)(points.flatten(0, 1)).unflatten(0, (count, batch))


class Form:
    """fn is given tensors, unless it refuses the first and accepts arrays."""

    _arrays: bool | None = None

    def apply(self, function: Callable[[Call], T], call: Call) -> T:
        if self._arrays is not None:
            return function(replace(call, arrays=self._arrays))
        try:
            result, self._arrays = function(call), False
        except Exception as error:
            if not (isinstance(error, (TypeError, AttributeError)) or _checks.is_about_types(error)):
                raise
            try:
                result, self._arrays = function(replace(call, arrays=True)), True
            except Exception as other:
                raise _checks.most_telling([error, other]) from None
        return result


def widened(value: Any) -> Any:
    """A tensor in half precision as one in float32."""
    is_half = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    return value.float() if is_half else value


def detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) and value.requires_grad else value


def _as_array(value: Any) -> Any:
    return widened(value).numpy(force=True) if isinstance(value, Tensor) else value


def _as_tensor(result: Any, z: Tensor) -> Tensor:
    """Only floating-point numbers can carry a gradient. Those of NumPy take z's type, for the next layer."""
    if isinstance(result, Tensor) and not result.is_complex():
        # A copy, since fn may write its next result into the same memory.
        return result.detach().to(result.dtype if result.is_floating_point() else working_dtype(z), copy=True)
    is_list = isinstance(result, list) and not any(isinstance(part, Tensor) and part.dim() for part in result)
    if isinstance(result, Real) or is_list or hasattr(result, "__array__") and not isinstance(result, Tensor):
        numpy = sys.modules.get("numpy")
        values = numpy.array(result, order="C") if numpy else result
        if not numpy or values.dtype.kind in "biuf":
            return torch.as_tensor(values, dtype=working_dtype(z), device=z.device)
    got = "None" if result is None else f"a {type(result).__name__}"
    raise TypeError(
        f"fn returned {got}{f' of {result.dtype}' if hasattr(result, 'dtype') else ''}. It must return one "
        "tensor or array of real numbers. Stack several results, and take them apart outside the box."
    )
