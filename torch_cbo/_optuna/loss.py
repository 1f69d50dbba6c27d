"""The one number, to be minimised, that a finished trial counts for."""

import math
from typing import Any

INFEASIBLE = 1e150  # Times the violation. It ranks infeasible trials last, as in Deb's feasibility rule.
_PEERS = 100  # The latest complete trials, with which a pruned one is compared.


class Losses:
    def __init__(self, sign: int) -> None:
        self._sign = sign
        self._complete: list[Any] = []  # The loss and the reported values of each that is feasible.

    def add(self, trial: Any) -> float:
        """Gives the loss of a finished trial, in view of those that were added before it."""
        if violation := sum(max(value, 0) for value in trial.constraints.values()):
            return INFEASIBLE * violation
        if trial.state.name == "PRUNED" and trial.intermediate_values:
            return self._estimate(trial.intermediate_values)
        if trial.state.name != "COMPLETE" or math.isinf(loss := self._sign * trial.value):
            return math.inf
        self._complete.append((loss, trial.intermediate_values))
        return loss

    def _estimate(self, own: dict[int, float]) -> float:
        """Takes the loss of the trial whose reports were nearest at the same steps, plus the gap to those.

        Reports may lie far from the final value, or on another scale, so they cannot stand for it.
        """
        peers = [
            (self._sign * gap / len(own), loss)
            for loss, reports in self._complete[-_PEERS:]
            if math.isfinite(gap := sum(own[step] - reports.get(step, math.nan) for step in own))
        ]
        gap, loss = min(peers, key=lambda peer: abs(peer[0]), default=(0, self._sign * own[max(own)]))
        best = min((loss for loss, _ in self._complete), default=loss)
        return best + abs(loss + gap - best)  # It never beats the best. A floor would make a plateau.
