"""A noisy function is noticed, and its result is no lucky draw."""

import numpy as np
import pytest
import torch

from torch_cbo import minimize

BOX = [(-5, 5)] * 3


def bowl(x):
    return 1 + ((x - 1) ** 2).sum(-1)


NOISES = {
    "added": lambda f, random: f + 0.3 * random.normal(size=len(f)),
    "multiplied": lambda f, random: f * (1 + 0.2 * random.normal(size=len(f))),
    "counted": lambda f, random: random.poisson(20 * f) / 20,
    "rare outliers": lambda f, random: f + 5 * random.normal(size=len(f)) * (random.random(len(f)) < 0.03),
}


def solve(kind="added", fn=bowl, seed=0, **options):
    random = np.random.default_rng(seed)
    options = {"max_evals": 3000, "batched": True, "seed": seed, **options}
    return minimize(lambda x: NOISES[kind](fn(x).numpy(), random), BOX, **options)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("seed", range(2))
def test_x_is_far_closer_than_the_noise_and_fun_is_its_mean(noise, seed):
    result = solve(noise, seed=seed)
    assert bowl(result.x) < 1.03 and abs(result.fun - bowl(result.x)) < 0.3
    assert result.success and "noisy" in result.message and result.nfev <= 3000


@pytest.mark.parametrize(
    "options",
    [
        {"noisy": True},
        {"noise": "covariance"},
        {"noise": "independent", "gamma": 0.3, "zeta": 0.6},
        {"noise": "shared", "beta": 3.0, "gamma": 0.5, "zeta": 0.3},
        {"integrality": True},
        {"constraints": {"type": "eq", "fun": lambda x: x.sum(-1) - 2}},
        {"max_evals": 60},
        {"max_evals": 15},
        {"callback": lambda run: run.nfev > 800},
    ],
    ids="-".join,
)
def test_no_kind_of_run_reports_its_luckiest_draw(options):
    results = [solve(seed=seed, **options) for seed in range(3)]
    assert np.mean([result.fun - bowl(result.x) for result in results]) > -0.3
    assert all("noisy" in result.message or not result.success for result in results)
    assert all(result.constr_violation < 1e-6 for result in results)


def test_noise_alone_is_no_success():
    assert not any(solve(fn=lambda x: 0 * x[:, 0], seed=seed, max_evals=1500).success for seed in range(5))


def test_noisy_false_keeps_the_lowest_value():
    assert solve(noisy=False, max_evals=1000).fun < 0.6


def test_rounding_and_failures_are_no_noise():
    matrix, luck = torch.randn(300, 3, dtype=torch.float32), np.random.default_rng(0)

    def fn(x):
        values = (x.float() @ matrix.T - matrix.sum(1)).abs().sum(1)
        return values.where(torch.tensor(luck.random(len(x)) > 0.1), torch.nan)

    result = minimize(fn, BOX, batched=True, max_evals=2000, seed=0)
    assert "noisy" not in result.message and result.fun < 1e-2
