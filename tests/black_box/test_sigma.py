"""σ and β set themselves."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from torch_cbo import BlackBox


def fitted(fn, start, steps=200, lr=0.05, after=torch.mean, **settings):
    """z after Adam has trained it directly, and the box."""
    z, box = start.clone().requires_grad_(), BlackBox(fn, **settings)
    adam = torch.optim.Adam([z], lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    for _ in range(steps):
        adam.zero_grad()
        after(box(z)).backward()
        adam.step(), schedule.step()
    return z.detach(), box


@pytest.mark.parametrize(
    "fn", [lambda z: (z - 1).abs().sum(1), lambda z: z.argmax(1) != 0, torch.sin, torch.sign]
)
def test_the_scales_of_z_and_of_the_loss_do_not_matter(fn):
    points = torch.randn(20, 32, 3)

    def gradients(of_z, of_loss):
        box, z = BlackBox(lambda z: fn(z / of_z) * of_loss, seed=0), points.clone().requires_grad_()
        for each in z:
            box(each * of_z).sum().backward()
        return z.grad / of_loss

    expected = gradients(1, 1)
    for scales in [(1024, 1), (1 / 1024, 1), (1, 1024), (1, 1 / 1024)]:
        assert_close(gradients(*scales), expected)


@pytest.mark.parametrize("start", [0.0, 1.0, 1e-6])
def test_sigma_narrows_as_a_smooth_loss_converges(start):
    target = torch.randn(32, 2)
    z, box = fitted(lambda z: (z - target).norm(dim=1), start * torch.randn(32, 2), 200, 0.06)
    assert (z - target).norm(dim=1).median() < 0.01 and box.sigma < 0.02


def test_a_large_offset_of_z_does_not_widen_sigma():
    target = 1000 + torch.randn(32, 2)
    assert (
        fitted(lambda z: (z - target).norm(dim=1), 1000 + torch.randn(32, 2))[0] - target
    ).abs().median() < 0.1


@pytest.mark.parametrize("batch_dims", [0, 1])
def test_a_plateau_that_is_far_wider_than_z_is_crossed(batch_dims):
    def stairs(z):
        each = (z.round() - 2).abs().sum(1)
        return each if batch_dims else each.mean()

    z, _ = fitted(stairs, 1e-3 * torch.randn(8, 2), 200, 0.08, batch_dims=batch_dims)
    assert (z.round() == 2).all()


def test_sigma_shrinks_into_a_narrow_domain():
    start = torch.randn(32, 2)
    z, box = fitted(
        lambda z: (z - start).sum(1) + 0 * (1e-3 - (z - start).abs()).log().sum(1), start, 40, 1e-5
    )
    assert (z - start).mean() < -1e-5 and box.diagnostics["non_finite"] < 0.6


def test_a_small_target_is_hit_though_successes_are_rare_at_first():
    model, truth = nn.Linear(4, 2), 0.3 * torch.randn(4, 2)
    box, adam = BlackBox(lambda z, to: (z - to).norm(dim=1) > 0.1), torch.optim.Adam(model.parameters(), 0.01)
    for x in torch.randn(250, 64, 4):
        adam.zero_grad()
        (misses := box(model(x), x @ truth).mean()).backward()
        adam.step()
    assert misses < 0.1


def test_a_smooth_layer_in_the_middle_is_not_smoothed_away():
    target = 0.7 * torch.randn(64, 3).tanh()
    z, _ = fitted(
        lambda z: (6 * z).sin(), torch.randn(64, 3), after=lambda out: F.mse_loss(out, target), lr=0.02
    )
    assert F.mse_loss((6 * z).sin(), target) < 1e-3


def test_a_good_model_is_not_harmed_while_sigma_is_found():
    y = torch.randint(5, (256,))
    z, _ = fitted(lambda z: (z - y[:, None]).abs().sum(1), y[:, None] + 0.01 * torch.randn(256, 2), 30, 0.002)
    assert (z - y[:, None]).std() < 0.008


@pytest.mark.parametrize("seed", range(3))
def test_classes_are_learnt_from_the_sum_of_two(seed):
    torch.manual_seed(seed)
    means, model = torch.randn(10, 30), nn.Linear(30, 10)
    box = BlackBox(lambda z, total: z.argmax(-1).sum(1) != total, n_particles=64)
    adam = torch.optim.Adam(model.parameters(), 0.03)
    for y in torch.randint(10, (150, 64, 2)):
        adam.zero_grad()
        box(model(means[y] + torch.randn(64, 2, 30)), y.sum(1)).mean().backward()
        adam.step()
    assert model(means).argmax(1).tolist() == list(range(10))


def test_a_constant_function_gets_no_gradient_a_warning_and_no_endless_sigma():
    start = torch.randn(32, 2)
    with pytest.warns(UserWarning, match="no gradient for 30 steps"):
        z, box = fitted(lambda z: 0 * z.sum(1), start, 120)
    assert torch.equal(z, start) and 1 < box.sigma < 4


def test_a_linear_function_does_not_inflate_sigma_and_a_given_one_stays():
    assert fitted(lambda z: z.sum(1), torch.randn(32, 2), lr=1e-3)[1].sigma < 3
    box = fitted(lambda z: z.abs().sum(1), torch.randn(32, 2), 20, sigma=0.25, beta=2)[1]
    assert (box.sigma, box.beta) == (0.25, 2)


def error_of(fn, start="random", units=1.0, steps=70):
    """How far a linear layer ends from its targets in [0, 1]², from about 1. fn gets z in `units`."""
    target, model = torch.rand(64, 2), nn.Linear(2, 2)
    for parameter in model.parameters() if start == "zero" else ():
        nn.init.zeros_(parameter)
    box, adam = BlackBox(lambda z, t: fn(z / units, t)), torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(steps):
        adam.zero_grad()
        box(model(target) * units, target).mean().backward()
        adam.step()
    return distance(model(target), target).mean()


def distance(z, target):
    return (z - target).abs().sum(1)


@pytest.mark.parametrize(("start", "unit"), [("random", 1e3), ("zero", 1e-3)])
def test_entries_in_different_units_are_all_trained(start, unit):
    assert error_of(distance, start, torch.tensor([unit, 1])) < 0.1


def test_the_entries_of_a_single_vector_may_have_different_units():
    units = torch.tensor([1e3, 1])
    z, box = units.clone().requires_grad_(), BlackBox(lambda z: (z / units).sum(), batch_dims=0, beta=0)
    for _ in range(10):
        box(z).backward()
    assert_close(z.grad * units / 10, torch.ones(2), atol=0.9, rtol=0)


def test_an_entry_that_becomes_constant_keeps_its_unit():
    box = BlackBox(lambda z: z.sum(1), beta=0)
    box(torch.randn(64, 2, requires_grad=True)).sum().backward()
    z = (torch.randn(64, 2) * torch.tensor([1, 1e-4])).requires_grad_()
    box(z).sum().backward()
    assert_close(z.grad.mean(0), torch.ones(2), atol=0.3, rtol=0)


@pytest.mark.parametrize(
    "fn",
    [
        lambda z, t: distance(z, t).where(z.abs().amax(1) < 1.1, 100),
        lambda z, t: distance(z, t).where(z.abs().amax(1) < 1.1, 1e30),
        lambda z, t: distance(z, t) + 1e6 * (z.abs().amax(1) - 1.1).relu(),
        lambda z, t: distance((20 * z).round(), (20 * t).round()).where(z.abs().amax(1) < 1.1, 1e6),
    ],
    ids=["small", "huge", "graded", "on a stepped loss"],
)
def test_a_penalty_for_infeasible_outputs_does_not_stop_the_training(fn):
    assert error_of(fn) < 0.15


def test_a_cost_of_a_thousand_to_one_counts_in_full():
    z, costs = torch.zeros(64, 1, requires_grad=True), torch.tensor([1.0, 1000]).repeat(32)
    BlackBox(lambda z, costs: (z[:, 0] > 0) * costs)(z, costs).sum().backward()
    assert z.grad[1::2].mean() > 300 * z.grad[::2].mean() > 0


def test_after_a_start_at_zero_sigma_takes_the_scale_that_z_gets():
    _, box = fitted(lambda z: (100 * z - 1).tanh().sum(1), torch.zeros(32, 20), 3, 1e-3)
    assert 1e-4 < box.diagnostics["sigma"] < 1e-2
