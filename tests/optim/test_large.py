"""A large low-rank swarm keeps its consensus in the parameters. That must change nothing but its memory."""

import copy
import gc

import pytest
import torch
import torch.nn.functional as F
from helpers import data, flat, small_net, train
from torch import nn

from torch_cbo import CBO
from torch_cbo._optim import settings


def history(rank):
    model, found = small_net(), []
    model[2].weight.data = model[2].weight.data.T.contiguous().T
    optimizer = CBO(model.parameters(), rank=rank, n_particles=8, seed=0, weight_decay=1e-3)

    def note():
        found.append((flat(model.parameters()), optimizer.particles, optimizer.diagnostics.as_dict()))

    train(model, optimizer, range(3))
    record, saved = optimizer.diagnostics, (optimizer.state_dict(), copy.deepcopy(model.state_dict()))
    model[0].weight.data.clamp_(-0.1, 0.1)
    note()
    with pytest.raises(FloatingPointError):
        optimizer.step(lambda: model(data()[0]).sum() * torch.nan)
    note()
    asked = optimizer.ask()
    nn.init.zeros_(model[0].weight)
    optimizer.tell(asked.square().sum(1))
    note()
    optimizer.step(lambda: model[0](data()[0]).square().mean())
    note()
    optimizer.load_state_dict(saved[0])
    model.load_state_dict(saved[1])
    train(model, optimizer, range(3, 5))
    note()
    return found, record.as_dict()


@pytest.mark.parametrize("rank", [1, 2])
def test_it_runs_as_a_small_one_does(rank, monkeypatch):
    small = history(rank)
    monkeypatch.setattr(settings, "_LARGE_BYTES", 0)
    torch.testing.assert_close(history(rank), small, rtol=1e-6, atol=0)


def test_no_copy_of_the_weights_outlives_a_step():
    model, x = nn.Linear(4099, 2051), torch.randn(2, 4099)
    optimizer = CBO(model.parameters(), rank=1, n_particles=4)
    for _ in range(3):
        optimizer.step(lambda: F.mse_loss(model(x), x[:, :2051]))
        alike = [t for t in gc.get_objects() if type(t) is torch.Tensor and t.shape == model.weight.shape]
        assert {tensor.data_ptr() for tensor in alike} == {model.weight.data_ptr()}


def test_an_interrupt_in_the_move_leaves_the_weights(monkeypatch):
    monkeypatch.setattr(settings, "_LARGE_BYTES", 0)
    optimizer = CBO((model := small_net()).parameters(), rank=1, n_particles=8)
    train(model, optimizer, range(2))
    weights, particles = flat(model.parameters()), optimizer.particles

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("torch_cbo._optim.step._finished", interrupt)
    with pytest.raises(KeyboardInterrupt):
        train(model, optimizer, [2])
    assert torch.equal(flat(model.parameters()), weights) and torch.equal(optimizer.particles, particles)
