"""With no lr, the exploration finds its own size."""

import copy
import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from helpers import data, flat, last_losses, loop_losses, put, small_net, train
from torch import nn

from torch_cbo import CBO, variants

SWARMS = [
    {},
    {"n_particles": 16},
    {"n_particles": 15, "noise": "independent"},
    {"n_particles": 32, "rank": 1},
]
swarms = partial(pytest.mark.parametrize, "settings", ids=str)


def point(size=10):
    return torch.zeros(size, requires_grad=True)


def factors(optimizer, closure, steps):
    found = []
    for _ in range(steps):
        optimizer.step(closure)
        found.append(optimizer.diagnostics.factor)
    return found


@pytest.mark.parametrize(
    "make, adapts",
    [
        (lambda p: CBO([p]), True),
        (lambda p: CBO(iter([{"params": [p]}])), True),
        (lambda p: CBO([p], lr=0.06), False),
        (lambda p: CBO([{"params": [p], "lr": 0.06}]), False),
        (lambda p: CBO([p], lr=0.06, adapt=True), True),
        (lambda p: CBO([p], adapt=False), False),
        (lambda p: CBO([p], n_particles=3), False),
        (lambda p: CBO([p], variant=variants.Memory()), False),
    ],
)
def test_it_is_on_unless_an_lr_is_given(make, adapts):
    optimizer = make(p := point())
    assert (factors(optimizer, lambda: (p - 50).square().sum(), 5)[-1] != 1) == adapts
    assert optimizer.param_groups[0]["lr"] == 0.06


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"adapt": "yes"}, "adapt"),
        ({"adapt": True, "lr": 0}, "lr=0"),
        ({"adapt": True, "n_particles": 2}, "fewer than 4"),
        ({"adapt": True, "variant": variants.Memory()}, "variant"),
    ],
)
def test_what_it_cannot_serve_is_refused(settings, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        CBO([point()], **settings)


def test_it_is_no_setting_of_a_group():
    with pytest.raises(ValueError, match="adapt is an argument of CBO"):
        CBO([{"params": [point()], "adapt": False}])


@pytest.mark.parametrize("height", [1e-3, 1e3])
@swarms([*SWARMS, {"per_sample": True}])
def test_targets_of_any_scale_are_fitted(settings, height):
    model, truth = nn.Linear(6, 4), torch.randn(6, 4)
    optimizer = CBO(model.parameters(), **settings)

    def errors(x):
        return (model(x) - height * x @ truth).square().mean(1)

    for _ in range(250):
        x = torch.randn(64, 6)
        optimizer.step(lambda: errors(x) if "per_sample" in settings else errors(x).mean())
    assert errors(torch.randn(500, 6)).mean() < 0.02 * height**2 * truth.square().sum(0).mean()


@swarms(SWARMS)
def test_a_good_model_is_not_harmed_by_the_search(settings):
    """It has little to gain, and sharp curvature: the default size wrecks it."""
    x, truth = 30 * torch.randn(4000, 20), torch.randn(20, 10)
    y = x @ truth + torch.randn(4000, 10)

    def worst(**more):
        model = nn.Linear(20, 10, bias=False)
        put([model.weight], truth.T.flatten())
        optimizer, results = CBO(model.parameters(), **settings, **more), []
        for rows in torch.randint(2000, (40, 32)):
            optimizer.step(lambda: F.mse_loss(model(x[rows]), y[rows]))
            results.append(F.mse_loss(model(x[2000:]), y[2000:]).item())
        return max(results)

    assert worst(per_sample=False) < 1.1 and worst(lr=0.06, per_sample=False) > 2
    assert worst() < 1.1


@swarms(SWARMS)
def test_nor_is_a_good_network_whose_units_the_default_size_saturates(settings):
    model, x = nn.Sequential(nn.Linear(10, 32), nn.Tanh(), nn.Linear(32, 3)), 100 * torch.randn(500, 10)
    with torch.no_grad():
        model[0].weight /= 100
        y = model(x) + 0.01 * torch.randn(500, 3)
    optimizer = CBO(model.parameters(), **settings)
    for rows in torch.randint(500, (20, 64)):
        optimizer.step(lambda: F.mse_loss(model(x[rows]), y[rows]))
        assert F.mse_loss(model(x), y) < 2e-4


@swarms(SWARMS)
def test_nor_is_a_good_classifier_on_its_error_rate(settings):
    x, truth = torch.randn(6000, 20), torch.randn(20, 5) / 30
    y = (x @ truth + 0.02 * torch.randn(6000, 5)).argmax(1)
    model = nn.Linear(20, 5, bias=False)
    put([model.weight], truth.T.flatten())

    def errors(rows):
        return (model(x[rows]).argmax(1) != y[rows]).float().mean()

    optimizer, start = CBO(model.parameters(), **settings), errors(slice(3000, None))
    for rows in torch.randint(3000, (60, 128)):
        optimizer.step(lambda: errors(rows))
        assert errors(slice(3000, None)) < start + 0.055  # With lr=0.06 it loses 0.09.


@pytest.mark.parametrize(
    "losses",
    [
        lambda x: 0 * x[:, 0],
        lambda x: torch.randn(len(x)),
        lambda x: (x.tanh() - 2).square().mean(1),
        lambda x: x.clamp(-0.1, 0.1).sum(1) + 0.01 * torch.randn(len(x)),
        lambda x: (x < 0).float().mean(1),
    ],
    ids=["flat", "noise", "saturating", "clipped", "steps"],
)
@swarms(SWARMS[:3])
@pytest.mark.filterwarnings("ignore:CBO's loss has not fallen")
def test_the_size_does_not_run_away(settings, losses):
    """The bound is not true of every seed: on a saturating loss, about one in ten passes it."""
    optimizer = CBO([point()], seed=2, **settings)
    for _ in range(300):
        optimizer.tell(losses(optimizer.ask()))
        assert optimizer.diagnostics.factor < 100
    assert optimizer.consensus.abs().max() < 200


def final_loss(loss, start, steps, **settings):
    weights = start.clone().requires_grad_()
    optimizer = CBO([weights], **settings)
    for _ in range(steps):
        optimizer.tell(torch.vmap(loss)(optimizer.ask().view(-1, *start.shape)))
    return loss(weights).item()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (5, 8)], ids=str)
@swarms(SWARMS)
def test_it_leaves_the_edge_of_a_domain(settings, shape, sign):
    assert (
        final_loss(lambda w: ((sign * w).sqrt() - 1).square().mean(), torch.zeros(shape), 300, **settings)
        < 0.01
    )


@pytest.mark.parametrize("width", [1, 30])
@swarms(SWARMS)
def test_it_crosses_plateaus(settings, width):
    def stairs(w):
        return ((w / width).round() - 2).square().mean()

    assert final_loss(stairs, torch.zeros(2, 2), 300, **settings) <= 0.25


@pytest.mark.parametrize("join", [torch.mean, torch.max], ids=["sum", "max"])
@swarms(SWARMS[:3])
def test_it_goes_on_along_kinks(settings, join):
    assert final_loss(lambda w: join((w - 3).abs()), 3 * torch.rand(3, 5), 400, **settings) < 0.02


@swarms(SWARMS)
def test_evaluations_that_fail_at_random_do_not_stop_it(settings):
    optimizer = CBO([torch.zeros(2, 5, requires_grad=True)], **settings)
    for _ in range(250):
        losses = (optimizer.ask() - 5).square().mean(1)
        optimizer.tell(losses.masked_fill(torch.rand(len(losses)) < 0.3, math.nan))
    assert (optimizer.consensus - 5).square().mean() < 0.01


@swarms(SWARMS)
def test_a_run_that_has_converged_follows_its_target(settings):
    optimizer = CBO([w := torch.randn(2, 4, requires_grad=True)], **settings)
    for target in (0, 1, -20):
        factors(optimizer, lambda: (w - target).square().mean(), 250)
        assert (w - target).square().mean() < 1e-3


@pytest.mark.parametrize("classes", [2, 4])
@swarms(SWARMS)
def test_a_classifier_of_zeros_learns_on_its_error_rate(settings, classes):
    """At first every particle is worse than the centre, which predicts the commonest class, at any size."""
    x = F.pad(torch.randn(400, 8), (0, 1), value=1)
    y = (x @ torch.randn(9, classes) + 1.5 * (torch.arange(classes) == 0)).argmax(1)
    y = (y - y.bincount().argmax()) % classes

    def errors(w):
        return (F.linear(x, w).argmax(1) != y).float().mean()

    assert final_loss(errors, zeros := torch.zeros(classes, 9), 250, **settings) < errors(zeros) / 2


def test_a_tanh_network_fits_a_tall_wave():
    model, x = (
        nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1)),
        torch.linspace(-3, 3, 64)[:, None],
    )
    factors(CBO(model.parameters()), lambda: F.mse_loss(model(x), 300 * x.sin()), 400)
    assert F.mse_loss(model(x) / 300, x.sin()) < 0.03 * x.sin().square().mean()


def test_it_backs_away_from_where_the_loss_is_not_finite():
    optimizer = CBO([p := point()], n_particles=16)
    factors(optimizer, lambda: (p - 2e-4).square().sum() - 1e-12 * (1e-3 - p.abs()).log().sum(), 80)
    assert (p - 2e-4).abs().max() < 2e-5


@swarms(SWARMS)
def test_neither_the_scale_nor_the_level_nor_the_sign_of_the_loss_matters(settings):
    def run(change, **more):
        model, (x, y) = small_net(dtype=torch.float64), data(dtype=torch.float64)
        optimizer = CBO(model.parameters(), seed=0, **settings, **more)
        return factors(optimizer, lambda: change(F.cross_entropy(model(x), y)), 24)

    expected = run(lambda loss: loss)
    assert len(set(expected)) > 2
    assert run(lambda loss: 1e-9 * loss) == pytest.approx(expected, rel=1e-4)
    assert run(lambda loss: 1e4 - 1e3 * loss, maximize=True) == pytest.approx(expected, rel=1e-4)


@swarms(SWARMS)
def test_ask_and_tell_take_the_steps_that_step_takes_and_probes_have_the_loops_losses(settings):
    model, other = (small_net(dtype=torch.float64) for _ in range(2))
    stepped, told = (CBO(m.parameters(), seed=0, per_sample=False, **settings) for m in (model, other))
    for step in range(8):
        x, y = data(step, dtype=torch.float64)
        losses = loop_losses(told, lambda: F.cross_entropy(other(x), y))
        assert torch.equal(told.particles, told.ask())
        told.tell(losses)
        stepped.step(lambda: F.cross_entropy(model(x), y))
        torch.testing.assert_close(last_losses(stepped), losses)
    assert stepped.diagnostics.factor == pytest.approx(told.diagnostics.factor) != 1
    torch.testing.assert_close(stepped.particles, told.particles)


@swarms(SWARMS)
def test_the_weights_move_toward_the_gibbs_mean_and_less_far_once_the_loss_stays(settings):
    """The last pair of particles lies at the centre, and has no part in the mean."""
    optimizer, shares = CBO([point((3, 4)).double().detach().requires_grad_()], **settings), []
    for step in range(200):
        before, particles = optimizer.consensus, optimizer.ask()
        target = torch.full((12,), 1 + min(step, 20.0)) + (step > 20) * torch.randn(12)
        optimizer.tell(losses := (particles - target).square().mean(1))
        losses[len(losses) // 2 * 2 - 2 :][:2] = math.inf
        way = torch.softmax(-optimizer.diagnostics.beta * losses, 0) @ particles - before
        shares.append((optimizer.consensus - before) @ way / (way @ way))
        torch.testing.assert_close(optimizer.consensus, before + shares[-1] * way)
    assert 0.9 < max(shares) < 1.0001 and shares[-1] < 0.6


def test_a_schedule_is_not_undone():
    def spread(last):
        model = small_net()
        optimizer = CBO(model.parameters(), seed=0)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, last, 100)
        for step in range(150):
            train(model, optimizer, [step])
            schedule.step()
        return optimizer.diagnostics.spread

    assert spread(0.05) < 0.2 * spread(1)


def test_a_warm_up_from_zero_does_not_inflate_the_factor():
    model = small_net()
    optimizer = CBO(model.parameters())
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 50, 1))
    for step in range(100):
        train(model, optimizer, [step])
        schedule.step()
        assert optimizer.diagnostics.factor < 50
    x, y = data(999, 500)
    assert F.cross_entropy(model(x), y) < 0.5


@pytest.mark.parametrize("distance", [1e-4, 1e-2, 10, 1e3])
@swarms(SWARMS)
def test_the_radius_is_right_within_a_few_steps(settings, distance):
    optimizer = CBO([point((4, 5))], **settings)
    for _ in range(12):
        optimizer.tell((optimizer.ask() - distance).square().mean(1))
        if 0.1 < optimizer.diagnostics.spread / (distance * math.sqrt(20)) < 4:
            return
    pytest.fail(f"The spread is still {optimizer.diagnostics.spread}.")


@swarms([*SWARMS, {"per_sample": True}])
def test_a_step_that_fails_leaves_the_size_as_it_was(settings):
    model, (x, y) = small_net(), data()
    optimizer, reduction = CBO(model.parameters(), **settings), "none" if "per_sample" in settings else "mean"
    factors(optimizer, lambda: F.cross_entropy(model(x), y, reduction=reduction), 3)
    before = copy.deepcopy(optimizer.state_dict()["cbo"]["adapt"])
    with pytest.raises(FloatingPointError):
        optimizer.step(lambda: F.cross_entropy(model(x), y, reduction=reduction) * math.nan)
    assert optimizer.state_dict()["cbo"]["adapt"] == before and any(before)


def test_groups_and_particles_may_be_added_and_set_in_mid_run():
    a, b = point(), point(3)
    optimizer = CBO([a], n_particles=16)
    factors(optimizer, lambda: (a - 5).square().sum(), 5)
    optimizer.add_param_group({"params": [b]})
    optimizer.particles = optimizer.particles + torch.randn(16, 13)
    factors(optimizer, lambda: (a - 5).square().sum() + (b + 100).square().sum(), 250)
    torch.testing.assert_close(flat([a, b]), torch.tensor([5.0] * 10 + [-100] * 3), atol=0.01, rtol=0)


def test_a_rough_loss_from_weights_of_zero_gets_its_wide_radius_in_one_step():
    point = torch.zeros(16, requires_grad=True)
    optimizer = CBO([point], n_particles=16)
    optimizer.step(lambda: (300 * point + torch.arange(16)).sum().sin() + point.sum())
    assert optimizer.diagnostics.factor == 16


@pytest.mark.parametrize("settings", SWARMS[:2], ids=str)
def test_a_minimum_at_a_steep_penalty_is_reached(settings):
    def in_ball(w):
        return w.sum() + 1e4 * (w.norm() - 1).relu().square()

    assert final_loss(in_ball, torch.zeros(9), 250, **settings) < -2.8  # The least is −3.


@pytest.mark.parametrize("seed", [29, 38])
def test_a_classifier_of_zeros_does_not_settle_for_the_commonest_class(seed):
    """On these seeds, a radius that shrinks in the first steps ends at 12%."""
    torch.manual_seed(seed)
    x, weight, bias = torch.randn(500, 30), point((2, 30)), point(2)
    y = (score := x @ torch.randn(30)) > score.quantile(0.75)
    optimizer = CBO([weight, bias], per_sample=False, seed=seed)
    for _ in range(200):
        errors = optimizer.step(lambda: (F.linear(x, weight, bias).argmax(1) != y).float().mean())
    assert errors < 0.03
