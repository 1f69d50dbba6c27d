"""Noise in a run of the paper's update. The run goes on as it is, and only its result is made honest."""

import math
import statistics
from itertools import pairwise

import torch
from torch import Tensor

from .noise_check import differ, known_values, typical_size
from .tracker import INFEASIBLE, Ending, Estimate, Tracker

_CLOSE = 1e-3  # A spread at which the particles' values count as values of one point.


class SwarmNoise:
    def __init__(self, tracker: Tracker, noisy: bool | None) -> None:
        self._tracker, self._noisy = tracker, noisy
        self._first: list[float] = []  # The first sweep's values, in order.
        self._has_repeated = False  # Whether the best point has been seen to give its value again.

    def watch(self, points: Tensor, values: Tensor) -> None:
        """Before the tracker is told. A particle that leads the swarm does not move, and is scored again."""
        tracker = self._tracker
        self._first = self._first or known_values(values)
        if self._noisy is None and tracker.nit & (tracker.nit - 1) == 0 and tracker.fun < INFEASIBLE:
            for value in values[(points == tracker.x).all(1).cpu()].tolist()[:1]:
                self.compare(tracker.fun, value)

    def compare(self, first: float, second: float) -> None:
        """Two values of one point."""
        self._has_repeated = True
        if differ(first, second, typical_size(self._first)):
            self._noisy = True

    def is_suspected(self, values: Tensor, spread: float) -> bool:
        """Whether these values differ by far more than their points' spread explains."""
        if self._noisy is not None or self._has_repeated:
            return False
        return _typical_gap(known_values(values)) > 10 * spread * _typical_gap(self._first) > 0

    def estimate(self, ending: Ending | None, points: Tensor, values: Tensor, spread: float) -> Ending | None:
        """If fn is noisy, the most central particle stands for the run. It returns the true ending."""
        if not self._noisy or not (known := values.isfinite()).any():
            return ending
        points = points[known.to(points.device)]
        x = points[torch.linalg.vector_norm(points - points.median(0).values, dim=1).argmin()]
        self._tracker.estimate = Estimate(x, float(values[known].median()), "the median of the last sweep")
        return ending._replace(success=False) if ending and spread > _CLOSE else ending


def _typical_gap(ranked: list[float]) -> float:
    """Between neighbours, so that a single step in fn does not count."""
    return statistics.median(b - a for a, b in pairwise(ranked)) if ranked[1:] else math.nan
