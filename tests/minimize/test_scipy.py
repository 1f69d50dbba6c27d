"""SciPy's conventions."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import Bounds, rosen

from torch_cbo import minimize, scipy_method

INF = math.inf


def gap(x, target=3.0, power=2):
    return (abs(x - target) ** power).sum(-1)


def process(x):
    return float(os.getpid())


@pytest.mark.parametrize(
    "bounds, x0, expected",
    [
        (([-5, -5], [1, 5]), None, [1, 3]),
        (([0, 0], [1, 2]), None, [1, 2]),
        ([(-5, 5), (-5, 5)], None, [3, 3]),
        ([(4, 5), (0, 1)], None, [4, 1]),
        (np.array([[-5.0, 5], [-5, 5]]), None, [3, 3]),
        ([(0, 1)], None, [1]),
        ([(0, 1), (2, 2), (0, 9)], None, [1, 2, 3]),
        (torch.tensor([[0.0, 1]] * 3), None, [1, 1, 1]),
        (Bounds([0, 10], [1, 20]), None, [1, 10]),
        (Bounds(0, 1), [0, 0, 0], [1, 1, 1]),
        ([(0, 5), (1, 20)], [3, 2], [3, 3]),
        ([(0, 1), (10, 20)], None, [1, 10]),
        ([(0, 1), (0, 20)], None, [1, 3]),
        ([(0, 0), (10, 20)], None, [0, 10]),
        (zip([0, 10], [1, 20], strict=True), None, [1, 10]),
        (([0, 1], [10, 20]), None, [3, 3]),
        ([[0, 0], [1, 2]], None, [1, 2]),
        ([[0, 1], [10, 20]], [5, 5], [3, 3]),
        ([(4, None), (None, 2)], [9, 0], [4, 2]),
        ([(0, INF), (4, INF)], [9, 9], [3, 4]),
        (([4, -INF, -INF], [INF, 2, INF]), [9, 0, 0], [4, 2, 3]),
        ((4, None), [9, 9], [4, 4]),
    ],
)
def test_each_way_to_write_bounds(bounds, x0, expected):
    result = minimize(gap, bounds, x0=x0, batched=True, max_evals=250, seed=0)
    assert result.x.tolist() == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize(
    "bounds", [[[0, 1], [2, 5]], ((0, 1), (2, 5)), np.array([[0, 1], [2, 5]]), ([0, 1], [0, 5])], ids=str
)
def test_bounds_that_read_both_ways_are_refused_with_both_spellings(bounds):
    with pytest.raises(ValueError, match=r"two ways.*\[\(0.0, 1.0\), \(..0, 5.0\)\].*\(1.0, 5.0\)"):
        minimize(gap, bounds)


@pytest.mark.parametrize("noise", [None, "independent"])
def test_an_open_side_is_searched_and_the_other_never_passed(noise):
    seen = []
    result = minimize(
        lambda x: seen.append(x) or gap(x, torch.tensor([40, -1])),
        (0, INF),
        x0=[1, 1],
        batched=True,
        noise=noise,
        seed=0,
    )
    assert torch.cat(seen).min() >= 0 and result.x.tolist() == pytest.approx([40, 0], abs=0.01)


@pytest.mark.parametrize("args, best", [((1.0, 1), 1), ([2.0], 2), (-1.0, -1)])
def test_args_follow_the_point(args, best):
    assert minimize(gap, [(-5, 5)], args=args, max_evals=60, seed=0).x.item() == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("noise", [None, "covariance", "independent"])
def test_integer_coordinates_are_whole_and_within_bounds(noise):
    seen, target = [], torch.tensor([2.3, 9, -9, 0.4]).double()
    result = minimize(
        lambda x: seen.append(x) or gap(x, target),
        [(-20, 20), (0, 3.7), (-2.5, 4), (0, 1)],
        integrality=[True, True, True, False],
        noise=noise,
        batched=True,
        max_evals=4000,
        seed=0,
    )
    points = torch.cat(seen)
    assert points[:, 1].unique().tolist() == [0, 1, 2, 3] and points[:, 2].min() == -2
    assert result.x.tolist() == pytest.approx([2, 3, -2, 0.4], abs=0.01)


def test_thirty_bits_are_all_set_right():
    bits = torch.rand(30).round()
    options = {"max_evals": 6000, "seed": 0, "callback": lambda run: run.fun == 0}
    result = minimize(gap, [(0, 1)] * 30, args=(bits,), integrality=True, batched=True, **options)
    assert result.fun == 0


@pytest.mark.parametrize("noise", [None, "covariance", "independent"])
def test_a_swarm_of_start_points_is_the_first_sweep(noise):
    start = np.random.default_rng(0).normal(size=(25, 2)) * 3
    result = minimize(gap, x0=start, noise=noise, history=True, max_evals=2500, seed=0)
    assert np.array_equal(result.history[0].particles, start) and result.fun < 1e-3


def test_workers_change_nothing_but_where_fn_runs():
    def run(fn, workers):
        return minimize(fn, [(-5, 5)] * 3, workers=workers, batched=False, max_evals=200, seed=0)

    with ThreadPoolExecutor(2) as threads:
        alone = run(rosen, 1)
        for workers in (2, -1, threads.map):
            assert torch.equal(run(rosen, workers).x, alone.x)
    assert run(process, 2).fun != os.getpid()


def test_it_is_a_method_of_scipys_minimize():
    points = []
    result = scipy.optimize.minimize(
        lambda x, shift: rosen(x.copy()) + shift,
        [0, 99],
        args=(7,),
        method=scipy_method,
        bounds=[(-2, 0.5), (None, 20)],
        callback=points.append,
        options={"seed": 0, "maxfev": 2000},
    )
    assert isinstance(result, scipy.optimize.OptimizeResult) and (result.success, result.status) == (True, 0)
    assert result.x == pytest.approx([0.5, 0.25], abs=1e-5) and result.fun == pytest.approx(7.25)
    assert result.nfev <= 2000 and len(points) == result.nit and np.array_equal(points[-1], result.x)


def test_scipys_ways_to_stop_and_what_is_refused():
    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    def run(**options):
        return scipy.optimize.minimize(rosen, [0, 0], method=scipy_method, **options)

    assert run(callback=stop).nit == 3 and "maxiter=4" in run(options={"maxiter": 4}).message
    with pytest.warns(RuntimeWarning, match="ignores jac"):
        assert run(jac=scipy.optimize.rosen_der, tol=1e-4).fun < 1e-4
    with pytest.raises(ValueError, match="makes one run"):
        run(options={"runs": 2})
