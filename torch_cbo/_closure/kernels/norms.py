"""Norms whose weights or inputs differ by particle: one pass to normalise, and one to scale and shift."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..chunk import Chunk
from .convolution import fold, is_folded, merge, split

_LARGE = 2**13  # Elements, from which a call for each particle is cheaper than another layout.


def _is_exact(input: Tensor, *others: Tensor | None) -> bool:
    """In half precision a second pass would round twice, where torch rounds once."""
    same = all(other is None or other.dtype == input.dtype for other in others)
    return same and input.dtype.itemsize > 2 and input.numel() > 0


def layer_norm(chunk: Chunk, input: Tensor, shape: Any, **options: Any) -> Tensor | None:
    weight, bias = options["weight"], options["bias"]
    if weight is None or not _is_exact(input, weight, bias) or not chunk.any_varies(input, weight, bias):
        return None
    values = chunk.shared_or_each(input)
    if not chunk.any_varies(weight, bias):
        return chunk.wrap(F.layer_norm(values, shape, chunk.swap(weight), chunk.swap(bias), options["eps"]))
    lined_up = chunk.size, *[1] * (input.dim() - weight.dim()), *weight.shape
    normal, scale = F.layer_norm(values, shape, eps=options["eps"]), chunk.each(weight).view(lined_up)
    out = normal if values.dim() > input.dim() else None
    if bias is None:
        return chunk.wrap(torch.mul(normal, scale, out=out))
    return chunk.wrap(torch.addcmul(chunk.each(bias).view(lined_up), normal, scale, out=out))


def _by_batch(
    chunk: Chunk, input: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Tensor | None:
    n, values = chunk.size, chunk.stack(input)
    if values is None or input.dim() > 4:
        return None
    if input.dim() == 2:  # The samples of a channel lie side by side, as the linear kernel leaves them.
        images = values.mT.reshape(1, -1, len(input))
    elif (
        is_folded(values := values.view(n, *input.shape[:2], -1, input.shape[-1])) and input.numel() > _LARGE
    ):
        weights, biases = ([None] * n if part is None else chunk.each(part) for part in (weight, bias))
        each = zip(fold(values).chunk(n), weights, biases, strict=True)
        parts = [F.batch_norm(x, None, None, w, b, True, 0, eps).permute(0, 2, 3, 1) for x, w, b in each]
        return chunk.wrap(torch.stack(parts).permute(0, 1, 4, 2, 3).view(n, *input.shape))
    else:
        images = merge(values)
    weight, bias = (None if part is None else chunk.each(part).flatten() for part in (weight, bias))
    result = F.batch_norm(images, None, None, weight, bias, True, 0, eps)
    return chunk.wrap(
        result.view(n, -1, len(input)).mT if input.dim() == 2 else split(result, n).view(n, *input.shape)
    )


def batch_norm(chunk: Chunk, input: Tensor, mean: Any, variance: Any, **options: Any) -> Tensor | None:
    weight, bias = options["weight"], options["bias"]
    if not _is_exact(input, mean, variance, weight, bias) or not chunk.any_varies(input, weight, bias):
        return None
    if options["training"]:  # The running statistics are only written, and the ordinary call did that.
        return _by_batch(chunk, input, weight, bias, options["eps"])
    scale = (chunk.shared_or_each(variance) + options["eps"]).rsqrt()
    if weight is not None:
        scale = scale * chunk.shared_or_each(weight)
    shift = -chunk.shared_or_each(mean) * scale
    if bias is not None:
        shift = shift + chunk.shared_or_each(bias)
    lined_up = -1, 1, input.shape[1], *[1] * (input.dim() - 2)
    return chunk.wrap(torch.addcmul(shift.view(lined_up), chunk.each(input), scale.view(lined_up)))
