"""The update, against the paper and hand calculations."""

import math

import pytest
import torch
import torch.nn.functional as F
from helpers import data, flat, last_losses, small_net, train
from torch import nn

from torch_cbo import CBO, schemes


def vector(size, dtype=torch.float64):
    return nn.Parameter(torch.zeros(size, dtype=dtype))


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_step_equals_the_update_worked_by_hand(offset):
    p = vector(2)
    scheme = schemes.General(0.5, 0.25, law=lambda shape, generator: torch.tensor([1.0, -1.0]))
    optimizer = CBO([p], lr=0, n_particles=3, beta=math.log(2), scheme=scheme)
    optimizer.particles = torch.tensor([[0.0, 7.0], [1.0, 0.0], [2.0, 14.0]])
    optimizer.step(lambda: p[0] + offset)
    # Losses 0, 1, 2 give weights 4/7, 2/7, 1/7. The factors 1 − γ − η are 1/4 and 3/4.
    consensus = torch.tensor([4 / 7, 6], dtype=torch.float64)
    expected = torch.tensor([[3 / 7, 6.75], [19 / 28, 1.5], [13 / 14, 12]], dtype=torch.float64)
    torch.testing.assert_close(optimizer.consensus, consensus)
    torch.testing.assert_close(p.detach(), consensus)
    torch.testing.assert_close(optimizer.particles, expected)


@pytest.mark.parametrize("n", [6, 7])
def test_shared_noise_scales_every_gap_alike(n):
    p = vector(2000)
    optimizer = CBO([p], lr=0, n_particles=n, beta=3.0, gamma=0.4, zeta=0.2)
    optimizer.step(lambda: p.sum())
    if n % 2:
        optimizer.particles = torch.randn(n, 2000)
    before = optimizer.particles
    consensus = torch.softmax(-3 * (before - 1).square().mean(1), 0) @ before
    optimizer.step(lambda: (p - 1).square().mean())
    after = optimizer.particles
    factor = (after[0] - after[1]) / (before[0] - before[1])
    torch.testing.assert_close(after, consensus + factor * (before - consensus))
    assert factor.mean() == pytest.approx(0.6, abs=4 * 0.2 / 2000**0.5)
    assert factor.std() == pytest.approx(0.2, abs=4 * 0.2 / 4000**0.5)


def test_independent_noise_differs_by_particle():
    p = vector(4000)
    optimizer = CBO([p], lr=0, n_particles=4, beta=0, gamma=0.4, zeta=0.2, noise="independent")
    optimizer.particles = before = torch.randn(4, 4000, dtype=torch.float64)
    optimizer.step(lambda: p.sum())
    factors = (optimizer.particles - before.mean(0)) / (before - before.mean(0))
    torch.testing.assert_close(factors.cov(), 0.04 * torch.eye(4).double(), atol=0.004, rtol=0)


def test_exploration_is_a_fair_sign_times_the_documented_scale():
    p = nn.Parameter(torch.zeros(50, 81))
    optimizer = CBO([p], lr=0.3, n_particles=25, gamma=1, zeta=0)
    optimizer.step(lambda: p.sum())
    gaps = optimizer.particles - optimizer.consensus
    torch.testing.assert_close(gaps.abs(), torch.full_like(gaps, 0.3 * 81**-0.25 * (25 / 100) ** 0.25))
    assert abs(gaps.sign().mean()) < 4 / gaps.numel() ** 0.5
    assert (gaps.corrcoef() - torch.eye(25)).abs().max() < 5 / 4050**0.5


@pytest.mark.parametrize("rank", [1, 3])
def test_low_rank_offsets_have_that_rank(rank):
    p = nn.Parameter(torch.ones(20, 3, 5))
    optimizer = CBO([p], n_particles=8, rank=rank, adapt=False)
    before = optimizer.particles
    optimizer.step(lambda: p.sum())
    weights = torch.softmax(-optimizer.diagnostics.beta * last_losses(optimizer), 0)
    torch.testing.assert_close(optimizer.consensus, weights.float() @ before)
    gaps = (optimizer.particles - optimizer.consensus).view(8, 20, 15)
    assert torch.linalg.matrix_rank(gaps, rtol=1e-4).tolist() == [rank] * 8


@pytest.mark.parametrize("settings", [{}, {"n_particles": 7}, {"rank": 2}, {"rank": 1, "n_particles": 7}])
def test_weight_decay_is_a_penalty_on_each_particle(settings):
    x, y = data(dtype=torch.float64)
    a, b = small_net(dtype=torch.float64), small_net(dtype=torch.float64)
    decayed = CBO(a.parameters(), weight_decay=0.3, seed=1, **settings)
    penalised = CBO(b.parameters(), seed=1, **settings)
    decayed.step(lambda: F.cross_entropy(a(x), y))
    penalised.step(lambda: F.cross_entropy(b(x), y) + 0.15 * sum(p.square().sum() for p in b.parameters()))
    torch.testing.assert_close(decayed.particles, penalised.particles)


def test_maximize_minimises_the_negative():
    a, b = vector(3), vector(3)
    up, down = CBO([a], maximize=True, seed=1), CBO([b], seed=1)
    up.step(lambda: a.sum())
    down.step(lambda: -b.sum())
    assert torch.equal(a, b)
    assert up.diagnostics.best_loss == -down.diagnostics.best_loss > 0


@pytest.mark.parametrize("settings", [{}, {"n_particles": 7}, {"rank": 2}])
def test_diagnostics_equal_their_definitions_even_when_read_later(settings):
    model = small_net(dtype=torch.float64)
    optimizer = CBO(model.parameters(), beta=20.0, adapt=False, **settings)
    assert optimizer.diagnostics is None
    train(model, optimizer, [0])
    old, old_square = optimizer.consensus, (optimizer.particles - optimizer.consensus).square().sum(1).mean()
    train(model, optimizer, [1])
    record, losses = optimizer.diagnostics, last_losses(optimizer)
    weights = torch.softmax(-20 * losses, 0)
    square = (optimizer.particles - optimizer.consensus).square().sum(1).mean()
    expected = {
        "step": 2,
        "best_loss": losses.min(),
        "mean_loss": losses.mean(),
        "weighted_loss": weights @ losses,
        "beta": 20,
        "effective_sample_size": 1 / weights.square().sum(),
        "non_finite": 0,
        "predicted_contraction": 0 if "rank" in settings else 0.1**2 + 0.3**2,
        "exploring": True,
        "factor": optimizer.diagnostics.factor,
        "spread": square.sqrt(),
        "contraction": square / old_square,
        "consensus_move": (flat(model.parameters()) - old).norm(),
    }
    train(model, optimizer, [2, 3, 4])
    assert {k: float(v) for k, v in record.as_dict().items()} == pytest.approx(
        {k: float(v) for k, v in expected.items()}
    )


def test_the_move_keeps_its_precision_under_autocast():
    a, b = vector(300, torch.float32), vector(300, torch.float32)
    plain, cast = CBO([a], seed=1), CBO([b], seed=1)
    plain.step(lambda: a.sum())
    with torch.autocast("cpu", torch.bfloat16):
        cast.step(lambda: b.sum())
    assert torch.equal(plain.particles, cast.particles)


@pytest.mark.parametrize("shape", [(300,), (64, 256), (40, 100)], ids=str)
def test_the_particles_explore_in_unrelated_directions(shape):
    gaps = CBO([torch.zeros(shape, requires_grad=True)], lr=0.1).particles[::2].sign()
    for rows in (gaps, gaps.T[:600]):
        correlations = (rows @ rows.T / rows.shape[1]).triu(1)
        assert correlations.abs().max() < 5.5 / rows.shape[1] ** 0.5
