"""The kernels for embeddings, recurrent layers and attention give the plain loop's losses."""

import pytest
import torch
import torch.nn.functional as F
from helpers import check, probe, written_out
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

SWARMS = pytest.mark.parametrize(
    "swarm", [{}, {"n_particles": 5, "chunk_size": 2}, {"rank": 1}, {"rank": 2, "n_particles": 5}], ids=str
)
TOKENS = torch.tensor([[1, 0, 7, 7], [29, 3, 0, 0]])


def all_of(result):
    if isinstance(result, tuple):
        return sum((k + 1) * all_of(part) for k, part in enumerate(result) if part is not None)
    return probe(result)


@SWARMS
@pytest.mark.parametrize(
    "look",
    [
        lambda table: F.embedding(TOKENS, table, padding_idx=0),
        lambda table: F.embedding(TOKENS.int().T, table),
        lambda table: F.embedding(TOKENS.repeat(9, 1), table),
        lambda table: F.embedding(TOKENS[0, 0], table),
        lambda table: F.embedding(F.embedding(TOKENS, table).argmax(-1), table),
        lambda table: table[-TOKENS],
        lambda table: table[-table[TOKENS].argmax(-1)],
        lambda table: table[TOKENS[0, 0]] + table[torch.arange(30) < 3] + table[1:4],
        lambda table: F.embedding_bag(TOKENS, table, mode="max"),
        lambda table: F.embedding_bag(TOKENS, table, padding_idx=-1),
        lambda table: F.embedding_bag(TOKENS.int(), table, padding_idx=5),
        lambda table: F.embedding_bag(
            TOKENS.view(-1), table, torch.tensor([0, 3, 3]), mode="sum", per_sample_weights=torch.arange(8.0)
        ),
    ],
)
def test_lookups(look, swarm):
    table = nn.Parameter(torch.randn(30, 5))
    check([table], lambda: probe(look(table)), **swarm)


def after_the_tokens_change(table):
    rows = F.embedding(tokens := TOKENS.clone(), table)
    tokens.numpy()[0] = 2
    return rows.sum(1)


def after_its_data_is_replaced(table):
    rows = F.embedding(TOKENS, table)
    rows.data = table[TOKENS].sin()
    return rows.sum(1)


def after_the_table_changes(table):
    rows = F.embedding(TOKENS, table)
    with torch.no_grad():
        table.neg_()
        other = F.embedding(TOKENS, table).mean(1)
        table.neg_()
    return rows.sum(1) + other


@SWARMS
@pytest.mark.parametrize(
    "pool",
    [
        lambda table: F.embedding(TOKENS, table).mean(1),
        lambda table: torch.sum(input=F.embedding(TOKENS.int(), table, padding_idx=0), dim=-3, keepdim=True),
        lambda table: F.embedding(TOKENS.view(2, 2, 2), table).mean(1, True),
        lambda table: F.embedding(TOKENS[0], table).sum(0) + F.embedding(TOKENS[0, 0], table).sum(0),
        lambda table: (rows := F.embedding(TOKENS, table)).sum(-1) + rows.mean() + rows.sum((0, 1)).sum(),
        lambda table: F.embedding(TOKENS, table).sum(axis=1, dtype=torch.float64),
        lambda table: (rows := F.embedding(TOKENS, table)).mean(1) + rows.abs_().mean(1) + rows.mean(1),
        lambda table: F.embedding(table[TOKENS].argmax(-1), table).mean(1),
        after_the_tokens_change,
        after_the_table_changes,
        after_its_data_is_replaced,
    ],
)
def test_an_embedding_that_is_summed(pool, swarm):
    table = nn.Parameter(torch.randn(30, 5))
    check([table], lambda: probe(pool(table)), **swarm)


def test_an_embedding_may_be_read_under_the_closures_own_vmap():
    table = nn.Parameter(torch.randn(30, 5))
    check([table], lambda: probe(torch.vmap(torch.sin)(F.embedding(TOKENS, table))))


@pytest.mark.parametrize("swarm", [{}, {"rank": 1}], ids=str)
def test_rows_that_are_averaged_are_not_written_out(swarm, monkeypatch):
    table, tokens = nn.Parameter(torch.randn(900, 16)), torch.randint(900, (8, 100))

    def closure():
        return probe(F.embedding(tokens, table).mean(1) + F.embedding_bag(tokens, table))

    assert written_out(check([table], closure, **swarm), closure, monkeypatch) == [(8, 16)] * 2


@pytest.mark.parametrize("swarm", [{}, {"rank": 1}], ids=str)
def test_a_table_is_not_written_out(swarm, monkeypatch):
    table = nn.Parameter(torch.randn(30, 5))

    def closure():
        return probe(F.embedding(table[TOKENS].argmax(-1), table)) + probe(F.embedding_bag(TOKENS, table))

    assert table.shape not in written_out(check([table], closure, **swarm), closure, monkeypatch)


@pytest.mark.parametrize("swarm", [{"n_particles": 5, "chunk_size": 2}, {"rank": 1}], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_first": True, "bias": False},
        {"num_layers": 2, "bidirectional": True},
        {"num_layers": 3, "dropout": 0.4, "batch_first": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
@pytest.mark.parametrize("packed", [False, True])
def test_recurrent_layers(kind, options, swarm, packed):
    first, layer, x = nn.Linear(2, 3), kind(3, 4, **options), torch.randn(4, 4, 2)

    def closure():
        if not packed:
            return all_of(layer(first(x)))
        sequences = pack_padded_sequence(first(x), [2, 4, 1, 2], layer.batch_first, enforce_sorted=False)
        output, state = layer(sequences)
        return all_of((pad_packed_sequence(output, layer.batch_first, 0.5)[0], state))

    check([*first.parameters(), *layer.parameters()], closure, **swarm)


@SWARMS
@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize("frozen", ["", "weight", "_hh", "l0"])
@pytest.mark.parametrize("shape", [(3, 2, 30), (3, 30)])
def test_recurrent_layers_that_are_wide_partly_frozen_and_given_a_state(swarm, frozen, shape):
    lstm, rnn = nn.LSTM(30, 40, 2, proj_size=30), nn.RNN(30, 30, nonlinearity="relu")
    model, x, start = nn.ModuleList([lstm, rnn]), torch.randn(shape), nn.Parameter(torch.randn(1, *shape[1:]))
    for name, param in model.named_parameters():
        param.requires_grad_(not frozen or frozen not in name)
    check([start, *model.parameters()], lambda: all_of((lstm(x, lstm(x)[1]), rnn(x, start))), lr=0.1, **swarm)


@SWARMS
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("kind", [nn.LSTMCell, nn.GRUCell, nn.RNNCell])
def test_cells(kind, bias, swarm):
    cell, x = kind(3, 4, bias), torch.randn(2, 3)
    check(cell.parameters(), lambda: all_of((cell(x, cell(x)), cell(x[0]))), **swarm)


HIDDEN = torch.ones(4, 4).triu(1).bool()
PADDING = torch.tensor([[False] * 4, [False, False, True, True]])


@pytest.mark.parametrize("swarm", [{"n_particles": 5, "chunk_size": 2}, {"rank": 1}], ids=str)
@pytest.mark.parametrize("dropout", [0.0, 0.3])
@pytest.mark.parametrize("need_weights", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"average_attn_weights": False},
        {"attn_mask": HIDDEN, "is_causal": True},
        {"attn_mask": HIDDEN, "is_causal": True, "key_padding_mask": PADDING},
        {"attn_mask": torch.arange(64.0).view(4, 4, 4).sin()},
        {"key_padding_mask": PADDING * -2.0},
    ],
    ids=lambda options: " ".join(options),
)
def test_multi_head_attention(options, need_weights, dropout, swarm):
    layer, x = nn.MultiheadAttention(6, 2, dropout, batch_first=bool(dropout)), torch.randn(4, 2, 6)
    x = x.transpose(0, 1) if dropout else x

    def closure():
        h, weights = layer(x, x, x, need_weights=need_weights, **options)
        return all_of((weights, *(layer(*qkv, need_weights=need_weights, **options) for qkv in [(x, h, h)])))

    check(layer.parameters(), closure, **swarm)


@SWARMS
@pytest.mark.parametrize(
    "options", [{"bias": False}, {"add_bias_kv": True}, {"add_zero_attn": True}, {"kdim": 3}], ids=str
)
def test_unusual_multi_head_attention(options, swarm):
    layer = nn.MultiheadAttention(24, 2, **options)
    q, k, v = torch.randn(2, 2, 24), torch.randn(3, 2, options.get("kdim", 24)), torch.randn(3, 2, 24)
    check(layer.parameters(), lambda: all_of((layer(q, k, v), layer(q[:, 0], k[:, 0], v[:, 0]))), **swarm)


@pytest.mark.parametrize("dropout_p", [0.0, 0.3])
@pytest.mark.parametrize("shape", [(4, 3), (2, 4, 3), (2, 2, 4, 3), (2, 1, 2, 4, 3)])
@pytest.mark.parametrize(
    "options",
    [
        lambda bias: {"scale": 0.9},
        lambda bias: {"is_causal": True},
        lambda bias: {"attn_mask": HIDDEN},  # The last query may see no key.
        lambda bias: {"attn_mask": bias},
    ],
)
def test_scaled_dot_product_attention(options, shape, dropout_p):
    query, bias = nn.Parameter(torch.randn(shape)), nn.Parameter(torch.randn(4, 4))
    key = torch.randn(shape)

    def closure():
        return probe(
            F.scaled_dot_product_attention(query, key, query * 2, dropout_p=dropout_p, **options(bias))
        )

    check([query, bias], closure, n_particles=5)


def test_attention_with_shared_keys_and_a_mask_for_each_sample():
    query, key = nn.Parameter(torch.randn(2, 4, 4, 3)), torch.randn(2, 2, 4, 3)
    attend, mask = F.scaled_dot_product_attention, ~PADDING[:, None, None]
    check(
        [query],
        lambda: probe(attend(query, key, key, mask, enable_gqa=True) + attend(query, *[key[:1, :1]] * 2)),
    )


@SWARMS
@pytest.mark.parametrize(
    "product",
    [
        lambda x, w, b: torch.addmm(b, x.view(-1, 20), w),
        lambda x, w, b: torch.addmm(b, x[0], w, alpha=2) + torch.addmm(b[:1], x[0], w),
        lambda x, w, b: torch.addmm(b, x[0], w.detach().sin()) + torch.addmm(b, x[0], torch.ones(20, 30)),
        lambda x, w, b: x @ w @ w.T @ w,
        lambda x, w, b: (x[0, 0] @ w).matmul(w.t()) + w @ b,
        lambda x, w, b: x[0].mm(w.mT.mT) + w.T.sum(1),
    ],
)
def test_products(product, swarm):
    x, w, b = torch.randn(2, 3, 20), nn.Parameter(torch.randn(20, 30) / 5), nn.Parameter(torch.randn(30))
    check([w, b], lambda: probe(product(x, w, b)) + probe(product(x * b[0], w, b)), lr=0.1, **swarm)


def test_a_transpose_is_a_view_of_the_weights():
    w, x = nn.Parameter(torch.randn(4, 5)), torch.randn(2, 5)

    @torch.no_grad()
    def closure():
        turned = w.T
        w.clamp_(-0.5, 0.5)
        return probe(x @ turned)

    check([w], closure, rank=1)


def test_no_matrix_of_a_low_rank_language_model_is_written_out(monkeypatch):
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(
        vocab_size=30, n_positions=16, n_embd=32, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0
    )
    gpt, lstm = transformers.GPT2LMHeadModel(config), nn.LSTM(30, 32)
    block = nn.TransformerEncoderLayer(32, 2, 32)

    def closure():
        out = gpt(TOKENS, labels=TOKENS)
        return out.loss + probe(block(lstm(out.logits)[0]) @ gpt.lm_head.weight.T)

    optimizer = check(nn.ModuleList([gpt, lstm, block]).parameters(), closure, rank=1, lr=0.1)
    assert {shape for shape in written_out(optimizer, closure, monkeypatch) if len(shape) > 1} == {
        (8, 32),
        (4, 32),
    }
