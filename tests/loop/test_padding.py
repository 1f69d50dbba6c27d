"""A TransformerEncoder gives a step what it gives the plain closure, at padded positions too."""

import pytest
import torch
from helpers import BATCHED, LOOP, check, probe
from torch import nn

pytestmark = pytest.mark.filterwarnings("ignore:CBO runs", "ignore:The PyTorch API of nested")
X = torch.linspace(-3, 3, 48).sin().view(3, 4, 4)
PADDING = torch.arange(4) >= torch.tensor([[4], [1], [2]])


class Renamed(nn.TransformerEncoder):
    def forward(self, x, *, src_key_padding_mask):
        return super().forward(x, None, src_key_padding_mask) + 1


def encoder(kind=nn.TransformerEncoder, **options):
    made = kind(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 2, **options)
    for param in made.parameters():
        nn.init.normal_(param, std=0.5)
    return made.eval().requires_grad_(False)


def frozen_before_a_head(e, head):
    return head(e(X, src_key_padding_mask=PADDING))


def after_a_trained_layer(e, head):
    return e(head(X), src_key_padding_mask=PADDING)


def both(e, head):
    return e(frozen_before_a_head(e, head), src_key_padding_mask=PADDING) + e(
        X * 2, src_key_padding_mask=PADDING
    )


def through_forward(e, head):
    return head(e.forward(X, src_key_padding_mask=PADDING * -1e4))


def padded_on_the_left(e, head):
    return head(e(X, src_key_padding_mask=PADDING.flip(1)))


@pytest.mark.parametrize("read, path", [(lambda loss: loss, BATCHED), (torch.Tensor.item, LOOP)])
@pytest.mark.parametrize(
    "options",
    [{}, {"norm": nn.LayerNorm(4)}, {"kind": Renamed}, {"enable_nested_tensor": False}],
    ids=lambda o: " ".join(o),
)
@pytest.mark.parametrize(
    "use",
    [
        frozen_before_a_head,
        after_a_trained_layer,
        torch.no_grad()(after_a_trained_layer),
        both,
        through_forward,
        padded_on_the_left,
    ],
)
def test_the_losses_are_the_plain_closures(use, options, read, path):
    frozen, head = encoder(**options), nn.Linear(4, 4)

    def closure():
        return read(probe(use(frozen, head)))

    optimizer = check(head.parameters(), closure, path=path)
    plain = torch.as_tensor(closure()).item()
    assert float(optimizer.step(closure)) == pytest.approx(plain, abs=1e-5)


@pytest.mark.parametrize("needs_gradient", [False, True])
def test_a_trained_encoder_is_batched(needs_gradient):
    model = encoder().requires_grad_(True)
    mode = torch.enable_grad if needs_gradient else torch.no_grad
    check(model.parameters(), mode()(lambda: probe(model(X, src_key_padding_mask=PADDING))), lr=0.1)


def test_the_decoder_of_a_frozen_transformer_reads_the_plain_memory():
    model, head = (
        nn.Transformer(4, 2, 1, 1, 8, batch_first=True).eval().requires_grad_(False),
        nn.Linear(4, 4),
    )
    check(head.parameters(), lambda: probe(model(X, head(X), src_key_padding_mask=PADDING)))
