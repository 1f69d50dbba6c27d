"""Which of a layer's rows belong to which sample: its inputs in that order, and offsets to its outputs."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._trace.program import Edit
from .._trace.trace import Op, Trace, Value
from .products import Origins, Product

_ALIKE = 0.75  # On MNIST, spikes over time correlate by 0.5 to 0.9, and an image's rows by 0.1 to 0.7.
_ROWS = 256  # That shape the offsets to a weight.


class Layout(NamedTuple):
    """Which dimension of a layer's input counts the samples. It may be flattened together with another."""

    dim: int
    is_inner: bool = False  # As the samples are in (T·B, in), and are not in (B·T, in).

    def unflattened(self, shape: Sequence[int], count: int) -> tuple[list[int], int] | None:
        """A shape (..., width) with a dimension for the `count` samples alone, and where that is."""
        if self.dim >= len(shape) - 1 or not (count and shape[self.dim]) or shape[self.dim] % count:
            return None
        pair = (count, shape[self.dim] // count)[:: -1 if self.is_inner else 1]
        return [*shape[: self.dim], *pair, *shape[self.dim + 1 :]], self.dim + self.is_inner

    def by_sample(self, input: Tensor, count: int) -> Tensor:
        """As (B, R, in), with the R rows of each sample."""
        found = self.unflattened(input.shape, count)
        assert found is not None
        return input.reshape(found[0]).movedim(found[1], 0).flatten(1, -2)


def layouts(shape: Sequence[int], count: int) -> list[Layout]:
    """All that an input of this shape may have, the likeliest first."""
    exact = [Layout(dim) for dim, size in enumerate(shape[:-1]) if size == count]
    multiples = [dim for dim, size in enumerate(shape[:-1]) if size > count and not size % count]
    return exact + [Layout(dim, is_inner) for dim in multiples for is_inner in (False, True)]


def by_sample(calls: list[Product], layout: Layout, counts: list[int]) -> Tensor:
    """Gives a layer's inputs as (B, R, in). `counts` are the samples of each accumulated batch.

    Where a sample's rows are alike, as over time steps, their mean stands for them.
    """
    parts, like = [], calls[0].input.tensor
    for part, count in enumerate(counts):
        inputs = [layout.by_sample(call.input.tensor, count) for call in calls if call.op.part == part]
        if count:
            parts.append(_joined(inputs, 1) if inputs else like.new_empty(count, 0, like.shape[-1]))
    longest = max(parts, key=lambda part: part.shape[1])
    if _are_alike(longest):
        parts = [part.mean(1, keepdim=True) for part in parts]
    elif len(parts) > 1:  # The regression skips a row that is not finite.
        parts = [F.pad(part, (0, 0, 0, longest.shape[1] - part.shape[1]), value=math.nan) for part in parts]
    return _joined(parts, 0)


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _are_alike(rows: Tensor) -> bool:
    """Goes by the mean correlation of two rows of one sample: 1 if they are equal, and 0 if unrelated."""
    if (count := rows.shape[1]) == 1:
        return False
    rows = rows[:16].float()
    share = (rows.mean(1).square().sum(1) / rows.square().sum(2).mean(1)).nanmean().nan_to_num(1)
    return (count * float(share) - 1) / (count - 1) > _ALIKE


def some(products: list[Product], generator: torch.Generator) -> Tensor:
    """Gives (M, in): a random few of all a layer's rows, or of a convolution's patches."""
    rows = torch.cat([(each.patches or _flat)(each.input.tensor) for each in products])
    return rows[torch.randperm(len(rows), generator=generator, device="cpu")[:_ROWS].to(rows.device)]


def _flat(input: Tensor) -> Tensor:
    return input.reshape(-1, input.shape[-1])


class AddOffsets:
    """Edits one call. Each layer's value is (R, out): a row for each of a sample's rows, through all the
    layer's calls. With R = 1, all its rows share that one."""

    def __init__(self, layers: dict[int, tuple[Layout, Value]], counts: list[int], trace: Trace) -> None:
        self._layers, self._counts = layers, counts
        self._origins, self._taken = Origins(trace.inputs), Counter[tuple[int, int]]()

    def __call__(self, op: Op) -> list[Edit]:
        product, output = self._origins.see(op), op.outputs[0] if op.outputs else None
        if (
            product is None
            or output is None
            or (position := self._origins.of[product.weight]) not in self._layers
        ):
            return []
        layout, offsets = self._layers[position]
        if offsets.shape[0] == 1:
            return [
                Edit(partial(_added, output.shape, [*[1] * (output.dim() - 1), -1], slice(1)), (offsets,))
            ]
        if (found := layout.unflattened(output.shape, self._counts[op.part])) is None:
            return []
        shape, axis = found
        each, start = torch.Size((*shape[:axis], 1, *shape[axis + 1 :])), self._taken[position, op.part]
        stop = self._taken[position, op.part] = start + each[:-1].numel()
        # A particle may make more calls than the model's own weights did.
        return (
            [Edit(partial(_added, shape, each, slice(start, stop)), (offsets,))]
            if stop <= offsets.shape[0]
            else []
        )


def _added(
    shape: Sequence[int], each: Sequence[int], rows: slice, outputs: Tensor, offsets: Tensor
) -> Tensor:
    n = len(outputs)
    return (outputs.reshape(n, *shape) + offsets[:, rows].to(outputs.dtype).reshape(n, *each)).reshape(
        outputs.shape
    )
