"""Pooling, in the layouts that the convolution kernel leaves."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..program import Chunk
from ..trace import Op, Value
from .convolution import fold, is_folded, merge, one_high, split

_RELUS = torch.ops.aten.relu.default, torch.ops.aten.relu_.default


def _pooled(function: Callable[..., Tensor], images: Tensor, *args: Any, **options: Any) -> Tensor:
    if is_folded(images):
        return function(fold(images), *args, **options).unflatten(0, images.shape[:2])
    return split(function(merge(images), *args, **options), len(images))


def per_channel(
    function: Callable[..., Tensor], chunk: Chunk, input: Value, *args: Any, **options: Any
) -> Any:
    return (
        _pooled(function, chunk.each(input), *args, **options) if input.dim() == 4 and input.numel() else None
    )


def max_pooled(
    input: Tensor, size: Any, pool: Callable[..., Tensor], rectifies: bool, **options: Any
) -> Tensor:
    return pool(input.relu() if rectifies else input, size, **options)


def join_with_relu(op: Op) -> None:
    """A ReLU before a maximum is done after it, on a fraction of the numbers."""
    input, size = op.args
    if rectifies := input.origin[0] in _RELUS:
        input = input.origin[1][0]
    op.func, op.args, op.inputs = max_pooled, (input, size, op.func, rectifies), [input]


def _pair(value: Any) -> tuple[int, int]:
    return (value, value) if isinstance(value, int) else (value[0], value[-1])


def _maxima(images: Tensor, kernel_size: Any, **options: Any) -> Tensor:
    """Windows that tile the image are maxima of strided slices, which spares max_pool2d's indices."""
    tall, wide = _pair(kernel_size)
    tiled = (
        _pair(options["stride"] or kernel_size) == (tall, wide)
        and (_pair(options["padding"]), _pair(options["dilation"])) == ((0, 0), (1, 1))
        and not options["ceil_mode"]
    )
    if not tiled or not 1 < tall * wide <= 16:
        return _pooled(F.max_pool2d, images, kernel_size, **options)
    height, width = images.shape[-2] // tall * tall, images.shape[-1] // wide * wide
    rows = reduce(torch.maximum, (images[..., i:height:tall, :] for i in range(tall)))
    return reduce(torch.maximum, (rows[..., j:width:wide] for j in range(wide)))


def max_pool(
    chunk: Chunk, input: Value, size: Any, pool: Any, rectifies: bool, **options: Any
) -> Tensor | None:
    if input.dim() != (3 if pool is F.max_pool1d else 4) or not input.numel():
        return None
    images = chunk.each(input)
    if pool is F.max_pool1d:
        options["stride"] = options["stride"] or size
        for name, neutral in (("stride", 1), ("padding", 0), ("dilation", 1)):
            options[name] = one_high(options[name], neutral)
        result = _maxima(images.unsqueeze(-2), one_high(size, 1), **options).squeeze(-2)
    else:
        result = _maxima(images, size, **options)
    return result.relu_() if rectifies else result
