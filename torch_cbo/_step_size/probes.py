"""What the particles tell the step-size rule.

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
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.swarm import Block, LowRank, Swarm, flatten
from .rule import CLIP, FASTEST_FALL, SMOOTH, STEADY, WIDEST, Statistics, StepSize

if TYPE_CHECKING:
    from .._optim.settings import Settings

Pair = tuple[float, float]

_EVEN = 0.25  # The share of the rise, below which the deviation of the pairs is small.
_NEW_MOVE = 0.3  # The length that a move adds to a path of length 1.
_WIDER = 8.0  # A tensor's probe, in radii.
_ROUNDING = 1e-6  # A smaller share of the loss is no change.
_TAIL = 0.15  # The share of the particles that may lie beyond a wall.
_FEWEST = 8  # Particles, with which a pair is left beside the probes.
_ROUNDS = 4  # In which the tensors get a probe at every step. Later it is one step in so many.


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
    elif size.trend < STEADY and (unit := size.units.get(index := int(size.probed))):
        size = size._replace(units=size.units | {index: max(unit * FASTEST_FALL, 1.0)})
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
    # More particles average out more, and may lie further out. So they must if the loss has steps or noise.
    repeats = 1 - len(set(finite)) / len(finite)
    smooth = 1.4 - 0.4 * min(deviation / slope, 1)  # A rough loss may not show more than 1 at any radius.
    target = min(swarm.n_particles / 100, 1) ** 0.25 * (smooth + repeats * (4 * size.learning + 0.4 - smooth))
    target *= 1 if is_paired else 0.7
    target += min(noise / slope, 2)
    if rise < 0:  # A few lucky particles do not count.
        rise = size.counted(min(statistics.median(finite) - center, 0))
    stats = Statistics(center, rise, slope, deviation, ties, ties > 0.5, min(finite) < center)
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
    widest = max(settings.rule(None).exploration[index], WIDEST * own * settings.multiplier(size))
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
