"""What is kept of the last step, to describe it when asked."""

import weakref

from .._core.swarm import Swarm
from .._core.weighting import gibbs
from .._methods.base import SwarmMethod
from ..diagnostics import Diagnostics, _Motion
from ..theory import mean_square_rate
from .scoring import Objective
from .settings import Settings


class Record:
    """`samples` and the weights are (N,), or (B, N) with a loss for each sample."""

    def __init__(self, objective: Objective, settings: Settings, before: Swarm, method: SwarmMethod) -> None:
        self.losses, self.samples = objective.outcome.losses, objective.samples
        self._scores, self._scoring = objective.scores, objective.outcome.scoring
        self._settings, self._weights, self._factor = settings, method.weights, method.factor
        self.before, self.after, self._as_scored = before, method.swarm, objective.as_scored
        self._report, self.before_is_whole = objective.report, True
        self.described: Diagnostics | None = None

    def describe(self) -> Diagnostics:
        if self.described is None:
            losses, settings = self.losses[self.losses.isfinite()], self._settings
            weights, beta = self._weights
            before, after = map(self._as_scored, (self.before, self.after))
            weighted = (gibbs(self._scores, beta).values * self.samples.nan_to_num(0, 0, 0)).sum(-1)
            self.described = Diagnostics(
                step=self.after.steps,
                best_loss=float(losses.max() if settings.maximize else losses.min()),
                mean_loss=float(losses.mean()),
                weighted_loss=float(weighted[self.samples.isfinite().any(-1)].mean()),
                beta=beta,
                effective_sample_size=float(weights.square().sum(-1).reciprocal().mean()),
                non_finite=len(self.losses) - len(losses),
                predicted_contraction=mean_square_rate(settings.scheme),
                exploring=any(settings.lr.values()),
                factor=self._factor,
                scoring=self._scoring,
                training=self._report(),
                _motion=_Motion((before, after, self.before_is_whole)),
            )
        return self.described

    def settle(self, after: Swarm) -> None:
        """Measure the move at once, and let go of both swarms for one that lies in the parameters."""
        self.describe()._motion.begin()
        self.before = self.after = after

    def release(self) -> Swarm:
        """Give up `before` as memory for the next move, after completing diagnostics that the user holds."""
        if self.described is not None and self.before is not self.after:
            reference, self.described = weakref.ref(self.described), None
            if (described := reference()) is not None:
                described._motion.begin()
        self.before_is_whole = False
        return self.before
