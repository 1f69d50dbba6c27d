"""Riedl, "Leveraging memory effects and gradient information in consensus-based optimization"."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .base import Step, Variant


@dataclass(frozen=True)
class Memory(Variant):
    """Each particle remembers Y, its best place so far. The consensus is the Gibbs mean of those::

        X ← X − γ (X − Y*) − η ⊙ (X − Y*) − pull · γ (X − Y) − jitter · η' ⊙ (X − Y)

    Args:
        pull: The drift toward a particle's own best, over that toward the consensus: λ₂ / λ₁.
        jitter: The same for the noise: σ₂ / σ₁. If not given, 0.05 in `minimize` and 0.2 in `CBO`.
        inertia: The share of a particle's last move that it repeats. Above 0 this is the particle-swarm form
            of Grassi and Pareschi, "From particle swarm optimization to consensus based optimization".
    """

    pull: float = 0.2
    jitter: float | None = None
    inertia: float = 0.0

    def __post_init__(self) -> None:
        _checks.number("pull", self.pull, 0)
        _checks.number("jitter", 0 if self.jitter is None else self.jitter, 0)
        _checks.share("inertia", self.inertia)

    def defaults(self, budget: int, dim: int) -> dict[str, Any]:
        return {"gamma": 0.01 + 0.02 * self.inertia, "zeta": 1 - self.inertia}

    def start(self, step: Step) -> Tensor:
        step.state.update(best=step.x, best_values=torch.full_like(step.values, math.inf))
        if self.inertia:
            step.state["velocity"] = torch.zeros_like(step.x)
        return step.x

    def consensus(self, step: Step) -> Tensor:
        best, values = step.state["best"], step.state["best_values"]
        if step.new_batch and step.index:  # Or else the luckiest batch would be remembered for ever.
            values = step.evaluate(best)
        better = (step.values < values) | values.isinf()
        best, values = step.x.where(better.to(best.device)[..., None], best), step.values.minimum(values)
        step.state.update(best=best, best_values=values)
        return step.mean(best, values)

    def drift(self, step: Step, consensus: Tensor) -> Tensor:
        return super().drift(step, consensus).add_(step.state["best"] - step.x, alpha=self.pull * step.gamma)

    def noise(self, step: Step, consensus: Tensor) -> Tensor:
        noise = super().noise(step, consensus)
        jitter = (0.05 if step.total else 0.2) if self.jitter is None else self.jitter
        return noise.add_(step.noise(step.state["best"] - step.x), alpha=jitter) if jitter else noise

    def place(self, step: Step, change: Tensor) -> Tensor:
        if self.inertia:
            change = step.state["velocity"] = change.add(step.state["velocity"], alpha=self.inertia)
        return step.x + change
