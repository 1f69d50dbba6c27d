"""Standard test functions of points (..., d). Each has its minimum, 0, at the origin."""

import math

import torch
from torch import Tensor


def rastrigin(x: Tensor) -> Tensor:
    return (x.square() + 20 * torch.sin(math.pi * x).square()).sum(-1)


def ackley(x: Tensor) -> Tensor:
    bowl, ripple = -0.2 * x.square().mean(-1).sqrt(), torch.cos(2 * math.pi * x).mean(-1) - 1
    return -20 * bowl.expm1() - math.e * ripple.expm1()
