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


def contract(
    gaps: Tensor, gamma: float, eta: Tensor, *, onto: Tensor | None = None, isotropic: bool = False
) -> Tensor:
    """The gaps to the consensus after a step, (1 − γ − η) ⊙ gaps, added in place to `onto` if given.

    Isotropic noise scales η by the length of the whole gap, not by each coordinate of it.
    """
    moved = torch.zeros_like(gaps) if onto is None else onto
    if isotropic:
        return moved.add_(gaps, alpha=1 - gamma).addcmul_(eta, gaps.norm(dim=-1, keepdim=True), value=-1)
    return moved.addcmul_(gaps, (1 - gamma) - eta)
