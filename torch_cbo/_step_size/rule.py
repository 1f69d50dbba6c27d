"""The rule that sets the radius of the exploration, and the length of the move, from the losses alone.

Nothing here depends on the scale, the level or the sign of the loss. `python benchmarks/ablation.py` measures
what each part earns.

Some pairs of particles are *probes*, which are placed to tell the rule something.
They are scored like any particle, so they cost no call of the closure, and `tell` learns all that `step`
does. Pair k is the particles 2k and 2k + 1.

| pair | lies |
| 0 | far out, on a plateau; or all to one side, if every particle failed |
| 1 | along the path, which is a running mean of the moves |
| the last but one | far out in one tensor, and at the centre in all others |
| the last | at the centre |
"""

import math
import statistics
from collections.abc import Iterable
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._core.swarm import Block, LowRank, Swarm, flatten

if TYPE_CHECKING:
    from .._optim.settings import Settings

Pair = tuple[float, float]

LAGS = 24  # Earlier losses that each is compared with.
STALLED = 300  # Steps without a gain, after which the user is told.
_FLAT_FACTOR = 64.0  # The most that ties alone can lead to.
_ROUGH_FACTOR = 16.0  # The most that a rough loss can lead to, unless it keeps falling.
_LIMIT = 1e8  # Of the factor and its inverse: a loss may fall, or converge, without end.
_MEMORY = 12  # Steps.
_EARLY = 8  # Steps in which the radius may grow fast.
_PATIENCE = 40  # Steps with no progress, after which the move has fallen by √2.
_FASTEST_GROWTH, _FASTEST_FALL = 4.0, 0.7  # Of the radius, in one step.
_SLOW = 1.1  # Its change where the evidence is weak.
_RECORD = 0.02  # A gain that counts, as a share of the rise.
_STEADY = 0.8  # The trend of a loss that falls steadily.
_FAR_ABOVE = 1.5  # Times the band, from which the curvature is no chance.
SMOOTH = 0.3  # The roughness below which the loss is close to a parabola.
CLIP = 30  # Of the curvature, which is infinite at a minimum.
_WIDEST = 0.1  # The radius that a tensor may earn, as a share of its root mean square.
_SKEW = 0.4  # Interquartile ranges, by which the mean loss may exceed the median.
TIES = 0.25  # The share of unchanged losses, above which the loss has steps.
_PLATEAU = 0.99  # The share above which it is flat.
_TINY = 1e4  # A radius so many times smaller than the weights, or than lr, may be lost in rounding.
_EVEN = 0.25  # The share of the rise, below which the deviation of the pairs is small.
_NEW_MOVE = 0.3  # The length that a move adds to a path of length 1.
_WIDER = 8.0  # A tensor's probe, in radii.
_ROUNDING = 1e-6  # A smaller share of the loss is no change.
_TAIL = 0.15  # The share of the particles that may lie beyond a wall.
_FEWEST = 8  # Particles, with which a pair is left beside the probes.
_ROUNDS = 4  # In which the tensors get a probe at every step. Later it is one step in so many.


class Statistics(NamedTuple):
    """What the losses of one step say. The slope is half the typical difference within a pair."""

    loss: float  # At the centre of the particles.
    rise: float = 0.0  # Of their mean loss over that.
    slope: float = math.inf
    deviation: float = 0.0  # Of the pairs' means.
    ties: float = 0.0  # The share of the losses that the particles do not change.
    is_flat: bool = False  # Whether too few of them change to show a way.
    gains: bool = True  # Whether any particle is better than the centre.
    all_fail: bool = False  # Whether some have no usable loss, and the others show no way.
    weights: float = 1.0  # Their length, in radii. It is read only where it matters.
    is_even: bool = True  # Whether all pairs rise alike, as at a kink, or there are no pairs to show it.
    band: tuple[float, float] = 0.0, math.inf  # For the curvature.

    @property
    def curvature(self) -> float:
        """On a parabola it grows in proportion to the radius."""
        return self.rise / self.slope

    @property
    def roughness(self) -> float:
        return min(self.deviation / self.slope, 1)

    @property
    def is_blank(self) -> bool:
        """Whether the weights are far smaller than the radius, and so no model to harm."""
        return self.weights < 1 / 3

    @property
    def may_be_too_wide(self) -> bool:
        return self.curvature > _FAR_ABOVE * self.band[1] and not self.is_flat

    @property
    def is_too_wide(self) -> bool:
        """Whether the curvature is above its band by more than a rough loss explains."""
        return self.curvature > _FAR_ABOVE * (self.band[1] + self.roughness) and not self.is_flat


class StepSize(NamedTuple):
    """The names of the fields, and their order, are part of the stored format."""

    lr: float  # What a schedule is measured against.
    factor: float = 1.0  # On the radius.
    steps: float = 0  # Those that moved the consensus.
    rise: float = 0.0  # Before the first move: that of the last step,
    curvature: float = 0.0  # and its curvature.
    roughness: float = 0.0  # This and the next three are running means.
    ties: float = 0.0
    trend: float = 0.0  # From −1 to 1: how steadily the loss has fallen of late,
    progress: float = 0.0  # and throughout the run.
    has_center: float = 0  # These three say which probes the swarm has.
    has_path: float = 0
    probed: float = -1  # The tensor that has a probe of its own.
    losses: tuple[float, ...] = ()  # The last few at the centre.
    units: dict[int, float] = {}  # Factors on the radius of single tensors.

    @property
    def has_ties(self) -> bool:
        """Whether the loss has steps, as an error rate does."""
        return self.ties > TIES

    @property
    def is_lost(self) -> bool:
        """Whether the widest radius that ties allow has long shown nothing, so that a probe must look far."""
        return self.factor >= _FLAT_FACTOR and self.ties > _PLATEAU

    @property
    def learning(self) -> float:
        """From 0 to 1: how sure it is that the run has been lowering the loss."""
        return min(max(4 * self.progress * min(self.steps / LAGS, 1) ** 2, 0), 1)

    @property
    def move(self) -> float:
        """The share of the way to the Gibbs mean that the weights go. It falls as 1/√t on a steady loss."""
        smoothness = 1 - 0.85 * self.roughness * min(self.steps / LAGS, 1)
        credit = smoothness * _PATIENCE / (_PATIENCE + self.steps)
        signal = max(2 * self.progress * min(self.steps / _EARLY, 1) + credit, credit / 4)
        return math.sqrt(min(max(signal, 2 * self.trend - 1), 1))

    def counted(self, rise: float) -> float:
        """If the particles beat the weights while those get worse, the model is learning to rely on noise."""
        return -4 * rise if rise < 0 and self.trend < 0 else rise

    def without_probes(self) -> "StepSize":
        return self._replace(has_center=0, has_path=0, probed=-1)

    def times(self, growth: float) -> "StepSize":
        return self._replace(factor=max(1 / _LIMIT, min(self.factor * growth, _LIMIT)))

    def having_seen(self, stats: Statistics) -> "StepSize":
        if not math.isfinite(stats.loss):
            return self
        return self.after(stats).with_loss(stats.loss)

    def with_loss(self, loss: float) -> "StepSize":
        return self._replace(losses=(*self.losses[1 - LAGS :], loss))

    def after(self, stats: Statistics) -> "StepSize":
        """Takes in the statistics of a step that moves."""
        steps = self.steps + 1
        signs = [(old > stats.loss) - (old < stats.loss) for old in self.losses]
        fall = sum(signs) / max(len(signs), 1)
        return self._replace(
            steps=steps,
            roughness=self.roughness + (stats.roughness - self.roughness) / min(steps, _MEMORY),
            ties=self.ties + (stats.ties - self.ties) / min(steps, _MEMORY),
            trend=self.trend + (fall - self.trend) / _MEMORY,
            progress=self.progress + (fall - self.progress) / steps,
        )


class Decision(NamedTuple):
    size: StepSize | None
    rejects_step: bool = False  # The particles show no way that the consensus should go.


def decide(size: StepSize | None, stats: Statistics | None, multiplier: float) -> Decision:
    """`multiplier` is a schedule's, on lr. It slows the rule, which would otherwise undo the schedule."""
    if size is None or stats is None or not multiplier:
        return Decision(size)
    if stats.all_fail:
        return Decision(size.times(0.5), rejects_step=True)
    if not math.isfinite(stats.loss + stats.curvature):
        return Decision(size)
    if not size.steps and (stats.is_too_wide if stats.is_blank else stats.may_be_too_wide):
        return Decision(_before_first_move(size, stats), rejects_step=True)
    after = size.after(stats)
    if stats.ties == 1:  # Nothing moves, so it does not count as a step.
        after = size._replace(ties=after.ties)
    growth = _growth_among_ties(after, stats) if stats.is_flat else _growth(after, stats, multiplier)
    pace = 1 if stats.is_too_wide and growth < 1 else min(multiplier, 1) ** 2
    return Decision(after.times(growth**pace).with_loss(stats.loss))


def _growth_among_ties(size: StepSize, stats: Statistics) -> float:
    """Grows on a plateau, or below the rounding of the weights, until the losses differ.

    A small batch ties at any radius, so after the first steps a plateau must last to count as one, and
    otherwise the few particles that differ decide.
    """
    is_early = size.steps < _EARLY and size.factor < _ROUGH_FACTOR and (stats.gains or stats.ties == 1)
    if is_early or max(stats.weights, 1 / size.factor) > _TINY:
        return 2
    if stats.ties == 1:
        return max(min(2, _FLAT_FACTOR / size.factor), 1) if size.ties > _PLATEAU else 1
    if stats.gains:
        has_room = size.factor < _ROUGH_FACTOR or stats.weights * _WIDEST > 1
        return 1 / _FASTEST_FALL if size.ties > 1 - TIES and has_room else 1
    return 1 / _SLOW


def _before_first_move(size: StepSize, stats: Statistics) -> StepSize:
    """Shrinks a radius that is far too wide, so that the search does not harm a good model."""
    high, curvature = stats.band[1], stats.curvature
    has_helped = curvature < 0.8 * size.curvature or (stats.rise < 0.8 * size.rise and size.factor > 1e-6)
    if has_helped or not size.curvature:
        return size.times(max(high / curvature, 0.1))._replace(curvature=curvature, rise=stats.rise)
    # No radius is narrow enough at a kink, or for an error rate about weights of 0.
    if stats.is_blank:  # There is no model to protect, so it goes on as a run that is learning.
        return size._replace(factor=1.0, steps=LAGS, roughness=1.0, progress=1.0)
    return size._replace(factor=1.0, steps=1)


def _growth(size: StepSize, stats: Statistics, multiplier: float) -> float:
    """Brings the curvature into its band. On a rough loss it is noisy, and counts for less and less."""
    low, high = (end * multiplier for end in stats.band)
    trust = 1 / (1 + size.roughness**2 * min(size.steps - 1, 2 * _MEMORY) / 4)
    if stats.is_blank and stats.gains and stats.roughness > SMOOTH and size.factor < _ROUGH_FACTOR:
        return _ROUGH_FACTOR / size.factor  # A narrow swarm would settle in the nearest hollow.
    if stats.curvature > high:
        # Weights that sit at a kink keep the curvature high, however far the others have to go.
        is_record = stats.loss + _RECORD * stats.rise < min(size.losses, default=-math.inf)
        if is_record and (stats.is_even or size.trend > _STEADY):
            return _SLOW if stats.is_too_wide else 1
        return max(high / stats.curvature, _FASTEST_FALL) ** (trust**0.5 if stats.is_too_wide else trust)
    is_clear = size.steps < _EARLY or (
        stats.roughness < SMOOTH and stats.loss < max(size.losses[-1:], default=0)
    )
    growth = min(max(low / max(stats.curvature, 1e-9), 1), _FASTEST_GROWTH if is_clear else 1 / _FASTEST_FALL)
    if stats.gains and stats.roughness < SMOOTH / 3 and size.roughness < SMOOTH:
        return growth
    beyond = 0.99 + SMOOTH * size.trend * abs(size.trend) * stats.gains
    return min(growth**trust, max(_ROUGH_FACTOR / size.factor, beyond))


def within_room(size: StepSize, before: StepSize, swarm: Swarm, settings: "Settings") -> StepSize:
    """Narrows a radius for which no weight has room between its bounds. The losses cannot show that."""
    sizes, most = settings.rule(size._replace(factor=1.0, units={})).exploration, 0.0
    for index, (low, high) in settings.bounds.items():
        if sizes[index] and (weights := swarm.consensus[index]).numel():
            # The distance to a near bound. Midway it has no limit, as the bounds then cut the offsets anyway.
            room = 1 / (1 / (weights - low) - 1 / (high - weights)).abs()
            most = max(most, 2 * room.nan_to_num(0, math.inf).max().item() / sizes[index])
    return size.times(min(max(most, _FASTEST_FALL * before.factor) / size.factor, 1))


def has_fallen(losses: list[float]) -> bool:
    """Compares the last third with the first, and with the very first losses, in case it learnt at once."""
    losses = list(filter(math.isfinite, losses))
    if (third := len(losses) // 3) < 3:
        return False
    low, level, _ = statistics.quantiles(losses[-third:])
    noise = 1.5 * (level - low) or statistics.stdev(losses[-third:])
    return any(
        statistics.median(losses[:count]) - level > max(4 * noise / math.sqrt(count), 1e-4 * abs(level))
        for count in (1, 10, third)
    )


def is_wanted(adapt: Any, has_lr: bool, lr: float, n_particles: int, has_variant: bool) -> bool:
    """Tells what the constructor's arguments ask for. `lr` is the largest of the groups'."""
    obstacles = {
        "lr=0, which is the paper's scheme and does not explore": not lr,
        "a variant, which places all the particles itself": has_variant,
        "fewer than 4 particles": n_particles < 4,
    }
    obstacle = next((name for name, found in obstacles.items() if found), None)
    if _checks.one_of("adapt", adapt, None, False, True) is None:
        adapt = not has_lr and not obstacle
    if adapt and obstacle:
        raise ValueError(f"adapt=True cannot go with {obstacle}.")
    return bool(adapt)


def with_explosions(stats: Statistics, losses: Tensor) -> Statistics:
    """Counts it as a failure if a few losses dwarf the rest, as those of an exponential do.

    They would hide the curvature, and decide every sample's mean. Few losses are given more room for chance.
    """
    if len(finite := list(filter(math.isfinite, losses.tolist()))) < 2 or stats.ties > TIES:
        return stats
    low, middle, high = statistics.quantiles(finite)
    allowed = (_SKEW + 2 / math.sqrt(len(finite))) * (high - low)
    return stats._replace(all_fail=True) if statistics.fmean(finite) - middle > allowed > 0 else stats


def without_probes(losses: Tensor, size: StepSize | None) -> Tensor:
    """Gives the losses, (..., N), with NaN for the probes that have no part in the consensus."""
    if size is None or not size.has_center:
        return losses
    stop, losses = losses.shape[-1] // 2 * 2, losses.clone()
    losses[..., stop - (4 if size.probed >= 0 else 2) : stop] = math.nan
    if size.is_lost and stop >= _FEWEST:
        losses[..., :2] = math.nan  # By luck on one batch, it would carry the model far off.
    return losses


def read_probes(
    swarm: Swarm, objective: Tensor, size: StepSize | None, settings: "Settings"
) -> tuple[StepSize | None, Statistics | None]:
    """Gives the statistics of the ordinary particles, and the size with what the far probes have earned."""
    if size is None or not size.has_center:
        return size, None
    losses = objective.tolist()
    *pairs, center = zip(losses[0::2], losses[1::2], strict=False)
    alone = pairs.pop() if size.probed >= 0 else None
    if size.has_path:
        del pairs[1]
    far = pairs.pop(0) if size.is_lost and swarm.n_particles >= _FEWEST else None
    stats = _statistics(pairs, center, swarm, size)
    if far and stats.is_flat and min(far) < stats.loss:
        size = size.times(2)
    may_be_blank = size.steps < 2 and (stats.may_be_too_wide or stats.roughness > SMOOTH)
    if stats.is_flat or may_be_blank:
        weights = math.hypot(*[torch.linalg.vector_norm(x).item() for x in swarm.buffer_consensus.values()])
        stats = stats._replace(weights=weights / max(_radius(swarm, size, settings), 1e-300))
    # Chance alone would widen every tensor in time, so they narrow again unless the loss falls steadily.
    if alone and size.progress >= 0 and not stats.ties and _is_weak(alone, swarm, int(size.probed), stats):
        size = _widened(size, swarm, settings)
    elif size.trend < _STEADY and (unit := size.units.get(index := int(size.probed))):
        size = size._replace(units=size.units | {index: max(unit * _FASTEST_FALL, 1.0)})
    return size, stats


def _statistics(pairs: list[Pair], at_center: Pair, swarm: Swarm, size: StepSize) -> Statistics:
    twice = list(filter(math.isfinite, at_center)) or [math.nan]
    center, finite = (twice[0] + twice[-1]) / 2, list(filter(math.isfinite, chain(*pairs)))
    if len(finite) < 2 * len(pairs):
        if min(finite, default=math.inf) > center or not finite:
            return Statistics(center, all_fail=True)
        pairs = [pair for pair in pairs if math.isfinite(sum(pair))]
    most, steepest = _limits(sorted(finite))
    if max(finite) > most:
        finite, pairs = [min(loss, most) for loss in finite], [(min(a, most), min(b, most)) for a, b in pairs]
    mean, means = sum(finite) / len(finite), [(a + b) / 2 for a, b in pairs]
    slope = math.hypot(*[a - b for a, b in pairs]) / 2 / math.sqrt(max(len(pairs), 1))
    deviation = math.dist(means, [mean] * len(means)) / math.sqrt(max(len(means) - 1, 1))
    rise, noise = mean - center, abs(twice[0] - twice[-1])
    if not (is_paired := next(iter(swarm.buffers.values())).mirrored):
        # Unrelated particles cannot tell a slope from a bump, and the slope blurs their rise.
        slope *= math.sqrt(2)
        rise = math.copysign(max(abs(rise) - slope / math.sqrt(len(finite)), 0), rise)
        deviation = abs(rise) / 2 + noise
    slope, ties = max(min(slope, steepest), abs(rise) / CLIP) or math.inf, finite.count(center) / len(finite)
    if rise < 0:  # A few lucky particles do not count.
        rise = size.counted(min(statistics.median(finite) - center, 0))
    stats = Statistics(center, rise, slope, deviation, ties, ties > 0.5, min(finite) < center)
    # More particles average out more, and may lie further out. So they must if the loss has steps or noise.
    repeats = 1 - len(set(finite)) / len(finite)
    smooth = 1.4 - 0.4 * stats.roughness  # A rough loss may not show more than 1 at any radius.
    target = min(swarm.n_particles / 100, 1) ** 0.25 * (smooth + repeats * (4 * size.learning + 0.4 - smooth))
    target *= 1 if is_paired else 0.7
    target += min(noise / slope, 2)
    return stats._replace(is_even=not is_paired or deviation < _EVEN * rise, band=(target, target))


def _limits(ranked: list[float]) -> tuple[float, float]:
    """Gives the highest loss that counts, and the steepest slope that the better particles bear out.

    So a steep wall, such as a penalty's, is ignored while few particles meet it, and is never a slope.
    """
    tail = int(_TAIL * len(ranked))
    lower, middle, upper = ranked[tail], ranked[len(ranked) // 2], ranked[-1 - tail]
    if not lower < middle < upper:
        return math.inf, math.inf
    return middle + 3 * max(upper - middle, middle - lower), 3 * (middle - lower)


def _is_weak(pair: Pair, swarm: Swarm, index: int, stats: Statistics) -> bool:
    """Tells whether its wide probe changed the loss little more than its share of the weights would."""
    share = swarm.shapes[index].numel() / sum(shape.numel() for shape in swarm.shapes.values())
    usual = stats.slope * math.sqrt(share) + abs(stats.rise) * share
    change = max(abs(loss - stats.loss) for loss in pair)
    return math.isfinite(sum(pair) + usual) and _ROUNDING * abs(stats.loss) < change < 3 * usual


def _widened(size: StepSize, swarm: Swarm, settings: "Settings") -> StepSize:
    """A tensor that hardly matters must not wander off, so lr or its own size bounds its radius."""
    tensor = swarm.consensus[index := int(size.probed)]
    own = torch.linalg.vector_norm(tensor).item() / math.sqrt(tensor.numel())
    widest = max(settings.rule(None).exploration[index], _WIDEST * own * settings.multiplier(size))
    growth = min(widest / max(settings.rule(size).exploration[index], 1e-300), _WIDER / 2)
    return size._replace(units=size.units | {index: size.units.get(index, 1.0) * max(growth, 1)})


def _radius(swarm: Swarm, size: StepSize, settings: "Settings") -> float:
    """Gives the length of an offset."""
    sizes = settings.rule(size).exploration
    return math.hypot(*[sizes[index] * math.sqrt(shape.numel()) for index, shape in swarm.shapes.items()])


def _far(swarm: Swarm) -> float:
    return 2.0 ** (swarm.steps % 8)


def place_probes(
    swarm: Swarm, size: StepSize, settings: "Settings", stats: Statistics | None, before: Swarm | None
) -> StepSize:
    """Turns some pairs of a new `swarm` into probes, in place. `before` is the swarm that has moved there."""
    last, buffers = swarm.n_particles // 2 - 1, list(swarm.buffers.values())
    had_path, size = bool(size.has_path), size.without_probes()._replace(has_center=1)
    _put(swarm, last, buffers, [0.0] * len(buffers))
    if stats and stats.all_fail:  # At the edge of w ≥ 0, nothing else leads inside.
        _put(swarm, 0, buffers, [offset.abs() for offset in _offsets(swarm, 0, buffers)])
    elif size.is_lost:
        _put(swarm, 0, buffers, _scaled(swarm, 0, buffers, _far(swarm)))
    if before and last > 1 and settings.rank is None:  # A move has full rank.
        _place_path(before, swarm, size, had_path, settings)
        size = size._replace(has_path=1)
    indices = [index for index, lr in settings.lr.items() if lr and swarm.shapes[index].numel()]
    every = 1 if swarm.steps < _ROUNDS * len(indices) else _ROUNDS
    if len(indices) < 2 or last < 4 or swarm.steps % every:
        return size
    block = swarm.blocks[probed := indices[swarm.steps // every % len(indices)]]
    wider = _scaled(swarm, last - 1, [block], _WIDER)
    _put(swarm, last - 1, buffers, [0.0] * len(buffers))
    _put(swarm, last - 1, [block], wider)
    return size._replace(probed=probed)


def _place_path(before: Swarm, swarm: Swarm, size: StepSize, had_path: bool, settings: "Settings") -> None:
    """It acts as momentum, but only where it scores well.

    It is long where the path is more than noise, as with few weights; or where it must see past bumps.
    """
    old, buffers = before.buffers, list(swarm.buffers.values())
    path = flatten(swarm.buffer_consensus[members] - old[members].center for members in old)
    if had_path and (last := _offsets(before, 1, old.values())):
        path = _with_length(path, _NEW_MOVE).add_(_with_length(flatten(last), 1))
    radius = _radius(swarm, size, settings)
    few = math.sqrt(swarm.n_particles / max(len(path), swarm.n_particles))
    parts = _with_length(path, radius * max(few, min(size.roughness, 0.7), 0.2)).split_with_sizes(
        [buffer.center.numel() for buffer in buffers]
    )
    _put(swarm, 1, buffers, [part.view(b.center.shape) for part, b in zip(parts, buffers, strict=True)])


def _offsets(swarm: Swarm, pair: int, blocks: Iterable[Block]) -> list[Tensor]:
    """Gives what each block stores of the pair's first particle; nothing if another process holds it."""
    first = 2 * pair - swarm.share.start
    return [b.rows[first // 2 if b.mirrored else first] for b in blocks] if 2 * pair in swarm.share else []


def _scaled(swarm: Swarm, pair: int, blocks: list[Block], times: float) -> list[Tensor]:
    """A low-rank offset is the product of its two factors."""
    pairs = zip(blocks, _offsets(swarm, pair, blocks), strict=False)
    return [offset * (math.sqrt(times) if isinstance(block, LowRank) else times) for block, offset in pairs]


def _put(swarm: Swarm, pair: int, blocks: list[Block], offsets: list[Tensor] | list[float]) -> None:
    """Gives the pair ± these offsets."""
    for block, row, offset in zip(blocks, _offsets(swarm, pair, blocks), offsets, strict=False):
        row.copy_(offset) if isinstance(offset, Tensor) else row.zero_()
        if not block.mirrored:
            second = block.rows[2 * pair - swarm.share.start + 1].copy_(row)
            (second[..., : len(block.center)] if isinstance(block, LowRank) else second).neg_()


def _with_length(vector: Tensor, length: float) -> Tensor:
    """Scales a vector in place, unless it is 0. No value is read back from a device."""
    return vector.div_(torch.linalg.vector_norm(vector).clamp_(min=1e-30)).mul_(length)
