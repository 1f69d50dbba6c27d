"""Embeddings. Only the rows in use are written out."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..chunk import Chunk


def _looked_up(chunk: Chunk, table: Tensor, index: Tensor) -> Tensor | None:
    if (block := chunk.block(table)) is None or not table.dim() or not (index.numel() and table.numel()):
        return None
    if (indices := chunk.stack(index)) is not None:
        rows = block.rows_of_each(indices.reshape(chunk.size, -1).long())
    elif index.numel() < len(table):
        rows = block.taking(chunk.swap(index).reshape(-1).long()).write_out()
    else:
        rows = chunk.each(table).index_select(1, chunk.swap(index).reshape(-1))
    return chunk.wrap(rows.view(chunk.size, *index.shape, *table.shape[1:]))


def embedding(chunk: Chunk, input: Tensor, weight: Tensor, **options: Any) -> Tensor | None:
    return _looked_up(chunk, weight, input) if options["max_norm"] is None else None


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
    table = block.taking(used.long()).write_out().transpose(0, 1).flatten(1)
    bags = F.embedding_bag(places.to(input.dtype), table, **options)
    return chunk.wrap(bags.unflatten(1, (chunk.size, -1)).transpose(0, 1))
