"""Norms whose weights or inputs differ by particle: one pass to normalise, and one to scale and shift."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..chunk import Chunk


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


def batch_norm(chunk: Chunk, input: Tensor, mean: Any, variance: Any, **options: Any) -> Tensor | None:
    """With running statistics, it is a scale and a shift for each channel."""
    weight, bias = options["weight"], options["bias"]
    if options["training"] or not _is_exact(input, mean, variance, weight, bias):
        return None
    if not chunk.any_varies(input, weight, bias):
        return None
    scale = (chunk.shared_or_each(variance) + options["eps"]).rsqrt()
    if weight is not None:
        scale = scale * chunk.shared_or_each(weight)
    shift = -chunk.shared_or_each(mean) * scale
    if bias is not None:
        shift = shift + chunk.shared_or_each(bias)
    lined_up = -1, 1, input.shape[1], *[1] * (input.dim() - 2)
    return chunk.wrap(torch.addcmul(shift.view(lined_up), chunk.each(input), scale.view(lined_up)))
