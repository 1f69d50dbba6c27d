"""CMA-ES: exploration that learns the shape of a valley, and its own size.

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

from .._core.weighting import by_rank

MOST_FULL = 256  # Coordinates. Beyond, a full covariance takes longer to learn than budgets last.


def least_swarm(dim: int) -> int:
    """CMA-ES's default: the size that goes down a smooth valley in about the fewest evaluations."""
    return 4 + int(3 * math.log(dim))


@dataclass(frozen=True)
class _Rates:
    """The names are those of Hansen's tutorial."""

    weights: Tensor  # (n,), by rank: the consensus's.
    rank_mu: Tensor  # (n,), by rank: how each particle stretches the shape, or if negative shrinks it.
    rank_one: float  # How the evolution path stretches it.
    decay: float  # What stays of the old shape.
    c_sigma: float  # The evolution path's learning rate,
    path_gain: float  # and the weight of its new step.
    size_rate: float  # How fast the size follows the path's length.


@lru_cache(maxsize=64)
def _rates(n: int, dim: int, full: bool) -> _Rates:
    better, worse = by_rank(n)
    mu_eff, mu_eff_worse = 1 / float(better.square().sum()), 1 / float(worse.square().sum())
    speedup = 1 if full else (dim + 2) / 3
    c_1 = speedup * 2 / ((dim + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, speedup * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff))
    alpha = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_worse / (mu_eff + 2), (1 - c_1 - c_mu) / (dim * c_mu))
    rank_mu = c_mu * (better + alpha * worse)
    c_sigma = (mu_eff + 2) / (dim + mu_eff + 5)
    damping = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1)
    decay, gain = 1 - (c_1 + float(rank_mu.sum())) / 2, math.sqrt(c_sigma * (2 - c_sigma) * mu_eff)
    return _Rates(better, rank_mu / 2, c_1 / 2, decay, c_sigma, gain, c_sigma / damping)


class CMA:
    """A Gaussian: consensus + size · shape · z. `shape` is (d, d), or its diagonal."""

    n: int  # The particles to draw. It may change from sweep to sweep.

    def __init__(self, consensus: Tensor, shape: Tensor, size: float, generator: Generator) -> None:
        dim = len(consensus)
        self.consensus, self.size, self._generator = consensus, size, generator
        self.shape = shape.diag() if shape.dim() == 1 and dim <= MOST_FULL else shape
        self._full = self.shape.dim() == 2
        self.path = torch.zeros_like(consensus)
        self._expected_length = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))  # The mean of |z|.
        self._normal = self._gaps = self.path

    def deviations(self) -> Tensor:
        """Each coordinate's standard deviation."""
        lengths = torch.linalg.vector_norm(self.shape, dim=1) if self._full else self.shape.abs()
        return lengths.mul_(self.size)

    def ask(self) -> Tensor:
        self._normal, self._gaps = self._drawn(self.n)
        return torch.add(self.consensus, self._gaps, alpha=self.size)

    def draw(self, n: int) -> Tensor:
        """More points, which `tell` will not expect."""
        return torch.add(self.consensus, self._drawn(n)[1], alpha=self.size)

    def _drawn(self, n: int) -> tuple[Tensor, Tensor]:
        size = (n, len(self.path))
        # float32 is drawn several times as fast.
        normal = torch.randn(size, generator=self._generator, dtype=torch.float32, device="cpu").double()
        return normal, self._shaped(normal)

    def _shaped(self, normal: Tensor) -> Tensor:
        return normal @ self.shape.T if self._full else normal * self.shape

    def whitening(self) -> Tensor:
        """(d, d): it takes a row's gap to the consensus to z. Coordinates that cannot move count as 0."""
        shape = self.shape if self._full else self.shape.diag()
        inverse = torch.linalg.inv_ex(shape + (~shape.any(1)).to(shape).diag())[0]
        return inverse.T.div(self.size).nan_to_num_(0, 0, 0)

    def expect(self, points: Tensor) -> None:
        """`tell` is to be given these points' values. One that is far out counts as if it lay nearer, as in
        Hansen, "Injecting external solutions into CMA-ES"."""
        gaps, dim = points - self.consensus, len(self.path)
        normal = gaps @ self.whitening() if self._full else (gaps / self.shape / self.size)
        self._normal = normal.nan_to_num_(0, 0, 0).renorm_(2, 0, math.sqrt(dim) + 2 * dim / (dim + 2))
        self._gaps = self._shaped(self._normal)

    def widen(self, factors: Tensor) -> None:
        """Multiply each coordinate's deviation."""
        self.shape = self.shape * (factors[:, None] if self._full else factors)

    def tell(self, values: Tensor) -> None:
        rates = _rates(len(values), len(self.path), self._full)
        if max(values.tolist()) < math.inf:
            order = values.argsort()
        else:  # Of the points with no value, the nearer count as better.
            near = self._normal.square().sum(1).argsort()
            order = near[values[near].argsort(stable=True)]
        normal, gaps = self._normal.index_select(0, order), self._gaps.index_select(0, order).T
        self.consensus = self.consensus.addmv(gaps, rates.weights, alpha=self.size)
        path = self.path.addmv_(normal.T, rates.weights, beta=1 - rates.c_sigma, alpha=rates.path_gain)
        length = float(torch.linalg.vector_norm(path)) / self._expected_length
        rank_one = rates.rank_one / max(1, (length / 1.5) ** 2)  # A long path asks for size, not for shape.
        if self._full:
            ahead = self.shape @ path
            self.shape = self.shape.addmm(gaps * rates.rank_mu, normal, beta=rates.decay)
            self.shape.addr_(ahead, path, alpha=rank_one)
        else:
            change = (rates.rank_mu @ normal.square_()).addcmul_(path, path, value=rank_one)
            self.shape = self.shape * change.add_(rates.decay - 1).exp_()
        self.size *= math.exp(min(1, rates.size_rate * (length - 1)))
        if not 1e-30 < self.size < 1e30:  # In a long valley the two drift apart, until one would underflow.
            self.shape, self.size = self.shape * self.size, 1.0
