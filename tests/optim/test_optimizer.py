"""CBO as a torch optimizer."""

import gc
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import check, data, flat, loop_losses, put, small_net, train
from torch import nn

from torch_cbo import CBO, schemes


def test_step_returns_the_loss_on_entry_and_leaves_the_consensus():
    model, (x, y) = small_net(), data()
    optimizer, entry = CBO(model.named_parameters()), F.cross_entropy(model(x), y)
    assert optimizer.step(lambda: F.cross_entropy(model(x), y)) == entry
    assert torch.equal(optimizer.consensus, flat(model.parameters()))
    assert all(p.grad is None and p.requires_grad for p in model.parameters())


@pytest.mark.parametrize("task", ["classify", "regress"])
def test_the_defaults_fit_small_tanh_networks(task):
    x = torch.rand(512, 2) * 4 - 2
    y = (x.prod(1) > 0).long() if task == "classify" else (x[:, :1].sin() * x[:, 1:] + 1)
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2 if task == "classify" else 1))
    loss, optimizer = F.cross_entropy if task == "classify" else F.mse_loss, CBO(model.parameters())
    for _ in range(200):
        optimizer.step(lambda: loss(model(x[:256]), y[:256]))
    if task == "classify":
        assert (model(x[256:]).argmax(1) == y[256:]).float().mean() > 0.93
    else:
        assert loss(model(x[256:]), y[256:]) < 0.03 * y.var()


def test_a_seed_repeats_a_run_and_leaves_torchs_generator_alone():
    ends = []
    for seed in (1, 1, 2, None, None):
        model = small_net()
        optimizer = CBO(model.parameters(), seed=seed)
        state = torch.get_rng_state()
        train(model, optimizer, range(3))
        assert torch.equal(state, torch.get_rng_state())
        ends.append(optimizer.particles)
    assert torch.equal(ends[0], ends[1]) and torch.equal(ends[3], ends[4])
    assert not torch.equal(ends[0], ends[2])


def test_groups_have_their_own_lr_and_schedulers_drive_it():
    a, b = nn.Parameter(torch.zeros(4)), nn.Parameter(torch.zeros(4))
    optimizer = CBO([{"params": [a]}, {"params": [b], "lr": 0.8}], lr=0.2, gamma=1, zeta=0)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0.5)
    for expected in ([0.2] * 4 + [0.8] * 4, [0.1] * 4 + [0.4] * 4):
        optimizer.step(lambda: (a + b).sum())
        scheduler.step()
        assert (optimizer.particles - optimizer.consensus).abs()[0].tolist() == pytest.approx(expected)


def test_frozen_parameters_stay_and_can_be_thawed():
    model, (x, y) = small_net(), data()
    model[0].requires_grad_(False)
    frozen = flat(model[0].parameters())
    optimizer = check(model.parameters(), lambda: F.cross_entropy(model(x), y))
    assert torch.equal(flat(model[0].parameters()), frozen)
    head = optimizer.particles
    model[0].requires_grad_(True)
    assert torch.equal(optimizer.particles[:, 48:], head)
    check(optimizer, lambda: F.cross_entropy(model(x), y))
    assert not torch.equal(flat(model[0].parameters()), frozen)


def test_a_group_can_be_added_later():
    model, (x, y) = small_net(), data()
    optimizer = check(model[0].parameters(), lambda: F.cross_entropy(model(x), y))
    before = optimizer.particles
    with pytest.raises(ValueError, match="gamma is one setting"):
        optimizer.add_param_group({"params": model[2].parameters(), "gamma": 0.5})
    optimizer.add_param_group({"params": model[2].parameters(), "lr": 0.1})
    assert torch.equal(optimizer.particles[:, :48], before)
    check(optimizer, lambda: F.cross_entropy(model(x), y))


@pytest.mark.parametrize("settings", [{}, {"rank": 1}])
def test_particles_are_copied_in_and_out(settings):
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), n_particles=4, **settings)
    value = torch.randn(4, 75)
    optimizer.particles = given = value.clone()
    given.zero_()
    optimizer.particles.zero_()
    assert torch.equal(optimizer.particles, value)
    check(optimizer, lambda: F.cross_entropy(model(x), y))
    for bad in (value[:3], value * torch.inf, value.tolist()):
        with pytest.raises(ValueError, match="particles must be"):
            optimizer.particles = bad


@pytest.mark.parametrize("settings", [{}, {"rank": 1}, {"n_particles": 5}])
def test_the_swarm_follows_weights_that_the_user_loads_or_casts(settings):
    model, (x, y) = small_net(), data(dtype=torch.float64)
    optimizer = CBO(model.parameters(), **settings)
    train(model, optimizer, [0])
    gaps = optimizer.particles - optimizer.consensus
    model.load_state_dict(small_net(seed=5).state_dict())
    model.double()
    assert optimizer.particles.dtype == torch.float64
    torch.testing.assert_close(optimizer.particles, flat(model.parameters()) + gaps, atol=1e-6, rtol=0)
    check(optimizer, lambda: F.cross_entropy(model(x), y), tolerance=1e-12)


def test_the_swarm_follows_the_weights_to_another_device():
    model = small_net()
    optimizer = CBO(model.parameters())
    train(model, optimizer, [0])
    for p in model.parameters():
        torch.utils.swap_tensors(p, nn.Parameter(p.detach().to("meta")))
    assert optimizer.particles.is_meta


def test_ask_and_tell_equal_a_step_though_the_model_is_used_between():
    a, b, (x, y) = small_net(), small_net(), data()
    stepped = CBO(a.parameters(), n_particles=8, seed=1, per_sample=False)
    told = CBO(b.parameters(), n_particles=8, seed=1)
    for _ in range(3):
        stepped.step(lambda: F.cross_entropy(a(x), y))
        losses = []
        for particle in told.ask():
            put(list(b.parameters()), particle)
            losses.append(F.cross_entropy(b(x), y).item())
        assert torch.equal(told.particles[-1], particle)
        with pytest.raises(ValueError, match=r"shape \(8,\)"):
            told.tell(losses[1:])
        told.tell(losses)
    torch.testing.assert_close(told.particles, stepped.particles, atol=1e-4, rtol=0)
    assert torch.equal(told.consensus, flat(b.parameters()))


def test_adam_trains_other_parameters_on_the_gradient_of_one_call():
    model, (x, y) = small_net(), data()
    adam, optimizer = torch.optim.Adam(model[0].parameters()), CBO(model[2].parameters())

    def closure():
        adam.zero_grad()
        loss = F.cross_entropy(model(x), y)
        loss.backward()
        return loss

    for _ in range(2):
        (gradient,) = torch.autograd.grad(F.cross_entropy(model(x), y), model[0].weight)
        optimizer.step(closure)
        assert torch.equal(model[0].weight.grad, gradient)
        adam.step()
    check(optimizer, closure)


def test_steps_leave_no_tensors_behind():
    def tensors():
        gc.collect()
        return sum(type(o) is torch.Tensor for o in gc.get_objects())

    model = small_net()
    optimizer = CBO(model.parameters())
    train(model, optimizer, range(3))
    before = tensors()
    train(model, optimizer, range(50))
    assert tensors() <= before


@pytest.mark.parametrize(
    "settings",
    [
        {"lr": -1},
        {"lr": float("nan")},
        {"n_particles": 1},
        {"n_particles": 2.5},
        {"gamma": -0.1},
        {"zeta": -1},
        {"beta": -1},
        {"beta": float("inf")},
        {"noise": "pink"},
        {"rank": 0},
        {"rank": 1, "gamma": 0.5},
        {"rank": 1, "scheme": schemes.Euler(1, 0, 1)},
        {"scheme": "euler"},
        {"scheme": schemes.Euler(1, 1, 0.1), "zeta": 0.1},
        {"chunk_size": 0},
        {"weight_decay": -1},
        {"maximize": "yes"},
        {"seed": 1.5},
        {"distributed": "model"},
    ],
    ids=str,
)
def test_a_bad_setting_is_refused_by_name(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        CBO(small_net().parameters(), **settings)


def test_numpy_numbers_are_good_settings():
    model = small_net()
    optimizer = CBO(model.parameters(), lr=np.float32(0.5), n_particles=np.int64(4), seed=np.int32(1))
    assert len(loop_losses(optimizer, lambda: 0.0)) == 4


def test_a_swarm_too_large_for_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"GiB.*n_particles.*rank=1"):
        CBO(nn.Linear(1000, 1000).parameters(), n_particles=10**8)


def test_sharded_complex_and_lazy_parameters_are_refused():
    sharded = nn.Parameter(torch.zeros(3))
    sharded._is_flat_param = True
    cases = {
        "sharded": [sharded],
        "real": [nn.Parameter(torch.zeros(3) * 1j)],
        "lazy": nn.LazyLinear(3).parameters(),
    }
    for cause, params in cases.items():
        with pytest.raises((TypeError, ValueError), match=cause):
            CBO(params)


def test_settings_that_diverge_in_mean_square_warn_once_and_run():
    model = small_net()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer = CBO(model.parameters(), gamma=0.1, zeta=0.9)
        train(model, optimizer, range(3))
    assert ["diverge in mean square" in str(w.message) for w in caught] == [True]
    assert optimizer.diagnostics.step == 3
