"""One step of consensus-based sampling, against its formula."""

from functools import partial

import pytest
import torch

from torch_cbo._core.weighting import gibbs
from torch_cbo._methods.sampling import Sampling


def sampling(x, alpha=0.0, unbiased=False):
    return Sampling(x, partial(gibbs, beta=2.0), alpha, unbiased, 1e300, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("unbiased", [False, True])
def test_the_fitted_gaussian_has_the_weighted_mean_and_1_plus_beta_times_the_covariance(unbiased):
    x, losses = torch.randn(9, 3, dtype=torch.float64) + 4, torch.rand(9, dtype=torch.float64)
    (method := sampling(x, unbiased=unbiased)).tell(losses)
    (mean, root), weights = method.fitted, (-2 * losses).softmax(0)
    torch.testing.assert_close(mean, weights @ x)
    torch.testing.assert_close(root.T @ root, 3 * x.T.cov(aweights=weights, correction=int(unbiased)))


def test_a_particle_keeps_alpha_of_its_gap_and_the_noise_makes_up_the_rest():
    x = 2 * torch.randn(50_000, 1, dtype=torch.float64) + 4
    (method := sampling(x, alpha=0.6)).tell(torch.zeros(len(x), dtype=torch.float64))
    noise = method.ask() - (x.mean() + 0.6 * (x - x.mean()))
    assert abs(noise.mean()) < 0.05 and noise.var().item() == pytest.approx((1 - 0.6**2) * 3 * 4, rel=0.03)
