"""The value is fn's own, and the gradient is that of −(1/β) log E exp(−β · loss)."""

import math

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad
from torch.testing import assert_close

from torch_cbo import BlackBox


def gradient(box, z, *args, after=torch.sum):
    z = z.clone().requires_grad_()
    after(box(z, *args)).backward()
    return z.grad


def bowl(z):
    return z.square().sum(-1) / 2


def recorded(fn, **settings):
    """A box, and the points that it evaluates, z first."""
    seen = []
    return BlackBox(lambda z: seen.append(z) or fn(z), batched=False, **settings), seen


def gibbs_gradient(z, points, losses, sigma, beta):
    mean = (torch.softmax(-beta * losses, 0)[..., None] * points).sum(0)
    return (z - mean) / (beta * sigma**2)


@pytest.mark.parametrize("beta", [0, 1e-6, 0.5, 3])
@pytest.mark.parametrize("n_particles", [20_000, 20_001])
def test_on_a_bowl_it_has_the_closed_form(beta, n_particles):
    z, box = torch.randn(3, 2), BlackBox(bowl, n_particles=n_particles, sigma=0.4, beta=beta)
    assert_close(gradient(box, z), z / (1 + beta * 0.4**2), atol=0.03, rtol=0.05)


def test_on_a_step_it_is_the_gradient_of_the_log_of_the_chance_of_success():
    z, box = (
        torch.tensor([[-1.0], [0.0], [1.0]]),
        BlackBox(lambda z: z[:, 0] < 0, n_particles=40_000, sigma=1, beta=20),
    )
    exact = torch.autograd.grad(-torch.special.log_ndtr(z.requires_grad_()).sum() / 20, z)[0]
    assert_close(gradient(box, z.detach()), exact, atol=0, rtol=0.05)


@pytest.mark.parametrize("beta", [None, 2.0])
def test_it_points_away_from_the_gibbs_mean_of_mirrored_particles(beta):
    z, (box, seen) = torch.randn(20, 3, dtype=torch.float64), recorded(bowl, beta=beta)
    found, points = gradient(box, z), torch.stack(seen[1:])
    sigma, used = box.diagnostics["sigma"], box.diagnostics["beta"]
    assert torch.equal(seen[0], z) and len(points) == 16 and used == (beta or used) > 0
    assert_close(points[0::2] + points[1::2], 2 * z.expand(8, -1, -1))
    assert_close(found, gibbs_gradient(z, points, bowl(points), sigma, used))


def test_in_the_middle_a_particles_loss_is_its_product_with_the_incoming_gradient():
    z, incoming = torch.randn(2, 20, 3, dtype=torch.float64)
    box, seen = recorded(torch.round, sigma=0.7, beta=2)
    found, points = gradient(box, z, after=lambda out: (out * incoming).sum()), torch.stack(seen[1:])
    assert_close(found, gibbs_gradient(z, points, (points.round() * incoming).sum(-1), 0.7, 2))


@pytest.mark.parametrize("beta", [None, 2.0])
def test_a_mean_a_weight_or_a_sign_after_a_loss_acts_as_on_any_loss(beta):
    z, weights = torch.randn(8, 3), torch.rand(8)

    def of(fn, after):
        return gradient(BlackBox(fn, beta=beta, seed=0), z, after=after)

    assert_close(of(bowl, torch.mean), of(bowl, torch.sum) / 8)
    assert_close(of(bowl, lambda out: out @ weights), of(bowl, torch.sum) * weights[:, None])
    assert_close(of(lambda z: -bowl(z), lambda out: -out.sum()), of(bowl, torch.sum))


def test_a_masked_sample_has_no_say():
    z, scale = torch.randn(16, 3), torch.ones(16)

    def of(scale):
        box = BlackBox(lambda z: scale * bowl(z), seed=0)
        return gradient(box, z, after=lambda out: out[1:].sum())

    assert_close(of(scale), of(scale.index_fill(0, torch.tensor(0), 1e6)))
    assert not of(scale)[0].any()
    assert not gradient(box := BlackBox(bowl), z, after=lambda out: 0 * out.sum()).any() and not box.sigma


@pytest.mark.parametrize("batch_dims", [0, 1, 2, 3])
def test_any_number_of_leading_dimensions_count_the_samples(batch_dims):
    z = torch.randn(2, 3, 2)
    box = BlackBox(
        lambda z: z.square().reshape(*z.shape[:batch_dims], -1).sum(-1) / 2,
        batch_dims=batch_dims,
        n_particles=20_000,
        sigma=0.01,
        beta=0.1,
    )
    assert_close(gradient(box, z), z, atol=0.15, rtol=0)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("is_vector", [False, True])
def test_a_particle_that_fails_gets_no_weight_and_a_sample_of_such_no_gradient(bad, is_vector):
    z = torch.rand(12, 2, dtype=torch.float64)
    z[0] = -50

    def fn(z):
        return (z.square() / 2).where(z > 0, bad) if is_vector else bowl(z).where((z > 0).all(-1), bad)

    box, seen = recorded(fn, sigma=0.3)
    found, points = gradient(box, z), torch.stack(seen[1:])
    losses = bowl(points).where((points > 0).all(-1), math.inf)
    assert_close(found[1:], gibbs_gradient(z, points, losses, 0.3, box.diagnostics["beta"])[1:])
    assert not found[0].any() and box.diagnostics["non_finite"] == pytest.approx(
        losses.isinf().double().mean()
    )


@pytest.mark.parametrize("n_particles", [3, 16])
def test_a_row_of_nan_in_z_or_in_the_incoming_gradient_costs_only_that_row(n_particles):
    z, incoming = torch.randn(2, 16, 3)
    z[0, 1] = incoming[1, 2] = math.nan
    box = BlackBox(torch.sin, n_particles=n_particles)
    found = gradient(box, z, after=lambda out: (out * incoming).sum())
    assert not found[:2].any() and found[2:].isfinite().all() and found[2:].all() and 0 < box.sigma < 9


def test_a_second_backward_pass_repeats_the_first_and_leaves_sigma_alone():
    z, box = torch.randn(16, 3, requires_grad=True), BlackBox(bowl)
    loss = box(z).sum()
    first, sigma = torch.autograd.grad(loss, z, retain_graph=True), box.sigma.clone()
    assert_close(torch.autograd.grad(loss, z), first)
    assert box.sigma == sigma != box.diagnostics["sigma"]


def in_numpy(z, target):
    return np.square(z.astype(float) - target["t"]).sum(-1) / 2


def by_backward(loss):
    return lambda z, *rest: torch.autograd.grad(loss(z.requires_grad_(), *rest).sum(), z)[0]


@pytest.mark.parametrize(
    "transform",
    [
        lambda loss: func.grad(loss),
        lambda loss: func.jacrev(loss),
        lambda loss: func.vmap(func.grad(loss)),
        lambda loss: by_backward(func.vmap(loss)),
        lambda loss: func.grad(lambda *args: func.vmap(loss)(*args).sum()),
    ],
    ids=["grad", "jacrev", "vmap of grad", "backward of vmap", "grad of vmap"],
)
def test_function_transforms_get_the_gradient(transform):
    box, (z, target) = (
        BlackBox(in_numpy, n_particles=400, sigma=0.1, beta=0, batched=True),
        torch.randn(2, 2, 4, 2),
    )
    found = transform(lambda z, target: box(z, {"t": target}).sum())(z, target)
    assert (found - (z - target)).norm() < 0.2 * (z - target).norm()


def test_each_member_of_an_ensemble_keeps_the_state_of_its_own_box():
    models = [nn.Sequential(nn.Linear(3, 3), BlackBox(torch.round)) for _ in range(2)]
    (weights, buffers), x = func.stack_module_state(models), torch.randn(16, 3)
    func.vmap(lambda *state: func.functional_call(models[0], state, x))(weights, buffers).sum().backward()
    for i, model in enumerate(models):
        model(x).sum().backward()
        assert_close(weights["0.weight"].grad[i], model[0].weight.grad)
        assert_close({name: each[i] for name, each in buffers.items()}, dict(model.named_buffers()))


def with_dual(loss, z):
    with torch.no_grad(), forward_ad.dual_level():
        return loss(forward_ad.make_dual(z, z))


@pytest.mark.parametrize(
    "derivative",
    [
        with_dual,
        lambda loss, z: func.jvp(loss, (z,), (z,)),
        lambda loss, z: func.jvp(func.vmap(loss), (z,), (z,)),
        lambda loss, z: func.hessian(loss)(z),
        lambda loss, z: func.grad(lambda z: func.grad(loss)(z).sum())(z),
        lambda loss, z: torch.autograd.functional.hessian(loss, z),
        lambda loss, z: torch.autograd.functional.jvp(loss, z, z),
    ],
)
def test_a_second_or_forward_mode_derivative_is_refused(derivative):
    box = BlackBox(torch.sin)
    with pytest.raises(NotImplementedError, match="BlackBox.*no second or forward-mode"):
        derivative(lambda z: box(z).sum() + z.square().sum(), torch.randn(4, 2))
