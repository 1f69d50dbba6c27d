"""Consensus-based sampling."""

import math

import numpy as np
import pytest
import torch

from torch_cbo import sample


def gaussian(dim, condition, distance):
    """Its negative log-density, and the map that makes its samples standard normal."""
    normal = torch.randn(dim + 1, dim, generator=torch.Generator().manual_seed(dim), dtype=torch.float64)
    whiten = torch.linalg.qr(normal[1:]).Q * torch.logspace(0, math.log10(condition) / 2, dim)

    def white(x):
        return (x - distance * normal[0]) @ whiten

    return lambda x: white(x).square().sum(-1) / 2, white


@pytest.mark.parametrize("dim, condition, distance", [(1, 1, 3), (2, 1e6, 1000), (8, 100, 5)])
def test_a_gaussian_is_recovered_to_within_sampling_error(dim, condition, distance):
    fn, white = gaussian(dim, condition, distance)
    start = torch.zeros(dim, dtype=torch.float64)
    z = torch.cat([white(sample(fn, start, batched=True, seed=seed)) for seed in range(4)])
    assert z.shape == (4000, dim)
    assert z.mean(0).abs().max() < 3.5 / math.sqrt(4000)
    assert (z.T @ z / 4000 - torch.eye(dim)).abs().max() < 3.5 * math.sqrt(2 / 4000)


def test_a_step_with_beta_is_the_papers():
    """From N(0, I), with f = |x − 2|²/2 and β = 1, the weighted mean is 1 and the covariance ½."""
    start = torch.randn(100_000, 2, generator=torch.Generator().manual_seed(0))
    settings = {"beta": 1, "alpha": 0.6, "max_evals": len(start), "batched": True, "seed": 0}
    fresh = sample(lambda x: (x - 2).square().sum(1) / 2, start, **settings) - (1 + 0.6 * (start - 1))
    torch.testing.assert_close(fresh.mean(0), torch.zeros(2), rtol=0, atol=0.02)
    torch.testing.assert_close(fresh.T.cov(), (1 - 0.6**2) * 2 * 0.5 * torch.eye(2), rtol=0, atol=0.03)


def test_it_repeats_keeps_to_the_budget_and_takes_numpy_and_args():
    calls = []

    def fn(x, centre):
        calls.append(value := float(np.sum((x.astype(float) - centre) ** 2)))
        return value

    first, second = (sample(fn, x0=[0, 0], args=3, n_particles=200, max_evals=8e3, seed=1) for _ in range(2))
    assert torch.equal(first, second) and len(calls) <= 16_000 and (first.mean(0) - 3).abs().max() < 0.2


def test_no_point_lies_where_the_density_is_zero():
    points = sample(lambda x: x.sum().where((x > 0).all(), math.inf), x0=[1.0, 1.0], seed=0)
    assert points.shape == (1000, 2) and points.min() > 0


def test_a_sample_that_has_not_settled_is_warned_of():
    with pytest.warns(UserWarning, match="has not settled"):
        sample(gaussian(8, 1e6, 1000)[0], torch.zeros(8).double(), n_particles=50, max_evals=1500, seed=0)


@pytest.mark.parametrize(
    "fn, settings, reason",
    [
        (lambda x: x[0] ** 2, {}, "no finite integral"),
        (lambda x: x[0] * math.nan, {"max_evals": 2000}, "nothing finite"),
        (torch.sum, {"alpha": 0.5}, "needs a number for beta"),
        (torch.sum, {"beta": 1, "n_particles": 2}, "must be above d=2"),
        (torch.sum, {"max_evals": 500}, "max_evals"),
        (torch.sum, {"n_particles": 10**13}, "GiB"),
    ],
)
def test_what_cannot_be_sampled_is_refused(fn, settings, reason):
    with pytest.raises(ValueError, match=reason):
        sample(fn, x0=[0.0, 0.0], seed=0, **settings)
