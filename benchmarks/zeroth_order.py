"""The peers in fine-tuning, written from their papers' formulas. Each gives a function that takes a step."""

from collections.abc import Callable

import torch
from torch import Tensor

Loss = Callable[[], Tensor]
Step = Callable[[Loss], object]


def mezo(params: list[Tensor], lr: float, eps: float = 1e-3) -> Step:
    """Malladi et al., "Fine-tuning language models with just forward passes".

    It keeps its direction in memory, which is faster than drawing it again for each use.
    """
    direction = [torch.empty_like(param) for param in params]

    @torch.no_grad()
    def step(loss: Loss) -> None:
        sides = []
        for part in direction:
            part.normal_()
        for shift in (eps, -2 * eps):
            torch._foreach_add_(params, direction, alpha=shift)
            sides.append(loss().item())
        torch._foreach_add_(params, direction, alpha=eps - lr * (sides[0] - sides[1]) / (2 * eps))

    return step


def zo_muon(params: list[Tensor], lr: float, eps: float = 1e-3, rank: int = 64, probes: int = 4) -> Step:
    """arXiv 2602.17155: W −= lr · P · msign(mean of sᵢΨᵢ), for probes eps · PΨᵢ with slopes sᵢ.

    P is orthonormal, and new every 100 steps. A vector counts as a matrix of one row.
    """
    matrices = [param.detach().view(1 if param.numel() == len(param) else len(param), -1) for param in params]
    bases: list[Tensor] = []
    steps = 0

    @torch.no_grad()
    def step(loss: Loss) -> None:
        nonlocal steps
        if not steps % 100:
            bases[:] = [torch.linalg.qr(w.new_empty(len(w), min(rank, len(w))).normal_()).Q for w in matrices]
        steps, own = steps + 1, loss().item()
        last = [w.new_zeros(basis.shape[1], w.shape[1]) for w, basis in zip(matrices, bases, strict=True)]
        sums = [part.clone() for part in last]
        for _ in range(probes):
            new = [torch.randn_like(part) for part in last]
            for w, basis, old, psi in zip(matrices, bases, last, new, strict=True):
                w.addmm_(basis, psi - old, alpha=eps)
            torch._foreach_add_(sums, last := new, alpha=loss().item() - own)
        for w, basis, old, total in zip(matrices, bases, last, sums, strict=True):
            w.addmm_(basis, eps * old + lr * _msign(total), alpha=-1)

    return step


def _msign(matrix: Tensor) -> Tensor:
    """Sets all singular values to about 1, by Newton and Schulz's iteration with Muon's constants."""
    x = matrix / matrix.norm().clamp(min=1e-30)
    for _ in range(5 if len(x) > 1 else 0):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x


def adam(params: list[Tensor], lr: float) -> Step:
    optimizer = torch.optim.Adam(params, lr, fused=True)

    def step(loss: Loss) -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step
