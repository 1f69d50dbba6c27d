"""State around the closure is put back if it is a tensor or a generator, and named if it cannot be."""

import functools
import itertools
import types
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import BATCHED, check, data, last_losses, loop_losses, small_net, way
from torch import nn
from torch.nn.utils import parametrizations, parametrize

from torch_cbo import CBO

hidden = None


def in_a_global(advance):
    global hidden
    hidden = torch.zeros(16, 3)

    def closure():
        global hidden
        hidden = advance(hidden)
        return hidden.square().mean()

    return closure, lambda: hidden


def in_a_cell(advance):
    state = (torch.zeros(16, 3),)

    def closure():
        nonlocal state
        state = (advance(state[0]),)
        return state[0].square().mean()

    return closure, lambda: state[0]


def in_a_container(container, key, advance):
    def closure():
        container[key] = advance(container[key])
        return container[key].square().mean()

    return closure, lambda: container[key]


class Agent:
    def __init__(self, advance):
        self.advance, self.memory = advance, types.SimpleNamespace(state=torch.zeros(16, 3))

    def loss(self):
        self.memory.state = self.advance(self.memory.state)
        return self.memory.state.square().mean()


def in_an_object(advance):
    agent = Agent(advance)
    return agent.loss, lambda: agent.memory.state


PLACES = {
    "global": in_a_global,
    "nonlocal": in_a_cell,
    "dict": lambda advance: in_a_container({"h": torch.zeros(16, 3)}, "h", advance),
    "list": lambda advance: in_a_container([torch.zeros(16, 3)], 0, advance),
    "object": in_an_object,
}


@pytest.mark.parametrize("place", PLACES)
def test_a_hidden_state_in_an_outer_variable_advances_once(place):
    model, (x, _) = small_net(), data()
    closure, state = PLACES[place](lambda h: (model(x) + h.detach()).tanh())
    optimizer = CBO(model.parameters(), n_particles=8, chunk_size=4)
    for _ in range(3):
        start = state().detach()
        expected = loop_losses(optimizer, lambda: (model(x) + start).tanh().square().mean())
        advanced = (model(x) + start).tanh()
        optimizer.step(closure)
        torch.testing.assert_close(last_losses(optimizer), expected, atol=1e-6, rtol=0)
        assert torch.equal(state(), advanced)
    assert way(optimizer) == BATCHED


def test_what_a_hook_keeps_is_the_first_calls():
    model, (x, _), features = small_net(), data(), {}
    model[0].register_forward_hook(lambda module, inputs, output: features.update(first=output))
    expected = F.linear(x, model[0].weight, model[0].bias)
    CBO(model.parameters()).step(lambda: model(x).sum())
    assert torch.equal(features["first"], expected)


def test_an_outer_numpy_generator_gives_every_particle_the_same_draws():
    p, generator, twin = nn.Parameter(torch.zeros(20)), np.random.default_rng(0), np.random.default_rng(0)
    optimizer = CBO([p], n_particles=8, chunk_size=2)
    for _ in range(2):
        expected = optimizer.particles.sum(1) + twin.normal()
        optimizer.step(lambda: p.sum() + generator.normal())
        torch.testing.assert_close(last_losses(optimizer).float(), expected)


def test_global_generators_are_put_back_though_first_used_late():
    p = nn.Parameter(torch.zeros(20))
    optimizer, twin = CBO([p], n_particles=8, chunk_size=2), np.random.RandomState(0)
    np.random.seed(0)
    for step in range(6):  # Every second Gaussian draw leaves the generator's words as they were.
        expected = optimizer.particles.sum(1) + (twin.normal() if step > 1 else 0)
        optimizer.step(lambda: p.sum() + (np.random.normal() if step > 1 else 0))
        torch.testing.assert_close(last_losses(optimizer).float(), expected)


@pytest.mark.parametrize("from_step", [0, 20])
@pytest.mark.parametrize("cause", ["calls", "seen", "numbers"])
def test_what_cannot_be_put_back_is_named(cause, from_step):
    model, (x, y) = small_net(), data()
    calls, seen, numbers = 0, [], itertools.count()

    def counts():
        nonlocal calls
        calls += 1
        return calls

    drift = {"calls": counts, "seen": lambda: seen.append(0) or len(seen), "numbers": lambda: next(numbers)}[
        cause
    ]
    optimizer = CBO(model.parameters(), n_particles=6)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "CBO runs")
        for step in range(from_step + 1):
            closure = lambda: F.cross_entropy(model(x), y).item() + (step == from_step) * 0.1 * drift()  # noqa: E731
            if step < from_step:
                optimizer.step(closure)
    with pytest.warns(UserWarning, match=f"different losses for the same weights.*`{cause}`"):
        optimizer.step(closure)


@pytest.fixture
def alone(monkeypatch):
    """A cache is named only if no other thread has run, and the test runner's may wake at any time."""
    monkeypatch.setattr("torch_cbo._loop.undo_log.UndoLog.others_have_run", lambda _: False)


def test_a_cache_of_weights_that_is_out_of_reach_is_named(alone):
    model, (x, y) = small_net(), data()
    quantised = functools.cache(lambda: model[0].weight.detach().sign())
    with pytest.warns(UserWarning, match="cache"):
        CBO(model.parameters()).step(lambda: F.cross_entropy(model[2](x @ quantised().T), y))


def test_torchs_cache_of_parametrizations_is_named_unless_it_is_inside_the_closure(alone):
    model, (x, _) = parametrizations.weight_norm(nn.Linear(5, 3)), data()

    def inside():
        with parametrize.cached():
            return model(x).square().mean()

    optimizer = check(model.parameters(), inside)
    with pytest.warns(UserWarning, match="cache"), parametrize.cached():
        optimizer.step(lambda: model(x).square().mean())


def test_a_cache_that_the_model_keeps_from_step_to_step_is_named():
    class Quantised(nn.Linear):
        cache = None

        def forward(self, x):
            if self.cache is None:
                self.cache = self.weight.detach().sign()
            return F.linear(x, self.cache, self.bias)

    model, (x, y) = Quantised(5, 3), data()
    optimizer = CBO(model.parameters(), n_particles=6)
    for _ in range(2):
        optimizer.step(lambda: F.cross_entropy(model(x), y))
    with pytest.warns(UserWarning, match="1 of the parameters.*cache"):
        optimizer.step(lambda: F.cross_entropy(model(x), y))


def test_state_that_outlasts_the_layer_that_made_it_is_no_cache():
    heads, (x, _) = nn.ModuleList(nn.Linear(5, 3) for _ in range(2)), data()
    heads.hidden, heads.mean = torch.zeros(16, 3), torch.zeros(3)

    def closure():
        out = heads[step // 4 % 2](x) + heads.hidden - heads.mean
        heads.hidden = out.detach().tanh()
        heads.mean.lerp_(out.detach().mean(0), 0.1)
        return out.square().mean()

    optimizer = CBO(heads.parameters(), n_particles=6)
    for step in range(12):  # noqa: B007
        optimizer.step(closure)
    assert way(optimizer) == BATCHED


def test_a_slow_drift_over_the_loop_is_seen_at_its_end():
    p, wear = nn.Parameter(torch.zeros(20)), np.zeros(1)

    def closure():
        wear[0] += 1e-3
        return p.sum().item() + wear[0]

    with pytest.warns(UserWarning, match="different losses for the same weights.*`wear`"):
        CBO([p]).step(closure)
