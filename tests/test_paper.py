"""The paper's results, measured on the optimizer itself. Tolerances are four standard errors.

Under shared noise each coordinate has its own η, so one long vector holds many independent runs.
"""

import math

import pytest
import torch
from torch import nn

from torch_cbo import CBO, theory
from torch_cbo.schemes import Euler, Exponential, General, PredictorCorrector

pytestmark = pytest.mark.filterwarnings("ignore:CBO's settings let the swarm diverge")
MODELS = pytest.mark.parametrize("model", [Euler, PredictorCorrector, Exponential])


def history(scheme, start, steps, beta=1.0):
    """Particles (steps + 1, N, d), and the consensus of each but the last (steps, d)."""
    p = nn.Parameter(torch.zeros(start.shape[1], dtype=torch.float64))
    optimizer = CBO([p], lr=0, n_particles=len(start), beta=beta, scheme=scheme, seed=0)
    optimizer.particles = start
    swarms, consensuses = [optimizer.particles], []
    for _ in range(steps):
        optimizer.step(lambda: (p - 1).square().mean())
        swarms.append(optimizer.particles)
        consensuses.append(optimizer.consensus)
    return torch.stack(swarms), torch.stack(consensuses)


def gaps(scheme, steps, runs=40_000):
    """X¹ − X², from 1: (steps + 1, runs)."""
    swarms, _ = history(scheme, torch.tensor([[0.5], [-0.5]]).expand(2, runs), steps)
    return swarms[:, 0] - swarms[:, 1]


def error(samples):
    return 4 * float(samples.std()) / len(samples) ** 0.5


def assert_mean(samples, expected):
    assert float(samples.mean()) == pytest.approx(expected, abs=error(samples))


def test_gamma_and_zeta_of_the_three_models():
    decay = math.exp(-0.5)
    expected = [0.5, 1.5, 1 - decay, 1.5 * decay, 1 - decay, decay * math.sqrt(math.exp(2.25) - 1)]
    models = [model(lam=2, sigma=3, h=0.25) for model in (Euler, PredictorCorrector, Exponential)]
    assert [value for model in models for value in (model.gamma, model.zeta)] == pytest.approx(expected)


def test_model_c_is_exponential_and_never_crosses_the_consensus():
    logs = gaps(Exponential(1, 1.5, 0.4), 1)[1].log()
    assert_mean(logs, -(1 + 1.5**2 / 2) * 0.4)
    assert_mean((logs - logs.mean()).square(), 1.5**2 * 0.4)


def test_a_users_own_law_is_the_one_drawn():
    scheme = General(0.5, 0.25, lambda shape, generator: torch.randint(2, shape, generator=generator) * 2 - 1)
    assert gaps(scheme, 1, 100)[1].round(decimals=9).unique().tolist() == [0.25, 0.75]


@MODELS
def test_lemma_2_1_i_and_ii_the_mean_and_the_mean_square(model):
    scheme = model(1, 0.7, 0.2)
    gap = gaps(scheme, 6)[-1]
    assert_mean(gap, theory.mean_rate(scheme) ** 6)
    assert_mean(gap.square(), theory.mean_square_rate(scheme) ** 6)


@MODELS
def test_lemma_2_1_iii_every_path_is_under_its_bound_whose_rate_tends_to_the_limit(model):
    scheme = model(1, 0.7, 0.1)
    gap = gaps(scheme, 40, 4000)
    kick = 1 - gap[1:] / gap[:-1]  # γ + η.
    y = (kick * (2 - kick)).mean(0)
    assert (gap[-1].square() <= (-40 * y).exp()).all()
    assert_mean(y, theory.almost_sure_rate(scheme))
    assert_mean(gap[-1].abs().log() / 40, theory.log_growth_rate(scheme))


@pytest.mark.parametrize(
    "inside, outside",
    [
        (Euler(1, 1, 0.9), Euler(1, 1, 1.1)),  # h = (2λ − σ²)/λ².
        (Euler(0.7, 1, 0.2), Euler(0.4, 1, 0.2)),  # λ = σ²/2.
        (PredictorCorrector(0.39, 1, 1), PredictorCorrector(0.3, 1, 1)),  # (1 + σ²h) exp(−2λh) = 1.
        (Exponential(0.6, 1, 0.3), Exponential(0.4, 1, 0.3)),  # λ = σ²/2.
    ],
    ids=str,
)
def test_corollary_2_1_the_mean_square_falls_on_one_side_of_each_boundary_and_grows_on_the_other(
    inside, outside
):
    falling, growing = (gaps(scheme, 1, 200_000)[1].square() for scheme in (inside, outside))
    assert inside.stable and falling.mean() + error(falling) < 1
    assert not outside.stable and growing.mean() - error(growing) > 1


def test_the_largest_stable_h_is_that_of_corollary_2_1():
    assert theory.largest_stable_h(Euler, 2, 1) == 0.75
    assert Euler(2, 1, 0.749).stable and not Euler(2, 1, 0.751).stable
    for model in (PredictorCorrector, Exponential):
        assert theory.largest_stable_h(model, 2, 1) == math.inf and model(2, 1, 1000).stable
    for model in (Euler, PredictorCorrector, Exponential):
        assert theory.largest_stable_h(model, 0.4, 1) == 0 and not model(0.4, 1, 0.01).stable


def test_consensus_can_be_almost_sure_where_the_mean_square_diverges():
    scheme = General(0.01, 1)
    assert not scheme.stable and theory.log_growth_rate(scheme) < 0
    assert gaps(scheme, 300, 200)[-1].abs().median() < 1e-9


def test_the_steps_to_a_spread_are_the_first_to_reach_it():
    scheme = General(0.5, 0.1)
    steps = theory.steps_to_spread(scheme, 1, 0.01)
    rms = gaps(scheme, steps).square().mean(1).sqrt()
    assert rms[-1] <= 0.01 < rms[-2]
    assert theory.steps_to_spread(General(0.5, 0), 8, 1) == 3


@MODELS
def test_lemma_3_1_holds_on_every_path(model):
    swarms, consensuses = history(model(1, 0.7, 0.2), torch.randn(8, 5), 20, beta=5.0)
    products = ((swarms[:, 0] - swarms[:, 1]) / (swarms[0, 0] - swarms[0, 1])).square()
    centred = (swarms - swarms.mean(1, keepdim=True)).square()
    torch.testing.assert_close(centred.sum(2), (centred[0] * products[:, None]).sum(2))
    assert ((swarms.mean(1)[:-1] - consensuses).square().sum(1) <= centred.sum(2).amax(1)[:-1]).all()
    spread = (swarms[:-1] - consensuses[:, None]).square().sum(2).mean(1)
    assert (spread <= 2 * (centred[0].amax(0) * products[:-1]).sum(1)).all()


def bowl(x):
    return 1 + x.square().sum(-1)


@MODELS
def test_lemma_3_2_bounds_the_mean_gap_to_the_consensus(model):
    scheme, runs = model(1, 0.7, 0.2), 2000
    start = torch.randn(8, runs)
    swarms, consensuses = history(scheme, start, 11, beta=1000.0)
    for n in (0, 5, 10):
        squares = (swarms[n] - consensuses[n]).square().mean(0)
        bound = theory.consensus_gap_bound(scheme, start.T[:, :, None], n)
        assert bound / 10 < squares.mean() < bound - error(squares)


@MODELS
def test_theorem_3_1_all_particles_share_one_limit(model):
    swarms, _ = history(model(1, 0.7, 0.2), torch.randn(8, 50), 200)
    assert (swarms[150:] - swarms[-1, 0]).abs().max() < 1e-6 < (swarms[0] - swarms[-1, 0]).abs().min()


@pytest.mark.parametrize("beta", [20, 200])
def test_proposition_3_1_gives_the_laplace_value(beta):
    losses = bowl(torch.rand(1_000_000, 2, dtype=torch.float64) * 2 - 1)
    terms = (-beta * (losses - 1)).exp()
    estimate = theory.laplace_estimate(2, beta, 1, density=1 / 4, hessian=2 * torch.eye(2))
    assert theory.laplace_value(losses, beta) == pytest.approx(
        estimate, abs=error(terms / terms.mean()) / beta
    )
    assert theory.laplace_estimate(2, beta, 1) == pytest.approx(1 + math.log(beta) / beta)
    assert beta * (estimate - theory.laplace_estimate(2, beta, 1)) == pytest.approx(math.log(4 / math.pi))


def test_the_condition_by_hand():
    # ρ = 1/4, and S = 0.01. Every loss is L_m, so the left side is 1/2.
    high = 0.5 * (1 - math.exp(-0.75)) / (2 * 2 * math.sqrt(1.25 * 0.25) * 0.01)
    facts = torch.tensor([[0.1], [-0.1]], dtype=torch.float64), torch.ones(3)
    known = {"c_l": 2, "l_min": 1, "epsilon": 0.5}
    assert theory.admissible_betas(General(0.5, 0), *facts, **known) == pytest.approx((0, high))
    assert theory.condition_holds(General(0.5, 0), 0.99 * high, *facts, **known)
    assert not theory.condition_holds(General(0.5, 0), 1.01 * high, *facts, **known)
    assert not theory.condition_holds(General(0.5, 1), 1e-9, *facts, **known)


def test_theorems_3_2_and_a_1_bound_the_error_where_the_condition_holds():
    scheme, width, known = Euler(1, 0.3, 0.5), 0.05, {"c_l": 2, "l_min": 1, "epsilon": 0.5}
    starts = (torch.rand(200, 10, 2, dtype=torch.float64) * 2 - 1) * width
    beta = theory.admissible_betas(scheme, starts, bowl(starts), **known)[1]
    assert theory.condition_holds(scheme, beta, starts, bowl(starts), **known)
    p, ends = nn.Parameter(torch.zeros(2, dtype=torch.float64)), []
    for start in starts[:40]:
        optimizer = CBO([p], lr=0, n_particles=10, beta=beta, scheme=scheme)
        optimizer.particles = start
        for _ in range(25):
            optimizer.tell(bowl(optimizer.ask()))
        ends.append(bowl(optimizer.consensus))
    ends = torch.stack(ends)
    assert ends.min() <= theory.error_bound(bowl(starts), beta, 0.5) < 1.1
    assert ends.min() - 1 <= theory.support_error_bound(2 * width**2, beta, 0.5) < 0.1
    assert theory.support_error_bound(0.1, 2, math.exp(-1)) == pytest.approx(0.6)
    assert theory.error_bound(torch.full((4,), 3.0), 2, math.exp(-1)) == pytest.approx(3.5)


@pytest.mark.parametrize(
    "call, name",
    [
        (lambda: Euler(0, 1, 1), "lam"),
        (lambda: Exponential(1, -1, 1), "sigma"),
        (lambda: PredictorCorrector(1, 1, math.nan), "h"),
        (lambda: General(0.5, 0.1, law=3), "law"),
        (lambda: gaps(General(0.5, 0.1, lambda shape, generator: torch.zeros(1)), 1), "law"),
        (lambda: theory.steps_to_spread(General(0, 1), 1, 0.1), "does not contract"),
        (lambda: theory.error_bound(torch.ones(2), 1, 1), "epsilon"),
        (lambda: theory.laplace_estimate(2, 1, density=1), "hessian"),
        (
            lambda: theory.admissible_betas(
                Euler(1, 0, 1), torch.eye(2), torch.ones(2), c_l=1, l_min=2, epsilon=0.5
            ),
            "l_min",
        ),
    ],
)
def test_bad_arguments_are_refused_by_name(call, name):
    with pytest.raises((TypeError, ValueError), match=name):
        call()
