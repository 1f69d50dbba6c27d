"""The loop's short cuts change no loss and miss no side effect, and the loop is taken where it is faster."""

import pytest
import torch
import torch.nn.functional as F
from helpers import BATCHED, LOOP, check, data, probe, scorings, small_net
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


@looping
def test_a_model_runs_unguarded_until_a_value_reaches_python():
    class Telling(nn.Module):
        def forward(self, x):
            guarded.append(torch.overrides.has_torch_function((x,)))
            return x

    model, (x, _), guarded = nn.Sequential(small_net(), Telling()), data(), []
    optimizer = CBO(model.parameters(), n_particles=4)
    assert calls_in_a_step(optimizer, lambda: model(x).sum().item() + model(x).sum().item()) == 6
    assert guarded[-10:] == [False, True] * 5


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


@looping
def test_attention_with_a_bias_does_not_take_torchs_fused_path_when_unguarded():
    """That path takes any mask for a boolean one."""
    model, x, bias = (
        nn.TransformerEncoderLayer(8, 2, 8, batch_first=True).eval(),
        torch.randn(2, 3, 8),
        torch.randn(3, 3),
    )
    optimizer = check(model.parameters(), lambda: probe(model(x, bias.triu(1))).item(), path=LOOP)
    assert "without" not in scorings(optimizer)[0]


@pytest.mark.parametrize(
    "make, shape, loops",
    [
        (lambda: nn.Conv3d(2, 16, 1), (2, 2, 16, 16, 24), True),
        (lambda: nn.Conv3d(2, 16, 1), (2, 2, 4, 4, 4), False),
        (lambda: nn.Linear(4, 128), (4096, 4), True),
        (lambda: nn.Conv2d(1, 8, 1), (64, 1, 32, 32), False),
    ],
)
def test_shapes_decide_between_batching_and_the_loop_without_a_warning(make, shape, loops):
    model, x = make(), torch.randn(shape)

    def closure():
        return F.softplus(model(x)).mean()

    optimizer = check(model.parameters(), closure, n_particles=8, path=LOOP if loops else BATCHED)
    assert (calls_in_a_step(optimizer, closure) == 10) == loops
    assert calls_in_a_step(CBO(model.parameters(), n_particles=8, chunk_size=8), closure) == 2
