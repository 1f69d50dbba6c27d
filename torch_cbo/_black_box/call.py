"""One call of the user's function: what it is handed, and what it must give back."""

import itertools
import sys
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._calling import as_array, nested, widened
from .._core.swarm import working_dtype


class Call:
    """Calls fn(z, *args, **kwargs), on a copy of z that fn may change. With `arrays`, fn gets NumPy's."""

    def __init__(self, fn: Any, arguments: Any, batch_dims: int, arrays: bool) -> None:
        self.fn, self.batch_dims, self.arrays = fn, batch_dims, arrays
        self.arguments = nested(as_array, arguments) if arrays else arguments  # args and kwargs.

    def __call__(self, z: Tensor) -> Tensor:
        args, kwargs = self.arguments
        output = _as_tensor(self.fn(as_array(z).copy() if self.arrays else z.clone(), *args, **kwargs), z)
        if output.shape[: self.batch_dims] != (batch := z.shape[: self.batch_dims]):
            raise ValueError(
                f"fn returned shape {tuple(output.shape)} for z of shape {tuple(z.shape)}. It must return a "
                f"result for each sample, so the shape must begin with {tuple(batch)}. Take any mean outside "
                "the box. For one score of the whole batch, such as F1, pass batch_dims=0."
            )
        return output

    def stacked(self, shared: set[int], points: Tensor) -> Tensor:
        """Makes one call for particles (N, B, …), as a batch of N·B. Arguments with B rows are repeated.

        `shared` gathers the positions of those that once had another length, and so belong to no sample.
        """
        count, batch = points.shape[:2]
        positions = itertools.count()

        def repeated(value: Any) -> Any:
            if (position := next(positions)) in shared or getattr(value, "shape", ())[:1] != (batch,):
                shared.add(position)
                return value
            join = torch.cat if isinstance(value, Tensor) else sys.modules["numpy"].concatenate
            return join([value] * count)

        call = Call(self.fn, nested(repeated, self.arguments), self.batch_dims, self.arrays)
        return call(points.flatten(0, 1)).unflatten(0, (count, batch))


class Widening(TorchFunctionMode):
    """Stands in for autocast, where fn mixes float32 with a half-precision tensor that is no argument."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return func(*args, **kwargs or {})
        except RuntimeError:
            return func(*nested(widened, args), **kwargs or {})


def _as_tensor(result: Any, z: Tensor) -> Tensor:
    """Only floating-point numbers can carry a gradient. Those of NumPy take z's type, for the next layer."""
    if isinstance(result, Tensor) and not result.is_complex():
        # A copy, since fn may write its next result into the same memory.
        return result.to(result.dtype if result.is_floating_point() else working_dtype(z), copy=True)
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
