"""The loop's short cuts change no loss and miss no side effect."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import LOOP, check, data, last_losses, probe, small_net
from torch import nn

from torch_cbo import CBO

looping = pytest.mark.filterwarnings("ignore:CBO runs")


def calls_in_a_step(optimizer, closure):
    calls = []
    for _ in range(2):
        calls.clear()
        optimizer.step(lambda: calls.append(None) or closure())
    return len(calls)


@looping
@pytest.mark.parametrize("swarm", [{}, {"n_particles": 5}, {"rank": 1}, {"rank": 2}], ids=str)
def test_weights_are_written_straight_into_any_layout(swarm):
    model, x = nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last), torch.randn(2, 2, 4, 4)
    check(model.parameters(), lambda: probe(model(x)).item(), path=LOOP, **swarm)


class Branching(nn.Module):
    """It writes its buffer only for particles, whose first bias is not the model's."""

    def __init__(self, reveal):
        super().__init__()
        self.layer, self.reveal = nn.Linear(5, 3), reveal
        self.register_buffer("level", torch.zeros(3))

    def forward(self, x):
        if self.reveal(self.layer.bias - self.own):
            self.level.add_(1)
        return self.layer(x) + self.level


def through_a_view(gap):
    scratch = torch.zeros(2, 3)
    scratch[0].copy_(gap)
    return bool(scratch.any())


@looping
@pytest.mark.parametrize(
    "reveal",
    [
        lambda gap: gap[0] != 0,
        lambda gap: len(gap.nonzero()),
        lambda gap: len(gap.unique()) > 1,
        through_a_view,
    ],
)
def test_a_write_on_a_branch_that_only_particles_take_is_put_back(reveal):
    model, (x, _) = Branching(reveal), data()
    optimizer = CBO(model.parameters(), n_particles=6, lr=0.5)
    for _ in range(3):
        model.own = model.layer.bias.detach().clone()
        optimizer.step(lambda: probe(model(x)).item())
        assert not model.level.any()


@looping
def test_a_write_that_only_replays_make_is_put_back():
    class Evaluating(nn.Linear):
        def forward(self, x):
            if not torch.is_grad_enabled():
                tally.add_(1)
            return super().forward(x)

    model, (x, _), tally = Evaluating(5, 3), data(), torch.zeros(1)
    assert calls_in_a_step(CBO(model.parameters(), n_particles=6), lambda: probe(model(x)).item()) == 8
    assert tally == 0


@looping
def test_state_that_changes_only_for_late_particles_is_put_back():
    model, (x, _), calls = small_net(), data(), []

    def closure():
        calls.append(None)
        loss = probe(model(x)).item() + len(model[1].notes) + len(model[2]._buffers) + hasattr(model, "mark")
        if len(calls) % 5 == 0:
            model[1].notes[len(calls)] = None
        if len(calls) % 7 == 0:
            model[2].register_buffer("extra", x)
            model.mark = True
        return loss

    model[1].notes = {}
    optimizer = CBO(model.parameters(), n_particles=30, lr=1e-4)
    own = optimizer.step(closure)
    assert optimizer.diagnostics.mean_loss == pytest.approx(own, abs=1e-2) and not model[1].notes


class Both(nn.Linear):
    def forward(self, x):
        return {"scores": (scores := super().forward(x)), "more": (scores.tanh(), None, 3)}


class Remembering(nn.Linear):
    def forward(self, x):
        self.last = super().forward(x)
        return self.last.tanh()


class Twice(nn.Linear):
    def forward(self, x):
        return (out := super().forward(x)), out


def in_numpy(tensor):
    return float(np.tanh(tensor.detach().numpy()).ravel() @ np.sin(np.arange(tensor.numel())))


def with_hook():
    model = small_net()
    model[1].register_forward_hook(lambda module, args, out: vars(module).update(seen=out))
    return model


def after_a_frozen_layer():
    return nn.Sequential(nn.Linear(5, 5).requires_grad_(False), nn.Dropout(), small_net())


# For each: a model, a closure, and whether any of its layers must still run for each particle.
ENDS_IN_PYTHON = {
    "NumPy": (small_net, lambda m, x: in_numpy(m(x)), False),
    "a branch": (small_net, lambda m, x: probe(h) if (h := m(x)).sum() > 0 else probe(-h), False),
    "two modules": (small_net, lambda m, x: in_numpy(m[2](m[0](x).mul_(2)).view(-1)), False),
    "a new loss module": (small_net, lambda m, x: nn.MSELoss()(m(x), x[:, :3]).item(), False),
    "a second call": (small_net, lambda m, x: in_numpy(m(x + in_numpy(m(x)))), True),
    "the weights too": (small_net, lambda m, x: in_numpy(m(x)) + in_numpy(m[0].weight), False),
    "draws": (
        after_a_frozen_layer,
        lambda m, x: in_numpy(m(x) + torch.rand(3)) + torch.rand(()).item(),
        False,
    ),
    "containers": (lambda: Both(5, 3), lambda m, x: in_numpy((h := m(x))["scores"] * h["more"][0]), False),
    "state": (lambda: Remembering(5, 3), lambda m, x: in_numpy(m(x)) + in_numpy(m.last), True),
    "one tensor twice": (lambda: Twice(5, 3), lambda m, x: in_numpy((h := m(x))[0].mul_(2) + h[1]), True),
    "a hook": (with_hook, lambda m, x: in_numpy(m(x)) + in_numpy(m[1].seen), False),
    "running statistics": (
        lambda: nn.Sequential(nn.Linear(5, 3), nn.BatchNorm1d(3)),
        lambda m, x: in_numpy(m(x)) + in_numpy(m[1].running_mean),
        False,
    ),
}


@looping
@pytest.mark.parametrize("swarm", [{}, {"n_particles": 11, "chunk_size": 8}, {"rank": 1}], ids=str)
@pytest.mark.parametrize("name", ENDS_IN_PYTHON)
def test_modules_that_run_before_a_value_reaches_python_are_batched(name, swarm, monkeypatch):
    build, call, runs_layers = ENDS_IN_PYTHON[name]
    model, (x, _) = build(), data()
    params = [param for param in model.parameters() if param.requires_grad]

    def closure():
        return call(model, x)

    optimizer = check(params, closure, model=model, path=LOOP, **{"n_particles": 12, **swarm})
    calls, plain = [], F.linear
    monkeypatch.setattr(
        nn.modules.linear, "F", SimpleNamespace(linear=lambda *a: calls.append(None) or plain(*a))
    )
    optimizer.step(closure)
    assert "without" not in optimizer.diagnostics.scoring and (len(calls) > 9) == runs_layers


@looping
def test_a_wrong_batched_module_is_found_out():
    class Hidden(nn.Linear):
        def forward(self, x):
            return super().forward(x) + torch.from_numpy(np.nan_to_num(bias - own))

    model, (x, _) = Hidden(5, 3), data()
    bias, own = model.bias.detach().numpy(), model.bias.detach().numpy().copy()
    optimizer = check(model.parameters(), lambda: probe(model(x)).item(), path=LOOP)
    assert "results of modules: a loss differed" in optimizer.diagnostics.scoring


@looping
def test_a_resumed_run_with_batched_modules_equals_an_unbroken_one():
    (x, _), models = data(), (small_net(), small_net())
    first, second = (CBO(model.parameters(), n_particles=8, seed=0) for model in models)
    for _ in range(3):
        state, second = second.state_dict(), CBO(models[1].parameters(), n_particles=8)
        second.load_state_dict(state)
        for model, optimizer in zip(models, (first, second), strict=True):
            optimizer.step(lambda: in_numpy(model(x)))
        assert torch.equal(last_losses(first), last_losses(second))


@looping
def test_a_rare_reward_that_only_numpy_sees_is_not_taken_for_a_tie():
    model, (x, _), level = small_net(), data(), [99.0]
    bias, optimizer = model[2].bias.detach().numpy(), CBO(model.parameters(), lr=0.5, n_particles=21)

    def closure():
        return (model(x) > 99).float().mean() - float(bias.sum() >= level[0])

    for _ in range(2):
        optimizer.step(closure)
    level[0] = float(optimizer.particles[:, -3:].sum(1).topk(2).values[1]) - 1e-5
    optimizer.step(closure)
    assert optimizer.diagnostics.best_loss == -1


@looping
def test_attention_with_a_bias_does_not_take_torchs_fused_path_in_the_loop():
    """That path takes any mask for a boolean one."""
    model, x, bias = (
        nn.TransformerEncoderLayer(8, 2, 8, batch_first=True).eval(),
        torch.randn(2, 3, 8),
        torch.randn(3, 3),
    )
    optimizer = check(model.parameters(), lambda: probe(model(x, bias.triu(1))).item(), path=LOOP)
    assert "without" not in optimizer.diagnostics.scoring
