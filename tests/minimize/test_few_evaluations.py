"""The model, the line searches and spaces of integers: what has been scored is used."""

import math

import numpy as np
import pytest
import torch

from torch_cbo import minimize
from torch_cbo._methods.line_search import LineSearch
from torch_cbo._methods.quadratic import Quadratic


def test_the_model_of_a_quadratic_is_exact_and_steps_to_its_minimum():
    root, least, points = (torch.randn(shape, dtype=torch.float64) for shape in ((4, 4), (4,), (40, 4)))
    values, model = ((points - least) @ root).square().sum(1), Quadratic(4)
    model.add(points[:3], values[:3])
    assert not model.fit(points[0], torch.eye(4).double())
    model.add(points, values)
    assert model.fit(points[0], torch.eye(4).double()) and model.agreement(15) == 1
    torch.testing.assert_close(model(points) - model(points)[0], values - values[0], atol=1e-5, rtol=0)
    torch.testing.assert_close(points[0] + model.step(100), least, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "fn, whole, calls",
    [
        (lambda x: (x - 1.3) ** 2, False, 5),
        (lambda x: abs(x - 1.3), False, 90),
        (lambda x: (x - 1.3) ** 2 + 9 * math.sin(5 * (x - 1.3)) ** 2, False, 90),
        (lambda x: (x - 1.3) ** 2 if x < 2 else math.inf, False, 20),
        (lambda x: 0 if x == 3 else 1, True, 12),
    ],
)
def test_a_line_search_finds_the_global_minimum(fn, whole, calls):
    line = LineSearch(-5.0, 5.0, -4.0, whole, 2e-16)
    for _ in range(calls):
        if (x := line.ask(1e-14)) is not None:
            line.tell(x, fn(x) - fn(line.best))
    assert fn(line.best) < 1e-6


def test_a_narrow_turned_bowl_takes_few_evaluations():
    turn, scales = torch.linalg.qr(torch.randn(6, 6, dtype=torch.float64)).Q, torch.logspace(0, 4, 6)
    options = {"max_evals": 200, "batched": True, "seed": 0}

    def fn(x):
        return (scales * ((x - 1) @ turn).square()).sum(1)

    assert minimize(fn, [(-5, 5)] * 6, **options).fun < 1e-6
    assert minimize(fn, [(-5, 5)] * 6, noise="covariance", **options).fun > 1


def test_a_sum_of_rugged_terms_takes_few_evaluations():
    def fn(x):
        return ((x - 0.7).abs() + 4 * torch.sin(3 * (x - 0.7)) ** 2).sum(1)

    assert minimize(fn, [(-5, 5)] * 12, max_evals=1200, batched=True, seed=0).fun < 1e-3


def test_more_workers_are_all_given_points(monkeypatch):
    sizes = []
    monkeypatch.setattr("os.cpu_count", lambda: 6)
    minimize(
        lambda x: x.norm(),
        [(-5, 5)] * 3,
        max_evals=200,
        workers=lambda f, x: sizes.append(len(x)) or map(f, x),
    )
    assert np.median(sizes) >= 6


def scored(fn, bounds, **options):
    points = []
    result = minimize(
        lambda x: points.extend(map(tuple, x.tolist())) or fn(x),
        bounds,
        integrality=True,
        batched=True,
        **options,
    )
    assert result.nfev == len(points)
    return result, points


@pytest.mark.parametrize("noise", [None, "covariance"])
@pytest.mark.parametrize("fn", [lambda x: (1e3 * x.norm(dim=1) + x[:, 0]).sin(), lambda x: 0 * x[:, 0]])
def test_a_small_space_is_scored_once_and_whole(fn, noise):
    result, points = scored(fn, [(-2, 2), (0, 3), (7, 7), (0, 5)], noise=noise, noisy=False, seed=0)
    assert len(points) == len(set(points)) == 120 and result.success and "Every point" in result.message
    assert result.fun == fn(torch.tensor(points).double()).min()


@pytest.mark.parametrize("noisy, checks", [(False, 0), (None, 6)])
def test_a_large_space_repeats_points_only_to_look_for_noise(noisy, checks):
    def fn(x):
        return (x - x.roll(1, 1)).abs().sum(1) + (x[:, 0] - 17).abs()

    result, points = scored(fn, [(-50, 50)] * 5, max_evals=1500, patience=None, noisy=noisy, seed=0)
    assert len(points) - len(set(points)) <= checks and len(points) > 1400 and result.fun == 0
