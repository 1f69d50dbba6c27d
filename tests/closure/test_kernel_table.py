"""Every kernel in the two tables takes an ordinary call of its function, and gives the right losses."""

import pytest
import torch
import torch.nn.functional as F
from helpers import check, probe
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from torch_cbo._closure import batched, kernels
from torch_cbo._closure.kernels import classes, lookup, pooling

TOKENS, LABELS = torch.tensor([[1, 0, 3], [2, 2, 4]]), torch.tensor([0, 2, 1, 1])


def through(layer, *shape):
    x = torch.randn(shape)
    return layer.parameters(), lambda: probe(torch.cat([part.flatten() for part in leaves(layer(x))]))


def leaves(result):
    return [result] if isinstance(result, torch.Tensor) else [t for part in result for t in leaves(part)]


def of_a_matrix(use):
    w, x = nn.Parameter(torch.randn(5, 3)), torch.randn(4, 5)
    return [w], lambda: probe(use(x, w)) + w.sum()


def of_logits(use):
    return of_a_matrix(lambda x, w: use(F.linear(x, w.clone().T)))


def of_images(use):
    model, x = nn.Conv2d(2, 3, 2), torch.randn(2, 2, 5, 5)
    return model.parameters(), lambda: probe(use(model(x)))


def repacked(x, w):
    return pad_packed_sequence(pack_padded_sequence((x @ w).view(2, 2, 3), [2, 1]))[0]


def attention():
    layer, x = nn.MultiheadAttention(4, 2), torch.randn(3, 2, 4)
    return layer.parameters(), lambda: probe(layer(x, x, x)[0])


T = torch.Tensor
PRODUCTS, TURNS = (torch.matmul, T.matmul, torch.mm, T.mm), (T.T.__get__, T.mT.__get__, T.t, torch.t)
USES = {
    F.linear: lambda: through(nn.Linear(5, 3), 4, 5),
    torch.addmm: lambda: of_a_matrix(lambda x, w: torch.addmm(w[0], x, w)),
    **{f: lambda f=f: of_a_matrix(f) for f in PRODUCTS},
    **{f: lambda f=f: of_a_matrix(lambda x, w: x[:, :3] @ f(w)) for f in TURNS},
    F.embedding: lambda: of_a_matrix(lambda x, w: F.embedding(TOKENS, w)),
    F.embedding_bag: lambda: of_a_matrix(lambda x, w: F.embedding_bag(TOKENS, w)),
    T.__getitem__: lambda: of_a_matrix(lambda x, w: w[TOKENS]),
    **{f: lambda f=f: of_a_matrix(lambda x, w: f(F.embedding(TOKENS, w), 1)) for f in lookup.SUMS},
    F.scaled_dot_product_attention: lambda: of_logits(lambda h: F.scaled_dot_product_attention(h, h, h)),
    F.multi_head_attention_forward: attention,
    torch.lstm: lambda: through(nn.LSTM(3, 4), 3, 2, 3),
    torch.gru: lambda: through(nn.GRU(3, 4), 3, 2, 3),
    torch.rnn_tanh: lambda: through(nn.RNN(3, 4), 3, 2, 3),
    torch.rnn_relu: lambda: through(nn.RNN(3, 4, nonlinearity="relu"), 3, 2, 3),
    torch.lstm_cell: lambda: through(nn.LSTMCell(3, 4), 2, 3),
    torch.gru_cell: lambda: through(nn.GRUCell(3, 4), 2, 3),
    torch.rnn_tanh_cell: lambda: through(nn.RNNCell(3, 4), 2, 3),
    torch.rnn_relu_cell: lambda: through(nn.RNNCell(3, 4, nonlinearity="relu"), 2, 3),
    **dict.fromkeys([torch._pack_padded_sequence, torch._pad_packed_sequence], lambda: of_a_matrix(repacked)),
    F.layer_norm: lambda: through(nn.LayerNorm(3), 4, 3),
    F.batch_norm: lambda: of_images(lambda h: F.batch_norm(h, None, None, training=True)),
    F.conv1d: lambda: through(nn.Conv1d(2, 3, 2), 2, 2, 5),
    F.conv2d: lambda: of_images(torch.sin),
    F.relu: lambda: of_images(F.relu),
    F.max_pool1d: lambda: of_images(lambda h: F.max_pool1d(h.flatten(2), 2)),
    **{
        f: lambda f=f: of_images(lambda h: f(h, 2))
        for f in (F.max_pool2d, F.avg_pool2d, F.adaptive_avg_pool2d)
    },
    F.cross_entropy: lambda: of_logits(lambda h: F.cross_entropy(h, LABELS)),
    **{
        f: lambda f=f: of_logits(lambda h: f(h, 1))
        for f in (F.softmax, F.log_softmax, torch.argmax, T.argmax)
    },
}
# `x @ w` reaches a mode as Tensor.matmul in some versions of torch, and under its own name in others.
ROWS = [
    pytest.param(table, function, id=f"{name} {function.__name__}")
    for name, table in (("all", kernels.KERNELS), ("same rounding", kernels.SAME_ROUNDING))
    for function, kernel in table.items()
    if function is not T.__matmul__ and (table is kernels.KERNELS or kernel is not kernels.KERNELS[function])
]


@pytest.mark.parametrize("table, function", sorted(ROWS, key=lambda row: row.id))
def test_the_kernel_is_taken_and_right(table, function, monkeypatch):
    taken = []

    def noting(*args, **kwargs):
        taken.append((result := table[function](*args, **kwargs)) is not None)
        return result

    monkeypatch.setattr(batched, "KERNELS", {**table, function: noting})
    for module in (lookup, pooling):
        monkeypatch.setattr(module, "_LARGE", 0)
    monkeypatch.setattr(classes, "_LONG", 0)
    check(*USES[function](), rank=1)
    assert any(taken)
