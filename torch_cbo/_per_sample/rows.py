"""A layer's rows by their samples: its inputs in that order, and offsets to its outputs."""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from .._trace.program import Edit
from .._trace.trace import Op, Trace
from .products import Origins, Product
from .samples import compact

_ALIKE = 0.75  # On MNIST, spikes over time correlate by 0.5 to 0.9, and an image's rows by 0.1 to 0.7.
_ROWS = 256  # That shape the offsets to a weight.


class Rows(NamedTuple):
    """How the M rows of a layer, through all its calls, fall to the B samples. Each has up to R of them."""

    owners: list[Tensor]  # For each call: the sample of each row, or B for none;
    slots: list[Tensor]  # and which of that sample's rows it is. Both have size 1 where they stay the same.
    places: (
        Tensor | None
    )  # (B, R): where each lies among the M, or M for none. None if each call has all in order.

    def by_sample(self, calls: list[Tensor]) -> Tensor:
        """From a tensor (..., width) for each call to (B, R, width). NaN stands where a sample has no row."""
        rows = [call.reshape(-1, call.shape[-1]) for call in calls]
        if self.places is None:
            return rows[0].unsqueeze(1) if len(rows) == 1 else torch.stack(rows, 1)
        padded = torch.cat([*rows, rows[0].new_full((1, rows[0].shape[1]), math.nan)])
        return padded.index_select(0, self.places.view(-1).to(padded.device)).view(*self.places.shape, -1)

    def mean(self, rows: Tensor) -> Tensor:
        return rows.mean(1, keepdim=True) if self.places is None else rows.nanmean(1, keepdim=True)


def arranged(calls: list[Product], owners: list[Tensor], count: int) -> Rows:
    shapes = [call.input.shape[:-1] for call in calls]
    samples = torch.cat([owner.expand(shape).flatten() for owner, shape in zip(owners, shapes, strict=True)])
    numbers = torch.arange(len(samples), device="cpu")
    ordered, order = samples.sort(stable=True)
    slots = torch.empty_like(samples).scatter_(0, order, numbers - torch.searchsorted(ordered, ordered))
    slots.masked_fill_(samples == count, 0)
    places = samples.new_full((count + 1, int(slots.max()) + 1), len(samples)).index_put_(
        (samples, slots), numbers
    )
    is_in_order = all(shape.numel() == count for shape in shapes) and torch.equal(samples, numbers % count)
    parts = slots.split([shape.numel() for shape in shapes])
    return Rows(
        owners,
        [compact(part.view(shape)) for part, shape in zip(parts, shapes, strict=True)],
        None if is_in_order else places[:count],
    )


def are_alike(rows: Tensor) -> bool:
    """Goes by the mean correlation of two rows of one sample: 1 if they are equal, and 0 if unrelated."""
    if (count := rows.shape[1]) == 1:
        return False
    rows = rows[:16].float().nan_to_num(0)
    share = (rows.mean(1).square().sum(1) / rows.square().sum(2).mean(1)).nanmean().nan_to_num(1)
    return (count * float(share) - 1) / (count - 1) > _ALIKE


def some(products: list[Product], generator: torch.Generator) -> Tensor:
    """Gives (M, in): a random few of all a layer's rows, or of a convolution's patches."""
    rows = torch.cat([(each.patches or _flat)(each.input.tensor) for each in products])
    return rows[torch.randperm(len(rows), generator=generator, device="cpu")[:_ROWS].to(rows.device)]


def _flat(input: Tensor) -> Tensor:
    return input.reshape(-1, input.shape[-1])


def added(outputs: Tensor, offsets: Tensor, slots: Tensor, signs: Tensor | None = None) -> Tensor:
    """Adds to each row of the outputs, (n, ..., out), the offset of its slot, (n, R, out), times its sign."""
    offsets = offsets.to(outputs.dtype)[:, slots[0]]
    return (
        outputs + offsets
        if signs is None
        else torch.addcmul(outputs, offsets, signs[0, ..., None].to(offsets))
    )


class AddOffsets:
    """Edits one call of the closure. `edits` are for the `first`, and a replay's calls stand for those."""

    def __init__(self, edits: dict[Op, Edit], first: Trace, trace: Trace) -> None:
        self._edits, self._is_replay = edits, trace is not first
        self._calls: defaultdict[int, list[Op]] = defaultdict(list)  # Those still to come, by the weight.
        if self._is_replay:
            self._origins, origins = Origins(trace.inputs), Origins(first.inputs)
            for product in filter(None, map(origins.see, first.ops)):
                self._calls[origins.of[product.weight]].append(product.op)

    def __call__(self, op: Op) -> list[Edit]:
        if self._is_replay:
            product = self._origins.see(op)
            # A particle may make other calls than the model's own weights did.
            if not (product and (calls := self._calls[self._origins.of[product.weight]])):
                return []
            op = calls.pop(0)
            if op.inputs[0].shape != product.input.shape:
                return []
        return [self._edits[op]] if op in self._edits else []
