"""What is kept of the last step, to describe it when asked."""

import weakref
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._core.swarm import Swarm
from ..diagnostics import Diagnostics, _Motion
from ..theory import mean_square_rate
from .settings import Settings


@dataclass
class Record:
    """`before` is also the next move's memory."""

    losses: Tensor
    weights: Tensor
    beta: float
    settings: Settings
    before: Swarm
    after: Swarm
    before_is_whole: bool = True
    record: Diagnostics | None = None

    def _summary(self) -> dict[str, Any]:
        finite = self.losses.isfinite()
        return {
            "weighted_loss": float(self.losses[finite] @ self.weights[finite]),
            "effective_sample_size": 1 / float(self.weights.square().sum()),
        }

    def describe(self) -> Diagnostics:
        if self.record is None:
            finite = self.losses.isfinite()
            losses = self.losses[finite]
            self.record = Diagnostics(
                step=self.after.steps,
                best_loss=float(losses.max() if self.settings.maximize else losses.min()),
                mean_loss=float(losses.mean()),
                beta=self.beta,
                non_finite=len(finite) - len(losses),
                predicted_contraction=mean_square_rate(self.settings.rule.scheme),
                exploring=any(self.settings.lr.values()),
                factor=self.after.factor,
                _motion=_Motion((self.before, self.after, self.before_is_whole)),
                **self._summary(),
            )
        return self.record

    def settle(self, after: Swarm) -> None:
        """Measure the move at once, and let go of both swarms for one that lies in the parameters."""
        self.describe().as_dict()
        self.before = self.after = after

    def release(self) -> Swarm:
        """Give up `before`, after completing the record if the user still holds it."""
        if self.record is not None and self.before is not self.after:
            reference, self.record = weakref.ref(self.record), None
            if (record := reference()) is not None:
                record.as_dict()
        self.before_is_whole = False
        return self.before
