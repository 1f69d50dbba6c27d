import math

import numpy as np
import pytest
import torch

from torch_cbo import minimize, schemes, variants

BOX = ([-3.0] * 3, [3.0] * 3)


def bowl(x):
    return (x - 1).square().sum(-1)


def rastrigin(x):
    return (x.square() + 10 - 10 * torch.cos(2 * math.pi * x)).sum(-1)


def recorded(fn, seen):
    return lambda points: seen.append(points) or fn(points)


@pytest.mark.parametrize("options", [{"max_evals": 50_000}, {"max_evals": 200_000, "noise": "independent"}])
def test_rastrigins_minimum_is_found_in_20_dimensions(options):
    shift = torch.rand(20) * 3 - 1.5
    options = {"runs": 10, "seed": 0, "callback": lambda run: run.fun < 0.5, **options}
    results = minimize(lambda x: rastrigin(x - shift), ([-3] * 20, [3] * 20), **options)
    assert sum((result.x - shift).abs().max() < 0.25 for result in results) >= 8
    assert len({result.fun for result in results}) > 1 or len({result.nit for result in results}) > 1


def test_vmap_loop_and_prebatched_give_one_result():
    looped = minimize(lambda x: float((x - 1).abs().max()), BOX, max_evals=150, seed=0)
    for batched in (None, False, True):
        result = minimize(lambda x: (x - 1).abs().amax(-1), BOX, max_evals=150, seed=0, batched=batched)
        assert torch.equal(result.x, looped.x) and result.fun == (result.x - 1).abs().max() < 0.3


def test_the_scale_of_the_values_does_not_matter():
    options = {"max_evals": 3000, "seed": 0, "batched": True}
    plain, *others = (minimize(lambda x: k * rastrigin(x), BOX, **options) for k in (1, 2.0**-60, 2.0**60))
    assert all(torch.equal(plain.x, scaled.x) and plain.nit == scaled.nit for scaled in others)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": "covariance"},
        {"zeta": 1e30},
        {"x0": [0.1, 0.7, 0.5], "scale": 50},
        {"noise": "isotropic"},
    ],
)
def test_the_bounds_and_the_budget_are_never_passed(options):
    low, high, seen = [0.1, -0.3, 0.5], [0.3, 0.7, 0.5], []
    result = minimize(recorded(bowl, seen), (low, high), max_evals=1234, batched=True, seed=0, **options)
    points = torch.cat(seen).double()
    assert (points >= torch.tensor(low, dtype=torch.float64)).all()
    assert (points <= torch.tensor(high, dtype=torch.float64)).all()
    assert result.nfev == len(points) <= 1234 and result.nit == len(seen)
    assert result.fun == bowl(torch.cat(seen)).min()


@pytest.mark.parametrize("name", ["max_evals", "max_steps", "patience"])
def test_a_limit_may_be_a_float_or_infinite(name):
    def run(limit):
        return repr(minimize(bowl, BOX, n_particles=20, batched=True, seed=0, **{name: limit}))

    assert run(40) == run(4e1) == run(np.float32(40.5)) and run(math.inf) == run(None)


def test_a_start_point_needs_no_bounds_and_keeps_its_dtype():
    result = minimize(lambda x: bowl(x - 6), x0=np.zeros(3), seed=0)
    assert result.x.dtype == torch.float64 and (result.x - 7).abs().max() < 1e-4


@pytest.mark.parametrize(
    "options, success, reason, sweeps",
    [
        ({"max_evals": 110}, False, "budget", 5),
        ({"gamma": 1, "zeta": 0}, True, "consensus", 2),
        ({"gamma": 0, "zeta": 0, "patience": 7}, False, "not closed in", 8),
        ({"gamma": 0.9, "zeta": 0, "patience": 7, "x0": [1, 1, 1], "tol": 0}, True, "stalled", 8),
        ({"callback": lambda result: result.nit == 3}, False, "callback", 3),
        ({"callback": lambda result: next(iter([]))}, False, "callback", 1),
    ],
)
def test_the_message_says_why_it_stopped(options, success, reason, sweeps):
    result = minimize(bowl, BOX, n_particles=20, history=True, seed=0, **options)
    assert (result.success, result.nit, len(result.history)) == (
        success,
        sweeps,
        sweeps,
    ) and reason in result.message


@pytest.mark.parametrize("noise", [None, "independent", "covariance"])
def test_a_run_that_has_ended_is_not_evaluated_again(noise):
    seen = []
    results = minimize(recorded(bowl, seen), BOX, runs=4, tol=0.01, noise=noise, batched=True, seed=0)
    assert len({result.nit for result in results}) > 1
    assert sum(result.nfev for result in results) == len(torch.cat(seen))
    assert all(result.fun == bowl(result.x) < 0.01 for result in results)


def first_step(**options):
    settings = {"x0": torch.zeros(3000, dtype=torch.float64), "n_particles": 6, "max_evals": 12, "beta": 0.01}
    return minimize(bowl, history=True, seed=0, **settings, **options).history


def test_the_papers_scheme_takes_the_papers_step():
    before, after = first_step(
        noise="shared", scheme=schemes.General(0.5, 0.25, lambda shape, _: torch.ones(shape))
    )
    consensus = torch.softmax(-0.01 * bowl(before.particles), 0) @ before.particles
    torch.testing.assert_close(after.particles, consensus + 0.25 * (before.particles - consensus))


class Twice(variants.Variant):
    def consensus(self, step):
        return step.mean(step.x, step.evaluate(step.x))


def test_zeta_may_follow_a_schedule():
    options = {"x0": torch.randn(6, 3).double(), "gamma": 0.5, "beta": 0.1, "history": True, "seed": 0}
    states = minimize(bowl, zeta=lambda step: 0.3 * (step == 1), max_steps=4, **options).history
    pairs = zip(states, states[1:], strict=False)
    assert [torch.allclose(b.particles, (a.particles + a.consensus) / 2) for a, b in pairs] == [
        True,
        False,
        True,
    ]


@pytest.mark.parametrize(
    "options, steps",
    [({}, 7), ({"n_particles": 9000, "gamma": 0.1}, 5), ({"n_particles": 9000, "variant": Twice()}, 5)],
)
def test_max_steps_ends_a_run_and_the_default_budget_makes_room_for_it(options, steps):
    result = minimize(bowl, BOX, max_steps=steps, batched=True, seed=0, **options)
    assert result.nit == steps and "max_steps" in result.message and not result.success


@pytest.mark.parametrize("noise", [None, "shared"])
def test_each_run_may_have_a_swarm_of_its_own(noise):
    starts = torch.randn(3, 5, 2).double()
    results = minimize(bowl, x0=starts, runs=3, noise=noise, max_steps=2, history=True)
    assert torch.equal(torch.stack([result.history[0].particles for result in results]), starts)
    with pytest.raises(ValueError, match="3 swarms, but runs=2"):
        minimize(bowl, x0=starts, runs=2)


def test_isotropic_noise_scales_with_the_whole_gap():
    before, after = first_step(noise="isotropic", gamma=0.5, zeta=0.1)
    gaps = before.particles - before.consensus
    noise = (after.particles - before.consensus - 0.5 * gaps) / gaps.norm(dim=1, keepdim=True)
    assert noise.std(1).tolist() == pytest.approx([0.1] * 6, abs=4 * 0.1 / 6000**0.5)


def test_each_random_batch_has_its_own_consensus():
    before, after = first_step(batch_size=2, gamma=1, zeta=0)
    targets, groups = after.particles.unique(dim=0, return_inverse=True)
    assert groups.bincount().tolist() == [2, 2, 2]
    for group, target in enumerate(targets):
        members = before.particles[groups == group]
        torch.testing.assert_close(target, torch.softmax(-0.01 * bowl(members), 0) @ members)


@pytest.mark.parametrize("beta", [None, 100.0])
def test_points_where_fn_is_nan_get_no_weight(beta):
    result = minimize(lambda x: bowl(x) + 0 * x[0].sqrt(), BOX, beta=beta, seed=0)
    assert (result.x - 1).abs().max() < 0.05


def test_fn_may_change_its_argument_and_the_bar_counts_evaluations(capsys):
    result = minimize(lambda x: x.sub_(1).square().sum(), BOX, max_evals=200, progress=True, seed=0)
    assert result.fun == bowl(result.x) and f"{result.nfev}/200" in capsys.readouterr().err


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"bounds": ([1, 0], [0, 1])}, "low ≤ high"),
        ({"bounds": ([0, 0], [1, 1, 1])}, "number of coordinates"),
        ({"bounds": (0, 1)}, "number of coordinates"),
        ({"bounds": ([0], [math.inf])}, "finite"),
        ({"bounds": [(0, 1, 2)] * 3}, "pair"),
        ({"bounds": ([0, math.nan, 0], 1)}, "numbers"),
        ({"bounds": [(0.2, 0.8)], "integrality": [True]}, "no integer"),
        ({"integrality": [True, False]}, "number of coordinates"),
        ({"x0": torch.zeros(4, 3), "n_particles": 5}, "4 start points"),
        ({"noise": "covariance", "gamma": 0.5}, "takes no gamma"),
        ({"workers": 0}, "workers"),
        ({"workers": 2, "fn": lambda x: 0.0}, "picklable"),
        ({"workers": 2, "batched": True}, "batched=True"),
        ({"bounds": None}, "bounds.*x0"),
        ({"bounds": {0: (0, 1), 1: (0, 2)}, "x0": [0.5, 0.5]}, "bounds must be"),
        ({"bounds": [(5, 0), (10, 20)]}, r"5.0 ≤ x\[0\] ≤ 0.0"),
        ({"bounds": [(0, 1), (10, 20)], "x0": [5, 5]}, "within the bounds"),
        ({"max_evals": math.nan}, "max_evals"),
        ({"max_evals": 0.5}, "max_evals"),
        ({"max_steps": -math.inf}, "max_steps"),
        ({"n_particles": 10**12, "max_evals": 1e15}, "GiB"),
        ({"n_particles": 10**12, "max_evals": 1e15, "noise": "covariance"}, "GiB"),
        ({"runs": 10**12}, "GiB"),
        ({"n_particles": 10**6, "max_evals": 1e7, "variant": variants.Polarized()}, "GiB"),
        ({"fn": lambda x: x, "batched": True}, "one number a row"),
        ({"x0": [9, 0, 0]}, "within the bounds"),
        ({"max_evals": 5, "gamma": 0.1}, "one sweep"),
        ({"n_particles": 10, "batch_size": 3}, "divide"),
        ({"fn": lambda x: x}, r"shape \(3,\)"),
        ({"fn": lambda x: None}, "returned None"),
        ({"fn": lambda x: x.sum(), "batched": True}, "one a row"),
        ({"fn": lambda x: x.sum() * math.nan}, "nothing finite"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize(**{"fn": bowl, "bounds": BOX, **arguments})
