"""Minimizer: the loop of minimize, any order of ask and tell, and resuming."""

import io
import math
import random

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint

from torch_cbo import Minimizer, minimize, variants

BOX = [(-5, 5)] * 3


def valley(x):
    return float((x[0] - 1) ** 2 + 30 * (x[0] - x[1]) ** 2 + (x[1] + x[2] - 2) ** 2)


def bumps(x):
    return float((x**2 - 3 * torch.cos(4 * x)).sum() + 9)


def jittery(x):
    """Noise that is the same in any repeat of a run."""
    jittery.calls += 1
    return valley(x) + 0.1 * math.sin(jittery.calls**2)


def finish(search, fn=valley):
    while not search.done:
        points = search.ask()
        search.tell(points, [fn(x) for x in points])
    return search.result


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


def same(one, other):
    return repr(one) == repr(other) and torch.equal(one.x, other.x) and torch.equal(one.minima, other.minima)


KINDS = {
    "defaults": (valley, {}),
    "additive": (bumps, {}),
    "noisy": (jittery, {}),
    "maximize": (lambda x: -valley(x), {"maximize": True}),
    "integers": (valley, {"integrality": True}),
    "mixed": (valley, {"integrality": [1, 0, 0]}),
    "constraints": (valley, {"constraints": LinearConstraint([1, 1, 1], ub=1)}),
    "covariance": (valley, {"noise": "covariance"}),
    "the paper's update": (valley, {"noise": "shared", "beta": 10.0, "gamma": 0.3, "zeta": 0.5}),
    "polarized": (bumps, {"variant": variants.Polarized(), "n_particles": 20}),
    "callback": (valley, {"callback": lambda run: run.nit == 7}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_loop_gives_the_result_of_minimize_and_resumes_at_any_tell(kind):
    fn, options = KINDS[kind]
    options, jittery.calls = {"max_evals": 120 if kind != "polarized" else 600, **options}, 0
    expected = minimize(fn, BOX, batched=False, seed=1, **options)
    search, jittery.calls = Minimizer(BOX, seed=1, **options), 0
    while not search.done:
        points = search.ask()
        for part in reversed(list(zip(points, [fn(x) for x in points], strict=True))):
            search.tell(*part)
            if random.random() < 0.1:  # Between the parts of a sweep too.
                state, search = through_a_file(search.state_dict()), Minimizer(BOX, **options)
                search.load_state_dict(state)
    assert same(search.result, expected)


@pytest.mark.parametrize("kind", [k for k in KINDS if k != "callback"])
@pytest.mark.parametrize("workers", [3, 25])
def test_workers_that_finish_out_of_order_fail_or_vanish_still_end_the_search(kind, workers):
    fn, options = KINDS[kind]
    search, luck, told, jittery.calls = (
        Minimizer(BOX, max_evals=450, seed=0, **options),
        random.Random(0),
        [],
        0,
    )
    running = list(search.ask(workers))
    while not search.done:
        x, fate = running.pop(luck.randrange(workers)), luck.random()
        if fate > 0.1:
            told.append(x)
            search.tell(x, fn(x) if fate > 0.2 else None)
        running += search.ask(1)
    result, least = search.result, 2 if kind == "constraints" else 0
    assert result.nfev <= len(told) <= 450 and (torch.stack(told).abs() <= 5).all()
    if kind in ("defaults", "maximize", "mixed", "integers"):
        assert abs(result.fun) < 1e-6 and result.fun == fn(result.x)
    elif kind in ("noisy", "constraints", "covariance"):
        assert valley(result.x) < least + 0.3
    if kind == "integers":
        assert len(told) - len(torch.stack(told).unique(dim=0)) <= 8


@pytest.mark.parametrize("kept", [slice(None, -1), slice(1, None), slice(None, None, 2)])
def test_points_that_are_never_told_do_not_hold_the_search_up(kept):
    search = Minimizer(BOX, max_evals=400, seed=0)
    for _ in range(1000):
        points = search.ask()[kept]
        search.tell(points, [valley(x) for x in points])
    assert search.done and search.result.nfev <= 400 and search.result.fun < 1e-6


@pytest.mark.parametrize("n", [1, 7, 64])
def test_ask_gives_any_number_of_new_points_at_any_time(n):
    search = Minimizer(BOX, max_evals=700, seed=0, noisy=False)
    early = torch.cat([search.ask(n) for _ in range(3)])
    assert len(early.unique(dim=0)) == 3 * n and math.isinf(search.result.fun)
    while not search.done:
        points = search.ask(n)
        search.tell(points.numpy(), np.array([valley(x) for x in points]))
    assert search.result.fun < 1e-8 and search.ask(n).shape == (n, 3) and not len(search.ask())


@pytest.mark.parametrize("changed", [lambda x: x.float(), lambda x: x.round(decimals=3), torch.Tensor.tolist])
def test_points_may_come_back_rounded(changed):
    search = Minimizer(BOX, max_evals=300, seed=0)
    while not search.done:
        points = changed(search.ask())
        search.tell(points, [valley(x) for x in points])
    assert search.result.fun < 1e-4


def test_the_users_own_points_and_late_ones_count():
    search = Minimizer(BOX, max_evals=60, seed=0)
    search.tell([[2, 2, 2], [1.5, 1.5, 0.5]], [4.0, 0.25])
    assert (search.result.fun, search.result.nfev, search.result.success) == (0.25, 2, False)
    assert finish(search).nfev <= 60
    search.tell([0, 0, 0], -1)
    assert search.result.fun == -1 and not search.result.x.any() and not search.result.success


@pytest.mark.parametrize(
    "points, values, cause",
    [
        ([[0, 0]], [1], "shape"),
        ([[0, 0, 0]], [1, 2], "one for each"),
        ([[0, 0, 9]], [1], "within the bounds"),
        ([[0.5, 0, 0]], [1], "whole"),
        ([[0, math.nan, 0]], [1], "finite"),
        ([[0, 0, 0]], ["low"], "number"),
        ([[0, 0, 0]], [[1, 2]], "number"),
        ([[0, 0, 0]], {0: 5.0}, "order of the points"),
        ([[0, 0, 0], [1, 1, 1]], {7.0, 5.0}, "order of the points"),
    ],
)
def test_a_bad_tell_is_refused_and_changes_nothing(points, values, cause):
    search, twin = (Minimizer(BOX, integrality=[1, 0, 0], max_evals=40, seed=0) for _ in range(2))
    with pytest.raises((TypeError, ValueError), match=cause):
        search.tell(points, values)
    assert same(finish(search), finish(twin))


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError, ValueError])
@pytest.mark.parametrize("after", [3, 200])
@pytest.mark.parametrize(
    "options", [{}, {"noise": "independent"}, {"constraints": LinearConstraint([1, 1, 1], ub=1)}], ids=len
)
def test_an_exception_carries_every_value_so_far(failure, after, options):
    values = []

    def fn(x):
        if len(values) == after:
            raise failure("It is down.")
        values.append(valley(x))
        return values[-1]

    with pytest.raises(failure) as caught:
        minimize(fn, BOX, batched=False, seed=0, **options)
    result = caught.value.result
    assert (result.fun, result.nfev, result.success) == (min(values), after, False)
    assert valley(result.x) == result.fun and failure.__name__ in result.message


@pytest.mark.parametrize("batched", [None, False, True])
def test_maximize_mirrors_the_run(batched):
    def fn(x):
        return (x - x.roll(1, -1)).square().sum(-1) + (x[..., 0] - 1).abs()

    options = {"max_evals": 200, "seed": 0, "batched": batched, "history": True}
    low, high = minimize(fn, BOX, **options), minimize(lambda x: -fn(x), BOX, maximize=True, **options)
    assert torch.equal(low.x, high.x) and [run.fun for run in low.history] == [
        -run.fun for run in high.history
    ]
