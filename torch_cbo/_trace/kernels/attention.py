"""Attention. The particles join the batch."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..program import Chunk
from ..trace import Value


def scaled_dot_product(
    chunk: Chunk,
    query: Value,
    key: Value,
    value: Value,
    attn_mask: Value | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    **options: Any,
) -> Tensor | None:
    parts, dims = (query, key, value), query.dim()
    if not 2 <= dims <= 4 or not all(map(Value.numel, parts)) or (dropout_p and options.get("enable_gqa")):
        return None
    if any(part.dim() != dims or (dims == 4 and part.shape[0] != query.shape[0]) for part in parts):
        return None

    def padded(part: Value) -> Tensor:
        return chunk.shared_or_each(part).view(-1, *[1] * (4 - part.dim()), *part.shape)

    # Each is (n, B, heads, length, width).
    q, k, v = (padded(part).expand(chunk.size, -1, -1, -1, -1) for part in parts)
    mask = None if attn_mask is None else padded(attn_mask)
    if dropout_p:
        result = _with_dropout(q, k, v, mask, is_causal, options.get("scale"), chunk.op.masks[0])
    else:
        lead = q.shape[:2]
        if mask is not None:
            mask = mask[0] if mask.shape[:2] == (1, 1) else mask.expand(*lead, -1, -1, -1).flatten(0, 1)
        q, k, v = (_by_rows(part.flatten(0, 1)) for part in (q, k, v))
        result = F.scaled_dot_product_attention(q, k, v, mask, 0.0, is_causal, **options).unflatten(0, lead)
    return result.flatten(0, 4 - dims)


def _by_rows(part: Tensor) -> Tensor:
    """torch's fused kernels take no other layout."""
    return part if part.stride(-1) == 1 else part.contiguous()


def _with_dropout(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, is_causal: bool, scale: float | None, kept: Tensor
) -> Tensor:
    """A query that may see no key gets zeros, as in torch."""
    if is_causal:
        mask = q.new_full((q.shape[-2], k.shape[-2]), -math.inf).triu_(1)
    elif mask is not None and mask.dtype == torch.bool:
        mask = q.new_zeros(mask.shape).masked_fill_(~mask, -math.inf)
    scores = (q * (q.shape[-1] ** -0.5 if scale is None else scale)) @ k.mT
    weights = (scores if mask is None else scores.add_(mask)).softmax(-1)
    if mask is not None:
        weights.masked_fill_(mask.isneginf().all(-1, keepdim=True), 0)
    return weights.mul_(kept) @ v
