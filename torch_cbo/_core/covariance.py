"""Exploration that learns the shape of a valley, and its own size.

The particles are drawn afresh about the consensus at each sweep, which is γ = 1. The weights by rank, the
learning rates, and the size set by the length of the consensus's path are those of CMA-ES (Hansen, "The CMA
evolution strategy: a tutorial"). Updating a factor of the covariance, so that nothing is ever decomposed, is
from Beyer and Sendhoff, "Simplify your covariance matrix adaptation evolution strategy". The rates of the
diagonal form are from Ros and Hansen, "A simple modification in CMA-ES achieving linear time and space
complexity".

All of it is float64 on the CPU: a narrow valley needs the digits, and not every device has the type.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Generator, Tensor

_MOST_FULL = 256  # Coordinates. Beyond, a full covariance takes longer to learn than budgets last.


def least_swarm(dim: int) -> int:
    """CMA-ES's default: the size that goes down a smooth valley in about the fewest evaluations."""
    return 4 + int(3 * math.log(dim))


@dataclass(frozen=True)
class _Rates:
    pull: Tensor  # (n,), by rank: the consensus's weights.
    stretch: Tensor  # (n,), by rank: how each particle stretches the shape, or if negative shrinks it.
    keep: float  # What stays of the old shape.
    along: float  # How the path stretches it.
    fade: float  # What the path forgets at a sweep,
    push: float  # and the weight of its new step.
    respond: float  # How fast the size follows the path's length.


@lru_cache(maxsize=64)
def _rates(n: int, dim: int, full: bool) -> _Rates:
    raw = math.log((n + 1) / 2) - torch.arange(1, n + 1, dtype=torch.float64, device="cpu").log()
    good, bad = raw.clamp(min=0), raw.clamp(max=0)
    good, bad = good / good.sum(), bad / -bad.sum()
    mass, bad_mass = 1 / float(good.square().sum()), 1 / float(bad.square().sum())
    haste = 1 if full else (dim + 2) / 3
    along = haste * 2 / ((dim + 1.3) ** 2 + mass)
    learn = min(1 - along, haste * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))
    shrink = min(1 + along / learn, 1 + 2 * bad_mass / (mass + 2), (1 - along - learn) / (dim * learn))
    stretch = learn * (good + shrink * bad)
    fade = (mass + 2) / (dim + mass + 5)
    damping = 1 + fade + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1)
    keep, push = 1 - (along + float(stretch.sum())) / 2, math.sqrt(fade * (2 - fade) * mass)
    return _Rates(good, stretch / 2, keep, along / 2, fade, push, fade / damping)


class Cloud:
    """A normal distribution: consensus + size · shape · z. `shape` is (d, d), or its diagonal (d,)."""

    def __init__(self, consensus: Tensor, shape: Tensor, size: float) -> None:
        dim = len(consensus)
        self.consensus, self.size = consensus, size
        self.shape = shape.diag() if shape.dim() == 1 and dim <= _MOST_FULL else shape
        self._full = self.shape.dim() == 2
        self._path = torch.zeros_like(consensus)
        self._aimless = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))  # The mean of |z|.
        self._normal = self._gaps = self._path

    def deviations(self) -> Tensor:
        """Each coordinate's standard deviation."""
        lengths = torch.linalg.vector_norm(self.shape, dim=1) if self._full else self.shape.abs()
        return lengths.mul_(self.size)

    def draw(self, n: int, generator: Generator) -> Tensor:
        size = (n, len(self._path))
        # float32 is drawn several times as fast.
        self._normal = torch.randn(size, generator=generator, dtype=torch.float32, device="cpu").double()
        self._gaps = self._normal @ self.shape.T if self._full else self._normal * self.shape
        return torch.add(self.consensus, self._gaps, alpha=self.size)

    def learn(self, values: Tensor, all_finite: bool) -> None:
        """Move, given the values of the last draw."""
        rates = _rates(len(values), len(self._path), self._full)
        if all_finite:
            order = values.argsort()
        else:  # Of the points with no value, the nearer count as better.
            near = self._normal.square().sum(1).argsort()
            order = near[values[near].argsort(stable=True)]
        normal, gaps = self._normal.index_select(0, order), self._gaps.index_select(0, order).T
        self.consensus = self.consensus.addmv(gaps, rates.pull, alpha=self.size)
        path = self._path.addmv_(normal.T, rates.pull, beta=1 - rates.fade, alpha=rates.push)
        length = float(torch.linalg.vector_norm(path)) / self._aimless
        along = rates.along / max(1, (length / 1.5) ** 2)  # A long path asks for size, not for shape.
        if self._full:
            ahead = self.shape @ path
            self.shape = self.shape.addmm(gaps * rates.stretch, normal, beta=rates.keep)
            self.shape.addr_(ahead, path, alpha=along)
        else:
            change = (rates.stretch @ normal.square_()).addcmul_(path, path, value=along)
            self.shape = self.shape * change.add_(rates.keep - 1).exp_()
        self.size *= math.exp(min(1, rates.respond * (length - 1)))
        if not 1e-30 < self.size < 1e30:  # In a long valley the two drift apart, until one would underflow.
            self.shape, self.size = self.shape * self.size, 1.0
