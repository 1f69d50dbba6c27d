"""The defaults neither damage a model nor stall."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from helpers import data, flat, small_net
from torch import nn

from torch_cbo import CBO

SWARMS = pytest.mark.parametrize(
    "settings", [{}, {"per_sample": False}, {"rank": 1}, {"noise": "covariance"}], ids=str
)
ROWS = torch.tensor([0, 2, 2, 3])
# Each reads some entries of a table of (6, 4), and the mask has those that it does not read.
READS = {
    "embedding": (lambda w: F.embedding(ROWS, w), (slice(4, None),)),
    "bag": (lambda w: F.embedding_bag(ROWS[None], w), (1,)),
    "index": (lambda w: w[ROWS], (5,)),
    "slice": (lambda w: w[:3], (slice(3, None),)),
    "columns": (lambda w: w.index_select(1, ROWS), (slice(None), 1)),
    "input of 0": (lambda w: F.linear(torch.eye(4)[:3], w), (slice(None), 3)),
    "unused output": (lambda w: F.linear(torch.ones(2, 4), w)[:, :2], (slice(2, None),)),
    "pruned": (lambda w: w * torch.ones(6, 4).tril(), (0, slice(1, None))),
    "expert": (lambda w: torch.einsum("be,ed->bd", F.one_hot(ROWS, 6).float(), w), (1,)),
}


@SWARMS
@pytest.mark.parametrize("name", READS)
def test_weights_that_have_no_effect_do_not_move(name, settings):
    (read, unused), weight = READS[name], torch.randn(6, 4, requires_grad=True)
    optimizer, before = CBO([weight], n_particles=16, **settings), weight.clone()
    losses = [optimizer.step(lambda: (read(weight) - 1).square().mean()) for _ in range(20)]
    assert torch.equal(weight[unused], before[unused]) and losses[-1] < losses[0] / 2


@SWARMS
def test_a_gradient_hook_that_masks_a_weight_is_honoured(settings):
    layer, x = nn.Linear(4, 4), torch.randn(32, 4)
    layer.weight.register_hook(lambda gradient: gradient * torch.eye(4))
    optimizer, before = CBO(layer.parameters(), n_particles=16, **settings), layer.weight.clone()
    for _ in range(5):
        optimizer.step(lambda: F.mse_loss(layer(x), x))
    assert torch.equal(layer.weight != before, torch.eye(4).bool())


def test_tensors_of_unlike_sizes_both_train():
    targets = 300 * torch.randn(5), 0.02 * torch.randn(5)
    params = [(2 * target).requires_grad_() for target in targets]
    optimizer = CBO(params)

    def errors():
        return torch.stack([(p - t).norm() / t.norm() for p, t in zip(params, targets, strict=True)])

    for _ in range(200):
        optimizer.step(lambda: errors().square().sum())
    assert errors().max() < 0.05


def test_the_lr_of_a_frozen_group_changes_nothing():
    def trained(lr):
        model, (x, y) = small_net(), data()
        model[0].requires_grad_(False)
        groups = [{"params": model[0].parameters(), "lr": lr}, {"params": model[2].parameters()}]
        optimizer = CBO(groups, adapt=True, seed=0)
        for _ in range(10):
            optimizer.step(lambda: F.cross_entropy(model(x), y))
        return flat(model.parameters())

    torch.testing.assert_close(trained(0.06), trained(50.0))


def test_a_warm_up_from_zero_leaves_every_particle_finite():
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), per_sample=False)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step / 4)
    for _ in range(4):
        optimizer.step(lambda: F.cross_entropy(model(x), y))
        schedule.step()
        assert optimizer.particles.isfinite().all()


def test_covariance_keeps_a_converged_model_converged_beside_an_unused_weight():
    point = torch.ones(4, requires_grad=True)
    optimizer = CBO([point], noise="covariance", n_particles=12)
    losses = [optimizer.step(lambda: (point[:3] - 0.3).square().sum()) for _ in range(400)]
    assert max(losses[200:]) < 1e-9 and point[3] == 1


@pytest.mark.parametrize("settings", [{}, {"per_sample": True}, {"per_sample": False}], ids=str)
def test_a_classifier_at_its_best_stays_there_on_a_noisy_error_rate(settings):
    x, model = torch.randn(6000, 4), nn.Linear(4, 2)
    y = (x[:, 0] + 0.5 * torch.randn(6000) > 0).long()
    model.load_state_dict({"weight": torch.eye(2, 4).flip(0) * torch.eye(4)[0], "bias": torch.zeros(2)})
    optimizer, errors = CBO(model.parameters(), **settings), lambda r: (model(x[r]).argmax(1) != y[r]).float()
    before = errors(slice(None)).mean()
    for rows in torch.randint(6000, (200, 32)):
        optimizer.step(lambda: errors(rows) if settings.get("per_sample") else errors(rows).mean())
    assert errors(slice(None)).mean() < before + 0.015


@pytest.mark.parametrize("slope, count", [(0, 1), (1, 0)])
def test_a_run_that_learns_nothing_says_so_once(slope, count):
    point = torch.ones(3, requires_grad=True)
    optimizer = CBO([point], n_particles=8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(620):
            optimizer.tell(slope * optimizer.ask().square().sum(1) + 0.1 * torch.randn(8))
    assert sum("has not fallen" in str(each.message) for each in caught) == count


@pytest.mark.parametrize("inputs, targets", [(1, 1000), (0.01, 1)], ids=["large targets", "small inputs"])
def test_a_wide_network_that_adam_has_trained_does_not_learn_to_rely_on_the_offsets(inputs, targets):
    torch.manual_seed(1)
    model = nn.Sequential(nn.Linear(10, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 1))

    def loss(x):
        y = x[:, :1].sin() + x[:, 1:2] * x[:, 2:3] / 2 + x[:, 3:4].abs() + 5 * (targets > 1)
        return F.mse_loss(model(inputs * x), targets * y)

    adam, held_out = torch.optim.Adam(model.parameters(), 0.01), torch.randn(4000, 10)
    for x in torch.randn(300, 64, 10):
        adam.zero_grad()
        loss(x).backward()
        adam.step()
    start, optimizer = loss(held_out), CBO(model.parameters())
    for x in torch.randn(40, 64, 10):
        optimizer.step(lambda: loss(x))
    assert loss(held_out) < 1.5 * start


@pytest.mark.parametrize("per_sample", [None, False])
@pytest.mark.parametrize("scale, batch", [(1, 2), (1, 16), (100, 8)])
def test_a_good_classifier_stays_good_on_the_error_rate_of_batches_that_mostly_tie(scale, batch, per_sample):
    model, truth = nn.Linear(5, 2, bias=False), torch.randn(2, 5)
    model.load_state_dict({"weight": scale * truth})

    def errors(x, noise):
        return (model(x).argmax(1) != (x @ truth.T + 0.05 * noise).argmax(1)).float().mean()

    optimizer = CBO(model.parameters(), per_sample=per_sample)
    for x, noise in zip(torch.randn(250, batch, 5), torch.randn(250, batch, 2), strict=True):
        optimizer.step(lambda: errors(x, noise))
    assert errors(torch.randn(4000, 5), torch.randn(4000, 2)) < 0.04 and model.weight.norm() < 10 * scale


@pytest.mark.parametrize("n_particles", [4, 16, 100])
def test_a_plateau_whose_level_changes_with_the_batch_leaves_the_weights_where_they_are(n_particles):
    optimizer = CBO([point := torch.ones(10, requires_grad=True)], n_particles=n_particles)
    for level in torch.rand(200):
        optimizer.tell(level.expand(len(optimizer.ask())))
    torch.testing.assert_close(point, torch.ones(10))


def test_a_poor_classifier_with_huge_weights_learns_on_the_error_rate_of_small_batches():
    model, truth = nn.Linear(5, 2, bias=False), torch.randn(2, 5)
    model.load_state_dict({"weight": 1000 * torch.randn(2, 5)})
    optimizer, errors = CBO(model.parameters()), lambda x: model(x).argmax(1) != (x @ truth.T).argmax(1)
    for x in torch.randn(250, 8, 5):
        optimizer.step(lambda: errors(x).float().mean())
    assert errors(torch.randn(4000, 5)).float().mean() < 0.05


@pytest.mark.parametrize("per_sample", [None, False])
def test_lucky_particles_on_single_samples_do_not_inflate_the_weights(per_sample):
    model, truth = nn.Linear(4, 5), torch.randn(4, 5)
    optimizer = CBO(model.parameters(), n_particles=16, per_sample=per_sample)
    for x in torch.randn(280, 1, 4):
        y = (x @ truth + torch.randn(5)).argmax(1)
        optimizer.step(lambda: (model(x).argmax(1) != y).float().mean())
    assert model.weight.abs().max() < 100


def test_a_good_sign_network_on_large_inputs_is_not_set_back_by_the_radii_of_single_tensors():
    """On this seed, tensors that widen while the loss rises end at 1.4 times the start."""
    torch.manual_seed(5)
    hidden, out, truth = nn.Linear(8, 32), nn.Linear(32, 1), torch.randn(8, 1) / 3
    x, params = torch.randn(4000, 8), [*hidden.parameters(), *out.parameters()]
    y, adam = x @ truth + 0.3 * torch.randn(4000, 1), torch.optim.Adam(params, 0.01)
    for rows in torch.randint(4000, (300, 128)):
        adam.zero_grad()
        smooth = hidden(x[rows]).tanh()
        F.mse_loss(out(smooth + (smooth.sign() - smooth).detach()), y[rows]).backward()
        adam.step()
    hidden.weight.data /= 30

    def loss(rows):
        return F.mse_loss(out(hidden(30 * x[rows]).sign()), y[rows]).sqrt()

    start, optimizer = loss(slice(None)), CBO(params)
    for rows in torch.randint(4000, (100, 32)):
        optimizer.step(lambda: loss(rows))
    assert loss(slice(None)) < 1.1 * start


@pytest.mark.filterwarnings("ignore:CBO's loss has not fallen")
def test_a_long_run_on_noise_does_not_trade_the_common_radius_for_those_of_single_tensors():
    model, x = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 1)), 30 * torch.randn(1000, 2, 8)
    model[0].weight.data /= 30
    y, optimizer = model(x).detach() + 0.01 * torch.randn(1000, 2, 1), CBO(model.parameters())
    for step in range(1000):
        optimizer.step(lambda: F.mse_loss(model(x[step]), y[step]).sqrt())
    assert optimizer.diagnostics.factor > 1e-4


def test_a_plateau_with_a_few_bumps_is_left_within_the_first_steps():
    optimizer = CBO([torch.zeros(4, requires_grad=True)], n_particles=16)
    for step in range(8):
        optimizer.ask()
        optimizer.tell((torch.arange(16) < (4 if step == 0 else 0)).float())
    assert optimizer.diagnostics.factor >= 16


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("first", [0, 1])
def test_a_radius_that_is_lost_in_rounding_recovers_soon_after_the_target_moves(first, seed):
    torch.manual_seed(seed)
    optimizer = CBO([point := torch.ones(10, requires_grad=True)])
    for target, steps in ((first * torch.randn(10), 150), (torch.randn(10), 60)):
        for _ in range(steps):
            optimizer.tell((optimizer.ask() - target).square().mean(1))
    assert (point - target).square().mean() < 1e-3
