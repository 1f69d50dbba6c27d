"""What is kept of the last step, to describe it when asked."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._core.swarm import Swarm
from .._core.weighting import Weights, gibbs
from .._methods.base import SwarmMethod
from ..diagnostics import Diagnostics, _Motion
from ..schemes import Scheme
from ..theory import mean_square_rate
from .scoring import Objective
from .settings import Settings


@dataclass
class Record:
    """`samples`, `scores` and `weights` are (N,), or (B, N) with a loss for each sample."""

    losses: Tensor
    samples: Tensor
    scores: Tensor
    weights: Weights
    maximize: bool
    scheme: Scheme
    exploring: bool
    factor: float
    scoring: str
    before: Swarm  # It is also the next move's memory.
    after: Swarm
    as_scored: Callable[[Swarm], Swarm] | None = None
    before_is_whole: bool = True
    described: Diagnostics | None = None

    @staticmethod
    def of(objective: Objective, settings: Settings, before: Swarm, method: SwarmMethod) -> "Record":
        return Record(
            objective.outcome.losses,
            objective.samples,
            objective.scores,
            method.weights,
            settings.maximize,
            settings.scheme,
            any(settings.lr.values()),
            method.factor,
            objective.outcome.scoring,
            before,
            method.swarm,
            objective.as_scored,
        )

    def describe(self) -> Diagnostics:
        if self.described is None:
            losses, beta = self.losses[self.losses.isfinite()], self.weights.beta
            weighted = (gibbs(self.scores, beta).values * self.samples.nan_to_num(0, 0, 0)).sum(-1)
            before, after = map(self.as_scored or (lambda swarm: swarm), (self.before, self.after))
            self.described = Diagnostics(
                step=after.steps,
                best_loss=float(losses.max() if self.maximize else losses.min()),
                mean_loss=float(losses.mean()),
                weighted_loss=float(weighted[self.samples.isfinite().any(-1)].mean()),
                beta=beta,
                effective_sample_size=float(self.weights.values.square().sum(-1).reciprocal().mean()),
                non_finite=len(self.losses) - len(losses),
                predicted_contraction=mean_square_rate(self.scheme),
                exploring=self.exploring,
                factor=self.factor,
                scoring=self.scoring,
                _motion=_Motion((before, after, self.before_is_whole)),
            )
        return self.described

    def settle(self, after: Swarm) -> None:
        """Measure the move at once, and let go of both swarms for one that lies in the parameters."""
        self.describe().as_dict()
        self.before = self.after = after

    def release(self) -> Swarm:
        """Give up `before`, after completing the diagnostics if the user still holds them."""
        if self.described is not None and self.before is not self.after:
            reference, self.described = weakref.ref(self.described), None
            if (described := reference()) is not None:
                described.as_dict()
        self.before_is_whole = False
        return self.before
