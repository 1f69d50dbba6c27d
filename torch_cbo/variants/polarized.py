"""Bungert, Roith and Wacker, "Polarized consensus-based dynamics for optimization and sampling"."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .base import Step, Variant

_SAME = 0.01  # A distance, in units of the scale.
_DIRECT = "donot_use_mm_for_euclid_dist"


def _distances(one: Tensor, other: Tensor) -> Tensor:
    """A matrix product is faster, but loses short distances between points that are far from 0."""
    is_near = one.is_cpu and one.numel() and one.abs().max() * torch.finfo(one.dtype).eps ** 0.5 < 0.1 * _SAME
    return torch.cdist(one, other, compute_mode="use_mm_for_euclid_dist" if is_near else _DIRECT)


@dataclass(frozen=True)
class Polarized(Variant):
    """Each particle has a consensus of its own, of the particles near it, so the swarm splits among minima::

        X*(x) = Σ k(x, Xʲ) exp(−β f(Xʲ)) Xʲ / Σ k(x, Xʲ) exp(−β f(Xʲ))

    With beta=None, a particle follows the best of those for which k is not 0.

    Args:
        kappa: The kernel's width, a length. If not given, k is 1 for a particle's nearest few, and 0 for the
            rest: that is not the paper's, and needs no knowledge of how far apart the minima lie.
        kernel: With r = |x − y| / kappa: "gaussian" is exp(−r²/2), "laplace" exp(−r), and "bounded" 1 up to
            r = 1. If not given, the first with a number for beta, and the last without.
    """

    kappa: float | None = None
    kernel: Literal["gaussian", "laplace", "bounded"] | None = None
    refuses = {
        "CBO": "a model holds one set of weights, and this swarm ends at several",
        "batch_size": "its kernel already says which particles form a consensus",
    }

    def __post_init__(self) -> None:
        _checks.one_of("kernel", self.kernel, None, "gaussian", "laplace", "bounded")
        if self.kappa is not None or self.kernel is not None:
            _checks.number("kappa", self.kappa, 0, strict=True)

    def defaults(self, budget: int, dim: int) -> dict[str, Any]:
        n = max(20, min(2000, budget // (15 * dim)))
        return {"n_particles": n, "gamma": 0.9, "zeta": 1.4, "patience": None}

    def consensus(self, step: Step) -> Tensor:
        if step.beta is None and self.kernel in ("gaussian", "laplace"):
            raise ValueError(
                f"kernel={self.kernel!r} needs a number for beta: without, the best would draw all."
            )
        # Sorted, so that the best of a particle's neighbours is the first.
        values, order = step.values.sort(stable=True)
        x = step.x.take_along_dim(order.to(step.x.device)[..., None], dim=1)
        kernel = self.kernel or ("bounded" if step.beta is None or self.kappa is None else "gaussian")
        unit = self.kappa or step.scale.where(step.scale > 0, 1)
        own, others = (step.x - x[:, :1]) / unit, (x - x[:, :1]) / unit
        if step.beta is None:
            return x.take_along_dim(self._near(own, others).byte().max(-1, keepdim=True).indices, dim=1)
        logits = ((values - values[:, :1]) * -step.beta).nan_to_num(-1e30).clamp(min=-1e30).to(x)[:, None]
        if kernel == "gaussian":  # −|a − b|²/2 is a · b − |b|²/2 but for a constant, so this is attention.
            bias = logits - others.square().sum(-1)[:, None] / 2
            query, key, value, mask = (t[:, None] for t in (own, others, x, bias))
            return F.scaled_dot_product_attention(query, key, value, mask, scale=1)[:, 0]
        if kernel == "laplace":
            return (logits - _distances(own, others)).softmax(-1) @ x
        return logits.where(self._near(own, others), -math.inf).softmax(-1) @ x

    def _near(self, own: Tensor, others: Tensor) -> Tensor:
        """(runs, N, N). No particle is without a neighbour, even if rounding parts it from itself."""
        r, (_, n, dim) = _distances(own, others), own.shape
        count = 1 if self.kappa else min(6 + 2 * dim, n // 4 + 1)
        reach = r.topk(count, largest=False, sorted=False).values.amax(-1, keepdim=True)
        return r <= (reach.clamp(min=1) if self.kappa else reach)

    def minima(self, step: Step) -> Tensor:
        """The best particle of each cluster, if a hill parts it from the nearest better one."""
        values, order = step.values[0].sort(stable=True)
        x = step.x[0, order[values.isfinite()].to(step.x.device)]
        scaled = (x - x[:1]) / step.scale.where(step.scale > 0, 1)
        distances = _distances(scaled, scaled).cpu()
        close = distances <= _SAME
        leads = ~close.tril(-1).any(1) & (close.sum(1) > 2)
        rows = [0, *(leads[1:].nonzero()[: step.x.shape[1] // 3, 0] + 1).tolist()]
        if len(rows) == 1:
            return x[:1]
        nearest = [rows[int(distances[row, rows[:k]].argmin())] for k, row in enumerate(rows) if k]
        between = torch.cat([x[rows[1:]].lerp(x[nearest], share) for share in (0.21, 0.47, 0.76)])
        hills = step.evaluate(between[None]).view(3, -1).amax(0) > values[rows[1:]]
        return x[[0, *(row for row, hill in zip(rows[1:], hills.tolist(), strict=True) if hill)]]
