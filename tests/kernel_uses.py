"""For each kernel: parameters, and a closure that needs it."""

import torch
import torch.nn.functional as F
from helpers import probe
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from torch_cbo._trace.kernels import general, linear, lookup, pooling

aten = torch.ops.aten
TOKENS, LABELS = [[1, 0, 3], [2, 2, 4]], [0, 2, 1, 1]


def through(layer, *shape):
    x = torch.randn(shape)
    return layer.parameters(), lambda: probe(torch.cat([part.flatten() for part in leaves(layer(x))]))


def leaves(result):
    return [result] if isinstance(result, torch.Tensor) else [t for part in result for t in leaves(part)]


def of_a_matrix(use):
    w, x = nn.Parameter(torch.randn(5, 3)), torch.randn(4, 5)
    return [w], lambda: probe(use(x, w)) + w.sum()


def of_logits(use):
    return of_a_matrix(lambda x, w: use(F.linear(x, w.T.contiguous())))


def of_images(use):
    model, x = nn.Conv2d(2, 3, 2), torch.randn(2, 2, 5, 5)
    return model.parameters(), lambda: probe(use(model(x)))


def repacked(x, w):
    return pad_packed_sequence(
        pack_padded_sequence((x @ w).view(2, 2, 3), torch.tensor([2, 1], device="cpu"))
    )[0]


USES = {
    aten.reshape.default: lambda: of_logits(lambda h: h.view(-1)),
    aten.clone.default: lambda: of_logits(torch.clone),
    general.require_equal: lambda: of_logits(lambda h: h if h.isfinite().all() else None),
    linear.product: lambda: of_a_matrix(torch.matmul),
    aten.split.Tensor: lambda: of_a_matrix(lambda x, w: w.split(2)[1]),
    aten.split_with_sizes.default: lambda: of_a_matrix(lambda x, w: w.split([1, 4])[1]),
    F.embedding: lambda: of_a_matrix(lambda x, w: F.embedding(torch.tensor(TOKENS), w)),
    F.embedding_bag: lambda: of_a_matrix(lambda x, w: F.embedding_bag(torch.tensor(TOKENS), w)),
    lookup.pooled_rows: lambda: of_a_matrix(lambda x, w: F.embedding(torch.tensor(TOKENS), w).mean(1)),
    aten.index.Tensor: lambda: of_a_matrix(lambda x, w: w[torch.tensor(TOKENS)]),
    F.scaled_dot_product_attention: lambda: of_logits(lambda h: F.scaled_dot_product_attention(h, h, h)),
    torch.lstm: lambda: through(nn.LSTM(3, 4), 3, 2, 3),
    torch.gru: lambda: through(nn.GRU(3, 4), 3, 2, 3),
    torch.rnn_tanh: lambda: through(nn.RNN(3, 4), 3, 2, 3),
    torch.rnn_relu: lambda: through(nn.RNN(3, 4, nonlinearity="relu"), 3, 2, 3),
    **dict.fromkeys([torch._pack_padded_sequence, torch._pad_packed_sequence], lambda: of_a_matrix(repacked)),
    F.layer_norm: lambda: through(nn.LayerNorm(3), 4, 3),
    F.batch_norm: lambda: of_images(lambda h: F.batch_norm(h, None, None, training=True)),
    F.conv1d: lambda: through(nn.Conv1d(2, 3, 2), 2, 2, 5),
    F.conv2d: lambda: of_images(torch.sin),
    F.conv3d: lambda: through(nn.Conv3d(2, 3, 2), 1, 2, 3, 3, 3),
    aten.convolution.default: lambda: through(nn.ConvTranspose1d(2, 3, 2), 2, 2, 5),
    aten.native_group_norm.default: lambda: of_images(lambda h: F.group_norm(h, 3)),
    pooling.max_pooled: lambda: of_images(lambda h: F.max_pool2d(h, 2)),
    **{f: lambda f=f: of_images(lambda h: f(h, 2)) for f in (F.avg_pool2d, F.adaptive_avg_pool2d)},
    F.cross_entropy: lambda: of_logits(lambda h: F.cross_entropy(h, torch.tensor(LABELS))),
    aten._softmax.default: lambda: of_logits(lambda h: h.softmax(1)),
    aten._log_softmax.default: lambda: of_logits(lambda h: h.log_softmax(1)),
    aten.bincount.default: lambda: of_logits(lambda h: h.argmin(1).bincount(minlength=h.shape[1]) * h),
    aten.argmax.default: lambda: of_logits(lambda h: h.argmax(1)),
}
