"""The factor on the exploration's size, and what is remembered in order to steer it."""

import math
from typing import NamedTuple

_LIMIT = 1e8  # Of the factor and its inverse: a loss may fall, or converge, without end.
_REIN = 8.0  # How far the factor may grow with no proof that longer moves gain.
_MEMORY = 10  # Steps.


class Average(NamedTuple):
    """Of a series, with its later values counting more."""

    seen: float = 0
    mean: float = 0.0
    variance: float = 0.0
    error: float = 0.0  # The mean's deviation, if each value's is 1.

    def plus(self, value: float) -> "Average":
        share, gap = max(2 / (self.seen + 2), 1 / _MEMORY), value - self.mean
        variance = (1 - share) * (self.variance + share * gap * gap) if self.seen else 0.0
        error = math.hypot((1 - share) * self.error, share)
        return Average(self.seen + 1, self.mean + share * gap, variance, error)

    def times(self, factor: float) -> "Average":
        return Average(self.seen, self.mean * factor, self.variance, self.error)


class Size(NamedTuple):
    """The order of the fields is part of the stored format."""

    reference: float  # The lr that a schedule's pace is measured against.
    factor: float = 1.0
    ceiling: float = _REIN
    pace: float = 1.0  # At the last reading.
    trusted: float = 0  # 1 once the moves are known to have gained.
    total: float = 0.0  # Of all that `kept` has seen.
    last: float = 0.0  # `Reading.center` of the last reading.
    jumps: Average = Average()  # The square of what a new batch does to it, against the swarm's variance.
    reach: Average = Average()  # excess / odd.
    roughness: Average = Average()  # even / odd.
    center: Average = Average()
    excess: Average = Average()
    onward: Average = Average()  # The fall at the end of a move, as a share of its promise.
    kept: Average = Average()  # The fall at its start, likewise.

    def grown(self, growth: float) -> "Size":
        factor = max(1 / _LIMIT, min(self.factor * growth, max(self.factor, self.ceiling), _LIMIT))
        if (growth := factor / self.factor) == 1:
            return self
        reach, excess = self.reach.times(growth), self.excess.times(growth**2)
        return self._replace(factor=factor, reach=reach, excess=excess)

    def unreined(self) -> "Size":
        return self._replace(ceiling=max(self.ceiling, 2 * self.factor))

    def numbers(self) -> list[float]:
        return [float(x) for value in self for x in (value if isinstance(value, Average) else (value,))]

    @staticmethod
    def of(numbers: list[float]) -> "Size":
        rest = [Average(*numbers[k : k + 4]) for k in range(7, len(numbers), 4)]
        return Size._make([*numbers[:7], *rest])


NUMBERS = len(Size(0).numbers())
