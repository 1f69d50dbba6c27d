"""Norms whose weights or inputs differ by particle: one pass to normalise, and one to scale and shift."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..program import Chunk
from ..trace import Op, Value, values_in
from .convolution import fold, is_folded, merge, split

_LARGE = 2**13  # Elements, from which a call for each particle is cheaper than another layout.


def _is_exact(input: Value, *others: Value | None) -> bool:
    """In half precision a second pass would round twice, where torch rounds once."""
    same = all(other is None or other.dtype == input.dtype for other in others)
    return same and input.dtype.itemsize > 2 and input.numel() > 0


def layer_norm(chunk: Chunk, input: Value, shape: Any, **options: Any) -> Tensor | None:
    weight, bias, eps = options["weight"], options["bias"], options["eps"]
    if weight is None or not _is_exact(input, weight, bias):
        return None
    values = chunk.shared_or_each(input)
    if not chunk.varies(weight, bias):
        return F.layer_norm(values, shape, weight.tensor, bias and bias.tensor, eps)
    lined_up = chunk.size, *[1] * (input.dim() - weight.dim()), *weight.shape
    normal, scale = F.layer_norm(values, shape, eps=eps), chunk.each(weight).view(lined_up)
    out = normal if chunk.varies(input) else None
    if bias is None:
        return torch.mul(normal, scale, out=out)
    return torch.addcmul(chunk.each(bias).view(lined_up), normal, scale, out=out)


def without_statistics(op: Op) -> None:
    """In training the running statistics are only written, and the operators inside the call did that."""
    if op.kwargs["training"]:
        op.args = op.args[0], None, None
        op.inputs = values_in((*op.args, *op.kwargs.values()))


def _by_batch(
    chunk: Chunk, input: Value, weight: Value | None, bias: Value | None, eps: float
) -> Tensor | None:
    if not chunk.varies(input) or input.dim() > 4:
        return None
    n, values = chunk.size, chunk.each(input)
    affine: list[Any] = [part and chunk.each(part) for part in (weight, bias)]

    def normalised(images: Tensor, particles: int | slice) -> Tensor:
        weights, biases = (None if part is None else part[particles].flatten() for part in affine)
        return F.batch_norm(images, None, None, weights, biases, True, 0, eps)

    if input.dim() == 2:  # The samples of a channel lie side by side, as the linear kernel leaves them.
        return normalised(values.mT.reshape(1, -1, input.shape[0]), slice(n)).view(n, -1, input.shape[0]).mT
    values = values.view(n, *input.shape[:2], -1, input.shape[-1])
    if is_folded(values) and input.numel() > _LARGE:
        parts = [normalised(x, k).permute(0, 2, 3, 1) for k, x in enumerate(fold(values).chunk(n))]
        return torch.stack(parts).permute(0, 1, 4, 2, 3).view(n, *input.shape)
    return split(normalised(merge(values), slice(n)), n).view(n, *input.shape)


def batch_norm(chunk: Chunk, input: Value, mean: Any, variance: Any, **options: Any) -> Tensor | None:
    weight, bias = options["weight"], options["bias"]
    if not _is_exact(input, mean, variance, weight, bias):
        return None
    if options["training"]:
        return _by_batch(chunk, input, weight, bias, options["eps"])
    scale = (chunk.shared_or_each(variance) + options["eps"]).rsqrt()
    if weight is not None:
        scale = scale * chunk.shared_or_each(weight)
    shift = -chunk.shared_or_each(mean) * scale
    if bias is not None:
        shift = shift + chunk.shared_or_each(bias)
    lined_up = -1, 1, input.shape[1], *[1] * (input.dim() - 2)
    return torch.addcmul(shift.view(lined_up), chunk.each(input), scale.view(lined_up))
