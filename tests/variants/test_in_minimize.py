"""What a user of `minimize` gets from each variant, with default settings."""

import math

import numpy as np
import pytest
import torch

from torch_cbo import minimize
from torch_cbo.variants import Adam, Heaviside, Memory, Mirror, Polarized, Variant

BOX = ([-3.0] * 3, [3.0] * 3)
TARGET = torch.tensor([1.0, -0.5, 2.0])
ALL = [Memory(), Memory(inertia=0.5), Heaviside(), Adam(), Mirror(), Polarized()]


def bowl(x):
    return (x - TARGET).square().sum(-1)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@pytest.mark.parametrize("variant", ALL, ids=repr)
def test_defaults_find_the_minimum_within_the_bounds_and_the_budget(variant):
    seen = []

    def counted(x):
        seen.append(x)
        return bowl(x)

    result = minimize(counted, BOX, variant=variant, batched=True, max_evals=12_000, seed=0)
    assert result.success and result.fun < 1e-4 and result.fun == pytest.approx(float(bowl(result.x)))
    assert result.nfev == len(torch.cat(seen)) <= 12_000 and torch.cat(seen).abs().max() <= 3
    assert torch.equal(result.minima[0], result.x) or (result.minima[0] - result.x).norm() < 0.01


@pytest.mark.parametrize("variant", ALL, ids=repr)
def test_several_runs_end_apart_and_repeat(variant):
    def runs():
        return minimize(bowl, BOX, variant=variant, runs=3, max_evals=3000, tol=0.02, seed=0)

    first, second = runs(), runs()
    assert all(torch.equal(a.x, b.x) for a, b in zip(first, second, strict=True))
    assert len({run.fun for run in first}) == 3 and max(run.fun for run in first) < 0.1


@pytest.mark.parametrize("variant", ALL, ids=repr)
def test_points_with_no_value_get_no_weight(variant):
    def holed(x):
        return bowl(x).where(x[..., 0] > 0.5, math.nan)

    result = minimize(holed, BOX, variant=variant, max_evals=6000, seed=0)
    assert result.fun < 0.01 and result.particles.isfinite().all()


@pytest.mark.parametrize("seed", range(3))
def test_polarized_lists_each_minimum_once(seed):
    known = torch.tensor([[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]])
    minima = minimize(himmelblau, ([-5, -5], [5, 5]), variant=Polarized(), seed=seed).minima
    assert minima.shape == (4, 2) and torch.cdist(known, minima).amin(1).max() < 1e-3


def test_polarized_lists_the_best_first_and_takes_numpy():
    def tilted(x):
        return float(np.sum((np.asarray(x, dtype=float) ** 2 - 1) ** 2) + 0.1 * x.astype(float)[0])

    minima = minimize(tilted, ([-2], [2]), variant=Polarized(), seed=0).minima
    assert minima[:, 0].tolist() == pytest.approx([-1.012, 0.987], abs=2e-3)


def test_mirror_gives_exact_zeros():
    result = minimize(lambda x: (x[0] - 1) ** 2 + 0.1 * x[1:].abs().sum(), BOX, variant=Mirror(), seed=0)
    assert result.x[0] == pytest.approx(1, abs=1e-3) and result.x[1:].tolist() == [0, 0]


def test_mirror_stays_on_the_simplex_and_on_the_sphere():
    near = torch.tensor([0.6, 0.3, 0.4])
    for name, measure, expected in [
        ("simplex", lambda x: x.sum(-1), near - 0.1),
        ("sphere", lambda x: x.norm(dim=-1), near / near.norm()),
    ]:
        result = minimize(lambda x: (x - near).square().sum(), BOX, variant=Mirror(name), seed=0)
        torch.testing.assert_close(result.x, expected, rtol=0, atol=2e-3)
        points = torch.cat([result.particles, result.consensus[None]])
        torch.testing.assert_close(measure(points), torch.ones(len(points)))


@pytest.mark.parametrize(
    "settings, reason",
    [
        ({"variant": Adam(), "gamma": 0.5}, "Adam cannot go with gamma: it moves by its own"),
        ({"variant": Polarized(), "batch_size": 10}, "its kernel already says"),
        ({"variant": Polarized(1, "gaussian")}, "needs a number for beta"),
        ({"variant": Memory(), "noise": "covariance"}, "takes no variant"),
        ({"variant": Mirror(), "integrality": [1, 0, 0]}, "only its map"),
        ({"variant": Mirror(), "constraints": {"type": "ineq", "fun": sum}}, "only its map"),
        ({"variant": Mirror("sphere", 9)}, "leads out of the bounds"),
        ({"variant": Memory}, "must be an instance"),
        ({"beta": lambda step: 2 - step}, r"beta\(3\) must be"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(settings, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        minimize(bowl, BOX, **settings)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Memory(inertia=1),
        lambda: Adam(betas=(0.9,)),
        lambda: Mirror("cube"),
        lambda: Polarized(kernel="laplace"),
        lambda: Heaviside(-1),
    ],
)
def test_bad_arguments_are_refused_at_once(make):
    with pytest.raises((ValueError, TypeError)):
        make()


def test_a_part_of_the_wrong_shape_is_named():
    class Flat(Variant):
        def consensus(self, step):
            return step.x.mean(1)

    with pytest.raises(ValueError, match="Flat.consensus must return a tensor of shape"):
        minimize(bowl, BOX, variant=Flat())


def test_autocast_does_not_round_a_variants_arithmetic():
    def run():
        variant, box = Polarized(kappa=1.0), ([-2, -2], [2, 2])
        return minimize(
            lambda x: (x - 0.3).square().sum(), box, variant=variant, beta=5.0, max_evals=400, seed=0
        )

    with torch.autocast("cpu"):
        cast = run()
    assert torch.equal(cast.particles, run().particles)
