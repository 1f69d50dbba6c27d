"""`torch.func.functional_call` supplies the particles' weights, with the kernels and without."""

import pytest
import torch
import torch.nn.functional as F
from helpers import BATCHED, NO_KERNELS, check, data, last_losses, loop_losses, probe, put, small_net
from torch import nn

from torch_cbo import CBO
from torch_cbo._closure import comparison

SWARMS = pytest.mark.parametrize("swarm", [{}, {"rank": 1}, {"n_particles": 5, "chunk_size": 2}], ids=str)
BY_IDENTITY = "batched without swapping the modules' parameters"


def through_modules():
    model, (x, _) = small_net(), data()
    return list(model.parameters()), lambda: probe(model(x))


def held_directly():
    model, (x, _) = nn.Linear(5, 3), data()
    weight, bias = model.parameters()
    return [weight, bias], lambda: probe(F.linear(x, weight, bias)) + len(model.weight)


def owned_by_no_module():
    weight, (x, _) = torch.randn(3, 5, requires_grad=True), data()
    return [weight], lambda: probe(F.linear(x, weight))


def tied_table():
    embed, head, tokens = nn.Embedding(9, 4), nn.Linear(4, 9), torch.arange(5)
    head.weight = embed.weight
    return list(head.parameters()), lambda: probe(head(embed(tokens)))


def recurrent():
    model, x = nn.LSTM(3, 4), torch.randn(3, 2, 3)
    return list(model.parameters()), lambda: probe(model(x)[0])


def parametrized():
    model, (x, _) = nn.utils.parametrizations.weight_norm(nn.Linear(5, 3)), data()
    return list(model.parameters()), lambda: probe(model(x))


CLOSURES = pytest.mark.parametrize(
    "make", [through_modules, held_directly, owned_by_no_module, tied_table, recurrent, parametrized]
)


@pytest.fixture
def meddle(monkeypatch):
    """`meddle(change)` passes the dict of weights through `change`, and turns the scorer's checks off."""
    plain = torch.func.functional_call

    def meddle(change):
        monkeypatch.setattr(comparison.Comparison, "passes", lambda *arguments: True)
        monkeypatch.setattr(
            torch.func, "functional_call", lambda m, weights, *a, **k: plain(m, change(m, weights), *a, **k)
        )

    return meddle


@SWARMS
@CLOSURES
def test_the_losses_are_those_of_the_weights_that_it_is_given(make, swarm, meddle):
    params, closure = make()
    optimizer = check(params, closure, **swarm)
    weights, values = [p.detach().clone() for p in params], {id(p): torch.randn_like(p) for p in params}
    put(params, torch.cat([value.view(-1) for value in values.values()]))
    expected = closure().item()
    put(params, torch.cat([weight.view(-1) for weight in weights]))

    def others(holder, given):
        held = dict(holder.named_parameters(remove_duplicate=False)) | dict(holder.named_buffers())
        return {name: values[id(held[name])] + torch.zeros_like(weight) for name, weight in given.items()}

    meddle(others)
    optimizer.step(closure)
    assert last_losses(optimizer).tolist() == pytest.approx([expected] * len(optimizer.particles), abs=1e-4)


@CLOSURES
@pytest.mark.filterwarnings("ignore:CBO runs")
def test_if_it_is_given_nothing_no_batched_loss_is_finite(make, meddle, monkeypatch):
    params, closure = make()
    optimizer, finite = check(params, closure), []
    meddle(lambda holder, weights: {})
    monkeypatch.setattr(
        comparison.Comparison, "passes", lambda _, losses, *rest: finite.append(losses.ranked)
    )
    expected = loop_losses(optimizer, closure)
    optimizer.step(closure)
    assert finite[0] == []
    torch.testing.assert_close(last_losses(optimizer), expected, atol=1e-5, rtol=0)


def test_without_kernels_it_supplies_them_too(meddle, monkeypatch):
    monkeypatch.delattr(torch._C._functorch, "current_level")
    params, closure = through_modules()
    optimizer = check(params, closure, path=NO_KERNELS)
    meddle(lambda holder, weights: {name: weight * 0 for name, weight in weights.items()})
    optimizer.step(closure)
    assert not last_losses(optimizer).any()


def test_only_weights_that_a_kernel_can_do_without_are_stand_ins(meddle):
    params, closure = through_modules()
    optimizer, given = check(params, closure), {}
    particles = optimizer.particles

    def note(holder, weights):
        given.update({name: torch._C._functorch.get_unwrapped(w) for name, w in weights.items()})
        return weights

    meddle(note)
    optimizer.step(closure)
    first, _, second, bias = given.values()
    assert first.untyped_storage().nbytes() == 4
    torch.testing.assert_close(torch.cat([second.flatten(1), bias], 1)[:6], particles[:, 48:])


@CLOSURES
def test_afterwards_the_modules_hold_their_own_parameters(make):
    params, closure = make()
    check(params, closure)
    closure().backward()
    assert all(param.grad.any() for param in params)


def test_a_recurrent_layer_does_not_flatten_the_particles_weights(monkeypatch):
    """On a GPU it would ask for their addresses, which a batched tensor has not."""
    params, closure = recurrent()
    monkeypatch.setattr(nn.RNNBase, "flatten_parameters", lambda self: self.weight_ih_l0.data_ptr())
    check(params, closure)


class Tagged(nn.Parameter):
    def rate(self):
        return 0.5


@pytest.mark.parametrize(
    "rate, path",
    [
        (lambda p, rates: float(p.requires_grad), BATCHED),
        (lambda p, rates: float(isinstance(p, nn.Parameter)), BATCHED),
        (lambda p, rates: getattr(p, "decay", 0.1), BATCHED),
        (lambda p, rates: p.rate() if isinstance(p, Tagged) else 0.1, BATCHED),
        (lambda p, rates: rates[p], BY_IDENTITY),
        (lambda p, rates: float(id(p) in map(id, rates)), BY_IDENTITY),
    ],
)
def test_a_closure_may_ask_a_modules_parameters_what_they_are(rate, path):
    model = small_net()
    model[0].weight.decay, model[2].bias = 2.0, Tagged(torch.randn(3))
    rates = {p: 1.0 + i for i, p in enumerate(model.parameters())}
    check(rates, lambda: sum(rate(p, rates) * p.square().sum() for p in model.parameters()), path=path)


def test_the_users_global_hooks_see_only_the_users_modules():
    (params, closure), seen = through_modules(), set()
    with nn.modules.module.register_module_forward_pre_hook(lambda module, _: seen.add(type(module))):
        CBO(params).step(closure)
    assert seen == {nn.Sequential, nn.Linear, nn.Tanh}
