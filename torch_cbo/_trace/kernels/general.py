"""Operations that belong to no kind of layer."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..program import Chunk, Unbatchable, one_by_one
from ..trace import Op, Value, values_in

aten = torch.ops.aten

# On a CPU, vmap's rules slow these down once they are large: they copy, or use grouped convolutions.
AWKWARD = F.conv3d, aten.convolution.default, aten.native_group_norm.default
_AWKWARD_BYTES = 2**17


def copied(source: Tensor, shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Gives what `copy_` leaves in its target."""
    return source.to(device, dtype).expand(shape)


def dropped(input: Tensor, mask: Tensor, rate: float) -> Tensor:
    return input * (mask.to(input.dtype) * (1 / (1 - rate) if rate < 1 else 0))


def require_equal(value: Tensor, expected: Tensor, reason: str) -> None:
    """Stands for a value that Python was given in the first call."""
    if not (value == expected).all():
        raise Unbatchable(reason)


def require_all_equal(chunk: Chunk, value: Value, expected: Value, reason: str) -> list[Tensor]:
    require_equal(chunk.each(value), expected.tensor, reason)
    return []


def check_width(op: Op) -> None:
    """Without `num_classes`, the values that `one_hot` is given decide its shape."""
    op.is_check = [*op.args[1:], *op.kwargs.values(), -1][0] == -1


def as_masked_fill(op: Op) -> None:
    """vmap has no rule for `x[mask] = 0`."""
    input, (mask, *others), value, *accumulates = op.args
    is_mask = mask is not None and mask.dtype == torch.bool and mask.shape == input.shape
    if is_mask and not (others or value.varies or value.dim() or any(accumulates)):
        op.func, op.args, op.is_pointwise = aten.masked_fill_.Tensor, (input, mask, value), True


def bincount(chunk: Chunk, input: Value, weights: Value | None = None, minlength: int = 0) -> Tensor | None:
    """Counts for all particles at once, if none can have more bins than the first call."""
    index = chunk.each(input).long()
    if weights is not None or chunk.op.outputs[0].numel() != minlength:  # type: ignore[union-attr]
        return None
    if not ((index >= 0) & (index < minlength)).all():
        return None
    return index.new_zeros(chunk.size, minlength).scatter_add_(1, index, torch.ones_like(index))


def as_view(op: Op) -> None:
    op.is_view = True


def clone(chunk: Chunk, input: Value, **options: Any) -> Tensor:
    """No value of a program ever changes, and it copies for itself where a layout requires that."""
    return chunk.each(input)


def large_by_itself(chunk: Chunk, *args: Any, **kwargs: Any) -> list[Tensor] | None:
    inputs = values_in((*args, *kwargs.values()))
    if inputs[0].device.type != "cpu" or inputs[0].nbytes < _AWKWARD_BYTES:
        return None
    return one_by_one(chunk.op, {value: chunk.each(value) for value in inputs if chunk.varies(value)})
