"""A global search along one line, from the values met on it so far.

It refines a promising dip by a parabola, as Brent's method does, and otherwise halves the interval that would
most easily hide a better value, as STEP does (Swarzberg, Seront and Bersini). Joining the two is the idea of
Baudiš and Pošík, "Global line search algorithm hybridized with quadratic interpolation".
"""

import math
from bisect import bisect_left

_EXPLORE_EVERY = 5
_MARGIN = 1e-2  # By how much STEP hopes to beat the best value, as a share of the median's height above it.
_LOPSIDED = 20.0  # A ratio of a dip's two sides, beyond which a parabola gains too little.


class LineSearch:
    """On the numbers from `low` to `high`, or on the integers if `whole`. `best` starts as `start`."""

    def __init__(self, low: float, high: float, start: float, whole: bool, eps: float) -> None:
        self._ends, self._whole, self._eps = (low, high), whole, eps
        self._places, self._values = [start], [0.0]
        self.best, self._asked = start, 0

    def tell(self, place: float, gain: float) -> None:
        """`gain` is the value there, less that at `best`."""
        index = bisect_left(self._places, place)
        if self._places[index : index + 1] != [place]:
            self._places.insert(index, place)
            self._values.insert(index, gain)
            if gain < 0:
                self.best, self._values = place, [value - gain for value in self._values]

    def ask(self, resolution: float) -> float | None:
        """The next place, if any is left. Gains below `resolution` are not worth seeking."""
        for end, nearest in zip(self._ends, (self._places[0], self._places[-1]), strict=True):
            if abs(end - nearest) > self._least_step(end):
                return end
        self._asked += 1
        place = self._in_a_dip(resolution) if self._asked % _EXPLORE_EVERY else None
        return self._in_an_interval() if place is None else place

    def _least_step(self, place: float) -> float:
        return 0.5 if self._whole else 4 * self._eps * max(abs(place), 1e-6 * (self._ends[1] - self._ends[0]))

    def _between(self, place: float, left: float, right: float) -> float | None:
        place = float(round(place)) if self._whole else place
        return place if min(place - left, right - place) > self._least_step(place) else None

    def _in_a_dip(self, resolution: float) -> float | None:
        x, f, lowest, chosen = self._places, self._values, -resolution, None
        for k in range(1, len(x) - 1):
            if not (f[k - 1] >= f[k] <= f[k + 1] and f[k - 1] + f[k + 1] < math.inf):
                continue
            left, right = x[k] - x[k - 1], x[k + 1] - x[k]
            falling, rising = (f[k] - f[k - 1]) / left, (f[k + 1] - f[k]) / right
            if not (curvature := (rising - falling) / (left + right)) > 0:
                continue
            step = (right - rising / curvature) / 2
            hope = f[k] - curvature * step * step
            if max(left, right) > _LOPSIDED * min(left, right):
                step = math.copysign(math.sqrt(left * right), right - left)
                hope = min(hope, f[k] - curvature * step * step)
            if hope < lowest:
                place = self._between(x[k] + step, *(x[k : k + 2] if step > 0 else x[k - 1 : k + 1]))
                lowest, chosen = (lowest, chosen) if place is None else (hope, place)
        return chosen

    def _in_an_interval(self) -> float | None:
        """Its difficulty is the least curvature with which a parabola through its ends would win."""
        x, finite = self._places, sorted(value for value in self._values if value < math.inf)
        margin = _MARGIN * (finite[len(finite) // 2] or finite[-1] or 1.0)
        failed = math.sqrt(2 * finite[-1] / margin + 1)
        roots = [math.sqrt(value / margin + 1) if value < math.inf else failed for value in self._values]
        difficulties = [(roots[k] + roots[k + 1]) / (x[k + 1] - x[k]) for k in range(len(x) - 1)]
        for k in sorted(range(len(difficulties)), key=difficulties.__getitem__):
            if (place := self._between((x[k] + x[k + 1]) / 2, x[k], x[k + 1])) is not None:
                return place
        return None
