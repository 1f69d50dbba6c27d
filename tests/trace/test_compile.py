"""compile=True. Only one test runs torch's compiler, which takes long; the others stop at the graph."""

import shutil

import pytest
import torch
import torch.nn.functional as F
from helpers import check, data, flat, small_net, train
from torch import nn

from torch_cbo import CBO
from torch_cbo._trace import compiling


@pytest.fixture
def graphs(monkeypatch):
    made = []
    monkeypatch.setattr(torch, "compile", lambda graph, **options: made.append(graph) or graph)
    return made


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler on a CPU")
def test_compiled_code_gives_the_loops_losses():
    weight, x = torch.randn(5, requires_grad=True), data()[0]
    check([weight], lambda: (x * weight).relu().sum(), compile=True)


@pytest.mark.parametrize("settings", [{}, {"per_sample": False}, {"rank": 1}, {"chunk_size": 4}], ids=str)
def test_one_graph_serves_new_batches_masks_and_frozen_weights(graphs, settings):
    model = nn.Sequential(nn.Linear(5, 5).requires_grad_(False), nn.Dropout(), small_net(), nn.Linear(3, 3))
    optimizer = CBO(model.parameters(), 0.8, n_particles=8, compile=True, **settings)
    for step in range(3):
        x, y = data(step)
        model[0].reset_parameters()
        check(optimizer, lambda: F.cross_entropy(model(x), y))
    assert len(graphs) == 1


@pytest.mark.parametrize("norm", [nn.LayerNorm, nn.BatchNorm1d])
@pytest.mark.parametrize("is_large", [False, True])
def test_a_run_on_the_graph_equals_a_plain_one(graphs, is_large, norm, monkeypatch):
    monkeypatch.setattr("torch_cbo._optim.step.prefers_offsets", lambda *_: is_large)
    ends = []
    for compiles in (False, True):
        model = nn.Sequential(small_net(), norm(3), nn.Linear(3, 3))
        train(model, CBO(model.parameters(), n_particles=8, compile=compiles), range(5))
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends) and len(graphs) == 1


def test_other_shapes_and_numbers_give_right_losses_and_are_compiled_only_if_they_stay(graphs, monkeypatch):
    monkeypatch.setattr(compiling, "_PATIENCE", 3)
    optimizer = CBO((model := small_net()).parameters(), 0.8, n_particles=6, compile=True)
    counts = []
    for size, temperature in ((16, 1.0), (7, 1.0), (16, 2.0), (16, 3.0), (7, 1.0)):
        x, y = data(count=size)
        check(optimizer, lambda: F.cross_entropy(model(x) / temperature, y))
        counts.append(len(graphs))
    assert counts == [1, 1, 1, 1, 2]


def test_what_cannot_be_compiled_runs_as_it_is_with_a_warning(graphs):
    model, x = small_net(), data()[0]
    with pytest.warns(UserWarning, match="could not compile.*bernoulli"):
        check(model.parameters(), lambda: (model(x) * model(x).sigmoid().bernoulli()).sum(), compile=True)
    assert not graphs
