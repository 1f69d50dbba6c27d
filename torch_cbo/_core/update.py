"""The two halves of the paper's update (B-1), for the optimizer and the minimiser alike."""

import torch
from torch import Tensor


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b at the operands' own precision: autocast leaves calls with `out=` alone."""
    return torch.matmul(a, b, out=a.new_empty(0))


def weighted_sum(weights: Tensor, points: Tensor, *, guard: bool) -> Tensor:
    """Σ wⁱ Xⁱ, from (..., n) and (..., n, d) to (..., 1, d).

    `guard` costs a pass over the points, and keeps an overflowed one of weight 0 from giving NaN.
    """
    if guard:
        points = points.masked_fill(weights.unsqueeze(-1) == 0, 0)
    return product(weights.unsqueeze(-2), points)


def gap_factor(gamma: float, eta: Tensor) -> Tensor:
    """1 − γ − η: what a step multiplies the gap to the consensus by."""
    return torch.rsub(eta, 1 - gamma)
