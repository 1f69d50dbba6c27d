"""Layers that are written as plain products: `x @ W`, `x @ W.T`, and the `addmm` of transformers' Conv1D."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core.low_rank import LowRank
from ..chunk import Chunk
from .affine import applied


def _suits(input: Any, weight: Any) -> bool:
    if not (isinstance(input, Tensor) and isinstance(weight, Tensor)):
        return False
    is_strided = input.layout == weight.layout == torch.strided
    return is_strided and weight.dim() == 2 and input.dim() > 0 and bool(input.numel() and weight.numel())


def addmm(chunk: Chunk, *args: Tensor, **options: Any) -> Tensor | None:
    if options or len(args) != 3 or not _suits(*args[1:]) or not chunk.any_varies(*args):
        return None
    bias, input, weight = args
    return applied(chunk, input, weight, bias, True) if bias.shape == weight.shape[1:] else None


def matmul(chunk: Chunk, *args: Tensor, **options: Any) -> Tensor | None:
    if options or len(args) != 2 or not _suits(*args):
        return None
    input, weight = args
    if (original := chunk.deferred.source(weight, transpose)) is not None:
        return applied(chunk, input, original, None, False)
    return applied(chunk, input, weight, None, True) if isinstance(chunk.block(weight), LowRank) else None


def transpose(function: Callable[[Tensor], Tensor], chunk: Chunk, weight: Tensor) -> Tensor | None:
    """It waits, since a product may follow that needs no matrix written out."""
    if weight.dim() != 2 or not isinstance(chunk.block(weight), LowRank):
        return None
    return chunk.defer(transpose, weight, function, weight.shape[::-1])
