"""Weightings: losses in, weights out. Each acts on the last dimension, which is the particles'."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

# With beta=None, the effective sample size as a share of the finite losses. The optimum is broad: from 0.25
# to 0.6, MNIST's models and small tanh networks train about as well.
EFFECTIVE_SHARE = 0.4
SHARPNESS = 0.5  # For `by_spread`: β times the root mean square of the losses about each row's mean.

# With g the gap of the particle ranked at the target size, the wanted β lies between 0.02/g and 20/g.
_LOW, _HIGH, _POINTS = 0.02, 20.0, 32
_RATIO = (_HIGH / _LOW) ** (1 / (_POINTS - 1))
_NEGATED_GRID = torch.tensor([-_LOW * _RATIO**k for k in range(_POINTS)], dtype=torch.float64, device="cpu")
_FAR = 1e6  # A gap, in units of g, that gets no weight at any β of the grid.


class Weights(NamedTuple):
    values: Tensor  # As the losses. Each row sums to 1.
    beta: float


Weighting = Callable[[Tensor], Weights]


def with_beta(beta: float | None, otherwise: Weighting) -> Weighting:
    """The Gibbs weights of a β that the user gave, or else another weighting."""
    return otherwise if beta is None else partial(gibbs, beta=beta)


def worst_if_not_finite(losses: Tensor) -> Tensor:
    return losses.nan_to_num(math.inf, math.inf, math.inf)


def gibbs(losses: Tensor, beta: float) -> Weights:
    """softmax(−β L). A loss that is not finite gets no weight, unless its row has no other."""
    if losses.is_cpu and math.isfinite(losses.sum().item() * beta):
        return Weights((losses - losses.amin(-1, keepdim=True)).mul_(-beta).softmax(-1), beta)
    losses = worst_if_not_finite(losses)
    gaps = losses.sub_(losses.amin(-1, keepdim=True)).nan_to_num_(0.0, math.inf)
    return Weights(gaps.mul_(-beta).nan_to_num_(-math.inf, neginf=-math.inf).softmax(-1), beta)


def by_sample_size(losses: Tensor) -> Weights:
    """Gibbs weights for one swarm, with the β that gives the target effective sample size."""
    return gibbs(losses, choose_beta(losses))


def spread_of(losses: Tensor) -> float:
    """The root mean square of the finite losses about each row's mean; 0 if they show none."""
    spread = torch.linalg.vector_norm(losses - losses.mean(-1, keepdim=True)).item() / losses.numel() ** 0.5
    if not math.isfinite(spread):
        finite = losses.nan_to_num(math.nan, math.nan, math.nan)
        spread = finite.sub_(finite.nanmean(-1, keepdim=True)).square_().nanmean().sqrt().item()
    return spread if spread > 1e-300 else 0.0


def by_spread(losses: Tensor) -> Weights:
    """Gibbs weights for many rows, with one β from their spread. A row that varies more pulls more."""
    return gibbs(losses, SHARPNESS / spread if (spread := spread_of(losses)) else 0.0)


def best_alone(losses: Tensor) -> Weights:
    """The limit of large β. Of tied particles it takes one: a ridge may lie between two equal minima."""
    best = worst_if_not_finite(losses).argmin(-1, keepdim=True)
    return Weights(torch.zeros_like(losses).scatter_(-1, best, 1.0), math.inf)


def by_rank(n: int) -> tuple[Tensor, Tensor]:
    """CMA-ES's weights, best first: the better half's, which sum to 1, and the worse half's, to −1."""
    raw = math.log((n + 1) / 2) - torch.arange(1, n + 1, dtype=torch.float64, device="cpu").log()
    better, worse = raw.clamp(min=0), raw.clamp(max=0)
    return better / better.sum(), worse / -worse.sum()


def choose_beta(losses: Tensor) -> float:
    """Finds the β at which the finite losses have the target effective sample size; 0 if all are equal.

    It tries a grid of values at once, and interpolates between the two that enclose the target.
    """
    ranked = sorted(filter(math.isfinite, losses.reshape(-1).tolist()))
    if not ranked or ranked[0] == ranked[-1]:
        return 0.0
    target, ties = EFFECTIVE_SHARE * len(ranked), bisect_right(ranked, ranked[0])
    scale = ranked[max(int(target), ties)] - ranked[0]
    gaps = ((losses.reshape(-1) - ranked[0]) / scale).nan_to_num_(_FAR, _FAR, _FAR).clamp_(max=_FAR)
    weights = torch.outer(_NEGATED_GRID, gaps).softmax(1)
    excess = [length**-2 - target for length in torch.linalg.vector_norm(weights, dim=1).tolist()]
    k = bisect_left(excess, True, key=lambda value: value <= 0) - 1
    position = k + excess[k] / (excess[k] - excess[k + 1]) if 0 <= k < _POINTS - 1 else max(k, 0)
    return min(_LOW * _RATIO**position / scale, 1e308)
