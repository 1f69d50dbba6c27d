"""Embeddings. Only the rows in use are written out."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.block import Block
from ..chunk import Chunk

SUMS = {torch.sum, torch.mean, Tensor.sum, Tensor.mean}
_LARGE = 2**16  # Elements of a chunk's rows, from which it pays to wait for a sum of them.


def _taken(chunk: Chunk, block: Block, index: Tensor) -> Tensor:
    if index.numel() < len(block.center):
        rows = block.taking(index.reshape(-1).long()).write_out()
    else:
        rows = block.write_out().index_select(1, index.reshape(-1))
    return chunk.wrap(rows.view(chunk.size, *index.shape, *block.center.shape[1:]))


def _looked_up(chunk: Chunk, table: Tensor, index: Tensor) -> Tensor | None:
    if (block := chunk.block(table)) is None or not table.dim() or not (index.numel() and table.numel()):
        return None
    if (indices := chunk.stack(index)) is None:
        return _taken(chunk, block, chunk.swap(index))
    rows = block.rows_of_each(indices.reshape(chunk.size, -1).long())
    return chunk.wrap(rows.view(chunk.size, *index.shape, *table.shape[1:]))


def embedding(chunk: Chunk, input: Tensor, weight: Tensor, **options: Any) -> Tensor | None:
    return _looked_up(chunk, weight, input) if options["max_norm"] is None else None


def waiting_embedding(chunk: Chunk, input: Tensor, weight: Tensor, **options: Any) -> Tensor | None:
    """If its rows are then summed or averaged, the centre's and the offsets' are, before they are joined."""
    block, shape = chunk.block(weight), (*input.shape, *weight.shape[1:])
    is_large = chunk.size * torch.Size(shape).numel() >= _LARGE
    if block is None or not is_large or options["max_norm"] is not None or chunk.any_varies(input):
        return embedding(chunk, input, weight, **options)
    index = chunk.swap(input).clone()  # NumPy could change the closure's own unseen.
    return chunk.defer(block, index, partial(_taken, chunk, block), shape, weight.dtype)


def pooled(
    reduce: Any, chunk: Chunk, input: Tensor, dim: Any = None, keepdim: Any = False, **rest: Any
) -> Tensor | None:
    """The sum or mean of a waiting embedding, over one dimension of its index."""
    block, index = chunk.deferred.waiting(input) or (None, input)
    if not isinstance(block, Block) or rest or not isinstance(dim, int) or block.center.dim() != 2:
        return None
    if (dim := dim % input.dim()) == index.dim():
        return None
    bags = index.movedim(dim, -1)
    taken = block.taking(bags.reshape(-1).long())
    rows = taken.mixing(lambda rows: reduce(rows.unflatten(-2, (-1, bags.shape[-1])), -2)).write_out()
    result = chunk.wrap(rows.view(chunk.size, *bags.shape[:-1], -1))
    return result.unsqueeze(dim) if keepdim else result


def getitem(chunk: Chunk, table: Tensor, index: Any) -> Tensor | None:
    """`table[tokens]`. An index with no dimensions would give a view."""
    if not isinstance(index, Tensor) or chunk.block(table) is None or not table.numel():
        return None
    if index.dtype != torch.int64 or not index.dim() or index.device != table.device:
        return None
    index = chunk.swap(index)
    return _looked_up(chunk, table, index.where(index >= 0, index + len(table)))


def embedding_bag(chunk: Chunk, input: Tensor, weight: Tensor, **options: Any) -> Tensor | None:
    """The particles lie side by side in one wide table of the rows in use."""
    others = input, options["offsets"], options["per_sample_weights"]
    if (block := chunk.block(weight)) is None or options["max_norm"] is not None or chunk.any_varies(*others):
        return None
    if input.is_nested or not input.numel():
        return None
    used, places = chunk.swap(input).unique(return_inverse=True)
    options = {name: chunk.swap(value) for name, value in options.items()}
    if (padding := options["padding_idx"]) is not None:
        options["padding_idx"] = next(iter((used == padding % len(weight)).nonzero().view(-1).tolist()), None)

    def bagged(tables: Tensor) -> Tensor:
        wide = tables.movedim(-2, 0).reshape(len(used), -1)
        bags = F.embedding_bag(places.to(input.dtype), wide.contiguous(), **options)
        return bags.view(len(bags), *tables.shape[:-2], tables.shape[-1]).movedim(0, -2)

    taken = block.taking(used.long())
    return chunk.wrap(
        bagged(taken.write_out()) if options["mode"] == "max" else taken.mixing(bagged).write_out()
    )
