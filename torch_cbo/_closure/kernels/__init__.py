"""Faster versions of common layers, for a whole chunk of particles.

A kernel takes the chunk and then the arguments of the function that it replaces. It returns None to step
aside, and vmap's own rule runs instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _internals
from . import attention, convolution, lookup, norms, products, recurrent
from .classes import argmax, cross_entropy, over_classes
from .linear import linear
from .pooling import max_pool, per_channel, relu

Kernels = dict[Any, Callable[..., Any]]

_T: Any = Tensor
_CELLS = {
    "lstm": recurrent.lstm,
    "gru": recurrent.gru,
    "rnn_tanh": recurrent.tanh,
    "rnn_relu": recurrent.relu,
}
_PRODUCTS = torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm
_TRANSPOSES = _T.T.__get__, _T.mT.__get__, Tensor.t, torch.t

SAME_ROUNDING: Kernels = {
    F.linear: linear,
    torch.addmm: products.addmm,
    **dict.fromkeys(_PRODUCTS, products.matmul),
    **{function: partial(products.transpose, function) for function in _TRANSPOSES},
    F.embedding: lookup.embedding,
    F.embedding_bag: lookup.embedding_bag,
    Tensor.__getitem__: lookup.getitem,
    F.scaled_dot_product_attention: attention.scaled_dot_product,
    F.multi_head_attention_forward: attention.multi_head,
    **{getattr(torch, name): partial(recurrent.layers, cell) for name, cell in _CELLS.items()},
    **{getattr(torch, f"{name}_cell"): partial(recurrent.one_step, cell) for name, cell in _CELLS.items()},
    **{function: partial(recurrent.repacked, function) for function in _internals.PACKERS if function},
    F.layer_norm: norms.layer_norm,
    F.batch_norm: norms.batch_norm,
    F.conv1d: partial(convolution.convolution, 1),
    F.conv2d: partial(convolution.convolution, 2),
    F.relu: relu,
    F.max_pool1d: partial(max_pool, 1),
    F.max_pool2d: partial(max_pool, 2),
    F.avg_pool2d: partial(per_channel, F.avg_pool2d),
    F.adaptive_avg_pool2d: partial(per_channel, F.adaptive_avg_pool2d),
    F.cross_entropy: partial(cross_entropy, reorders=False),
    torch.argmax: argmax,
    Tensor.argmax: argmax,
}
LOOKUPS = {F.embedding, F.embedding_bag, Tensor.__getitem__}
# These never write out a low-rank matrix that outweighs its activations.
FACTORING = {
    *(F.linear, torch.addmm, *_PRODUCTS, F.embedding, F.embedding_bag, F.multi_head_attention_forward),
    *(F.conv1d, F.conv2d, *(getattr(torch, name + end) for name in _CELLS for end in ("", "_cell"))),
}
# These sum in another order, or take tanh from the sigmoid, which shows once a value is near 0.
KERNELS: Kernels = {
    **SAME_ROUNDING,
    torch.lstm: partial(recurrent.layers, partial(recurrent.lstm, squash=recurrent.quick_tanh)),
    F.embedding: lookup.waiting_embedding,
    **{function: partial(lookup.pooled, function) for function in lookup.SUMS},
    F.cross_entropy: cross_entropy,
    F.log_softmax: partial(over_classes, F.log_softmax),
    F.softmax: partial(over_classes, F.softmax),
}
