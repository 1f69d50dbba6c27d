"""The update of Ha, Jin and Kim, in its two halves::

X* = Σ wⁱ Xⁱ        Xⁱ ← X* + (1 − γ − η) ⊙ (Xⁱ − X*)
"""

import math

import torch
from torch import Tensor

from .._internals import is_any_autocast_enabled
from .weighting import Weights


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b at the operands' own precision: autocast leaves calls with `out=` alone."""
    return torch.matmul(a, b, out=a.new_empty(0)) if is_any_autocast_enabled() else a @ b


def weighted_sum(weights: Tensor, points: Tensor, *, guard: bool) -> Tensor:
    """Σ wⁱ Xⁱ, from (..., n) and (..., n, d) to (..., 1, d).

    `guard` costs a pass over the points, and keeps an overflowed one of weight 0 from giving NaN.
    """
    if guard:
        points = points.masked_fill(weights.unsqueeze(-1) == 0, 0)
    return product(weights.unsqueeze(-2), points)


def consensus_of(points: Tensor, weights: Weights, *, guard: bool) -> Tensor:
    """X*, (..., 1, d)."""
    if weights.beta == math.inf:  # One point has all the weight.
        return points.take_along_dim(weights.values.argmax(-1).to(points.device)[..., None, None], dim=-2)
    return weighted_sum(weights.values.to(points), points, guard=guard)


def update(base: Tensor, gaps: Tensor, gamma: float, eta: Tensor, out: Tensor | None = None) -> Tensor:
    """base + (1 − γ − η) ⊙ gaps. With base = X* and gaps = Xⁱ − X*, these are the next particles."""
    return torch.addcmul(base, gaps, torch.rsub(eta, 1 - gamma), out=out)
