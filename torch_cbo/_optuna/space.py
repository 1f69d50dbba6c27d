"""Optuna's distributions as a box. Categories and steps are integers there, and the rest lie from 0 to 1."""

import math
from types import SimpleNamespace
from typing import Any

_MOST_STEPS = 2**40


class _Coordinate:
    def __init__(self, distribution: Any) -> None:
        self._given, self._choices = distribution, getattr(distribution, "choices", None)
        self.is_whole, self.high = True, 1.0
        if self._choices is not None:
            self.high = len(self._choices) - 1
        elif distribution.step and not distribution.log and self._span() < _MOST_STEPS * distribution.step:
            self.high = round(self._span() / distribution.step)
        else:
            self.is_whole, self._warp = False, math.log if distribution.log else float
            margin = 0.5 if distribution.log and distribution.step else 0  # So the ends get their share.
            self._ends = self._warp(distribution.low - margin), self._warp(distribution.high + margin)

    def _span(self) -> float:
        return self._given.high - self._given.low

    def param(self, x: float) -> Any:
        given = self._given
        if self._choices is not None:
            return self._choices[int(x)]
        if self.is_whole:
            value = given.low + int(x) * given.step
        else:
            value = (1 - x) * self._ends[0] + x * self._ends[1]
            value = math.exp(value) if given.log else value
            value = given.low + round((value - given.low) / given.step) * given.step if given.step else value
        return min(max(value, given.low), given.high)

    def place(self, param: Any) -> float:
        given = self._given
        if self._choices is not None:
            return given.to_internal_repr(param)
        if self.is_whole:
            return min(max(round((param - given.low) / given.step), 0), self.high)
        inside = self._warp(min(max(param, given.low), given.high))
        return min(max((inside - self._ends[0]) / (self._ends[1] - self._ends[0]), 0), 1)


class Space:
    def __init__(self, distributions: dict[str, Any]) -> None:
        self.distributions = dict(sorted(distributions.items()))
        self._coordinates = {name: _Coordinate(given) for name, given in self.distributions.items()}
        self.integrality = [coordinate.is_whole for coordinate in self._coordinates.values()]
        highs = [coordinate.high for coordinate in self._coordinates.values()]
        self.bounds = SimpleNamespace(lb=[0.0] * len(highs), ub=highs)

    def params(self, point: list[float]) -> dict[str, Any]:
        return {name: each.param(x) for (name, each), x in zip(self._coordinates.items(), point, strict=True)}

    def point(self, trial: Any, suggested: list[float] | None = None) -> list[float] | None:
        """Where a trial lies, if that is known. It may have ended before it took all that was suggested."""
        params = {} if suggested is None else self.params(suggested)
        if suggested is not None and all(trial.params.get(name, own) == own for name, own in params.items()):
            return suggested
        if any(trial.distributions.get(name) != given for name, given in self.distributions.items()):
            return None
        return [each.place(trial.params[name]) for name, each in self._coordinates.items()]
