"""A layer's inputs, in the form that the method takes."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._closure.layers.offsets import Layout
from ..._closure.layers.tracer import Call

_ALIKE = 0.75  # On MNIST, spikes over time correlate by 0.5 to 0.9, and an image's rows by 0.1 to 0.7.
_ROWS = 256  # That shape the offsets to a weight.


def by_sample(calls: list[Call], layout: Layout, counts: list[int]) -> Tensor:
    """(B, R, in). Where a sample's rows are alike, as over time steps, their mean stands for them."""
    parts = [
        _joined([layout.by_sample(call.product.input, count) for call in calls if call.part == part], 1)
        if any(call.part == part for call in calls)
        else calls[0].product.input.new_empty(count, 0, calls[0].product.input.shape[-1])
        for part, count in enumerate(counts)
        if count
    ]
    most = max(parts, key=lambda part: part.shape[1])
    if most.shape[1] > 1 and _alikeness(most) > _ALIKE:
        parts = [part.mean(1, keepdim=True) for part in parts]
    elif len(parts) > 1:  # The regression skips a row that is not finite.
        parts = [F.pad(part, (0, 0, 0, most.shape[1] - part.shape[1]), value=math.nan) for part in parts]
    return _joined(parts, 0)


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _alikeness(inputs: Tensor) -> float:
    """The mean correlation of two rows of one sample: 1 if they are equal, and 0 if they are unrelated."""
    count, inputs = inputs.shape[1], inputs[:16].float()
    shares = inputs.mean(1).square().sum(1) / inputs.square().sum(2).mean(1)
    return (count * shares.nanmean().nan_to_num(1).view(1).tolist()[0] - 1) / (count - 1)


def some_rows(calls: list[Call], generator: torch.Generator) -> Tensor:
    """(M, in): a random few of all its rows, or of a convolution's patches."""
    parts = [
        product.patches(product.input)
        if product.patches
        else product.input.reshape(-1, product.input.shape[-1])
        for product in (call.product for call in calls)
    ]
    rows = torch.cat(parts)
    return rows[torch.randperm(len(rows), generator=generator, device="cpu")[:_ROWS].to(rows.device)]
