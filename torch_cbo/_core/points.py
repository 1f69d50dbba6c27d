"""Independent swarms of plain points, (runs, N, d), as `minimize` moves them."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..schemes import Scheme
from .gibbs import best, gibbs_weights
from .update import gap_factor, weighted_sum


@dataclass(frozen=True)
class Search:
    scheme: Scheme
    beta: float | None  # None is the limit of large β.
    noise: str
    group: int | None

    def consensus(self, points: Tensor, values: Tensor) -> Tensor:
        """X* of each swarm, (..., 1, d)."""
        if self.beta is None:
            # One particle, not the mean of those tied: between two equal minima there may be a ridge.
            return points.take_along_dim(best(values)[1].to(points.device)[..., None, None], dim=-2)
        weights = gibbs_weights(values, self.beta)
        return weighted_sum(weights.to(points), points, guard=not math.isfinite(values.sum()))

    def deal(self, points: Tensor, generator: Generator) -> Tensor | None:
        """The order in which the particles fill the groups, (runs, N), if there are groups."""
        if self.group is None:
            return None
        return torch.rand(points.shape[:2], generator=generator, device=points.device).argsort()

    def attractors(self, points: Tensor, values: Tensor, order: Tensor | None) -> Tensor:
        """X* of each swarm; or, if it was dealt, of each particle's group, (runs, N, d)."""
        if order is None or self.group is None:
            return self.consensus(points, values)
        runs, _, dim = points.shape
        groups = points.take_along_dim(order[..., None], dim=1).view(runs, -1, self.group, dim)
        own = self.consensus(groups, values.gather(1, order.cpu()).view(runs, -1, self.group))
        return own[:, :, 0].take_along_dim(order.argsort()[..., None] // self.group, dim=1)

    def jolt(self, gaps: Tensor, generator: Generator) -> Tensor:
        """The noise alone, for a step that is made in parts. float32 is drawn several times as fast."""
        runs, n, dim = gaps.shape
        eta = self.scheme.eta((runs, 1 if self.noise == "shared" else n, dim), generator).to(gaps.dtype)
        return eta * (gaps.norm(dim=-1, keepdim=True).neg_() if self.noise == "isotropic" else gaps)

    def moved(self, points: Tensor, values: Tensor, consensus: Tensor, generator: Generator) -> Tensor:
        runs, n, dim = points.shape
        if self.group is not None:
            consensus = self.attractors(points, values, self.deal(points, generator))
        eta = self.scheme.eta((runs, 1 if self.noise == "shared" else n, dim), generator, points.dtype)
        gaps = points - consensus
        if self.noise == "isotropic":  # η scales the length of the whole gap, not each coordinate of it.
            return consensus + (1 - self.scheme.gamma) * gaps - eta * gaps.norm(dim=-1, keepdim=True)
        return consensus.addcmul(gaps, gap_factor(self.scheme.gamma, eta))
