"""`torch.func.functional_call` supplies the particles' weights."""

import pytest
import torch
import torch.nn.functional as F
from helpers import check, data, last_losses, probe, put, small_net
from torch import nn

from torch_cbo import CBO

SWARMS = pytest.mark.parametrize("swarm", [{}, {"rank": 1}, {"n_particles": 5, "chunk_size": 2}], ids=str)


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


@SWARMS
@CLOSURES
def test_the_losses_are_those_of_the_weights_that_it_is_given(make, swarm, monkeypatch):
    params, closure = make()
    optimizer = check(params, closure, **swarm)
    weights, values = [p.detach().clone() for p in params], {id(p): torch.randn_like(p) for p in params}
    put(params, torch.cat([value.view(-1) for value in values.values()]))
    expected = closure().item()
    put(params, torch.cat([weight.view(-1) for weight in weights]))

    def with_others(program, given, *args, **kwargs):
        centers = {f"center{k}": value for k, value in enumerate(values.values())}
        return plain(program, {name: 0 * tensor for name, tensor in given.items()} | centers, *args, **kwargs)

    plain = torch.func.functional_call
    monkeypatch.setattr(torch.func, "functional_call", with_others)
    optimizer.step(closure)
    assert last_losses(optimizer).tolist() == pytest.approx([expected] * len(optimizer.particles), abs=1e-4)


@CLOSURES
def test_afterwards_the_modules_hold_their_own_parameters(make):
    params, closure = make()
    check(params, closure)
    closure().backward()
    assert all(param.grad.any() for param in params)


class Tagged(nn.Parameter):
    def rate(self):
        return 0.5


@pytest.mark.parametrize(
    "rate",
    [
        lambda p, rates: float(p.requires_grad),
        lambda p, rates: float(isinstance(p, nn.Parameter)),
        lambda p, rates: getattr(p, "decay", 0.1),
        lambda p, rates: p.rate() if isinstance(p, Tagged) else 0.1,
        lambda p, rates: rates[p],
        lambda p, rates: float(id(p) in map(id, rates)),
    ],
)
def test_a_closure_may_ask_a_modules_parameters_what_they_are(rate):
    model = small_net()
    model[0].weight.decay, model[2].bias = 2.0, Tagged(torch.randn(3))
    rates = {p: 1.0 + i for i, p in enumerate(model.parameters())}
    check(rates, lambda: sum(rate(p, rates) * p.square().sum() for p in model.parameters()))


def test_the_users_global_hooks_see_only_the_users_modules():
    (params, closure), seen = through_modules(), set()
    with nn.modules.module.register_module_forward_pre_hook(lambda module, _: seen.add(type(module))):
        CBO(params).step(closure)
    assert seen == {nn.Sequential, nn.Linear, nn.Tanh}
