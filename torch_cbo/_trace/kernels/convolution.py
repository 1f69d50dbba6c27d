"""Convolutions, on channels-last images.

With few channels, the particles become groups of channels of one image. With many, or with filters that they
share, they join the batch.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.swarm import LowRank
from ..program import Chunk
from ..trace import Value

_LANES = 16  # A CPU's grouped convolution is far faster when each group's outputs fill whole vectors.
_WIDE = 32  # Channels, in and out, from which one particle's convolution is efficient by itself,
_LARGE = 2**23  # if it has so many multiplications.


def _channels_last(images: Tensor) -> Tensor:
    """(B, H, W, C) as (B, C, H, W), with strides that say channels-last even when C is 1."""
    count, height, width, channels = images.shape
    strides = (height * width * channels, 1, width * channels, channels)
    return images.contiguous().as_strided((count, channels, height, width), strides)


def merge(images: Tensor) -> Tensor:
    """(n, B, C, H, W) to (B, n·C, H, W). There is no copy if `split` made the input."""
    return _channels_last(images.permute(1, 3, 4, 0, 2).flatten(3))


def split(images: Tensor, n: int) -> Tensor:
    """(B, n·C, H, W) to (n, B, C, H, W)."""
    return images.unflatten(1, (n, -1)).transpose(0, 1)


def fold(images: Tensor) -> Tensor:
    """(n, B, C, H, W) to (n·B, C, H, W)."""
    return _channels_last(images.permute(0, 1, 3, 4, 2).flatten(0, 1))


def is_folded(images: Tensor) -> bool:
    return images.stride(0) >= images.shape[1:].numel()


def convolution(
    dims: int,
    chunk: Chunk,
    input: Value,
    weight: Value,
    bias: Value | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    """Over the last one or two `dims`. A sequence is an image that is one pixel high."""
    if input.dim() != dims + 2 or not input.numel() or not chunk.varies(input, weight):
        return None
    images = chunk.shared_or_each(input)
    if dims == 2:
        return _convolved(chunk, images, weight, bias, (stride, padding, dilation), groups)
    options = one_high(stride, 1), one_high(padding, 0), one_high(dilation, 1)
    return _convolved(chunk, images.unsqueeze(-2), weight, bias, options, groups).squeeze(-2)


def one_high(option: Any, neutral: int) -> Any:
    return option if isinstance(option, str) else (neutral, option if isinstance(option, int) else option[0])


def _convolved(
    chunk: Chunk, images: Tensor, weight: Value, bias: Value | None, options: tuple[Any, ...], groups: int
) -> Tensor:
    """`images` are (B, C, H, W), if the particles share them, or (n, B, C, H, W)."""
    n, (out, channels), block = chunk.size, weight.shape[:2], chunk.block(weight)
    shape = (channels, *[1] * (4 - weight.dim()), *weight.shape[2:])
    stride, padding, dilation = options
    pixels = images.shape[-4] * images.shape[-2:].numel()

    def convolve(inputs: Tensor, filters: Tensor, biases: Tensor | None = None, times: int = 1) -> Tensor:
        filters = filters if filters.shape[1:] == shape else filters.reshape(-1, *shape)
        return F.conv2d(inputs, filters, biases, stride, padding, dilation, groups * times)

    if not chunk.varies(weight):
        result = convolve(fold(images), weight.tensor).unflatten(0, (n, -1))
    elif isinstance(block, LowRank) and groups == 1 and weight.numel() > pixels * (out + channels):
        result = _corrected(convolve, images, block)
    elif min(out, channels) >= _WIDE and weight.numel() * pixels >= _LARGE:
        inputs = fold(images).chunk(n) if images.dim() == 5 else [fold(images[None])] * n
        parts = [convolve(*pair).permute(0, 2, 3, 1) for pair in zip(inputs, chunk.each(weight), strict=True)]
        result = (torch.stack(parts) if n > 1 else parts[0][None]).permute(0, 1, 4, 2, 3)
    else:
        weights = chunk.each(weight).reshape(n, out, *shape)
        return _as_groups(convolve, images, weights, None if bias is None else chunk.each(bias), groups)
    return result if bias is None else result.add_(chunk.each(bias)[:, None, :, None, None])


def _corrected(convolve: Any, images: Tensor, block: LowRank) -> Tensor:
    """The centre's filters for all particles at once. An offset is a few filters, spread over the outputs."""
    n, (left, right) = len(block), block.unmirrored().factors()
    if images.dim() == 4:
        inputs = fold(images[None])
        result = convolve(inputs, block.center).permute(0, 2, 3, 1).repeat(n, 1, 1, 1, 1)
        amounts = split(convolve(inputs, right), n)
    else:
        inputs = fold(images)
        result = convolve(inputs, block.center).permute(0, 2, 3, 1).unflatten(0, (n, -1))
        amounts = torch.stack([convolve(*pair) for pair in zip(inputs.chunk(n), right, strict=True)])
    for amount, outputs in zip(amounts.unbind(2), left.unbind(1), strict=True):
        result.addcmul_(amount[..., None], outputs[:, None, None, None])
    return result.permute(0, 1, 4, 2, 3)


def _as_groups(convolve: Any, images: Tensor, weights: Tensor, biases: Tensor | None, groups: int) -> Tensor:
    n, out = weights.shape[:2]
    if images.dim() == 4 and groups == 1:
        merged, times = _channels_last(images.permute(0, 2, 3, 1)), 1
    else:
        if images.is_cpu and groups == 1 and out > 4 and (spare := -out % _LANES):
            weights = F.pad(weights, (0, 0, 0, 0, 0, 0, 0, spare))
            biases = None if biases is None else F.pad(biases, (0, spare))
        merged, times = merge(images.expand(n, -1, -1, -1, -1)), n
    filters = _channels_last(weights.flatten(0, 1).permute(0, 2, 3, 1))
    result = convolve(merged, filters, None if biases is None else biases.flatten(), times)
    return split(result, n)[:, :, :out]
