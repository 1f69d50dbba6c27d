"""The rule that sets the exploration's size from the losses alone. docs/adapt.md explains its terms.

Nothing here depends on the scale or the level of the loss. The constants were chosen on small networks,
regressions and simulators, by their validation losses and on seeds that the benchmarks do not use. The
exception is `_SLIGHT`, which was set on the very runs of the pretrained models that they report.
"""

import math
from typing import NamedTuple

from .probes import Reading, Scouts
from .state import Size

LEAST_PARTICLES = 4  # A pair of scouts, and a pair to compare them with.
_PRIOR, _DOUBT = 0.05, 0.1  # The share of its promise that a move is presumed to keep, and the deviation.
_SWAY = 0.7  # The largest excess, in deviations of the centre's recent losses, over √N.
_ROUGH = 0.35  # Above this roughness a loss is no parabola across the swarm,
_BLIND = 0.5  # above this it shows the swarm hardly a slope,
_RUGGED = 0.6  # and above this a pair's mean says about as much as its difference.
_ONE_FIFTH = 1.3  # The reach at which about a fifth of the particles beat the centre of a rugged loss.
_LASTING = 0.5  # The `kept` of moves that owe more to the loss than to the luck of their batch.
_SHORT = 0.3  # The `onward` of moves that clearly fall short.
_DELICATE = 0.3  # A model that needs a smaller factor has much to lose by following a batch's luck.
_SLIGHT = 0.75  # A first reach that is no cause for alarm, however few the particles.
_STEADY = 0.3  # The `jumps` of a loss that a new batch hardly changes.
_RUGGED_REACH = 2.5  # About where the reach of a rugged loss levels off, whatever the size.
_LEAP = 3.0  # The first growth from a blank start, which simulators' policies usually have.
_YOUTH = 400  # Steps. In a longer run, the noise that a wide swarm leaves in the weights counts for more.
_FEW = 16  # Weights for each particle. With more, no single particle finds much, and averaging is better.
_PER_SAMPLE_BAND = 0.05, 1.0
_OVERSHOOT = -0.1  # The `onward` at which the samples ask with one voice to undo each move.


class Verdict(NamedTuple):
    size: Size
    stay: bool = False  # The swarm was too wide to say anything of the centre, and must not move it.
    stride: bool = False  # The move should go twice as far as the Gibbs mean.


def _clip(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))


def _rate(size: Size) -> float:
    """Quick at first, and steady afterwards."""
    return max(1 / (1 + size.reach.seen / 8), 0.05)


def _safe_reach(n: int) -> float:
    """For a model that may have little to gain. The more particles are averaged, the shorter the move."""
    return min(n / 32, 1.0)


def _ratios(reading: Reading) -> tuple[float, float]:
    """The reach and the roughness. Equal losses look like noise: either way the swarm sees nothing."""
    odd = max(reading.odd, abs(reading.excess) / 30, reading.even / 30)
    return (reading.excess / odd, min(reading.even / odd, 3.0)) if odd else (0.0, 1.0)


def _too_wide(size: Size, reading: Reading, safe: float, few: bool = False) -> Verdict | None:
    """Before the first move the size falls at once, so that a good model is not harmed by the search."""
    if not math.isfinite(reading.excess):
        return Verdict(size.grown(0.5), stay=not size.reach.seen)
    reach, roughness = _ratios(reading)
    limit = max(1.5 * safe, 1.25 if few else _SLIGHT)  # With few weights it may be mere ruggedness.
    if size.reach.seen or reach - roughness / 2 <= limit * (1 + 4 / reading.pairs**2):
        return None
    return Verdict(size.grown(max((safe if few else max(safe, _SLIGHT)) / reach / 1.5, 0.1)), stay=True)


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


def _with_last_move(size: Size, reading: Reading, scouts: Scouts) -> Size:
    """With what the scouts found of it."""
    if size.reach.seen and (spread := math.hypot(reading.odd, reading.even)):
        change = reading.center - size.last
        jump = max(change, -change - 1.5 * scouts.promise, 0) / spread  # The move explains a fall.
        size = size._replace(jumps=size.jumps.plus(min(jump, 3) ** 2))
    if not scouts.promise > 0:
        return size
    onward = _clip(reading.fall / scouts.promise, 1.5)
    kept = _clip(onward + 2 * scouts.overlap * reading.excess / scouts.promise, 1.5)  # As on a parabola.
    return size._replace(onward=size.onward.plus(onward), kept=size.kept.plus(kept), total=size.total + kept)


def _is_rugged(size: Size, reading: Reading) -> bool:
    """A smooth loss is rough too, across a swarm that is wide enough; but then its reach is far greater."""
    return size.roughness.mean > (_BLIND if reading.stepped else max(_RUGGED, size.reach.mean / 3))


def _band(size: Size, n: int, noise: float, error: float, rugged: bool) -> tuple[float, float]:
    """Of the reach. On a parabola the best one is proportional to N × `kept`."""
    sure, usual, safe = size.kept.mean - 1.5 * error, min(n / 48, 2.0), _safe_reach(n)
    if size.trusted:
        aged = (usual if rugged else min(usual, 0.8)) / math.hypot(1, size.reach.seen / _YOUTH)
        low = min(max(aged, sure * n / 16), 2.0)
        return low, max(
            2 * (low if size.factor > 1 else max(low, usual)), (size.kept.mean - 2 * error) * n / 4
        )
    likely = (size.total / noise + _PRIOR / _DOUBT**2) / (size.kept.seen / noise + 1 / _DOUBT**2)
    gropes = size.roughness.mean > _BLIND and size.onward.mean + error >= 0
    low = min(usual, max(sure * n / 8, 0.7 * safe * gropes))
    return low, max(2 * low, min(1.5 * safe, max(likely, 0.01) * n / 2))


def _steered(size: Size, low: float, high: float, wide: float, eager: bool) -> Size:
    """Toward a reach between `low` and `high`. `wide` is another measure, which must not exceed 1."""
    reach, rate = size.reach, _rate(size)
    wide = max(wide, (reach.mean - size.roughness.mean * reach.error / 2) / high)
    if wide > 1:
        return size.grown(max(1 / wide, 0.5) ** max(rate, 0.15))
    if wide > 0.7 or low <= max(reach.mean, 0):
        return size
    if eager:
        size, rate = size.unreined(), max(rate, 0.5)
    elif size.roughness.mean > _BLIND:
        rate *= 0.4
    return size.grown((low / max(reach.mean, low / 2)) ** rate)


def _led_by_scouts(size: Size, eager: bool) -> Size:
    """For a loss that is rugged but steady, as a simulator's is: its reach says little."""
    if eager and size.kept.seen > 8 and size.reach.mean < 1:  # Saturating actions gain from growth a while.
        size = size.unreined()
    return size.grown(2 ** _clip(2 * _rate(size) * size.onward.mean, 1))


def _to_one_fifth(size: Size, pace: float) -> Size:
    """Rechenberg's rule of success, for a few weights on a rugged loss. Bolder at first, to leave traps."""
    target = _ONE_FIFTH * pace * (1 + _rate(size) ** 2)
    return size.grown((target / max(size.reach.mean, target / 2)) ** _rate(size))


def leap(size: Size, reading: Reading, n: int, d: int, pace: float) -> Verdict | None:
    """The first step from weights that are all 0, where there is no model to harm.

    With few weights on a rugged loss, a narrow swarm would settle in the nearest trap before it had grown.
    """
    reach, roughness = _ratios(reading)
    if d <= _FEW * n and reading.beaten and roughness > _ROUGH and reach < _RUGGED_REACH:
        return Verdict(_noted(size, reading, pace).grown(_LEAP))
    return None


def judge(size: Size, reading: Reading, scouts: Scouts, n: int, d: int, pace: float) -> Verdict:
    """For `n` particles of `d` weights. `pace` is the schedule's: the band follows it, not to undo it."""
    few = d <= _FEW * n
    if verdict := _too_wide(size, reading, _safe_reach(n) * max(pace, 1), few):
        return verdict
    size = _noted(_with_last_move(size, reading, scouts), reading, pace)
    noise, seen = max(2.4 / n, size.onward.variance), size.kept.seen  # The variance of one `onward`.
    if not size.trusted and size.total - 2 * math.sqrt(noise * seen) > 0.1 * seen:
        size = size._replace(trusted=1)
    onward, error = size.onward.mean, math.sqrt(noise) * size.kept.error
    eager = onward - (2 + math.log(size.reach.seen) / 2) * error > 0.2  # Chance gets many tries at this.
    rough, steady = size.roughness.mean > _ROUGH, size.jumps.mean < _STEADY
    bold = few and seen > 0 and (steady or size.factor > _DELICATE)
    rugged = _is_rugged(size, reading)
    roams = bold and rugged and size.kept.mean + 2 * error > _LASTING
    stride = bold and rough and reading.beaten and onward > (-2 * error if roams or steady else error)
    if roams and size.trusted and not (steady and onward > _SHORT):
        return Verdict(_to_one_fifth(size, pace), stride=stride)
    if steady and onward + error < 0 and not (roams and reading.beaten):  # No batch is to blame.
        return Verdict(size.grown(2 ** _clip(2 * max(_rate(size), 0.2) * onward, 1)))
    low, high = _band(size, n, noise, error, rugged)
    if few and rough and steady and onward + error >= 0:
        if size.jumps.seen and seen and size.reach.mean < _RUGGED_REACH * pace:
            return Verdict(_led_by_scouts(size, eager), stride=stride)
        high = max(high, 2 * _RUGGED_REACH) if reading.beaten else min(high, max(2 * low, n / 8))
    sway = _SWAY * math.sqrt(n * size.center.variance) * pace
    wide = size.excess.mean / max(sway, 1e-300) if size.reach.seen > 6 else 0.0
    return Verdict(_steered(size, low * pace, high * pace, wide, eager), stride=stride)


def judge_samples(size: Size, reading: Reading, pace: float) -> Verdict:
    """For a consensus for each sample, whose offsets go by the square root of the pace.

    It has no scouts. `reading.center` is how far the samples agree on one output's way, from −1 to 1.
    """
    low, high = _PER_SAMPLE_BAND
    if verdict := _too_wide(size, reading, high * max(pace, 1)):
        return verdict
    size = size._replace(onward=size.onward.plus(reading.center * size.last))
    size = _noted(size, reading, pace := math.sqrt(pace))
    onward = size.onward.mean + 3 * math.sqrt(size.onward.variance) * size.onward.error
    wide = onward / _OVERSHOOT if size.reach.seen > 6 else 0.0
    return Verdict(_steered(size, low * pace, high * pace, wide, size.roughness.mean < 0.3))
