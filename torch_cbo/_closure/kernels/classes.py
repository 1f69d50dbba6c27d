"""Reductions over the classes. They are slow over a short last axis, so here the samples come last."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..chunk import Chunk

_MOST_CLASSES = 256  # A longer axis is fast as it is, and torch sums it more accurately when it is the last.
_LONG = 2**20  # Logits.


def _suits(input: Tensor) -> bool:
    """In half precision the other order rounds otherwise. The checks would turn these kernels off sooner or
    later, and a resumed run, which checks anew, would part from an unbroken one."""
    is_half = input.dtype.itemsize <= 2 and not torch.is_autocast_enabled(input.device.type)
    return input.dim() == 2 and input.shape[1] <= _MOST_CLASSES and not is_half


def long_cross_entropy(chunk: Chunk, input: Tensor, target: Tensor, **options: Any) -> Tensor | None:
    """Over a vocabulary: a particle at a time, so that only one's log-probabilities are ever in memory."""
    if input.numel() < _LONG or chunk.any_varies(target, options["weight"]):
        return None
    if (logits := chunk.stack(input)) is None:
        return None
    options["weight"] = chunk.swap(options["weight"])
    return chunk.wrap(torch.stack([F.cross_entropy(own, chunk.swap(target), **options) for own in logits]))


def cross_entropy(
    chunk: Chunk, input: Tensor, target: Tensor, reorders: bool = True, **options: Any
) -> Tensor | None:
    """Unless it `reorders`, the particles join the batch, and each sample's loss rounds as in the loop."""
    logits, weight = chunk.stack(input), options["weight"]
    if logits is None or not _suits(input) or target.dtype != torch.int64:
        return long_cross_entropy(chunk, input, target, **options)
    if options["size_average"] is not None or options["reduce"] is not None:
        return None
    if chunk.stack(target) is not None or (weight is not None and chunk.stack(weight) is not None):
        return None
    targets, each = chunk.each(target), {**options, "reduction": "none"}
    if reorders:
        losses = F.cross_entropy(logits.mT, targets, **each)
    else:
        losses = F.cross_entropy(logits.flatten(0, 1), targets.flatten(), **each).view(targets.shape)
    if options["reduction"] == "none":
        return chunk.wrap(losses)
    if options["reduction"] == "sum":
        return chunk.wrap(losses.sum(1))
    counted = target != options["ignore_index"]
    total = counted.sum() if weight is None else (weight[target * counted] * counted).sum()
    return chunk.wrap(losses.sum(1) / total)


def over_classes(
    function: Callable[..., Tensor], chunk: Chunk, input: Tensor, **options: Any
) -> Tensor | None:
    logits = chunk.stack(input)
    if logits is None or not _suits(input) or options["dim"] not in (1, -1) or not logits.mT.is_contiguous():
        return None
    return chunk.wrap(function(logits.mT, **{**options, "dim": 1}).mT)


def argmax(chunk: Chunk, input: Tensor, dim: int | None = None, keepdim: bool = False, **rest: Any) -> Any:
    """`max` is vectorised across the other axes, and `argmax` is not."""
    values = chunk.stack(input)
    if values is None or dim is None or rest or not input.dim():
        return None
    axis = dim % input.dim() + 1
    if values.dim() == 3 and axis == 2 and not keepdim:
        return chunk.wrap(values.mT.max(1).indices)
    return chunk.wrap(values.max(axis, keepdim).indices)
