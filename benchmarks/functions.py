"""Standard test functions of points (..., d). Each has its minimum, 0, at the origin."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def rastrigin(x: Tensor) -> Tensor:
    return (x.square() + 20 * torch.sin(math.pi * x).square()).sum(-1)


def ackley(x: Tensor) -> Tensor:
    bowl, ripple = -0.2 * x.square().mean(-1).sqrt(), torch.cos(2 * math.pi * x).mean(-1) - 1
    return -20 * bowl.expm1() - math.e * ripple.expm1()


def griewank(x: Tensor) -> Tensor:
    z = 200 * x  # Its usual box is [−600, 600].
    return z.square().sum(-1) / 4000 + 1 - torch.cos(z / torch.arange(1, x.shape[-1] + 1).sqrt()).prod(-1)


def levy(x: Tensor) -> Tensor:
    w = x * 10 / 3 / 4  # Its usual box is [−10, 10].
    middle = w[..., :-1].square() * (1 + 10 * torch.sin(math.pi * w[..., :-1] + 1).square())
    last = w[..., -1].square() * (1 + torch.sin(2 * math.pi * w[..., -1]).square())
    return torch.sin(math.pi * w[..., 0]).square() + middle.sum(-1) + last


def rosenbrock(x: Tensor) -> Tensor:
    z = x + 1
    return (100 * (z[..., 1:] - z[..., :-1].square()).square() + x[..., :-1].square()).sum(-1)


def ellipsoid(x: Tensor) -> Tensor:
    """Condition number 10⁶."""
    return (torch.logspace(0, 6, x.shape[-1]) * x.square()).sum(-1)


def rotated(function: Callable[[Tensor], Tensor], dim: int) -> Callable[[Tensor], Tensor]:
    rotation = torch.linalg.qr(torch.randn(dim, dim, generator=torch.Generator().manual_seed(0))).Q
    return lambda x: function(x @ rotation.to(x))


def suite(dim: int) -> dict[str, Callable[[Tensor], Tensor]]:
    plain = (rastrigin, ackley, griewank, levy, ellipsoid, rosenbrock)
    turned = {f"rotated {f.__name__}": rotated(f, dim) for f in (ackley, rastrigin, ellipsoid)}
    return {**{f.__name__: f for f in plain}, **turned}
