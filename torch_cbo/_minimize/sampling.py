"""Carrillo, Hoffmann, Stuart and Vaes, "Consensus-based sampling", as plans that end with a sample.

With M and C the mean and covariance of the particles under the weights exp(−β f)::

    X ← M + α (X − M) + √((1 − α²) (1 + β)) C^½ Z
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.covariance import least_swarm
from .._core.gibbs import choose_beta, gibbs_weights
from .campaign import Run, Stage, Sweep
from .valley import START_SIZE, End, Valley

_MOST_BETA = 4.0
_UNSETTLED = 0.5  # In standard deviations, for the mean; as a logarithm, for the size.


class _Normal(NamedTuple):
    mean: Tensor
    root: Tensor  # The covariance is rootᵀ root.

    def draw(self, n: int, run: Run) -> Tensor:
        z = torch.randn(n, len(self.root), generator=run.generator, dtype=torch.float32, device="cpu")
        return self.mean + z.double() @ self.root


def _root(rows: Tensor) -> Tensor:
    """Of rowsᵀ rows, which is never formed: that would square the condition number."""
    return torch.linalg.qr(rows, mode="r").R


def _fitted(run: Run, points: Tensor, values: Tensor, beta: float, unbiased: bool = False) -> _Normal:
    """M and (1 + β) C."""
    weights = gibbs_weights(values, beta)
    mean = weights @ points
    factor = (1 + beta) / (max(0.5, 1 - float(weights.square().sum())) if unbiased else 1)
    fitted = _Normal(mean, _root((points - mean) * (factor * weights).sqrt()[:, None]))
    if not fitted.root.abs().max() + mean.abs().max() < run.precision.max**0.45:
        raise ValueError("The swarm ran off toward infinity: exp(−fn) seems to have no finite integral.")
    return fitted


def exactly(run: Run, n: int, beta: float, alpha: float) -> Stage[Tensor]:
    """The paper's iteration and nothing else."""
    points = run.domain.start(1, n, run.generator)[0]
    while run.ledger.left >= n:
        mean, root = _fitted(run, points, (yield Sweep(points)), beta)
        points = alpha * (points - mean) + _Normal(mean, math.sqrt(1 - alpha**2) * root).draw(n, run)
    return points


def untuned(run: Run, n: int) -> Stage[Tensor]:
    """α = 0, and β for an effective sample size of 0.4 N, as the paper advises; with two additions.

    The iteration stalls far from the mass, so covariance noise leads the way there. And its M and C wander by
    more than the error of N draws, so the sample comes from their average over the later sweeps.
    """
    ledger, normal = run.ledger, (yield from _approach(run, n))
    size = max(run.dim + 2, min(max(n, 100 * run.dim), ledger.left // 60))
    steps = (ledger.left - n) // size
    first, squares, found = normal, normal.root[:0], normal.root[:0]
    means: list[Tensor] = []
    for step in range(steps):
        points = normal.draw(size, run)
        values = yield Sweep(points)
        found = torch.cat([found, points[values.isfinite()]])[-n:]
        if len(finite := values[values.isfinite()].tolist()) <= run.dim:
            normal = _Normal(run.best, normal.root / 2)
            continue
        normal = _fitted(run, points, values, min(choose_beta(finite) or math.inf, _MOST_BETA), True)
        if step >= steps // 2:
            first, squares = first if means else normal, _root(torch.cat([squares, normal.root]))
            means.append(normal.mean)
    if ledger.fun < math.inf and (len(means) < 2 or not _are_alike(first, normal)):
        warnings.warn("CBO's sample has not settled, and may be far off. Raise max_evals.", stacklevel=2)
    if means:
        normal = _Normal(torch.stack(means).mean(0), squares / math.sqrt(len(means)))
    points = normal.draw(n, run)
    found = torch.cat([found, points[(yield Sweep(points)).isfinite()]])[-n:]
    if len(found) < n and ledger.fun < math.inf:
        raise ValueError(
            f"fn was finite at too few points for a sample of {n}. Check x0, or raise max_evals."
        )
    return found


def _approach(run: Run, n: int) -> Stage[_Normal]:
    """Descend while the values fall by more than they would vary in a sample, on a third of the budget."""
    ledger, domain, small = run.ledger, run.domain, 2 * least_swarm(run.dim)
    reserve = max(n + small, 2 * run.rules.budget // 3)
    yield Sweep(domain.start(1, domain.start_size or small, run.generator)[0])
    while ledger.fun == math.inf and ledger.left - small > reserve:
        yield Sweep(domain.scatter((small,), run.generator))
    valley, before, end = Valley(run, run.best, ledger.fun, START_SIZE), math.inf, End.SLOW
    while end is End.SLOW and before - ledger.fun > 0.1:
        before = ledger.fun
        end = yield from valley.descend(small, reserve, 10 + 30 * run.dim // small)
    cloud = valley.cloud
    return _Normal(run.best, cloud.size * (cloud.shape.T if cloud.shape.dim() == 2 else cloud.shape.diag()))


def _are_alike(one: _Normal, other: _Normal) -> bool:
    rows = torch.cat([one.root, (one.mean - other.mean)[None]])
    white = torch.linalg.solve_triangular(other.root, rows, upper=True, left=False) / math.sqrt(len(one.mean))
    return bool(white[-1].norm() <= _UNSETTLED and white[:-1].norm().log().abs() <= _UNSETTLED)
