"""CMA-ES, the default restart schedule, and what `success` says."""

import math
from functools import cache
from itertools import product

import pytest
import torch

from torch_cbo import minimize

NOISES = [None, "covariance", "independent"]


def box(dim, half=5.0):
    high = torch.full((dim,), half, dtype=torch.float64)
    return -high, high


@cache
def rotation(dim):
    return torch.linalg.qr(torch.randn(dim, dim, generator=torch.Generator().manual_seed(0))).Q


def turned(x):
    return x @ rotation(x.shape[-1]).to(x)


def bowl(x):
    return (x - 1).square().sum(-1)


def narrow(x):
    return (torch.logspace(0, 8, x.shape[-1]) * turned(x - 1).square()).sum(-1)


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2).sum(-1)


def rugged(x):
    z = turned(x - 1)
    return (z.square() + 20 * torch.sin(math.pi * z).square()).sum(-1)


def solve(fn, bounds=None, **options):
    return minimize(fn, bounds, **{"batched": True, "seed": 0, **options})


@pytest.mark.parametrize("fn", [narrow, rosenbrock])
@pytest.mark.parametrize("noise", [None, "covariance"])
def test_a_turned_or_curved_valley_is_followed_to_its_end(fn, noise):
    result = solve(fn, x0=torch.zeros(8).double(), noise=noise, max_evals=12_000)
    assert result.fun < 1e-12 and result.success


def test_covariance_noise_takes_the_valleys_shape():
    result = solve(narrow, box(4), noise="covariance", n_particles=200, tol=1e-5)
    deviations = turned(result.particles).std(0) * torch.logspace(0, 4, 4)
    assert deviations.max() < 3 * deviations.min() and len(result.particles) == 200


@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_covariance_noise_finds_its_own_size(scale):
    assert (
        solve(bowl, x0=torch.zeros(5).double(), scale=scale, noise="covariance", max_evals=4000).fun < 1e-10
    )


def test_restarts_grow_the_swarm_and_solve_what_one_descent_does_not():
    result = solve(rugged, box(4), history=True)
    sizes = [len(state.particles) for state in result.history]
    assert result.fun < 1e-10 < 0.5 < solve(rugged, box(4), noise="covariance").fun
    assert max(sizes) >= 8 * sizes[0] and sum(sizes) == result.nfev
    assert [state.fun for state in result.history] == sorted((s.fun for s in result.history), reverse=True)


def test_an_easy_function_ends_early_unless_told_otherwise():
    early, full = (solve(bowl, box(2), max_evals=20_000, **o) for o in ({}, {"patience": None}))
    assert early.nfev < 10_000 and full.nfev > 19_000 and early.success and full.success
    assert "same value" in early.message and "budget" in full.message


@pytest.mark.parametrize("noise", [None, "covariance"])
def test_patience_and_the_callback_end_the_whole_run(noise):
    states = solve(rugged, box(3), noise=noise, patience=5, history=True).history
    assert states[-1].fun == states[-6].fun and "patience=5" in states[-1].message
    assert solve(rugged, box(3), noise=noise, callback=lambda run: run.nit == 9).nit == 9


@pytest.mark.parametrize("budget", [1, 2, 7, 33, 700, 1501, 2999])
def test_any_budget_is_kept(budget):
    counts = []
    result = solve(lambda x: counts.append(len(x)) or rugged(x), box(2), max_evals=budget)
    assert result.nfev == sum(counts) <= budget


def test_a_short_run_ends_with_a_polish_and_a_very_short_one_admits_it():
    results = solve(rugged, box(2), max_evals=1500, runs=10)
    assert sum(r.fun < rugged(r.x + 3e-3 * torch.randn(100, 2)).min() + 0.02 for r in results) >= 8
    assert not solve(rosenbrock, box(5), max_evals=300).success


@pytest.mark.parametrize("noise, steepness", [(None, 1e6), ("covariance", 1e8)])
def test_a_very_long_valley_is_followed_to_its_end(noise, steepness):
    def bent(x):
        return steepness * (x[:, 1] - x[:, 0] ** 2) ** 2 + (x[:, 0] - 1) ** 2

    options = {"noise": noise, "max_evals": 100_000, "callback": lambda run: run.fun < 1e-10}
    assert solve(bent, x0=torch.tensor([-2, 4]).double(), **options).fun < 1e-10


def test_a_thousand_coordinates_need_no_full_covariance():
    def fn(x):
        return (torch.logspace(0, 2, 1000) * (x - 1).square()).sum(-1)

    states = []
    solve(
        fn,
        box(1000),
        max_evals=30_000,
        callback=lambda run: states.append(run.fun) or run.fun < 0.05 * states[0],
    )
    assert states[-1] < 0.05 * states[0]


def test_a_minimum_in_a_corner_is_reached():
    assert solve(lambda x: x.sum(-1), box(6), max_evals=6000).fun < -30 + 1e-9


@pytest.mark.parametrize(
    "noise, outside", [*product(NOISES, [math.inf, math.nan]), (None, 1e9), ("covariance", 1e9)]
)
def test_a_small_feasible_region_is_looked_for(noise, outside):
    for seed in range(3):
        options = {"noise": noise, "seed": seed, "max_evals": 8000, "callback": lambda run: run.fun < 1e-6}
        result = solve(lambda x: bowl(x).where(bowl(x) < 0.04, outside), box(2), **options)
        assert result.fun < 1e-6


def test_an_infeasible_start_is_left_without_bounds_too():
    assert solve(lambda x: bowl(x - 7).where(x[:, 0] > 6, math.inf), x0=[0.0, 0.0], max_evals=1000).fun < 1e-6


@pytest.mark.parametrize("noise", NOISES)
def test_a_plateau_is_no_success(noise):
    result = solve(lambda x: (1e6 + 0 * x[:, 0]).where(x[:, 1] > 0, math.nan), box(2), noise=noise)
    assert not result.success and "plateau" in result.message


@pytest.mark.parametrize("noise", NOISES)
def test_the_lower_of_two_penalties_is_no_success(noise):
    def fn(x):
        return bowl(x).where(bowl(x) < 0.25, torch.where(x[:, 0] > -2, 1e6, 1e9))

    for result in solve(fn, box(3), noise=noise, runs=5):
        assert result.success == (result.fun < 1) and (result.fun < 1e-6 or noise == "independent")


def test_a_vast_box_costs_no_precision():
    assert solve(bowl, box(3, 1e12)).fun < 1e-15


def test_a_feasible_start_is_enough_however_small_its_region():
    result = solve(
        lambda x: bowl(x).where(bowl(x) < 1e-6, math.inf),
        box(4),
        x0=[1.0004] * 4,
        max_evals=3000,
        callback=lambda run: run.fun < 1e-15,
    )
    assert result.fun < 1e-15


@pytest.mark.parametrize("noise", NOISES)
def test_a_flat_bottom_and_a_single_point_are_successes(noise):
    assert solve(lambda x: bowl(x).floor(), box(3), noise=noise).success
    assert solve(lambda x: x[:, 0].relu(), box(3), noise=noise).success
    assert solve(bowl, ([2, 2, 2], [2, 2, 2]), noise=noise).success


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", [None, "covariance"])
def test_a_function_with_no_minimum_is_no_success(noise, dtype):
    seen = []
    result = solve(lambda x: seen.append(x) or x.sum(-1), x0=torch.zeros(2, dtype=dtype), noise=noise)
    assert not result.success and "no minimum" in result.message and torch.cat(seen).isfinite().all()


def test_a_noisy_function_is_still_minimised():
    result = solve(lambda x: bowl(x) + 0.01 * torch.randn(len(x)), box(3), max_evals=8000)
    assert bowl(result.x) < 0.05
