"""Whatever goes wrong in a step, nothing is lost."""

import math

import pytest
import torch
import torch.nn.functional as F
from helpers import data, flat, small_net, train
from torch import nn

from torch_cbo import CBO, schemes


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("beta", [None, 0, 2.0])
def test_a_particle_with_a_non_finite_loss_gets_no_weight(bad, beta):
    p = nn.Parameter(torch.zeros(1))
    optimizer = CBO([p], n_particles=3, beta=beta)
    optimizer.particles = torch.tensor([[1.0], [3.0], [1e30]])
    optimizer.step(lambda: torch.where(p > 5, bad, (p - 2).abs()))
    assert p.item() == 2 and optimizer.diagnostics.non_finite == 1 and optimizer.diagnostics.mean_loss == 1


def test_a_particle_that_overflows_does_not_poison_the_others():
    p = nn.Parameter(torch.zeros(1))
    with pytest.warns(UserWarning, match="diverge"):
        optimizer = CBO([p], lr=0, n_particles=3, beta=0, gamma=3, zeta=0)
    optimizer.particles = torch.tensor([[1.0], [3.0], [3e38]])
    for _ in range(2):
        optimizer.step(lambda: p.square())
    assert p.item() == 2 and optimizer.particles.isfinite().sum() == 2


def test_equal_losses_give_equal_weights():
    model = small_net()
    optimizer = CBO(model.parameters(), n_particles=5, adapt=False)
    mean = optimizer.particles.mean(0)
    optimizer.step(lambda: torch.tensor(1.0))
    torch.testing.assert_close(optimizer.consensus, mean)
    assert optimizer.diagnostics.effective_sample_size == pytest.approx(5)


def on_call(number, error):
    calls = []

    def spoil(loss):
        calls.append(None)
        if len(calls) == number:
            raise error
        return loss

    return spoil


def looped(spoil):
    return lambda loss: spoil(loss.item())


FAULTS = {
    "None": (lambda: lambda loss: None, TypeError, "returned None"),
    "matrix": (lambda: lambda loss: loss.repeat(2, 2), ValueError, r"shape \(2, 2\).*scalar"),
    "tuple": (lambda: lambda loss: (loss, loss), TypeError, "returned a tuple"),
    "nothing finite": (lambda: lambda loss: loss * math.nan, FloatingPointError, "No particle has a finite"),
    "first call": (lambda: on_call(1, OSError("boom")), OSError, "boom"),
    "Ctrl-C in the audit": (lambda: on_call(3, KeyboardInterrupt("stop")), KeyboardInterrupt, "stop"),
    "in the loop": (lambda: looped(on_call(4, OSError("boom"))), OSError, "boom"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failed_step_is_as_if_it_had_not_been_taken(fault):
    make, error, message = FAULTS[fault]
    (model, twin), (x, y) = (nn.Sequential(small_net(), nn.BatchNorm1d(3)) for _ in range(2)), data()
    optimizer, unbroken = (CBO(m.parameters(), n_particles=8, chunk_size=4, seed=0) for m in (model, twin))
    train(model, optimizer, range(2))
    train(twin, unbroken, range(2))
    spoil = make()
    with pytest.raises(error, match=message):
        optimizer.step(lambda: spoil(F.cross_entropy(model(x), y)))
    for steps in ([], [2, 3]):
        train(model, optimizer, steps)
        train(twin, unbroken, steps)
        torch.testing.assert_close(model.state_dict(), twin.state_dict(), atol=0, rtol=0)
        assert torch.equal(optimizer.particles, unbroken.particles)


def test_ctrl_c_half_way_through_the_move_loses_nothing():
    spoil = on_call(3, KeyboardInterrupt())  # The law is called once a step.
    scheme = schemes.General(
        0.9, 0.3, lambda shape, generator: spoil(torch.randn(shape, generator=generator))
    )
    model = small_net()
    optimizer = CBO(model.parameters(), scheme=scheme)
    train(model, optimizer, range(2))
    weights, particles = flat(model.parameters()), optimizer.particles
    with pytest.raises(KeyboardInterrupt):
        train(model, optimizer, [2])
    assert torch.equal(flat(model.parameters()), weights) and torch.equal(optimizer.particles, particles)
    train(model, optimizer, [2])
    assert optimizer.diagnostics.step == 3


@pytest.mark.parametrize("closure", [None, torch.tensor(1.0)])
def test_step_needs_a_closure(closure):
    with pytest.raises(TypeError, match="needs a closure"):
        CBO(small_net().parameters()).step(closure)


@pytest.mark.parametrize(
    "name, value",
    [("lr", -1), ("n_particles", 4), ("beta", "hot"), ("seed", 1), ("adapt", False), ("distributed", None)]
    + [("scheme", schemes.Euler(1, 0.1, 0.1)), ("variant", None), ("lr", torch.ones(2))],
)
def test_a_setting_spoilt_between_steps_is_refused(name, value):
    model = small_net()
    optimizer = CBO(model.parameters())
    train(model, optimizer, [0])
    weights, optimizer.param_groups[0][name] = flat(model.parameters()), value
    with pytest.raises((TypeError, ValueError), match=name):
        train(model, optimizer, [0])
    assert torch.equal(flat(model.parameters()), weights)
