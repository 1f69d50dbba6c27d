"""The kernels give the plain loop's losses, whether they take an option or step aside."""

import sys

import pytest
import torch
import torch.nn.functional as F
from helpers import check, chunk_sizes, last_losses, probe, written_out
from torch import nn

from torch_cbo import CBO
from torch_cbo._trace.kernels import convolution

SWARMS = pytest.mark.parametrize(
    "swarm",
    [{}, {"n_particles": 5, "chunk_size": 2}, {"chunk_size": 3}, {"rank": 1}, {"rank": 3, "n_particles": 5}],
    ids=str,
)


@SWARMS
@pytest.mark.parametrize("shape", [(20,), (1, 20), (4, 20), (2, 3, 20), (70, 20)])
@pytest.mark.parametrize("frozen", [None, "0.weight", "2.weight", "0.bias"])
def test_linear_layers(swarm, shape, frozen):
    model = nn.Sequential(
        nn.Linear(20, 30), nn.ReLU(inplace=True), nn.Linear(30, 25), nn.Linear(25, 1, False)
    )
    if frozen:
        model.get_parameter(frozen).requires_grad_(False)
    x = torch.randn(shape)
    check(model.parameters(), lambda: probe(model(x) + 1) + model(x).sum(), **swarm)


@pytest.mark.parametrize(
    "swarm", [{"n_particles": 20}, {"n_particles": 11}, {"n_particles": 440, "rank": 1}], ids=str
)
def test_a_large_linear_layer(swarm, monkeypatch):
    monkeypatch.setattr(sys.modules["torch_cbo._trace.kernels.linear"], "_LARGE_PRODUCT", 2**24)
    model, x = nn.Linear(600, 24), torch.randn(600, 128).T
    check(model.parameters(), lambda: probe(model(x)), lr=0.1, **swarm)


def test_odd_shapes_of_linear():
    weight, vector, bias = (nn.Parameter(torch.randn(shape)) for shape in [(3, 5), (5,), (1,)])
    x = torch.randn(4, 5)
    check([weight, vector, bias], lambda: probe(F.linear(x, weight, bias)) + probe(F.linear(x, vector)))
    check([weight, vector], lambda: probe(F.linear(weight, weight)) + probe(F.linear(vector, weight)))
    check([weight], lambda: F.linear(x[:0], weight).sum() + weight.sum())


@pytest.mark.parametrize("swarm", [{}, {"rank": 1}], ids=str)
def test_a_first_layers_weights_are_never_written_out(swarm, monkeypatch):
    model, x = nn.Linear(30, 20), torch.randn(4, 30)
    optimizer = check(model.parameters(), closure := lambda: probe(model(x)), **swarm)
    shapes = [shape for shape in written_out(optimizer, closure, monkeypatch) if shape]  # Not the sum's.
    assert shapes == ([model.bias.shape] if swarm else [])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reduction": "sum"},
        {"reduction": "none"},
        {"ignore_index": 1},
        {"label_smoothing": 0.2},
        {"weight": torch.tensor([1.0, 2.0, 0.5])},
        {"weight": torch.tensor([1.0, 2.0, 0.5]), "ignore_index": 2, "label_smoothing": 0.1},
    ],
    ids=str,
)
def test_cross_entropy_options(options):
    model, x, y = nn.Linear(5, 3), torch.randn(9, 5), torch.arange(9) % 3
    y[0] = options.get("ignore_index", -100)
    check(model.parameters(), lambda: F.cross_entropy(model(x), y, **options).square().sum(), tolerance=1e-4)


@pytest.mark.parametrize(
    "loss",
    [
        lambda out, y: F.cross_entropy(out, F.one_hot(y).float()),
        lambda out, y: F.cross_entropy(out[0], y[0]),
        lambda out, y: F.cross_entropy(out.T[None], y[None]),
        lambda out, y: F.cross_entropy(out, out.argmax(1)),
        lambda out, y: F.nll_loss(F.log_softmax(out, 1), y),
        lambda out, y: probe(F.softmax(out, dim=0)) + probe(F.softmax(out, dim=-1, dtype=torch.float64)),
        lambda out, y: probe(out.argmax(0)) + out.argmax() + probe(out.argmax(-1, keepdim=True)) + out.sum(),
        lambda out, y: probe(out.round().argmax(1)) + out.sum(),
    ],
)
def test_other_reductions_over_classes(loss):
    model, x, y = nn.Linear(5, 3), torch.randn(9, 5), torch.arange(9) % 3
    check(model.parameters(), lambda: loss(model(x), y))


@SWARMS
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stride": (2, 1), "padding": (1, 2)},
        {"dilation": 2, "padding": "same"},
        {"groups": 2, "bias": False},
        {"groups": 6},
        {"padding": 1, "padding_mode": "circular"},
        {"padding": 1, "padding_mode": "reflect"},
    ],
    ids=str,
)
def test_convolution_options(swarm, options):
    model = nn.Sequential(nn.Conv2d(6, 6, 3, **options), nn.ReLU(), nn.Conv2d(6, 12, (3, 1), **options))
    x = torch.randn(2, 6, 9, 8)
    check(model.parameters(), lambda: probe(model(x).view(2, -1)), **swarm)


@SWARMS
@pytest.mark.parametrize("frozen", [None, "0.weight", "2.weight"])
@pytest.mark.parametrize(
    "kind, shape", [(nn.Conv2d, (1, 32, 3, 2)), (nn.Conv2d, (3, 32, 9, 8)), (nn.Conv1d, (2, 32, 3))]
)
def test_wide_convolutions(swarm, frozen, kind, shape, monkeypatch):
    monkeypatch.setattr(convolution, "_LARGE", 0)
    model = nn.Sequential(
        kind(32, 40, 3, 1, 1), nn.ReLU(), kind(40, 32, 3, 2, 2, 2), kind(32, 64, 1, groups=2)
    )
    if frozen:
        model.get_parameter(frozen).requires_grad_(False)
    x, pool = torch.randn(shape), F.max_pool2d if len(shape) == 4 else F.max_pool1d
    check(model.parameters(), lambda: probe(pool(model(x), 3, 2, 1)), lr=0.2, **swarm)


@SWARMS
@pytest.mark.parametrize(
    "options",
    [{}, {"stride": 2, "padding": 1}, {"dilation": 2, "padding": "same"}, {"groups": 3, "bias": False}],
    ids=str,
)
@pytest.mark.parametrize("pool", [nn.MaxPool1d(2), nn.MaxPool1d(3, 2, 1, ceil_mode=True)])
def test_convolutions_in_one_dimension(swarm, options, pool):
    model = nn.Sequential(nn.Conv1d(6, 6, 3, **options), pool, nn.Conv1d(6, 9, 3, **options))
    x = torch.randn(2, 6, 21)
    check(model.parameters(), lambda: probe(model(x)) + probe(model(x[0])), **swarm)


@pytest.mark.parametrize(
    "use",
    [
        lambda h, rectified: F.max_pool2d(rectified, 2),
        lambda h, rectified: F.max_pool2d(rectified, 3, 2, 1).sum() + h + rectified,
        lambda h, rectified: F.max_pool2d(h.neg_(), 2) + F.max_pool2d(rectified, 2),
        lambda h, rectified: F.max_pool2d(rectified, 2) + F.max_pool2d(rectified.sub_(1), 2),
        lambda h, rectified: F.max_pool2d(F.relu(rectified - 0.1), 2) + F.avg_pool2d(rectified, 2),
        lambda h, rectified: torch.cat([rectified, F.relu(rectified)]),
    ],
)
def test_a_relu_before_pooling(use):
    model, x = nn.Conv2d(2, 3, 3), torch.randn(2, 2, 9, 7)
    check(model.parameters(), torch.no_grad()(lambda: probe(use(h := model(x), F.relu(h)))))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("affine", [True, False])
@pytest.mark.parametrize("shape", [(6, 3), (4, 3, 5), (4, 3, 2, 5), (2, 3, 40, 40), (2, 3, 2, 2, 2)])
def test_batch_norm(shape, affine, training):
    norm = {2: nn.BatchNorm1d, 3: nn.BatchNorm1d, 4: nn.BatchNorm2d, 5: nn.BatchNorm3d}[len(shape)]
    model, x, gain = norm(3, affine=affine), torch.randn(shape), nn.Parameter(torch.randn(shape))
    model(3 * x + 1)
    model.train(training)
    check([gain, *model.parameters()], lambda: probe(model(x * gain) * model(x)), model=model, n_particles=5)


@pytest.mark.parametrize("options", [{}, {"bias": False}, {"elementwise_affine": False}], ids=str)
@pytest.mark.parametrize("frozen", [False, True])
def test_layer_norm(options, frozen):
    model = nn.LayerNorm((2, 3), **options).requires_grad_(not frozen)
    x, gain = torch.randn(4, 2, 3), nn.Parameter(torch.randn(3))
    check([gain, *model.parameters()], lambda: probe(model(x * gain) + model(x) + model(x[0] + gain)))


def test_cross_entropy_over_a_vocabulary():
    gain, logits, y = nn.Parameter(torch.ones(1)), torch.randn(40, 30_000), torch.arange(40)
    check([gain], lambda: F.cross_entropy(logits * gain, y, ignore_index=3), chunk_size=4)


@pytest.mark.parametrize("shape", [(2, 1, 6, 6), (1, 1, 3, 3), (1, 6, 6)])
@pytest.mark.parametrize("frozen", ["0.weight", "1.weight", "1.bias"])
def test_convolutions_of_one_channel_and_partly_frozen(shape, frozen):
    model, x = nn.Sequential(nn.Conv2d(1, 1, 3), nn.Conv2d(1, 5, 1)), torch.randn(shape)
    model.get_parameter(frozen).requires_grad_(False)
    check(model.parameters(), lambda: probe(model(x)), n_particles=5, chunk_size=4)


@pytest.mark.parametrize(
    "pool",
    [
        nn.MaxPool2d(2),
        nn.MaxPool2d((3, 1)),
        nn.MaxPool2d(1),
        nn.MaxPool2d(5),
        nn.MaxPool2d(2, ceil_mode=True),
        nn.MaxPool2d(3, 2, 1),
        nn.MaxPool2d(2, dilation=2),
        lambda x: F.max_pool2d(x, 2, return_indices=True)[1] + x.sum(),
        lambda x: F.max_pool2d(x[0], [2]),
        nn.AvgPool2d(2),
        nn.AvgPool2d(3, 2, 1, count_include_pad=False),
        nn.AdaptiveAvgPool2d(1),
        nn.AdaptiveAvgPool2d((2, None)),
        nn.AdaptiveMaxPool2d(2),
    ],
)
def test_pooling(pool):
    model, x = nn.Conv2d(2, 3, 3), torch.randn(2, 2, 9, 7)
    check(model.parameters(), lambda: probe(pool(model(x))))


@SWARMS
def test_autocast_scores_in_low_precision_and_the_weights_keep_theirs(swarm):
    model = nn.Sequential(nn.Conv2d(1, 2, 3), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(8, 9), nn.Linear(9, 3))
    first, x, y, seen = nn.Linear(6, 6), torch.randn(8, 1, 6, 6), torch.arange(8) % 3, set()

    def closure():
        with torch.autocast("cpu", torch.bfloat16):
            out = model(hidden := first(x))
            seen.update([hidden.dtype, out.dtype])
            return F.cross_entropy(out, y)

    optimizer = check([*first.parameters(), *model.parameters()], closure, tolerance=0.02, **swarm)
    assert seen == {torch.bfloat16} and optimizer.particles.dtype == first.weight.dtype == torch.float32


@SWARMS
def test_autocast_on_sequences(swarm):
    model = nn.Sequential(nn.Embedding(9, 24), nn.TransformerEncoderLayer(24, 2, 32, 0), nn.Conv1d(2, 2, 1))
    tokens = torch.randint(9, (3, 2))
    closure = torch.autocast("cpu", torch.bfloat16)(lambda: probe(model(tokens).float()))
    check(model.parameters(), closure, tolerance=0.02, **swarm)


def test_chunk_size_changes_only_rounding():
    model, x = nn.Linear(5, 3), torch.randn(4, 5)
    state, losses = {k: v.clone() for k, v in model.state_dict().items()}, []
    for size in (None, 1, 7):
        model.load_state_dict(state)
        optimizer = CBO(model.parameters(), chunk_size=size, seed=0)
        optimizer.step(lambda: probe(model(x)))
        losses.append(last_losses(optimizer))
    torch.testing.assert_close(losses[1:], [losses[0]] * 2, atol=1e-5, rtol=0)


def test_chunks_do_not_grow_with_the_swarm():
    model, x, sizes = nn.Conv2d(1, 8, 1), torch.randn(32, 1, 32, 32), []
    for n in (32, 64):
        with chunk_sizes() as seen:
            CBO(model.parameters(), n_particles=n).step(lambda: model(x).square().mean())
        sizes.append(seen)
    assert sizes[1] == 2 * sizes[0] and len(sizes[0]) > 1
