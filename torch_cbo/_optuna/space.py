"""Optuna's distributions as a box. Categories and steps are integers there, and the rest lie from 0 to 1."""

import math
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

from .._values import as_float64

Named = dict[str, Any]  # By the names of the parameters.
TOL = 1e-7  # The finest share of a range that is worth a trial.
_MOST_STEPS = 2**40
_PROOF = 3  # Trials in a row that must show a range, for each time that the parameter's range has changed.


def steady_distributions(trials: list[Any]) -> Named:
    """Finds the latest range of each parameter that neither comes and goes nor keeps changing its range.

    Each change of the space starts a new search, so a range that depends on other parameters is left out.
    """
    steady = {}
    for name in {name for t in trials if t.state.name in ("COMPLETE", "PRUNED") for name in t.params}:
        # A trial that is not complete may have stopped before it asked for the parameter.
        witnesses = (t for t in trials if name in t.params or t.state.name == "COMPLETE")
        history = [t.distributions.get(name) for t in witnesses]
        changes = [new for old, new in pairwise(history) if old != new]
        latest, proof = history[-1], _PROOF * len(changes) or 1
        if None not in changes and history[-proof:].count(latest) >= proof and not latest.single():
            steady[name] = latest
    return steady


class _Coordinate:
    def __init__(self, distribution: Any) -> None:
        self._distribution = given = distribution
        if hasattr(given, "choices"):
            given = SimpleNamespace(low=0, high=len(given.choices) - 1, step=1, log=False)
        self._range, self._warp = given, math.log if given.log else float
        steps = (given.high - given.low) / given.step if given.step and not given.log else math.inf
        self.is_whole = steps < _MOST_STEPS
        self.high = round(steps) if self.is_whole else 1
        margin = 0.5 if given.log and given.step else 0  # So the ends get their share.
        self._start, self._end = self._warp(given.low - margin), self._warp(given.high + margin)

    def param(self, x: float) -> Any:
        given, share = self._range, x / self.high
        value = (1 - share) * self._start + share * self._end
        value = math.exp(value) if given.log else value
        value = given.low + round((value - given.low) / given.step) * given.step if given.step else value
        return self._distribution.to_external_repr(min(max(value, given.low), given.high))

    def place(self, param: Any) -> float:
        """Raises ValueError if the distribution does not have this value."""
        value = self._distribution.to_internal_repr(param)
        if not self._distribution._contains(value):
            raise ValueError
        share = (self._warp(value) - self._start) / (self._end - self._start)
        return round(share * self.high) if self.is_whole else share


class Space:
    def __init__(self, distributions: Named) -> None:
        self.distributions = distributions
        self._coordinates = {name: _Coordinate(distributions[name]) for name in sorted(distributions)}
        self.dim = len(distributions)
        self.high = as_float64([each.high for each in self._coordinates.values()])
        self.is_whole = as_float64([each.is_whole for each in self._coordinates.values()]).bool()

    def params(self, point: list[float]) -> Named:
        return {name: each.param(x) for (name, each), x in zip(self._coordinates.items(), point, strict=True)}

    def point(self, params: Named) -> list[float] | None:
        """Finds where these parameters lie. It gives None if one is missing or out of its range."""
        try:
            return [each.place(params[name]) for name, each in self._coordinates.items()]
        except (KeyError, ValueError):
            return None
