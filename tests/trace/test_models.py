"""Any model gives the plain loop's losses."""

import copy

import pytest
import torch
import torch.nn.functional as F
from helpers import check, data, small_net
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations

from torch_cbo import CBO

may_loop = pytest.mark.filterwarnings("ignore:CBO runs the closure once per particle")


def stack(*layers):
    return nn.Sequential(*layers)


MODELS = {
    "conv1d": (
        lambda: stack(nn.Conv1d(2, 4, 3, 2), nn.MaxPool1d(2), nn.Conv1d(4, 2, 1, groups=2)),
        (3, 2, 11),
    ),
    "conv3d": (lambda: stack(nn.Conv3d(1, 2, 2), nn.Conv3d(2, 2, 2)), (2, 1, 4, 4, 4)),
    "transposed": (lambda: stack(nn.Conv2d(1, 2, 2), nn.ConvTranspose2d(2, 2, 3, 2, 1, 1)), (2, 1, 4, 4)),
    "batch norm 1d": (lambda: stack(nn.Linear(5, 4), nn.BatchNorm1d(4, momentum=None)), (6, 5)),
    "batch norm 2d": (lambda: stack(nn.BatchNorm2d(1), nn.Conv2d(1, 3, 2), nn.BatchNorm2d(3)), (4, 1, 4, 4)),
    "batch norm eval": (lambda: stack(nn.Conv2d(1, 3, 2), nn.BatchNorm2d(3)).eval(), (4, 1, 4, 4)),
    "instance norm": (
        lambda: stack(nn.Conv2d(1, 3, 2), nn.InstanceNorm2d(3, 1e-5, 0.1, True, True)),
        (2, 1, 4, 4),
    ),
    "other norms": (
        lambda: stack(nn.Conv2d(1, 4, 2), nn.GroupNorm(2, 4), nn.LayerNorm(3), nn.PReLU(4)),
        (2, 1, 4, 4),
    ),
    "dropout": (
        lambda: stack(nn.Dropout(0.2), nn.Linear(5, 9), nn.Dropout(0.5, True), nn.Linear(9, 2)),
        (6, 5),
    ),
    "dropout 2d": (lambda: stack(nn.Conv2d(1, 6, 2), nn.Dropout2d(), nn.Dropout()), (3, 1, 4, 4)),
    "transformer": (lambda: nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True), (2, 5, 8)),
    "transformer eval": (lambda: nn.TransformerEncoderLayer(8, 2, 16, batch_first=True).eval(), (2, 5, 8)),
    "transformer dropout": (lambda: nn.TransformerEncoderLayer(8, 2, 16), (5, 2, 8)),
    "transposed dropout": (lambda: nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), (2, 5, 8)),
    "weight norm": (lambda: parametrizations.weight_norm(nn.Linear(5, 4)), (6, 5)),
    "orthogonal": (lambda: parametrizations.orthogonal(nn.Linear(4, 4)), (6, 4)),
    "spectral norm eval": (lambda: parametrizations.spectral_norm(nn.Linear(5, 4)).eval(), (6, 5)),
    "channels last": (lambda: stack(nn.Conv2d(2, 3, 2)).to(memory_format=torch.channels_last), (2, 2, 4, 4)),
}


@pytest.mark.parametrize("swarm", [{"chunk_size": 4}, {"rank": 1}], ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_layers_are_batched(name, swarm):
    make, shape = MODELS[name]
    model, x = make(), torch.randn(shape)
    check(model.parameters(), lambda: (model(x) - 0.3).sin().mean(), model=model, **swarm)


@may_loop
@pytest.mark.parametrize(
    "make, x",
    [
        (lambda: nn.Embedding(7, 3, max_norm=0.5), torch.tensor([[1, 2], [3, 6]])),
        (lambda: parametrizations.spectral_norm(nn.Linear(3, 4)), torch.randn(5, 3)),
    ],
)
def test_layers_that_vmap_may_refuse(make, x):
    model = make()
    check(model.parameters(), lambda: model(x)[0].sin().sum(), model=model, path=None)


@pytest.mark.parametrize("swarm", [{}, {"rank": 2}], ids=str)
def test_embeddings_attention_and_tied_weights_in_several_modules(swarm):
    embed, attend, head = nn.Embedding(11, 8, padding_idx=0), nn.MultiheadAttention(8, 2), nn.Linear(8, 11)
    head.weight, tokens = embed.weight, torch.randint(11, (5, 3))

    def closure():
        h = attend(*[embed(tokens)] * 3, attn_mask=torch.ones(5, 5).triu(1).bool())[0]
        h = F.scaled_dot_product_attention(h, h, h, is_causal=True)
        return F.cross_entropy(head(h).view(-1, 11), tokens.view(-1))

    with pytest.warns(UserWarning, match="duplicate parameters"):
        optimizer = check(
            [p for module in (embed, attend, head) for p in module.parameters()], closure, **swarm
        )
    assert optimizer.particles.shape[1] == 88 + 288 + 11


@may_loop
@pytest.mark.parametrize("read", [lambda loss: loss, lambda loss: loss.item()], ids=["batched", "looped"])
def test_running_statistics_and_the_random_state_move_once_a_step(read):
    model, (x, _) = stack(nn.Linear(5, 4), nn.Dropout(), nn.BatchNorm1d(4)), data()
    twin, optimizer, state = (
        copy.deepcopy(model),
        CBO(model.parameters(), chunk_size=30),
        torch.get_rng_state(),
    )
    twin(x)
    expected = torch.get_rng_state()
    torch.set_rng_state(state)
    optimizer.step(lambda: read(model(x).sin().mean()))
    assert torch.equal(torch.get_rng_state(), expected)
    assert all(torch.equal(a, b) for a, b in zip(model.buffers(), twin.buffers(), strict=True))


def test_a_compiled_module_is_batched():
    model, (x, y) = torch.compile(small_net(), backend="eager"), data()
    check(model.parameters(), lambda: F.cross_entropy(model(x), y))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_module_is_batched():
    model, (x, y) = torch.jit.script(small_net()), data()
    check(model.parameters(), lambda: F.cross_entropy(model(x), y))


@pytest.mark.parametrize("swarm", [{}, {"rank": 1}], ids=str)
def test_bfloat16_weights_have_a_float32_swarm(swarm):
    model, (x, y) = small_net(dtype=torch.bfloat16), data(dtype=torch.bfloat16)
    optimizer = check(
        model.parameters(), lambda: F.cross_entropy(model(x).float(), y), tolerance=5e-3, **swarm
    )
    assert optimizer.particles.dtype == torch.float32 and model[0].weight.dtype == torch.bfloat16


def test_a_resnet_with_only_its_head_trained():
    model = pytest.importorskip("torchvision").models.resnet18(num_classes=4).requires_grad_(False)
    model.fc.requires_grad_(True)
    x, y = torch.randn(4, 3, 32, 32), torch.arange(4)
    optimizer = check(model.parameters(), lambda: F.cross_entropy(model(x), y), model=model)
    assert optimizer.particles.shape == (6, 513 * 4) and model.bn1.num_batches_tracked == 2


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


@st.composite
def architectures(draw):
    small, flag = st.integers(1, 3), st.booleans()
    x = torch.randn(draw(st.integers(2, 4)), draw(small), draw(st.integers(4, 9)), draw(st.integers(4, 9)))
    layers, h = [], x
    for flatten in [False] * draw(st.integers(0, 4)) + [True] + [False] * draw(st.integers(0, 3)):
        width = h.shape[1]
        options = [
            nn.Tanh,
            nn.ReLU,
            nn.GELU,
            nn.Dropout,
            lambda: nn.Linear(h.shape[-1], 2 + draw(small), draw(flag)),
        ]
        if h.dim() == 4:
            groups = draw(st.sampled_from([1, width]))
            options += [
                lambda: nn.Conv2d(
                    width, groups * draw(st.integers(1, 6)), draw(small), draw(small), 1, 1, groups
                ),
                lambda: Residual(nn.Conv2d(width, width, 3, padding="same", bias=draw(flag))),
                lambda: nn.BatchNorm2d(width),
                lambda: draw(st.sampled_from([nn.MaxPool2d, nn.AvgPool2d]))(min(2, *h.shape[2:])),
            ]
        else:
            options += [lambda: Residual(nn.Linear(width, width)), lambda: nn.LayerNorm(width)]
        layers.append(
            (nn.Flatten if flatten else draw(st.sampled_from(options)))().requires_grad_(draw(flag))
        )
        h = layers[-1](h)
    return stack(*layers, nn.Linear(h.shape[1], 3)).double(), x.double()


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(architectures(), st.integers(4, 9), st.sampled_from([None, 1, 2]), st.sampled_from([None, 1, 2, 3]))
def test_random_architectures(built, n, rank, chunk_size):
    model, x = built
    y = torch.arange(len(x)) % 3
    swarm = {"n_particles": n, "rank": rank, "chunk_size": chunk_size, "seed": 0}
    check(model.parameters(), lambda: F.cross_entropy(model(x), y), model=model, tolerance=1e-9, **swarm)
