"""Embeddings, and other reads of some rows of a parameter. Only the rows in use are written out."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.swarm import Block, LowRank, product
from ..program import Chunk
from ..trace import Op, Value

aten = torch.ops.aten


def _taken(block: Block, index: Tensor) -> Block:
    """Gives the particles' copies of `tensor[index]`, for an index (k,)."""
    center = block.center.index_select(0, index)
    if not isinstance(block, LowRank):
        return Block(center, block.rows.index_select(1, index), block.mirrored)
    left, right = block.factors()
    rows = torch.cat([left.gather(2, index.expand(*left.shape[:2], -1)), right], dim=2)
    return LowRank(center, rows, block.mirrored)


def _own_rows(block: Block, index: Tensor) -> Tensor:
    """Gives particle i's `tensor[index[i]]`, for an index (n, k)."""
    stored = torch.arange(len(block), device=index.device)[:, None] // (2 if block.mirrored else 1)
    if isinstance(block, LowRank):
        left, right = block.factors()
        offsets = product(left.mT[stored, index], right[stored[:, 0]]).unflatten(2, block.center.shape[1:])
    else:
        offsets = block.rows[stored, index]
    if block.mirrored:
        offsets[1::2].neg_()
    return offsets.add_(block.center[index])


def embedding(chunk: Chunk, input: Value, weight: Value, **options: Any) -> Tensor | None:
    if (block := chunk.block(weight)) is None or not (input.numel() and weight.numel()):
        return None
    index = chunk.shared_or_each(input).long()
    index = index.where(index >= 0, index + weight.shape[0])
    if chunk.varies(input):
        rows = _own_rows(block, index.reshape(chunk.size, -1))
    elif index.numel() < weight.shape[0]:
        rows = _taken(block, index.reshape(-1)).write_out()
    else:
        rows = block.write_out().index_select(1, index.reshape(-1))
    return rows.view(chunk.size, *input.shape, *weight.shape[1:])


def index(chunk: Chunk, table: Value, indices: list[Value | None]) -> Tensor | None:
    """Serves `table[tokens]`."""
    tokens = indices[0]
    if len(indices) > 1 or tokens is None or tokens.dtype != torch.int64 or tokens.device != table.device:
        return None
    return embedding(chunk, tokens, table)


def split(chunk: Chunk, weight: Value, sizes: Any, dim: int = 0) -> list[Block] | None:
    """Attention splits one matrix into its projections, and those keep their low rank."""
    if dim or not isinstance(block := chunk.block(weight), LowRank):
        return None
    return [_taken(block, rows) for rows in torch.arange(weight.shape[0], device=weight.device).split(sizes)]


def pooled_rows(
    input: Tensor,
    weight: Tensor,
    reduce: Callable[..., Tensor],
    dim: int,
    keepdim: bool,
    padding_idx: int | None,
) -> Tensor:
    """Stands for the sum or the mean of an embedding, over one dimension of its index."""
    return reduce(F.embedding(input, weight), [dim], keepdim)


def join_with_embedding(op: Op) -> None:
    rows, dims, keepdim = *op.args[:2], any(op.args[2:])
    func, args, options = rows.origin
    if func is not F.embedding or op.kwargs or len(dims or ()) != 1 or not rows.numel():
        return
    if (dim := dims[0] % rows.dim()) < rows.dim() - 1:
        op.args, op.inputs = (*args, op.func, dim, keepdim), list(args)
        op.func, op.kwargs = pooled_rows, {"padding_idx": options["padding_idx"]}


def pooled(
    chunk: Chunk, input: Value, weight: Value, reduce: Any, dim: int, keepdim: bool, **options: Any
) -> Tensor | None:
    """The rows of the centre and of the offsets are summed before they are joined."""
    if (block := chunk.block(weight)) is None or chunk.varies(input):
        rows = embedding(chunk, input, weight)
        return None if rows is None else reduce(rows, [dim + 1], keepdim)
    bags = input.tensor.movedim(dim, -1)
    taken = _taken(block, bags.reshape(-1).long())
    sums = taken.mapped(lambda rows: reduce(rows.unflatten(-2, (-1, bags.shape[-1])), [-2])).write_out()
    result = sums.view(chunk.size, *bags.shape[:-1], -1)
    return result.unsqueeze(dim + 1) if keepdim else result


def embedding_bag(chunk: Chunk, input: Value, weight: Value, **options: Any) -> Tensor | None:
    """The particles lie side by side in one wide table of the rows in use."""
    others = input, options["offsets"], options["per_sample_weights"]
    if (block := chunk.block(weight)) is None or chunk.varies(*others) or not input.numel():
        return None
    used, places = input.tensor.unique(return_inverse=True)
    options = {name: value.tensor if isinstance(value, Value) else value for name, value in options.items()}
    if (padding := options["padding_idx"]) is not None:
        options["padding_idx"] = next(
            iter((used == padding % weight.shape[0]).nonzero().view(-1).tolist()), None
        )

    def bagged(tables: Tensor) -> Tensor:
        wide = tables.movedim(-2, 0).reshape(len(used), -1)
        bags = F.embedding_bag(places.to(input.dtype), wide.contiguous(), **options)
        return bags.view(len(bags), *tables.shape[:-2], tables.shape[-1]).movedim(0, -2)

    taken = _taken(block, used.long())
    return bagged(taken.write_out()) if options["mode"] == "max" else taken.mapped(bagged).write_out()
