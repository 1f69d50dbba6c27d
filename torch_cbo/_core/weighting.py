"""Weightings: losses in, weights out. Each acts on the last dimension, which is the particles'."""

import math
from bisect import bisect_right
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
_GRID = torch.tensor([[-_LOW * _RATIO**k] for k in range(_POINTS)], dtype=torch.float64, device="cpu")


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
    losses = worst_if_not_finite(losses)
    gaps = losses.sub_(losses.amin(-1, keepdim=True)).nan_to_num_(0.0, math.inf)
    return Weights(gaps.mul_(-beta).nan_to_num_(-math.inf, neginf=-math.inf).softmax(-1), beta)


def by_sample_size(losses: Tensor) -> Weights:
    """Gibbs weights for one swarm, with the β that gives the target effective sample size."""
    return gibbs(losses, choose_beta(list(filter(math.isfinite, losses.reshape(-1).tolist())) or [0.0]))


def spread_of(losses: Tensor) -> float:
    """The root mean square of the finite losses about each row's mean; 0 if they show none."""
    finite = losses.nan_to_num(math.nan, math.nan, math.nan)
    spread = finite.sub_(finite.nanmean(-1, keepdim=True)).square_().nanmean().sqrt().view(1).tolist()[0]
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


def choose_beta(finite: list[float]) -> float:
    """The β at which these losses' weights have the target effective sample size; 0 if they are all equal.

    It tries a whole grid at once, which takes far fewer calls than bisection.
    """
    ranked = sorted(finite)
    target, ties = EFFECTIVE_SHARE * len(ranked), bisect_right(ranked, ranked[0])
    if ties == len(ranked):
        return 0.0
    scale = ranked[max(int(target), ties)] - ranked[0]
    gaps = _GRID.new_tensor([(loss - ranked[0]) / scale for loss in ranked])
    weights = (_GRID * gaps).clamp_(min=-60).exp_()  # exp is slow where it underflows.
    sums, squares = weights.sum(1).tolist(), weights.square_().sum(1).tolist()
    excess = [total * total / square - target for total, square in zip(sums, squares, strict=True)]
    position = next(
        (
            k + excess[k] / (excess[k] - excess[k + 1])
            for k in range(_POINTS - 1)
            if excess[k] > 0 >= excess[k + 1]
        ),
        _POINTS - 1 if excess[0] > 0 else 0,
    )
    return min(_LOW * _RATIO**position / scale, 1e308)
