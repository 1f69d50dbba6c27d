"""Reductions over the classes. They are slow over a short last axis, so here the samples come last."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..program import Chunk, one_by_one
from ..trace import Value

_MOST_CLASSES = 256  # A longer axis is fast as it is, and torch sums it more accurately when it is the last.
_LONG = 2**20  # Logits.


def _suits(input: Value) -> bool:
    """In half precision the other order rounds so differently that it would change the Gibbs weights."""
    is_half = input.dtype.itemsize <= 2 and not torch.is_autocast_enabled(input.device.type)
    return input.dim() == 2 and input.shape[1] <= _MOST_CLASSES and not is_half


def cross_entropy(chunk: Chunk, input: Value, target: Value, **options: Any) -> Any:
    weight, reduction = options["weight"], options["reduction"]
    if chunk.varies(target, weight) or options["size_average"] is not None or options["reduce"] is not None:
        return None
    logits, labels = chunk.each(input), target.tensor
    if input.numel() >= _LONG:  # Over a vocabulary, only one particle's log-probabilities are ever in memory.
        if reduction != "none" or input.dim() != 2 or weight is not None:
            return one_by_one(chunk.op, {input: logits})
        rows = max(_LONG // input.shape[1], 1)
        slabs = (zip(each.split(rows), labels.split(rows), strict=True) for each in logits)
        return torch.stack([torch.cat([F.cross_entropy(x, y, **options) for x, y in s]) for s in slabs])
    if not _suits(input) or labels.dtype != torch.int64:
        return None
    options["reduction"] = "none"
    key = input, target, *options.values()  # The samples' terms of a mean ask for the same losses again.
    if (losses := chunk.cache.get(key)) is None:
        options["weight"] = weight and weight.tensor
        losses = chunk.cache[key] = F.cross_entropy(logits.mT, chunk.each(target), **options)
    if reduction != "mean":
        return losses.clone() if reduction == "none" else losses.sum(1)
    counted = labels != options["ignore_index"]
    return losses.sum(1) / (counted if weight is None else weight.tensor[labels * counted] * counted).sum()


def over_classes(function: Callable[..., Tensor], chunk: Chunk, input: Value, dim: int, widens: bool) -> Any:
    logits = chunk.each(input)
    if widens or not _suits(input) or dim not in (1, -1) or not logits.mT.is_contiguous():
        return None
    return function(logits.mT, 1).mT


def argmax(chunk: Chunk, input: Value, dim: int | None = None, keepdim: bool = False) -> Tensor | None:
    """`max` is vectorised across the other axes, and `argmax` is not."""
    if dim is None or not input.dim():
        return None
    values, axis = chunk.each(input), dim % input.dim() + 1
    if values.dim() == 3 and axis == 2 and not keepdim:
        return values.mT.max(1).indices
    return values.max(axis, keepdim).indices
