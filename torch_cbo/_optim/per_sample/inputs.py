"""A layer's inputs, in the form that the method takes."""

import math
from collections import Counter

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._closure.layers.offsets import Layout
from ..._closure.layers.tracer import Call
from ..._host import Readback

_ALIKE = 0.75  # On MNIST, spikes over time correlate by 0.5 to 0.9, and an image's rows by 0.1 to 0.7.
_ROWS = 256  # That shape the offsets to a weight.


class BySample:
    """A layer's inputs, if its rows have this layout. `counts` are the samples of each part."""

    def __init__(self, calls: list[Call], layout: Layout, counts: list[int]) -> None:
        self._calls, self._layout, self._counts = calls, layout, counts
        sizes = Counter[int]()
        for call in calls:
            sizes[call.part] += call.product.input.shape[:-1].numel() // counts[call.part]
        part, self._most = sizes.most_common(1)[0]
        inputs = [call.product.input for call in calls if call.part == part]
        self._share = (
            Readback(inputs[0], lambda _: _shared(inputs, layout, counts[part])) if self._most > 1 else None
        )

    def _are_alike(self) -> bool:
        """By the mean correlation of two rows of one sample: 1 if they are equal, and 0 if unrelated."""
        return bool(self._share and (self._most * float(self._share.get()) - 1) / (self._most - 1) > _ALIKE)

    def rows(self) -> Tensor:
        """(B, R, in). Where a sample's rows are alike, as over time steps, their mean stands for them."""
        calls, layout = self._calls, self._layout
        parts = [
            _joined([layout.by_sample(call.product.input, count) for call in calls if call.part == part], 1)
            if any(call.part == part for call in calls)
            else calls[0].product.input.new_empty(count, 0, calls[0].product.input.shape[-1])
            for part, count in enumerate(self._counts)
            if count
        ]
        if self._are_alike():
            parts = [part.mean(1, keepdim=True) for part in parts]
        elif len(parts) > 1:  # The regression skips a row that is not finite.
            parts = [F.pad(part, (0, 0, 0, self._most - part.shape[1]), value=math.nan) for part in parts]
        return _joined(parts, 0)


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _shared(inputs: list[Tensor], layout: Layout, count: int) -> Tensor:
    """The share of a sample's mean square that the mean of its rows has, for a few samples."""
    rows = _joined([layout.by_sample(input, count)[:16] for input in inputs], 1).float()
    return (rows.mean(1).square().sum(1) / rows.square().sum(2).mean(1)).nanmean().nan_to_num(1)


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
