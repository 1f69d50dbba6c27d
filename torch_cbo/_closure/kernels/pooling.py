"""Pooling, in the layouts that the convolution kernel leaves."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..chunk import Chunk
from .convolution import fold, is_folded, merge, one_high, split

_LARGE = 2**16  # Elements of a chunk's activation, from which a pass over it is worth saving.


def _pooled(function: Callable[..., Tensor], images: Tensor, *args: Any, **options: Any) -> Tensor:
    if is_folded(images):
        return function(fold(images), *args, **options).unflatten(0, images.shape[:2])
    return split(function(merge(images), *args, **options), len(images))


def per_channel(
    function: Callable[..., Tensor], chunk: Chunk, input: Tensor, *args: Any, **options: Any
) -> Any:
    images = chunk.stack(input)
    if images is None or input.dim() != 4 or not input.numel():
        return None
    return chunk.wrap(_pooled(function, images, *args, **options))


def relu(chunk: Chunk, input: Tensor, inplace: bool = False) -> Tensor | None:
    """It waits: if a maximum is taken next, it is done after that, on a fraction of the numbers."""
    if inplace or input.dim() < 3 or input.numel() * chunk.size < _LARGE or not input.is_floating_point():
        return None
    return None if chunk.stack(input) is None else chunk.defer(relu, input, torch.relu, input.shape)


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


def max_pool(dims: int, chunk: Chunk, input: Tensor, kernel_size: Any, **options: Any) -> Tensor | None:
    """Over the last one or two `dims`."""
    if input.dim() != dims + 2 or not input.numel():
        return None
    unrectified = chunk.deferred.source(input, relu)
    if (images := chunk.stack(input if unrectified is None else unrectified)) is None:
        return None
    if dims == 1:
        options["stride"] = options["stride"] or kernel_size
        for name, neutral in (("stride", 1), ("padding", 0), ("dilation", 1)):
            options[name] = one_high(options[name], neutral)
        result = _maxima(images.unsqueeze(-2), one_high(kernel_size, 1), **options).squeeze(-2)
    else:
        result = _maxima(images, kernel_size, **options)
    return chunk.wrap(result if unrectified is None else result.relu_())
