"""CMA-ES against Hansen's tutorial and Beyer and Sendhoff's update of the covariance's factor, in NumPy."""

import math

import numpy as np
import pytest
import torch

from torch_cbo._methods import cma


def constants(n, d, diagonal):
    """Table 1 of the tutorial. Ros and Hansen's diagonal form learns (d + 2) / 3 times as fast."""
    raw = np.log((n + 1) / 2 / np.arange(1, n + 1))
    good, bad = raw[raw > 0], raw[raw < 0]
    mu, mu_bad, faster = (
        good.sum() ** 2 / (good @ good),
        bad.sum() ** 2 / (bad @ bad),
        (d + 2) / 3 if diagonal else 1,
    )
    c_1 = faster * 2 / ((d + 1.3) ** 2 + mu)
    c_mu = min(1 - c_1, faster * 2 * (0.25 + mu + 1 / mu - 2) / ((d + 2) ** 2 + mu))
    negative = min(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu + 2), (1 - c_1 - c_mu) / (d * c_mu))
    weights = np.where(raw > 0, raw / good.sum(), negative * raw / -bad.sum())
    c_s = (mu + 2) / (d + mu + 5)
    return weights, mu, c_1, c_mu, c_s, 1 + 2 * max(0, math.sqrt((mu - 1) / (d + 1)) - 1) + c_s


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("n, d", [(7, 3), (4, 30), (10, 20), (60, 4), (400, 2)])
def test_sweeps_follow_the_published_update(n, d, diagonal, monkeypatch):
    monkeypatch.setattr(cma, "MOST_FULL", 0 if diagonal else d)
    weights, mu, c_1, c_mu, c_s, damping = constants(n, d, diagonal)
    mean, factor, sigma, path = np.ones(d), np.diag(np.linspace(1, 2, d)), 0.3, np.zeros(d)
    method = cma.CMA(torch.tensor(mean), torch.tensor(factor).diag(), sigma, torch.Generator().manual_seed(0))
    method.n = n
    for _ in range(6):
        x = method.ask()
        method.tell(losses := x.sum(1) + x[:, 0].square())
        z = np.linalg.solve(factor, (x.numpy()[losses.argsort()] - mean).T).T / sigma
        assert np.abs(z).max() < 5 and z.std() > 0.5
        step = weights.clip(0) @ z
        mean = mean + sigma * factor @ step
        path = (1 - c_s) * path + math.sqrt(c_s * (2 - c_s) * mu) * step
        length = np.linalg.norm(path) / (math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d * d)))
        change = c_1 * (np.outer(path, path) / max(1, (length / 1.5) ** 2) - np.eye(d))
        change += c_mu * (z.T * weights @ z - weights.sum() * np.eye(d))
        factor = factor @ (np.diag(np.exp(np.diag(change) / 2)) if diagonal else np.eye(d) + change / 2)
        sigma *= math.exp(min(1, c_s / damping * (length - 1)))
        np.testing.assert_allclose(method.consensus, mean)
        np.testing.assert_allclose(method.deviations(), sigma * np.linalg.norm(factor, axis=1))


def test_of_the_points_with_no_value_the_nearer_count_as_better():
    def moved(rank):
        method = cma.CMA(
            torch.zeros(5).double(), torch.ones(5).double(), 1.0, torch.Generator().manual_seed(0)
        )
        method.n = 20
        method.tell(rank(method.ask().norm(dim=1)))
        return method.consensus

    assert torch.equal(moved(lambda distances: distances * math.inf), moved(lambda distances: distances))


def test_a_size_that_would_underflow_moves_into_the_shape():
    method = cma.CMA(
        torch.zeros(2).double(), torch.full((2,), 1e40, dtype=torch.float64), 1e-40, torch.Generator()
    )
    method.n = 6
    method.tell(method.ask().sum(1))
    assert method.size == 1 and 0.3 < method.deviations().min() <= method.deviations().max() < 3


def test_the_least_swarm_is_the_tutorials_default():
    assert [cma.least_swarm(dim) for dim in (1, 10, 100)] == [4, 10, 17]
