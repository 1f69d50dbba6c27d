"""Carrillo, Hoffmann, Stuart and Vaes, "Consensus-based sampling". In float64 on the CPU.

With M and C the mean and covariance of the particles under the weights exp(−β f)::

    X ← M + α (X − M) + √((1 − α²) (1 + β)) C^½ Z
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._core.weighting import Weighting


class Gaussian(NamedTuple):
    mean: Tensor
    root: Tensor  # The covariance is rootᵀ root.

    def draw(self, n: int, generator: Generator) -> Tensor:
        z = torch.randn(n, len(self.root), generator=generator, dtype=torch.float32, device="cpu")
        return self.mean + z.double() @ self.root


def root_of(rows: Tensor) -> Tensor:
    """Of rowsᵀ rows, which is never formed: that would square the condition number."""
    return torch.linalg.qr(rows, mode="r").R


class Sampling:
    """`largest` is the greatest number that the particles' own dtype holds."""

    fitted: Gaussian  # M and (1 + β) C, of the last `tell`.

    def __init__(
        self,
        x: Tensor,
        weighting: Weighting,
        alpha: float,
        unbiased: bool,
        largest: float,
        generator: Generator,
    ) -> None:
        self.x, self._weighting, self._alpha, self._unbiased = x, weighting, alpha, unbiased
        self._limit, self._generator = largest**0.45, generator

    def ask(self) -> Tensor:
        return self.x

    def tell(self, losses: Tensor) -> None:
        weights, beta = self._weighting(losses)
        gaps = self.x - (mean := weights @ self.x)
        factor = (1 + beta) / (max(0.5, 1 - float(weights.square().sum())) if self._unbiased else 1)
        self.fitted = Gaussian(mean, root := root_of(gaps * (factor * weights).sqrt()[:, None]))
        if not root.abs().max() + mean.abs().max() < self._limit:
            raise ValueError("The swarm ran off toward infinity: exp(−fn) seems to have no finite integral.")
        noise = Gaussian(mean, math.sqrt(1 - self._alpha**2) * root).draw(len(gaps), self._generator)
        self.x = self._alpha * gaps + noise
