"""Faster forms of common operations, for a whole chunk of particles.

A kernel takes the chunk and then the arguments of its function, with values in place of tensors. It returns
stacks in new memory, or None to step aside for vmap's own rule. A rewrite gives a recorded operation a form
that suits a kernel, and may join it with the operation that made its input.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _internals
from . import attention, classes, convolution, general, linear, lookup, norms, pooling, recurrent

aten = torch.ops.aten

RECURRENT = {torch.lstm: recurrent.lstm, torch.gru: recurrent.gru}
RECURRENT |= {torch.rnn_tanh: recurrent.tanh, torch.rnn_relu: recurrent.relu}
_MATMULS = torch.matmul, Tensor.matmul, Tensor.__matmul__

KERNELS: dict[Any, Callable[..., Any]] = {
    aten.reshape.default: linear.reshape,
    aten.clone.default: general.clone,
    aten.bincount.default: general.bincount,
    general.require_equal: general.require_all_equal,
    linear.product: linear.linear,
    aten.split.Tensor: lookup.split,
    aten.split_with_sizes.default: lookup.split,
    F.embedding: lookup.embedding,
    F.embedding_bag: lookup.embedding_bag,
    lookup.pooled_rows: lookup.pooled,
    aten.index.Tensor: lookup.index,
    F.scaled_dot_product_attention: attention.scaled_dot_product,
    **{function: partial(recurrent.layers, cell) for function, cell in RECURRENT.items()},
    **{function: partial(recurrent.repacked, function) for function in _internals.PACKERS},
    F.layer_norm: norms.layer_norm,
    F.batch_norm: norms.batch_norm,
    F.conv1d: partial(convolution.convolution, 1),
    F.conv2d: partial(convolution.convolution, 2),
    pooling.max_pooled: pooling.max_pool,
    F.avg_pool2d: partial(pooling.per_channel, F.avg_pool2d),
    F.adaptive_avg_pool2d: partial(pooling.per_channel, F.adaptive_avg_pool2d),
    F.cross_entropy: classes.cross_entropy,
    aten._log_softmax.default: partial(classes.over_classes, torch.log_softmax),
    aten._softmax.default: partial(classes.over_classes, torch.softmax),
    aten.argmax.default: classes.argmax,
    **dict.fromkeys(general.AWKWARD, general.large_by_itself),
}
REWRITES: dict[Any, Callable[[Any], None]] = {
    **dict.fromkeys((aten.view.default, aten._unsafe_view.default), linear.as_reshape),
    **dict.fromkeys(
        (F.linear, torch.addmm, *_MATMULS, aten.mm.default, aten.addmm.default), linear.as_product
    ),
    **dict.fromkeys((aten.sum.dim_IntList, aten.mean.dim), lookup.join_with_embedding),
    **dict.fromkeys((F.max_pool1d, F.max_pool2d), pooling.join_with_relu),
    aten.clone.default: general.as_view,
    aten.index_put_.default: general.as_masked_fill,
    F.batch_norm: norms.without_statistics,
    F.one_hot: general.check_width,
}

# These read a value only to check it, or give lengths beside their result, so their insides never count.
OPAQUE = {F.one_hot, *_internals.PACKERS}
# The functions that are recorded as one operation. The rest are seen as the operators that they call.
WHOLE = {f for f in (*KERNELS, *REWRITES) if not hasattr(f, "overloadpacket")}
# These never write out a low-rank matrix that outweighs its activations.
FACTORING: set[Any] = {
    linear.product,
    F.embedding,
    F.embedding_bag,
    lookup.pooled_rows,
    F.conv1d,
    F.conv2d,
    *RECURRENT,
}
FACTORING |= {aten.index.Tensor, aten.split.Tensor, aten.split_with_sizes.default}
MAY_DRAW = {F.scaled_dot_product_attention, *RECURRENT}
