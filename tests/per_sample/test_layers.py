"""per_sample=True on each kind of layer: applied several times, to sequences, transformed, and filters.

The oracle for the losses is a plain loop that adds each particle's offsets with hooks of its own.
"""

import copy
import pickle
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F
from helpers import flat, last_losses, way
from torch import nn
from torch.nn.utils import parametrizations, parametrize

from torch_cbo import CBO
from torch_cbo._per_sample import step, turns


def task(count=256, seed=0):
    """No linear model does much better than chance on it."""
    x = torch.randn(count, 6, generator=torch.Generator().manual_seed(seed))
    return x, (x[:, :3].sum(1) * x[:, 3:].sum(1) > 0).long()


def fit(model, x, y, steps, anneals=False, **settings):
    optimizer = CBO(model.parameters(), **{"per_sample": True, "n_particles": 32, "seed": 0, **settings})
    schedule = anneals and torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.step(lambda: F.cross_entropy(model(x), y, reduction="none"))
        if schedule:
            schedule.step()
    return optimizer


def accuracy(model, x, y):
    return (model(x).argmax(1) == y).float().mean()


def ways(optimizer):
    return {how.partition(":")[0].partition(",")[0] for how in optimizer.diagnostics.training.values()}


class Net(nn.Module):
    def __init__(self, function, **layers):
        super().__init__()
        self.function = function
        for name, layer in {"a": nn.Linear(6, 32), "b": nn.Linear(32, 2), **layers}.items():
            setattr(self, name, layer)

    def forward(self, x):
        return self.function(self, x)


def spiking(m, x):
    potential = total = 0
    for _ in range(3):
        potential = 0.7 * potential + m.a(x)
        spikes = (potential > 1).to(x)
        potential, total = potential * (1 - spikes), total + m.b(spikes)
    return total / 3


def recurrent(m, x):
    h = x.new_zeros(len(x), 32)
    for token in x.split(3, 1):
        h = (m.a(token) + m.c(h)).relu()
    return m.b(h)


def by_cell(m, x):
    state = None
    for token in x.split(3, 1):
        state = m.a(token, state)
    return m.b(state if isinstance(state, torch.Tensor) else state[0])


def tokens(m, x):
    return m.b(m.c(m.a(x.view(-1, 2, 3)).flatten(1)).relu())


def time_first(m, x):
    return m.b(m.c(m.a(x.view(-1, 2, 3).transpose(0, 1)).transpose(0, 1).flatten(1)).relu())


def merged_outer(m, x):
    return m.b(m.c(m.a(x.view(-1, 3)).view(len(x), -1)).relu())


def merged_inner(m, x):
    return m.b(m.c(torch.cat(m.a(torch.cat(x.split(3, 1))).chunk(2), 1)).relu())


def with_weights(transform):
    def function(m, x):
        return F.linear(F.linear(x, transform(m.a.weight), m.a.bias).relu(), transform(m.b.weight), m.b.bias)

    return lambda: Net(function)


def plain(m, x):
    return m.b(m.a(x).relu())


class Rounded(nn.Module):
    def forward(self, weight):
        return (8 * weight).round() / 8


class Quantised(NamedTuple):
    """Quantisation libraries pass their weights in such wrappers."""

    value: torch.Tensor

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        return func(*(arg.value if isinstance(arg, cls) else arg for arg in args), **(kwargs or {}))


def parametrised(register):
    model = Net(plain)
    register(model.a), register(model.b)
    return model


def on_tokens(function):
    return lambda: Net(function, a=nn.Linear(3, 8), c=nn.Linear(16, 32))


SEVERAL_ROWS = {
    "spiking": lambda: Net(spiking),
    "recurrent": lambda: Net(recurrent, a=nn.Linear(3, 32), c=nn.Linear(32, 32, bias=False)),
    **{f.__name__: on_tokens(f) for f in (tokens, time_first, merged_outer, merged_inner)},
}
KINDS = {
    **SEVERAL_ROWS,
    **{c.__name__: lambda c=c: Net(by_cell, a=c(3, 32)) for c in (nn.RNNCell, nn.GRUCell, nn.LSTMCell)},
    "matmul": lambda: Net(lambda m, x: (x @ m.a.weight.T + m.a.bias).relu() @ m.b.weight.t() + m.b.bias),
    "wrapped": with_weights(lambda w: Quantised((8 * w).round() / 8)),
    "sign": with_weights(torch.sign),
    "scaled sign": with_weights(lambda w: w.sign() * w.abs().mean(1, keepdim=True)),
    "ternary": with_weights(lambda w: 0.3 * w.sign() * (w.abs() > 0.7 * w.abs().mean())),
    "straight-through": with_weights(lambda w: w + (0.3 * w.sign() - w).detach()),
    "fake-quantize": with_weights(lambda w: torch.fake_quantize_per_tensor_affine(w, 0.125, 0, -8, 7)),
    "parametrization": lambda: parametrised(
        lambda layer: parametrize.register_parametrization(layer, "weight", Rounded())
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_layer_trains_per_sample(kind):
    model, (x, y) = KINDS[kind](), task()
    if kind.endswith("sign"):  # Signs keep flipping until the steps shrink.
        optimizer = fit(model, x, y, 120, anneals=True)
    else:
        optimizer = fit(model, x, y, 90 if kind == "recurrent" else 80)
    assert ways(optimizer) == {"per sample"}
    assert accuracy(model, x, y) > (0.7 if kind in ("ternary", "straight-through") else 0.9)


def test_the_weights_of_a_binary_last_layer_stop_flipping():
    model, x = (
        Net(lambda m, x: F.linear(x, m.b.weight.sign() / 4), b=nn.Linear(20, 4, False)),
        torch.randn(400, 20),
    )
    y, model.a = (x @ torch.randn(20, 4).sign()).argmax(1), None
    optimizer = fit(model, x, y, 150)
    signs = model.b.weight.sign()
    optimizer.step(lambda: F.cross_entropy(model(x), y, reduction="none"))
    assert (model.b.weight.sign() != signs).sum() <= 1 and accuracy(model, x, y) > 0.85


def test_a_normalised_weight_trains_per_sample_and_its_length_as_a_swarm():
    model, (x, y) = parametrised(parametrizations.weight_norm), task()
    training = fit(model, x, y, 120).diagnostics.training
    assert training["a.parametrizations.weight.original1"] == "per sample"
    assert accuracy(model, x, y) > 0.75


@pytest.mark.filterwarnings("ignore:.*(deprecated|reduce_range)", "ignore:CBO runs")
def test_a_model_prepared_for_quantisation_aware_training_trains():
    model, (x, y) = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 2)), task()
    model.qconfig = torch.ao.quantization.get_default_qat_qconfig("x86", version=0)
    torch.ao.quantization.prepare_qat(model, inplace=True)
    optimizer = fit(model, x, y, 50, n_particles=16)
    assert ways(optimizer) == {"per sample"} and accuracy(model, x, y) > 0.85


def snntorch_net():
    snntorch = pytest.importorskip("snntorch")

    def function(m, x):
        m.neuron.reset_mem()
        return sum(m.b(m.neuron(m.a(x))) for _ in range(3)) / 3

    return Net(function, neuron=snntorch.Leaky(0.8, init_hidden=True))


def spikingjelly_net():
    neuron = pytest.importorskip("spikingjelly.activation_based.neuron")

    def function(m, x):
        m.neuron.reset()
        return m.b(m.neuron(m.a(x.expand(3, -1, -1)))).mean(0)

    return Net(function, neuron=neuron.IFNode(step_mode="m"))


@pytest.mark.filterwarnings("ignore:CBO runs")
@pytest.mark.parametrize("build", [snntorch_net, spikingjelly_net])
def test_stateful_neurons_work_as_they_come(build):
    model, (x, y) = build(), task()
    assert ways(fit(model, x, y, 60, n_particles=16)) == {"per sample"} and accuracy(model, x, y) > 0.9


def test_a_weight_that_falls_with_its_parameter_is_not_regressed():
    model, (x, y) = Net(lambda m, x: m.b(F.linear(x, -m.a.weight).relu())), task()
    assert "does not rise" in fit(model, x, y, 1).diagnostics.training["a.weight"]


def test_a_weight_with_another_use_gets_weight_offsets():
    model, (x, y) = Net(lambda m, x: plain(m, x) + m.a.weight[:2, 0]), task()
    assert fit(model, x, y, 1).diagnostics.training["a.weight"].startswith("weight offsets: it also reaches")


def filters():
    layers = nn.Conv1d(1, 8, 4, padding=1), nn.ReLU(), nn.Flatten(), nn.Linear(40, 2)
    return nn.Sequential(nn.Unflatten(1, (1, 6)), *layers)


def attention():
    def function(m, x):
        return m.b(m.c(m.a(x.view(-1, 2, 3))).flatten(1))

    layer = nn.TransformerEncoderLayer(16, 2, 16, dropout=0.0, batch_first=True)
    return Net(function, a=nn.Linear(3, 16), c=layer)


def looped(model, x, y, swarm, plan, turn, drawn):
    """(B, N). Hooks add the offsets of the modules `a`, `b` and `c`; the rest come from the particles."""
    losses, swarm = [], drawn.over(plan.layers, swarm)
    for n in range(swarm.n_particles):
        twin = copy.deepcopy(model)
        params, offsets = list(twin.parameters()), {}
        moved = [
            *turn.others,
            *(i for each in turn.layers if not each.rows for i in each.tensors),
        ]
        for index in moved:
            params[index].data = swarm.blocks[index].write_out()[n].view_as(params[index])
        for layer in (layer for layer in turn.layers if layer.rows):
            offsets[params[layer.weight]] = drawn.of(layer)[n].view(layer.rows, -1)
        for module in twin.modules():
            if isinstance(module, nn.Linear) and module.weight in offsets:
                module.register_forward_hook(adding(offsets[module.weight], model, len(x)))
        losses.append(F.cross_entropy(twin(x), y, reduction="none").detach().double())
    return torch.stack(losses, 1)


def adding(rows, model, count):
    calls = iter(rows)

    def hook(module, args, output):
        if len(rows) == 1:
            return output + rows
        if output.shape == (count, rows.shape[1]):
            return output + next(calls)
        if model.function in (tokens, merged_outer):
            return (output.view(count, *rows.shape) + rows).view_as(output)
        return (output.reshape(len(rows), count, -1) + rows[:, None]).view_as(output)

    return hook


@pytest.fixture
def asked(monkeypatch):
    """The swarm, the plan and the offsets of each step."""
    seen, plain = [], step._layer_changes

    def noting(swarm, settings, plan, offsets, *rest):
        seen.append((swarm, plan, offsets.turn, offsets))
        return plain(swarm, settings, plan, offsets, *rest)

    monkeypatch.setattr(step, "_layer_changes", noting)
    return seen


@pytest.fixture
def taking_turns(monkeypatch):
    monkeypatch.setattr(turns, "_period", lambda plan, *_: 1 if all(each.rows for each in plan.layers) else 3)


@pytest.mark.parametrize("chunk_size", [None, 3])
@pytest.mark.parametrize("build", [*SEVERAL_ROWS.values(), filters], ids=[*SEVERAL_ROWS, "filters"])
def test_the_losses_are_the_plain_loops(build, chunk_size, asked, taking_turns):
    model, (x, y) = build().double(), task(11)
    optimizer, x = CBO(model.parameters(), per_sample=True, n_particles=8, chunk_size=chunk_size), x.double()
    for _ in range(2 + 3 * (build is filters)):
        before = copy.deepcopy(model)
        optimizer.step(lambda: F.cross_entropy(model(x), y, reduction="none"))
        expected = looped(before, x, y, *asked[-1])
        assert expected.std(1).max() > 0
        torch.testing.assert_close(last_losses(optimizer), expected)
    assert way(optimizer) == "batched"


@pytest.mark.filterwarnings("ignore:CBO runs")
@pytest.mark.parametrize("kind", [*KINDS, "attention"])
def test_the_batched_path_and_the_loop_give_the_same_losses(kind):
    model, (x, y), samples = KINDS.get(kind, attention)().double(), task(11), []
    for read in (lambda losses: losses, lambda losses: losses.detach().numpy()):
        twin = copy.deepcopy(model)
        optimizer = CBO(twin.parameters(), per_sample=True, n_particles=8, seed=0)
        optimizer.step(lambda: read(F.cross_entropy(twin(x.double()), y, reduction="none")))
        samples.append((last_losses(optimizer), way(optimizer)))
    torch.testing.assert_close(samples[0][0], samples[1][0])
    assert (samples[0][1], samples[1][1]) == ("batched", "loop")


def test_a_transformer_layer_trains():
    model, (x, y) = attention(), task()
    training = fit(model, x, y, 80).diagnostics.training
    assert training["c.self_attn.out_proj.weight"].startswith("per sample")
    assert training["c.self_attn.in_proj_weight"].startswith("per sample")
    assert accuracy(model, x, y) > 0.85


def test_trained_filters_end_above_frozen_ones():
    model, (x, y) = filters(), task()
    frozen = copy.deepcopy(model)
    frozen[1].requires_grad_(False)
    fit(model, x, y, 150), fit(frozen, x, y, 150)
    assert accuracy(model, x, y) > accuracy(frozen, x, y) + 0.03


def test_costly_filters_move_only_in_their_turn_and_are_run_once_in_the_others():
    model = nn.Sequential(nn.Conv2d(1, 8, 5), nn.ReLU(), nn.MaxPool2d(4), nn.Flatten(), nn.Linear(288, 2))
    x, y, moved = torch.randn(64, 1, 28, 28), torch.randint(2, (64,)), []
    optimizer = CBO(model.parameters(), per_sample=True, n_particles=16)
    for _ in range(12):
        before = [flat(model[i].parameters()) for i in (0, 4)]
        optimizer.step(lambda: F.cross_entropy(model(x), y, reduction="none"))
        moved.append(
            [not torch.equal(flat(model[i].parameters()), w) for i, w in zip((0, 4), before, strict=True)]
        )
    period = moved.index([True, False]) + 1
    assert period > 2 and f"in one step of {period}" in optimizer.diagnostics.training["0.weight"]
    assert moved == [[(k + 1) % period == 0, (k + 1) % period > 0] for k in range(12)]


@pytest.mark.parametrize("build", [filters, KINDS["recurrent"], KINDS["sign"]])
def test_a_resumed_run_keeps_its_turns(build, taking_turns):
    model, (x, y) = build(), task(32)
    optimizer, twin = fit(model, x, y, 2), copy.deepcopy(model)
    resumed = CBO(twin.parameters(), per_sample=True, n_particles=32)
    resumed.load_state_dict(pickle.loads(pickle.dumps(optimizer.state_dict())))
    for net, each in [(model, optimizer), (twin, resumed)] * 4:
        each.step(lambda: F.cross_entropy(net(x), y, reduction="none"))
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


@pytest.mark.parametrize(
    "settings",
    [{}, {"per_sample": True}, {"bounds": (-1, 1)}, {"per_sample": False, "bounds": (-1, 1)}],
    ids=str,
)
@pytest.mark.parametrize(
    "transform",
    [lambda w: w.sign() / 8, lambda w: w.sign() * w.abs().mean(), lambda w: (8 * w).tanh() / 8],
    ids=["sign", "scaled sign", "tanh"],
)
def test_a_last_layer_of_saturated_weights_keeps_what_it_has_learnt(transform, settings):
    """On some of these seeds, a bias that makes up for changes which never come ends at chance."""
    for seed in (21, 22):
        torch.manual_seed(seed)
        x = torch.randn(128, 2)
        y, hidden, last = (x.norm(dim=1) > 1.2).long(), nn.Linear(2, 48), nn.Linear(48, 2)

        def model(x):
            return F.linear((hidden(x) > 0.3).float(), transform(last.weight), last.bias)

        optimizer = CBO([*hidden.parameters(), *last.parameters()], **settings)
        reduction = "none" if settings.get("per_sample") else "mean"
        for _ in range(100):
            optimizer.step(lambda: F.cross_entropy(model(x), y, reduction=reduction))
        assert accuracy(model, x, y) > 0.85


@pytest.mark.parametrize("per_sample", [True, None])
def test_offsets_do_not_keep_overshooting_tiny_targets(per_sample, monkeypatch):
    monkeypatch.setattr("torch_cbo._optim.step.prefers_offsets", lambda *_: True)
    model, x = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 1)), torch.randn(64, 8)
    y, optimizer = 1e-3 * x[:, 0].abs(), CBO(model.parameters(), per_sample=per_sample, n_particles=32)
    losses = [optimizer.step(lambda: (model(x)[:, 0] - y).square()) for _ in range(150)]
    assert losses[-1] < 1e-3 * losses[0]
