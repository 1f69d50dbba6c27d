"""For a closure that returns a loss for each sample, where the trace does not show whose rows are whose.

The samples are guessed from the shapes. Then half of them get offsets, and the others' losses must stay.
"""

import torch
from torch import Tensor

from .._trace.trace import Op
from .products import Product
from .samples import Samples

# How far the other samples' losses may move, as a share of the move of those with offsets: if the trace has
# shown that the samples may affect each other, and if it has shown nothing.
NONE, WEAK = 1e-5, 0.25


def guessed(ops: list[Op], products: dict[Op, Product], counts: list[int], is_inner: bool) -> Samples:
    """`counts` are the samples of each accumulated batch. `is_inner` takes them as in (T, B), not (B, T)."""
    samples = Samples(sum(counts), {})
    for position, op in enumerate(ops):
        if op not in products or not (count := counts[op.part]):
            continue
        shape = products[op].input.shape[:-1]
        exact = [dim for dim, size in enumerate(shape) if size == count]
        multiples = [dim for dim, size in enumerate(shape) if size and not size % count]
        if dims := exact[:: -1 if is_inner else 1] or multiples:
            rows = torch.arange(size := shape[dims[0]], device="cpu")
            owner = sum(counts[: op.part]) + (rows % count if is_inner else rows // (size // count))
            samples.rows[position] = owner.view([size if dim == dims[0] else 1 for dim in range(len(shape))])
    return samples


def stay_apart(changes: Tensor, has_offsets: Tensor, share: float) -> bool:
    """`changes` are those of the losses, (B,)."""
    squares = changes.nan_to_num(0, 0, 0).square()
    return bool(squares[~has_offsets].sum() <= share**2 * squares[has_offsets].sum())
