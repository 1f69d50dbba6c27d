"""Methods whose particles are written out, (runs, N, d). One such class serves both `minimize` and `CBO`."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor

from .._core.update import consensus_of, update
from .._core.weighting import Weighting
from ..schemes import Scheme


@dataclass(frozen=True)
class Context:
    """What `minimize` or `CBO` gives a method for one step. `variants.Step` describes most of the fields."""

    scheme: Scheme
    noise: str
    beta: float | None
    weighting: Weighting
    index: int
    total: int | None
    scale: Tensor
    low: Tensor
    high: Tensor
    generator: Generator
    evaluate: Callable[[Tensor], Tensor]
    group: int | None = None  # Particles in a group that forms its own consensus.
    new_batch: bool = False
    last_seed: int = 0  # That of the generator one step before.
    exploration: Callable[[], Tensor | None] = lambda: None  # What `CBO` adds to each move, (N, d).
    weights: Tensor | None = None  # The model's, (d,), for a method that follows them.

    @cached_property
    def _orders(self) -> dict[torch.Size, Tensor]:
        """The order in which the particles fill the groups. It is drawn once a step."""
        return {}

    def mean(self, points: Tensor, losses: Tensor) -> Tensor:
        """X* of each swarm, (..., 1, d)."""
        weights = self.weighting(losses)
        return consensus_of(
            points, weights, guard=weights.beta < math.inf and not math.isfinite(losses.sum())
        )

    def group_means(self, points: Tensor, losses: Tensor) -> Tensor:
        """As `mean`; or, with groups, X* of each particle's group, (runs, N, d)."""
        if self.group is None:
            return self.mean(points, losses)
        runs, _, dim = points.shape
        if (order := self._orders.get(losses.shape)) is None:
            draws = torch.rand(losses.shape, generator=self.generator, device=points.device)
            order = self._orders[losses.shape] = draws.argsort()
        groups = points.take_along_dim(order[..., None], dim=1).view(runs, -1, self.group, dim)
        own = self.mean(groups, losses.gather(1, order.cpu()).view(runs, -1, self.group))
        return own[:, :, 0].take_along_dim(order.argsort()[..., None] // self.group, dim=1)

    def eta(self, gaps: Tensor, dtype: torch.dtype) -> Tensor:
        runs, n, dim = gaps.shape
        return self.scheme.eta((runs, 1 if self.noise == "shared" else n, dim), self.generator, dtype)

    def noise_of(self, gaps: Tensor) -> Tensor:
        """η ⊙ gaps. Isotropic noise goes by the length of the whole gap, not by each coordinate of it."""
        eta = self.eta(gaps, torch.float32).to(gaps.dtype)  # float32 is drawn several times as fast.
        return eta * (gaps.norm(dim=-1, keepdim=True).neg_() if self.noise == "isotropic" else gaps)


class PointMethod(ABC):
    """Subclass it and pass an instance as `variant=`. Each run works on a copy.

    Before a `tell`, the face sets `context`, and sets `x` to the particles as they were scored: it may have
    moved them into its bounds. Replace tensors, and never write in them.
    """

    context: Context
    x: Tensor  # (runs, N, d).
    state: dict[str, Tensor]  # All else that lasts from step to step. Each is (runs, ...).
    consensus: Tensor  # Set by `tell`: (runs, 1, d), or a point for each particle.

    refuses: Mapping[str, str] = {}  # As `Variant.refuses`.
    separable = True  # Whether some coordinates can be put back after a move without harm to the others.
    checks_answer = False  # Whether `tell` itself raises if it is not.
    follows_weights = False  # Whether its state still holds when `CBO` finds the weights changed.
    finds_minima = False  # Whether `minima` needs evaluations, for which the budget must leave room.

    def defaults(self, budget: int, dim: int) -> dict[str, Any]:
        """As `Variant.defaults`."""
        return {}

    def started(self, x: Tensor, context: Context) -> "PointMethod":
        method = copy.copy(self)
        method.x, method.context, method.state = x, context, {}
        method.start()
        return method

    def start(self) -> None:  # noqa: B027
        """Fill `state`. There are no losses yet."""

    def ask(self) -> Tensor:
        return self.x

    @abstractmethod
    def tell(self, losses: Tensor) -> None:
        """`losses` are (runs, N), and infinite where there is none."""

    def answer(self) -> Tensor:
        """The one point that stands for each swarm of the last `tell`, (runs, 1, d)."""
        return self.consensus

    def minima(
        self, run: int, x: Tensor, losses: Tensor, evaluate: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        """The distinct minima, (k, d), of a run that ends with these particles, (1, N, d)."""
        return None

    def could_have_made(self, x: Tensor) -> bool:
        """False if a loaded state shows that another method made these particles."""
        return True

    def state_dict(self) -> dict[str, Tensor]:
        return dict(self.state)

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.state = dict(state)


class PointConsensus(PointMethod):
    """The update of Ha, Jin and Kim, and any exploration."""

    def tell(self, losses: Tensor) -> None:
        context, gamma = self.context, self.context.scheme.gamma
        self.consensus = context.mean(self.x, losses)
        means = self.consensus if context.group is None else context.group_means(self.x, losses)
        gaps = self.x - means
        if context.noise == "isotropic":
            self.x = means + (1 - gamma) * gaps + context.noise_of(gaps)
        else:
            self.x = update(means, gaps, gamma, context.eta(gaps, gaps.dtype))
        if (exploration := context.exploration()) is not None:
            self.x = self.x + exploration
