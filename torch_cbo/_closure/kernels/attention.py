"""Attention. The particles join the batch."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._internals import outside_vmap
from ..chunk import Chunk
from .affine import Affine


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    """True marks what is left out."""
    return like.new_zeros(mask.shape).masked_fill_(mask, -math.inf) if mask.dtype == torch.bool else mask


def _spelt_out(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, dropout: float, scale: float, blanks: bool
) -> tuple[Tensor, Tensor]:
    """The result and the weights. With `blanks`, a query that may see no key gets zeros and not NaN."""
    scores = (q * scale) @ k.mT
    weights = (scores if mask is None else scores.add_(mask)).softmax(-1)
    if blanks and mask is not None:
        weights.masked_fill_(mask.isneginf().all(-1, keepdim=True), 0)
    if dropout:
        ones = weights.new_ones(weights.shape[1:])
        weights.mul_(outside_vmap(F.dropout, ones, dropout))  # The plain call's draws.
    return weights @ v, weights


def _attended(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, dropout: float, is_causal: bool, **options: Any
) -> Tensor:
    """All are (n, B, heads, length, width), but for `mask`, whose dimensions may also be 1."""
    if dropout and not q.is_cpu:
        masks = [None] * len(q) if mask is None else mask.expand(len(q), -1, -1, -1, -1)
        results, backend = [], torch.get_device_module(q.device)
        state = backend.get_rng_state(q.device)
        for parts in zip(q, k, v, masks, strict=True):  # A fused kernel's draws can only be made again.
            backend.set_rng_state(state, q.device)
            arguments = *parts, dropout, is_causal
            results.append(outside_vmap(F.scaled_dot_product_attention, *arguments, **options))
        return torch.stack(results)
    if dropout:
        if is_causal:
            mask = q.new_full((q.shape[-2], k.shape[-2]), -math.inf).triu_(1)
        elif mask is not None and mask.dtype == torch.bool:
            mask = _additive(~mask, q)
        scale = q.shape[-1] ** -0.5 if options.get("scale") is None else options["scale"]
        return _spelt_out(q, k, v, mask, dropout, scale, blanks=True)[0]
    if mask is not None:
        mask = mask[0] if mask.shape[:2] == (1, 1) else mask.expand(*q.shape[:2], -1, -1, -1).flatten(0, 1)
    q, k, v, lead = q.flatten(0, 1), k.flatten(0, 1), v.flatten(0, 1), q.shape[:2]
    return F.scaled_dot_product_attention(q, k, v, mask, 0.0, is_causal, **options).unflatten(0, lead)


def scaled_dot_product(
    chunk: Chunk,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    **options: Any,
) -> Tensor | None:
    parts, dims = (query, key, value), query.dim()
    if not chunk.any_varies(*parts, attn_mask) or not 2 <= dims <= 4 or not all(map(Tensor.numel, parts)):
        return None
    if any(part.dim() != dims or (dims == 4 and len(part) != len(query)) for part in parts):
        return None
    if dropout_p and options.get("enable_gqa") and query.is_cpu:
        return None

    def padded(tensor: Tensor) -> Tensor:
        stack = chunk.shared_or_each(tensor)
        return stack.view(-1, *[1] * (4 - tensor.dim()), *tensor.shape)

    q, k, v = (padded(part).expand(chunk.size, -1, -1, -1, -1) for part in parts)
    result = _attended(
        q, k, v, None if attn_mask is None else padded(attn_mask), dropout_p, is_causal, **options
    )
    return chunk.wrap(result.flatten(0, 4 - dims))


def _projected(
    chunk: Chunk, inputs: tuple[Tensor, ...], weight: Tensor, bias: Tensor | None, heads: int
) -> list[Tensor]:
    """Query, key and value, from (length, B, width) to (n, B, heads, length, width / heads)."""
    width, results = weight.shape[1], list[Tensor]()
    while (first := len(results)) < 3:
        input = inputs[first]
        stop = next((i for i in range(first, 3) if inputs[i] is not input), 3)
        rows = chunk.shared_or_each(input).transpose(-3, -2).flatten(-3, -2)
        layer = Affine(chunk, weight, bias, rows.shape[-2], part=slice(first * width, stop * width))
        parts = layer(rows).view(chunk.size, input.shape[1], len(input), stop - first, heads, -1)
        results += parts.permute(3, 0, 1, 4, 2, 5).unbind()
    return results


def _joined_mask(attention: Tensor | None, padding: Tensor | None, like: Tensor) -> Tensor | None:
    mask = None
    if attention is not None:
        leading = like.shape[1:3] if attention.dim() == 3 else (1, 1)
        mask = _additive(attention, like).reshape(1, *leading, *attention.shape[-2:])
    if padding is not None:
        keys = _additive(padding, like)[None, :, None, None]
        mask = keys if mask is None else mask + keys
    return mask


def multi_head(chunk: Chunk, *args: Any, **options: Any) -> tuple[Tensor, Tensor | None] | None:
    """`nn.MultiheadAttention`, with keys and values as wide as the queries."""
    query, key, value, _, heads, weight, bias, bias_k, _, zero_key, dropout, out_weight, out_bias = args
    masks = options["attn_mask"], options["key_padding_mask"]
    unusual = bias_k, options["static_k"], options["static_v"]
    if zero_key or options["use_separate_proj_weight"] or any(part is not None for part in unusual):
        return None
    dropout, need_weights = dropout * options["training"], options["need_weights"]
    if query.dim() != 3 or not (query.numel() and key.numel()):
        return None
    if chunk.any_varies(*masks) or not chunk.any_varies(
        query, key, value, weight, bias, out_weight, out_bias
    ):
        return None
    q, k, v = _projected(chunk, (query, key, value), weight, bias, heads)
    is_causal = options["is_causal"] and masks[1] is None and not need_weights
    mask = None if is_causal else _joined_mask(chunk.swap(masks[0]), chunk.swap(masks[1]), q)
    if need_weights:
        mixed, weights = _spelt_out(q, k, v, mask, dropout, q.shape[-1] ** -0.5, blanks=False)
        shown = chunk.wrap(weights.mean(2) if options["average_attn_weights"] else weights)
    else:
        mixed, shown = _attended(q, k, v, mask, dropout, is_causal), None
    rows = mixed.transpose(2, 3).reshape(chunk.size, -1, query.shape[-1])
    result = Affine(chunk, out_weight, out_bias, rows.shape[1])(rows)
    return chunk.wrap(result.unflatten(1, (query.shape[1], -1)).transpose(1, 2)), shown
