"""Losses in, Gibbs weights out."""

import math

import torch
from torch import Tensor

EFFECTIVE_SHARE = 0.4  # With beta=None, the effective sample size as a share of the finite losses.

# With g the gap of the particle ranked at the target size, the wanted β lies between 0.02/g and 20/g.
_LOW, _HIGH, _POINTS = 0.02, 20.0, 32
_RATIO = (_HIGH / _LOW) ** (1 / (_POINTS - 1))
_GRID = torch.tensor([[-_LOW * _RATIO**k] for k in range(_POINTS)], dtype=torch.float64, device="cpu")


def gibbs_weights(losses: Tensor, beta: float | None) -> tuple[Tensor, Tensor]:
    """softmax(−β L) over the last dimension of float64 `losses`, and the β used, of shape (..., 1).

    A loss that is not finite gets no weight; a row without any finite loss gets equal weights.
    """
    losses = losses.nan_to_num(math.inf, math.inf, math.inf)
    gaps = (losses - losses.amin(-1, keepdim=True)).nan_to_num(0.0, math.inf)
    used = _choose_beta(gaps) if beta is None else torch.full_like(gaps[..., :1], beta)
    return (-used * gaps).nan_to_num(-math.inf, neginf=-math.inf).softmax(-1), used


def _choose_beta(gaps: Tensor) -> Tensor:
    """Solve for the target effective sample size on a whole grid at once: cheaper than bisection."""
    ranked = gaps.sort().values
    target = EFFECTIVE_SHARE * (gaps < math.inf).sum(-1, keepdim=True)
    ties = (gaps == 0).sum(-1, keepdim=True)
    scale = ranked.gather(-1, target.long().maximum(ties).clamp_(max=gaps.shape[-1] - 1))
    # All losses equal: any β gives the same weights, and an infinite scale reports it as 0.
    scale = scale.masked_fill(scale == 0, math.inf)
    # exp is slow where it underflows.
    weights = (_GRID * (ranked / scale).nan_to_num(math.inf).unsqueeze(-2)).clamp_(min=-60).exp_()
    excess = weights.sum(-1).square() / weights.square().sum(-1) - target
    # Each grid interval counts in full while the size stays above the target, and in part where it crosses.
    left, right = excess[..., :-1], excess[..., 1:]
    position = (left / (left - right).clamp_(min=1e-12)).clamp_(0, 1).sum(-1, keepdim=True)
    return _LOW * _RATIO**position / scale
