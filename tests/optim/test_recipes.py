"""Batches of particles, schedules for ζ, isotropic noise and bounds."""

import copy
import math
import pickle

import pytest
import torch
import torch.nn.functional as F
from helpers import data, flat, small_net, train
from lightning_helpers import Classifier, loader, trainer

from torch_cbo import CBO, schemes, variants

N, D = 6, 3


class Recorded:
    """A law for η that keeps what it has drawn."""

    def __call__(self, shape, generator):
        self.last = torch.randn(shape, generator=generator, dtype=torch.float64)
        return self.last


def one_step(**settings):
    """Gives the particles before and after, and their Gibbs weights for β = 2."""
    point = torch.zeros(D, dtype=torch.float64, requires_grad=True)
    optimizer = CBO([point], lr=0, n_particles=N, beta=2.0, seed=0, **settings)
    optimizer.particles = before = torch.randn(N, D, dtype=torch.float64)
    optimizer.step(lambda: point.square().sum())
    return before, optimizer.particles, (-2 * before.square().sum(1)).exp()


def test_isotropic_noise_goes_by_each_particles_distance_from_the_consensus():
    before, after, weights = one_step(noise="isotropic", scheme=schemes.General(0.4, 0.5, law := Recorded()))
    gaps = before - weights @ before / weights.sum()
    expected = before - 0.4 * gaps - 0.5 * gaps.norm(dim=1, keepdim=True) * law.last[0]
    torch.testing.assert_close(after, expected, rtol=0, atol=1e-6)


def test_each_batch_of_particles_moves_toward_its_own_consensus():
    law = Recorded()
    before, after, weights = one_step(
        batch_size=2, noise="independent", scheme=schemes.General(0.4, 0.5, law)
    )
    means = (weights[:, None] * before)[:, None] + weights[:, None] * before
    gaps = before[:, None] - means / (weights[:, None] + weights)[..., None]  # For each possible partner.
    fits = (before[:, None] - (0.4 + 0.5 * law.last[0, :, None]) * gaps - after[:, None]).norm(dim=2) < 1e-9
    assert fits.sum(1).tolist() == [1] * N and torch.equal(fits, fits.T) and not fits.diagonal().any()


@pytest.mark.parametrize("noise", ["shared", "independent", "isotropic"])
def test_a_schedule_gives_zeta_at_each_step(noise):
    def run(zeta):
        model = small_net()
        optimizer = CBO(model.parameters(), lr=0, n_particles=N, noise=noise, zeta=zeta, seed=0)
        for step in range(3):
            if not callable(zeta):
                optimizer.param_groups[0]["zeta"] = 0.3 / (step + 1)
            train(model, optimizer, [step])
        return optimizer.particles

    assert torch.equal(run(lambda step: 0.3 / (step + 1)), run(0.3))


def cooling(step):
    return 0.3 / math.log2(step + 2)


SETTINGS = pytest.mark.parametrize(
    "settings",
    [{"batch_size": 4}, {"noise": "isotropic"}, {"zeta": cooling}, {"bounds": (-0.3, 0.4)}],
    ids=lambda settings: next(iter(settings)),
)


@SETTINGS
@pytest.mark.parametrize("how", ["state dict", "pickle"])
def test_a_run_resumes_exactly(settings, how):
    model = small_net()
    train(model, optimizer := CBO(model.parameters(), n_particles=8, **settings), range(3))
    twin, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    if how == "state dict":
        resumed = CBO(twin.parameters(), n_particles=8, **settings)
        resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    train(model, optimizer, range(3, 6)), train(twin, resumed, range(3, 6))
    assert torch.equal(optimizer.particles, resumed.particles)
    assert b"torch_cbo._methods" not in pickle.dumps(optimizer)


@SETTINGS
def test_lightning_takes_the_steps_of_a_plain_loop(settings):
    trainer().fit(module := Classifier(**settings), loader())
    plain = Classifier(**settings)
    optimizer = plain.configure_optimizers()
    for x, y in loader():
        optimizer.step(lambda: F.cross_entropy(plain.net(x), y))
    torch.testing.assert_close(flat(module.parameters()), flat(plain.parameters()))


@pytest.mark.parametrize("settings", [{"batch_size": 4}, {"noise": "isotropic"}, {"zeta": cooling}])
def test_a_state_dict_needs_its_settings_again(settings):
    model = small_net()
    train(model, optimizer := CBO(model.parameters(), n_particles=8, **settings), [0])
    with pytest.raises(ValueError, match=next(iter(settings))):
        CBO(model.parameters(), n_particles=8).load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"per_sample": False},
        {"noise": "covariance"},
        {"batch_size": 4},
        {"variant": variants.Heaviside()},
    ],
    ids=lambda settings: next(iter(settings), "default"),
)
def test_no_particle_and_no_weight_leaves_the_bounds(settings, dtype):
    model, (x, y), losses = small_net(dtype=dtype), data(count=64, dtype=dtype), []
    optimizer = CBO(model.parameters(), n_particles=16, bounds=(-0.1, 0.3), **settings)
    for _ in range(25):
        for values in (optimizer.particles.double(), flat(model.parameters()).double()):
            assert values.min() >= -0.1 and values.max() <= 0.3
        losses.append(optimizer.step(lambda: F.cross_entropy(model(x).float(), y)))
    assert losses[-1] < losses[0] - 0.02


def test_bounds_may_be_tensors_in_a_group_and_a_minimum_on_them_is_found():
    bounded, free = torch.zeros(3, requires_grad=True), torch.zeros(3, requires_grad=True)
    high = torch.tensor([0.5, 1.0, math.inf])
    optimizer = CBO([{"params": [bounded], "bounds": (0, high)}, {"params": [free]}])
    for _ in range(150):
        optimizer.tell((optimizer.ask() - 2).square().sum(1))
    torch.testing.assert_close(flat([bounded, free]), torch.tensor([0.5, 1, 2, 2, 2, 2]), rtol=0, atol=0.05)


def test_bounds_outlast_a_state_dict_without_them_and_weights_from_outside():
    model = small_net()
    train(model, free := CBO(model.parameters()), [0])
    optimizer, seen = CBO(model.parameters(), bounds=(-0.1, 0.1)), []
    optimizer.load_state_dict(free.state_dict())
    model.load_state_dict(small_net(1).state_dict())
    optimizer.step(lambda: seen.append(flat(model.parameters()).abs().max()) or model(data()[0]).sum())
    assert max(seen) <= 0.1 and optimizer.particles.abs().max() <= 0.1


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"batch_size": 7}, "must divide"),
        ({"batch_size": 4, "rank": 1}, "rank"),
        ({"batch_size": 4, "noise": "covariance"}, "batch_size"),
        ({"zeta": cooling, "scheme": schemes.Euler(1, 1, 0.1)}, "replaces gamma and zeta"),
        ({"zeta": lambda step: -1}, r"zeta\(0\)"),
        ({"bounds": 1}, r"\(low, high\)"),
        ({"bounds": (1, 0)}, "low ≤ high"),
        ({"bounds": (0, math.nan)}, "low ≤ high"),
        ({"bounds": (torch.zeros(7), 1)}, "shape"),
        ({"bounds": (0, 1), "rank": 1}, "rank"),
        ({"bounds": (0, 1), "per_sample": True}, "per_sample"),
    ],
)
def test_what_cannot_work_is_refused_and_changes_no_weight(settings, cause):
    model = small_net()
    with pytest.raises(ValueError, match=cause):
        CBO(model.parameters(), **settings)
    assert torch.equal(flat(model.parameters()), flat(small_net().parameters()))


def test_particles_outside_the_bounds_cannot_be_assigned():
    optimizer = CBO([torch.zeros(2, requires_grad=True)], n_particles=4, bounds=(0, 1))
    with pytest.raises(ValueError, match="bounds"):
        optimizer.particles = torch.full((4, 2), 2.0)


def test_weights_that_were_set_outside_the_bounds_are_clamped_before_an_accumulated_batch():
    class Straying(Classifier):
        def on_train_start(self):
            next(self.parameters()).data.fill_(3)

        def training_step(self, batch, index):
            largest.append(next(self.parameters()).detach().abs().max())
            return super().training_step(batch, index)

    largest = []
    trainer(accumulate_grad_batches=2).fit(Straying(bounds=(-0.5, 0.5)), loader())
    assert max(largest) == 0.5


@pytest.mark.parametrize("scale", [1e-3, 1])
@pytest.mark.parametrize("bounds", [(-1, 1), (0, math.inf)], ids=["from inside", "from the bound"])
@pytest.mark.parametrize("size", [6, 60])
def test_a_minimum_with_many_weights_on_their_bounds_is_reached_and_left_again(size, bounds, scale):
    low, high = (scale * end for end in bounds)
    optimizer = CBO([point := torch.zeros(size, requires_grad=True)], bounds=(low, high))
    for target in (scale * torch.linspace(-2, 2, size), scale * torch.linspace(2, -2, size)):
        for _ in range(130):
            optimizer.tell((optimizer.ask() - target).square().mean(1))
        assert ((point - target.clamp(low, high)) / scale).square().mean() < 0.005


def test_a_plateau_is_crossed_from_a_corner_of_the_bounds():
    optimizer = CBO([point := torch.zeros(4, requires_grad=True)], bounds=(0, 10))
    for _ in range(150):
        optimizer.tell((optimizer.ask().floor() - 3).square().sum(1))
    assert (point.floor() == 3).all()


@pytest.mark.parametrize("per_sample", [None, False])
def test_bounds_far_narrower_than_the_default_radius_do_not_stop_the_training(per_sample):
    x, model = 30 * torch.randn(400, 40), torch.nn.Linear(40, 2)
    y = x @ torch.randn(40).sign() > 0
    optimizer = CBO(model.parameters(), bounds=(-0.003, 0.003), per_sample=per_sample)
    for _ in range(100):
        optimizer.step(lambda: F.cross_entropy(model(x), y.long()))
    assert (model(x).argmax(1) == y).float().mean() > 0.9
