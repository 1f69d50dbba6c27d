"""Each weighting against its definition."""

import math

import pytest
import torch

from torch_cbo._core.weighting import best_alone, by_rank, by_sample_size, by_spread, gibbs

NAN, INF = math.nan, math.inf


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("level", [0, -1e9])
def test_gibbs_weights_halve_with_each_unit_of_loss_at_a_beta_of_log_2(level):
    weights = gibbs(tensor([[1, 0, 2], [5, 5, 5]]) + level, math.log(2))
    torch.testing.assert_close(weights.values, tensor([[2 / 7, 4 / 7, 1 / 7], [1 / 3] * 3]))
    assert weights.beta == math.log(2)


@pytest.mark.parametrize("beta", [0.0, 1.0, 1e308])
@pytest.mark.parametrize("failed", [NAN, INF, -INF])
def test_a_failed_loss_gets_no_weight_unless_all_have_failed(beta, failed):
    weights = gibbs(tensor([[3, failed, 3], [failed] * 3]), beta).values
    torch.testing.assert_close(weights, tensor([[0.5, 0, 0.5], [1 / 3] * 3]))


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1, 1e200])
@pytest.mark.parametrize("draw", [torch.randn, lambda n: torch.randn(n).mul(4).exp()])
def test_the_chosen_beta_gives_the_target_sample_size_at_any_scale(scale, draw):
    losses = torch.cat([(draw(100).double() + 1000) * scale, tensor([NAN] * 50)])
    weights, beta = by_sample_size(losses)
    assert 1 / weights.square().sum() == pytest.approx(40, abs=0.3)
    torch.testing.assert_close(weights[:100], (-beta * losses[:100]).softmax(0))


def test_when_most_losses_tie_for_best_they_share_the_weight():
    weights = by_sample_size(tensor([0.0] * 8 + [0.1, 0.5])).values
    torch.testing.assert_close(weights, tensor([1 / 8] * 8 + [0, 0]))


@pytest.mark.parametrize("weighting", [by_sample_size, by_spread])
@pytest.mark.parametrize("loss", [2.0, NAN])
def test_equal_losses_get_equal_weights_and_a_beta_of_0(weighting, loss):
    weights, beta = weighting(tensor([loss] * 4))
    assert weights.tolist() == [0.25] * 4 and beta == 0


def test_one_beta_serves_all_samples_and_ignores_their_levels_and_failures():
    losses = tensor([[99, 101, NAN], [-7, 7, INF]])  # The gaps to the rows' means are ±1 and ±7.
    weights, beta = by_spread(losses)
    assert beta == pytest.approx(0.5 / 5)
    torch.testing.assert_close(weights[:, :2], (-0.1 * losses[:, :2]).softmax(1))


def test_the_best_alone_is_one_finite_particle():
    weights, beta = best_alone(tensor([[2, 1, 1], [NAN, -INF, 9]]))
    assert weights.tolist() == [[0, 1, 0], [0, 0, 1]] and beta == INF


def test_the_weights_by_rank_are_pycmas():
    from cma.recombination_weights import RecombinationWeights

    better, worse = by_rank(10)
    torch.testing.assert_close(better + worse, tensor(list(RecombinationWeights(10))))
