"""constraints=, in each of SciPy's forms."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from torch_cbo import minimize, scipy_method, variants

BOX = [(-2, 2)] * 3


def far(x):
    return ((x - 1) ** 2).sum()


def solve(constraints, fn=far, **settings):
    return minimize(fn, BOX, constraints=constraints, **{"max_evals": 1500, "seed": 0, **settings})


@pytest.mark.parametrize(
    "constraints, expected",
    [
        (LinearConstraint([1, 1, 1], ub=1.5), [0.5] * 3),
        (LinearConstraint(scipy.sparse.csr_array([[1, 1, 1], [1, -1, 0]]), [0, 1], [0, 1]), [0.5, -0.5, 0]),
        (NonlinearConstraint(lambda x: x @ x, 0.75, 0.75), [0.5] * 3),
        (NonlinearConstraint(lambda x: [x[0], np.exp(x[1])], -np.inf, [0.5, 1]), [0.5, 0, 1]),
        (Bounds(-1, [0, 0.5, 2]), [0, 0.5, 1]),
        (NonlinearConstraint(lambda x: x, -1, 0.5), [0.5] * 3),
        ({"type": "ineq", "fun": lambda x, most: most - x[0], "args": (0.25,)}, [0.25, 1, 1]),
        ([{"type": "eq", "fun": lambda x: x[0] + x[1]}, LinearConstraint([0, 0, 1], 1.5)], [0, 0, 1.5]),
        ({"type": "ineq", "fun": lambda x: 1.5 - torch.sum(x)}, [0.5] * 3),
        ({"type": "ineq", "fun": lambda x: 5 - x[0]}, [1, 1, 1]),
        ([], [1, 1, 1]),
    ],
)
def test_each_form_is_met_at_its_minimum(constraints, expected):
    result = solve(constraints, max_evals=2000)
    assert result.success and result.constr_violation < 1e-7 and result.fun == pytest.approx(far(result.x))
    assert result.x.tolist() == pytest.approx(expected, abs=1e-3)


def test_fn_is_called_only_where_the_constraints_hold_and_nfev_counts_that():
    seen = []

    def fn(x):
        seen.append(x)
        return math.sqrt(1 - x @ x) + x[0]

    result = solve(NonlinearConstraint(lambda x: x @ x, 0, 1), fn, batched=False)
    assert result.nfev == len(seen) and result.fun == pytest.approx(-1, abs=1e-3)


def test_constraints_that_cannot_be_met_are_no_success_and_the_miss_is_given():
    result = solve(NonlinearConstraint(lambda x: x[0], 3, 4), max_evals=1000)
    assert not result.success and result.fun == math.inf and "No feasible point" in result.message
    assert result.constr_violation == pytest.approx(1, abs=1e-6)


def plane(x):
    return x[0] + 2 * x[1] - x[2] - 1


@pytest.mark.parametrize(
    "constraints, least",
    [
        ([{"type": "ineq", "fun": plane}, {"type": "ineq", "fun": lambda x: -plane(x) / 3}], 1 / 6),
        (LinearConstraint([[1, 2, -1], [-1, -2, 1]], ub=[1, -1]), 1 / 6),
        ([NonlinearConstraint(lambda x: x @ x, *ends) for ends in ((0.75, np.inf), (0, 0.75))], 0.75),
    ],
)
def test_opposed_inequalities_are_solved_as_an_equality_is(constraints, least):
    result = solve(constraints)
    assert result.fun == pytest.approx(least, abs=1e-4) and result.constr_violation < 1e-7


def test_an_equality_in_the_disguise_of_one_inequality_is_solved():
    result = solve({"type": "ineq", "fun": lambda x: -plane(x).abs()}, max_evals=2000)
    assert result.fun == pytest.approx(1 / 6, abs=1e-3) and result.constr_violation < 1e-7


def test_a_small_ball_in_wide_bounds_is_not_taken_for_its_surface():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 1)
    result = minimize(lambda x: far(4 * x), [(-1e4, 1e4)] * 3, constraints=ball, max_evals=2000, seed=0)
    assert result.fun < 1e-2


def test_huge_values_are_solved_or_refused_for_their_size():
    limit = LinearConstraint([1, 0, 0], ub=0)
    assert solve(limit, lambda x: 1e150 * far(x), max_evals=600).fun == pytest.approx(1e150, rel=1e-3)
    assert solve(limit, lambda x: far(x).where(x[1] > 0, 1e300), max_evals=600).fun < 1.001
    with pytest.raises(ValueError, match="too large"):
        solve(limit, lambda x: 1e250 * far(x))


def test_a_constraint_with_no_value_is_not_met():
    result = solve({"type": "ineq", "fun": lambda x: (0.5 - x[0]).sqrt() + 1})
    assert result.x.tolist() == pytest.approx([0.5, 1, 1], abs=1e-2) and result.x[0] <= 0.5


def test_a_constraint_with_no_slope_still_counts():
    result = solve({"type": "ineq", "fun": lambda x: 1.0 if x[0] < 0 else -1.0})
    assert result.x[0] < 0 and result.fun == pytest.approx(1, abs=1e-3)


def test_any_feasible_point_will_do_for_a_constant():
    result = solve(NonlinearConstraint(lambda x: x @ x, 1, 1), lambda x: 0.0, max_evals=500)
    assert result.success and result.x.norm() == pytest.approx(1)


@pytest.mark.parametrize(
    "settings",
    [
        {"noise": "covariance"},
        {"n_particles": 30, "gamma": 0.5},
        {"variant": variants.Memory()},
        {"x0": [2, 2, -2]},
        {"runs": 2},
    ],
    ids=str,
)
def test_other_settings_go_with_them(settings):
    results = solve(LinearConstraint([1, 1, 1], 1.5, 1.5), **settings)
    for result in results if "runs" in settings else [results]:
        assert result.fun == pytest.approx(0.75, abs=1e-3) and result.constr_violation < 1e-7


def test_integers_stay_whole():
    result = solve(LinearConstraint([1, 1, 0], 0.3, 0.3), integrality=[1, 0, 0])
    assert result.x.tolist() == pytest.approx([0, 0.3, 1], abs=1e-3) and result.x[0] == 0


def test_batched_constraints_and_a_model_in_float32():
    weights = torch.ones(3)
    sphere = NonlinearConstraint(lambda x: x.square().sum(1), 3, 3)
    assert solve(sphere, lambda x: x @ weights, batched=True).fun == pytest.approx(-3, abs=1e-4)


def test_float32_bounds_give_a_feasible_point_in_float32():
    box, plane = (torch.full((3,), -2.0), torch.full((3,), 2.0)), LinearConstraint([1, 1, 1], ub=1.5)
    result = minimize(far, box, constraints=plane, max_evals=3000, seed=0)
    assert result.x.dtype == torch.float32 and result.x.double().sum() <= 1.5 and result.fun < 0.751


def test_through_scipy():
    constraint, options = {"type": "eq", "fun": lambda x: x.sum() - 1}, {"seed": 0, "maxfev": 2000}
    result = scipy.optimize.minimize(
        far, [0, 0], method=scipy_method, constraints=constraint, options=options
    )
    assert result.success and result.maxcv < 1e-7 and result.x == pytest.approx([0.5, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    "constraints, reason",
    [
        (lambda x: x[0], "must be SciPy's"),
        ({"type": "less", "fun": sum}, '"eq" or "ineq"'),
        ({"type": "ineq", "fun": lambda x: x[0] > 0}, "measures the margin"),
        (LinearConstraint([1, 1], 0, 1), "needs 3 columns"),
        (NonlinearConstraint(sum, 1, 0), "lb ≤ ub"),
        (NonlinearConstraint(sum, [0, 0], [1, 1]), "as many limits"),
    ],
)
def test_bad_constraints_are_refused(constraints, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        solve(constraints)
