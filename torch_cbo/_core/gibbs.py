"""Losses in, Gibbs weights out."""

import math
from bisect import bisect_right

import torch
from torch import Tensor

# With beta=None, the effective sample size as a share of the finite losses. The optimum is broad: from 0.25
# to 0.6, MNIST's models and small tanh networks train about as well.
EFFECTIVE_SHARE = 0.4

# With g the gap of the particle ranked at the target size, the wanted β lies between 0.02/g and 20/g.
_LOW, _HIGH, _POINTS = 0.02, 20.0, 32
_RATIO = (_HIGH / _LOW) ** (1 / (_POINTS - 1))
_GRID = torch.tensor([[-_LOW * _RATIO**k] for k in range(_POINTS)], dtype=torch.float64, device="cpu")


def _worst_if_not_finite(losses: Tensor) -> Tensor:
    return losses.nan_to_num(math.inf, math.inf, math.inf)


def best(losses: Tensor) -> tuple[Tensor, Tensor]:
    """The least finite loss over the last dimension, infinite if there is none, and where it is."""
    return _worst_if_not_finite(losses).min(-1)


def gibbs_weights(losses: Tensor, beta: float) -> Tensor:
    """softmax(−β L) over the last dimension.

    A loss that is not finite gets no weight; a row without any finite loss gets equal weights.
    """
    losses = _worst_if_not_finite(losses)
    gaps = losses.sub_(losses.amin(-1, keepdim=True)).nan_to_num_(0.0, math.inf)
    return gaps.mul_(-beta).nan_to_num_(-math.inf, neginf=-math.inf).softmax(-1)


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
