"""No false success, and the faults of functions and of calls that users meet."""

import itertools
import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from torch_cbo import minimize, scipy_method, variants

BOX = [(-5, 5)] * 3


@pytest.mark.parametrize("noise", [None, "covariance"])
@pytest.mark.parametrize("half, budget", [(1e4, 300), (1e6, 1000), (1e9, 3000), (1e6, 10_000)])
def test_a_start_in_a_vast_box_is_no_success_by_itself(half, budget, noise):
    options = {"x0": [0.0, 0.0], "max_evals": budget, "noise": noise, "batched": True}
    results = minimize(lambda x: rosen(x.numpy().T), [(-half, half)] * 2, runs=3, seed=0, **options)
    assert all(result.fun < 1e-3 for result in results if result.success)
    assert budget < 10_000 or noise or sum(result.success for result in results) >= 2


@pytest.mark.parametrize("options", [{"patience": 5}, {"gamma": 0.5, "zeta": 0.3}], ids=str)
def test_a_start_that_nothing_came_near_is_no_success(options):
    result = minimize(
        lambda x: rosen(x.numpy().T), [(-1e9, 1e9)] * 2, x0=[0, 0], batched=True, seed=0, **options
    )
    assert result.fun == 1 and not result.success and "not closed in" in result.message


@pytest.mark.parametrize(
    "half, options",
    [
        (1e6, {"tol": 1e-6, "x0": [0, 0, 0]}),
        (1e9, {"tol": 1e-3}),
        (1e6, {"tol": 1e-3, "noise": "covariance"}),
        (1e6, {"patience": 10}),
        (1e6, {"gamma": 0.5, "zeta": 0.7}),
        (1e6, {"variant": variants.Memory()}),
        (1e6, {"noisy": True, "x0": [0, 0, 0]}),
    ],
    ids=str,
)
def test_wide_bounds_make_no_success_far_up_a_valley(half, options):
    options = {"max_evals": 6000, "batched": True, "runs": 2, "seed": 100, **options}
    results = minimize(lambda x: rosen(x.numpy().T), [(-half, half)] * 3, **options)
    assert all(result.fun < 1e-3 for result in results if result.success)


@pytest.mark.parametrize("options", [{"tol": 1e-6}, {"tol": 1e-3, "noise": "covariance"}], ids=str)
@pytest.mark.parametrize("target", [1.0, 4e5])
def test_a_minimum_within_wide_bounds_is_still_a_success(target, options):
    options = {"max_evals": 6000, "batched": True, "seed": 100, **options}
    result = minimize(lambda x: (x / target - 1).square().sum(1), [(-1e6, 1e6)] * 2, **options)
    assert result.success and result.fun < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_success_with_integers_and_constraints_is_the_best_choice(seed):
    random = np.random.default_rng(seed)
    prices, sizes = random.integers(1, 50, 14), random.integers(1, 30, 14)
    choices = np.array(list(itertools.product((0, 1), repeat=14)))
    limits = LinearConstraint([sizes, np.ones(14)], [sizes[:5].sum(), 5], [sizes[:5].sum(), 5])
    allowed = choices[(choices @ sizes == sizes[:5].sum()) & (choices.sum(1) == 5)]
    options = {"integrality": True, "constraints": limits, "max_evals": 3000, "batched": True, "seed": seed}
    result = minimize(lambda x: x.numpy() @ prices, [(0, 1)] * 14, **options)
    assert not result.success or result.fun == (allowed @ prices).min()


@pytest.mark.parametrize("dim, kind", [(3, "eq"), (10, "ineq"), (10, "eq"), (20, "ineq")])
def test_a_constraint_is_called_a_few_times_for_each_evaluation(dim, kind):
    calls = []
    limit = {"type": kind, "fun": lambda x: calls.append(None) or dim / 4 - np.sum(x**2)}
    result = minimize(
        lambda x: np.sum((x - 1) ** 2), [(-2, 2)] * dim, constraints=limit, max_evals=2000, seed=0
    )
    assert len(calls) <= 5 * 2000 and result.fun < 1.2 * dim / 4


@pytest.mark.parametrize(
    "empty",
    [
        {"type": "ineq", "fun": lambda x: []},
        NonlinearConstraint(lambda x: x[:0], 0, 1),
        LinearConstraint(np.zeros((0, 3)), np.zeros(0), np.zeros(0)),
    ],
)
@pytest.mark.parametrize("others", [[], [{"type": "Ineq", "fun": lambda x: x[0] - 1, "args": None}]])
def test_a_constraint_with_no_rows_restricts_nothing(empty, others):
    result = minimize(lambda x: x @ x, BOX, constraints=[empty, *others], max_evals=500, seed=0)
    assert result.fun == pytest.approx(len(others), abs=1e-3) and result.constr_violation == 0


@pytest.mark.parametrize("batched", [None, False])
def test_numpy_may_be_needed_only_near_the_minimum(batched):
    def fn(x):
        return np.sum(np.abs(x - 1)) if (rough := float(abs(x - 1).sum())) < 0.01 else rough

    def limit(x):
        return np.sum(x) if abs(x - 1).sum() < 0.01 else 3.0

    options = {"batched": batched, "max_evals": 1500, "seed": 0, "callback": lambda run: run.fun < 1e-4}
    assert minimize(fn, BOX, constraints={"type": "ineq", "fun": limit}, **options).fun < 1e-4


@pytest.mark.parametrize("batched", [None, False, True])
def test_none_marks_a_failure(batched):
    def one(x):
        return None if x[0] > -3 else float((x + 4).norm())

    fn = (lambda points: list(map(one, points))) if batched else one
    assert (
        minimize(fn, BOX, batched=batched, max_evals=1000, seed=0, callback=lambda r: r.fun < 1e-4).fun < 1e-4
    )


def test_a_result_prints_in_a_few_lines():
    result = minimize(lambda x: x.norm(dim=1), [(-5, 5)] * 500, batched=True, max_evals=200, history=True)
    assert len(repr(result)) < 600 and result.message in repr(result)


@pytest.mark.parametrize("x0", [np.zeros((3, 1)), np.zeros((1, 1, 3)), np.zeros(2), np.zeros(0)])
def test_a_wrong_x0_is_refused_with_its_shape(x0):
    with pytest.raises(ValueError) as caught:
        minimize(rosen, BOX, x0=x0)
    assert "x0" in str(caught.value) and str(x0.shape) in str(caught.value)


def test_scipys_status_warnings_and_looser_spellings():
    def run(**settings):
        options = {"seed": 0, "maxfev": 300, **settings.pop("options", {})}
        return scipy.optimize.minimize(rosen, [0, 0], method=scipy_method, options=options, **settings)

    assert run(callback=lambda x: next(iter([]))).status == 99
    with pytest.warns(scipy.optimize.OptimizeWarning, match="xatol, adaptive"):
        run(options={"xatol": 1e-3, "adaptive": True})
    with pytest.raises(ValueError, match="x0 has 2 values, but bounds"):
        run(bounds=BOX)
    assert run(options={"maxfev": 5e1}).nfev <= 50
    assert run(options={"maxfev": math.inf, "maxiter": 3.0}).nit == 3
    assert run(options={"maxiter": 0}).nit == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(bounds=BOX[:2], options={"integrality": [1], "maxiter": None}).x.tolist() == [1, 1]


def test_polarized_parts_minima_far_from_each_other_in_float32():
    centers = torch.tensor([[-2.0, 0], [2, 0], [-2 + 2e4, 2e4], [2 + 2e4, 2e4]])
    swarm = 10 * torch.rand(200, 2) - 5 + 2e4 * (torch.arange(200) % 2)[:, None]

    def fn(x):
        return (x[:, None] - centers).norm(dim=2).amin(1)

    result = minimize(
        fn, x0=swarm, scale=5, variant=variants.Polarized(), batched=True, max_evals=8000, seed=0
    )
    assert len(result.minima) == 4 and ((centers[:, None] - result.minima).norm(dim=2).amin(1) < 0.1).all()


def test_memorys_defaults_solve_what_the_plain_update_solves():
    def rastrigin(x):
        return ((x - shift) ** 2 + 20 * torch.sin(torch.pi * (x - shift)) ** 2).sum(1)

    shift = 3 * torch.rand(10) - 1.5
    results = minimize(
        rastrigin, ([-3] * 10, [3] * 10), variant=variants.Memory(), batched=True, runs=5, seed=0
    )
    assert all((result.x - shift).abs().max() < 0.25 for result in results)
