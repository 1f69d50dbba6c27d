"""Bungert, Hoffmann, Kim and Roith, "MirrorCBO: a consensus-based optimization method in the spirit of mirror
descent"."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from .. import _checks
from .base import Step, Variant

Map = Callable[[Tensor], Tensor]
_THRESHOLD = 0.5  # In units of the scale.


@dataclass(frozen=True)
class Mirror(Variant):
    """The move is made on a dual point Y, and the particle is its image under the mirror map::

        Y ← Y − γ (X − X*) − η ⊙ (X − X*)        X = ∇φ*(Y)

    Args:
        map: "sparse" shrinks Y toward 0 by `size`, so that coordinates are exactly 0: φ is the elastic net.
            "simplex" is a softmax, which sums to `size`: φ is the negative entropy. "sphere" scales Y to the
            radius `size`. Or ∇φ* as a function of points (…, d).
        size: 1 if not given; for "sparse", half the scale.
        inverse: ∇φ, beside a function of your own. A projection needs none.
    """

    map: Literal["sparse", "simplex", "sphere"] | Map = "sparse"
    size: float | None = None
    inverse: Map | None = None
    refuses = dict.fromkeys(("constraints", "integrality"), "only its map may say where the particles lie")

    def __post_init__(self) -> None:
        if not callable(self.map):
            _checks.one_of("map", self.map, "sparse", "simplex", "sphere")
        if self.size is not None:
            _checks.number("size", self.size, 0, strict=True)
        if (self.size if callable(self.map) else self.inverse) is not None:
            raise ValueError("size goes with a named map, and inverse with a function of your own.")

    def defaults(self, budget: int, dim: int) -> dict[str, Any]:
        if self.map == "simplex":  # A gap is about size/d, and must move Y by about 1.
            return {"gamma": 0.15 * dim / (self.size or 1), "zeta": 0.55 * dim / (self.size or 1)}
        return {"gamma": 0.3, "zeta": 1.0}

    def start(self, step: Step) -> Tensor:
        x = step.x
        if callable(self.map):
            dual = x if self.inverse is None else self.inverse(x)
        elif self.map == "sparse":
            threshold = (
                _THRESHOLD * step.scale if self.size is None else torch.full_like(step.scale, self.size)
            )
            step.state["threshold"], dual = threshold.repeat(len(x), 1, 1), x + x.sign() * threshold
        elif self.map == "simplex":
            dual = x.abs().clamp(min=1e-12).log()
        else:
            dual = self._primal(step, x)
        step.state["dual"] = dual
        return self._primal(step, dual)

    def place(self, step: Step, change: Tensor) -> Tensor:
        dual = step.state["dual"] = step.state["dual"] + change
        return self._primal(step, dual)

    def answer(self, step: Step, consensus: Tensor) -> Tensor:
        """X* itself is neither sparse nor on the sphere."""
        return super().answer(step, self._primal(step, step.mean(step.state["dual"], step.values)))

    def _primal(self, step: Step, dual: Tensor) -> Tensor:
        if self.map == "sparse":  # Clamping is the mirror map of the box.
            threshold = step.state["threshold"]
            return (dual - dual.clamp(-threshold, threshold)).clamp_(step.low, step.high)
        if callable(self.map):
            x = self.map(dual)
        elif self.map == "simplex":
            x = dual.softmax(-1).mul_(self.size or 1)
        else:
            length = torch.linalg.vector_norm(dual, dim=-1, keepdim=True).div_(self.size or 1)
            x = (dual / length).nan_to_num_(dual.shape[-1] ** -0.5 * (self.size or 1))
        if step.total is None:  # CBO has no bounds.
            return x
        inside = x.clamp(step.low, step.high)
        if not torch.equal(inside, x) and (inside - x).abs_().max() > 1e-6 * (self.size or 1):
            raise ValueError(f"The map of {self} leads out of the bounds. Widen them, or use constraints=.")
        return x
