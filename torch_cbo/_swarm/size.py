"""The factor on the exploration's size, set from the losses alone. docs/adapt.md explains the rule.

Nothing here depends on the scale or the level of the loss. The constants were chosen on small networks,
regressions and simulators, by their validation losses and on seeds that the benchmarks do not use.
"""

import math
from typing import NamedTuple

from .scouts import Reading, Scouts

LEAST_PARTICLES = 4  # A pair of scouts, and a pair to compare them with.
_LIMIT = 1e8  # Of the factor and its inverse: a loss may fall, or converge, without end.
_REIN = 8.0  # How far the factor may grow with no proof that longer moves gain.
_MEMORY = 10  # Steps.
_PRIOR, _DOUBT = 0.05, 0.1  # The share of its promise that a move is presumed to keep, and the deviation.
_SWAY = 0.7  # The largest excess, in deviations of the centre's recent losses, over √N.
_PER_SAMPLE_BAND = 0.05, 1.0
_GREEDY, _STEADY, _ROUGH = 2.5, 0.5, 0.35
_SAFE, _BASE, _TOP, _LO, _HI, _FLOOR = 32, 48, 2.0, 16, 4, 0.05


class Average(NamedTuple):
    """Of a series, with its later values counting more."""

    seen: float = 0
    mean: float = 0.0
    variance: float = 0.0
    error: float = 0.0  # The mean's deviation, if each value's is 1.

    def plus(self, value: float) -> "Average":
        share, gap = max(2 / (self.seen + 2), 1 / _MEMORY), value - self.mean
        variance = (1 - share) * (self.variance + share * gap * gap) if self.seen else 0.0
        return Average(
            self.seen + 1, self.mean + share * gap, variance, math.hypot((1 - share) * self.error, share)
        )

    def times(self, factor: float) -> "Average":
        return Average(self.seen, self.mean * factor, self.variance, self.error)


class Size(NamedTuple):
    reference: float  # The lr that a schedule's pace is measured against.
    factor: float = 1.0
    ceiling: float = _REIN
    pace: float = 1.0  # At the last reading.
    trusted: float = 0  # 1 once the moves are known to have gained.
    total: float = 0.0  # Of all that `kept` has seen.
    last: float = 0.0  # The centre's loss at the last reading.
    jumps: Average = Average()  # The square of what a new batch does to it, against the swarm's variance.
    reach: Average = Average()  # excess / odd.
    roughness: Average = Average()  # even / odd.
    center: Average = Average()
    excess: Average = Average()
    onward: Average = Average()  # The fall at the end of a move, as a share of its promise.
    kept: Average = Average()  # The fall at its start, likewise.

    def numbers(self) -> list[float]:
        return [float(x) for value in self for x in (value if isinstance(value, Average) else (value,))]

    @staticmethod
    def of(numbers: list[float]) -> "Size":
        rest = [Average(*numbers[k : k + 4]) for k in range(7, len(numbers), 4)]
        return Size._make([*numbers[:7], *rest])


NUMBERS = len(Size(0).numbers())


class Verdict(NamedTuple):
    size: Size
    stay: bool = False  # The swarm was too wide to say anything of the centre, and must not move it.


def _clip(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))


def _resized(size: Size, growth: float) -> Size:
    factor = max(1 / _LIMIT, min(size.factor * growth, max(size.factor, size.ceiling), _LIMIT))
    growth = factor / size.factor
    if growth == 1:
        return size
    return size._replace(factor=factor, reach=size.reach.times(growth), excess=size.excess.times(growth**2))


def _ratios(reading: Reading) -> tuple[float, float]:
    """The reach and the roughness. Equal losses look like noise: either way the swarm sees nothing."""
    odd = max(reading.odd, abs(reading.excess) / 30, reading.even / 30)
    return (reading.excess / odd, min(reading.even / odd, 3.0)) if odd else (0.0, 1.0)


def _too_wide(size: Size, reading: Reading, safe: float) -> Verdict | None:
    """Before the first move the size falls at once, so that a good model is not harmed by the search."""
    if not math.isfinite(reading.excess):
        return Verdict(_resized(size, 0.5), not size.reach.seen)
    reach, roughness = _ratios(reading)
    if size.reach.seen or reach - roughness / 2 <= max(1.5 * safe, 1.25) * (1 + 4 / reading.pairs**2):
        return None
    return Verdict(_resized(size, max(safe / reach / 1.5, 0.1)), True)


def _noted(size: Size, reading: Reading, pace: float) -> Size:
    reach, roughness = _ratios(reading)
    return size._replace(
        pace=pace,
        last=reading.center,
        reach=size.reach.times(pace / size.pace).plus(reach),
        roughness=size.roughness.plus(roughness),
        center=size.center.plus(reading.center),
        excess=size.excess.plus(reading.excess),
    )


def _steered(size: Size, low: float, high: float, wide: float, eager: bool) -> Size:
    """Toward a reach between `low` and `high`: quickly at first, or if `eager`, and steadily afterwards."""
    reach, rate = size.reach, max(1 / (1 + size.reach.seen / 8), _FLOOR)
    wide = max(wide, (reach.mean - size.roughness.mean * reach.error / 2) / high)
    if wide > 1:
        return _resized(size, max(1 / wide, 0.5) ** max(rate, 0.15))
    if wide > 0.7 or low <= max(reach.mean, 0):
        return size
    if eager:
        size, rate = size._replace(ceiling=max(size.ceiling, 2 * size.factor)), max(rate, 0.5)
    return _resized(size, (low / max(reach.mean, low / 2)) ** rate)


def judge(size: Size, reading: Reading, scouts: Scouts, n: int, pace: float) -> Verdict:
    """For a swarm of `n` with scouts. `pace` is the schedule's: the band follows it, so as not to undo it."""
    safe = min(n / _SAFE, 1.0)
    if verdict := _too_wide(size, reading, safe * max(pace, 1)):
        return verdict
    if size.reach.seen and (spread := math.hypot(reading.odd, reading.even)):
        change = reading.center - size.last
        jump = max(change, -change - 1.5 * scouts.promise, 0) / spread
        size = size._replace(jumps=size.jumps.plus(min(jump, 3) ** 2))
    size, noise = _noted(size, reading, pace), 2.4 / n
    if scouts.promise > 0:
        onward = _clip(reading.fall / scouts.promise, 1.5)
        bend = 2 * scouts.length * reading.excess / scouts.promise
        kept = _clip(onward + bend, 1.5)
        size = size._replace(
            onward=size.onward.plus(onward), kept=size.kept.plus(kept), total=size.total + kept
        )
    noise, seen = max(noise, size.onward.variance), size.kept.seen
    error = math.sqrt(noise) * size.kept.error
    if not size.trusted and size.total - 2 * math.sqrt(noise * seen) > 0.1 * seen:
        size = size._replace(trusted=1)
    sure, base = size.kept.mean - 1.5 * error, min(n / _BASE, _TOP)
    if size.trusted:
        low = min(max(base, sure * n / _LO), _TOP)
        high = max(2 * low, (size.kept.mean - error) * n / _HI)
    else:
        likely = (size.total / noise + _PRIOR / _DOUBT**2) / (seen / noise + 1 / _DOUBT**2)
        low = min(base, max(sure * n / 8, 0.7 * safe if size.roughness.mean > 0.5 else 0))
        high = max(2 * low, min(1.5 * safe, max(likely, 0.01) * n / 2))
    if size.jumps.mean < _STEADY and size.roughness.mean > _ROUGH and size.onward.mean + error >= 0:
        low = max(low, _GREEDY) if size.jumps.seen else low
        high = max(high, 2 * _GREEDY)
    sway = _SWAY * math.sqrt(n * size.center.variance) * pace
    wide = size.excess.mean / max(sway, 1e-300) if size.reach.seen > 6 else 0.0
    eager = size.onward.mean - (2 + math.log(size.reach.seen) / 2) * error > 0.2
    return Verdict(_steered(size, low * pace, high * pace, wide, eager))


def judge_samples(size: Size, reading: Reading, pace: float) -> Verdict:
    """For a consensus for each sample, whose offsets go by the square root of the pace."""
    low, high = _PER_SAMPLE_BAND
    if verdict := _too_wide(size, reading, high * max(pace, 1)):
        return verdict
    size = _noted(size, reading, pace := math.sqrt(pace))
    return Verdict(_steered(size, low * pace, high * pace, 0.0, size.roughness.mean < 0.3))
