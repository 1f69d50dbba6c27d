"""Probes: pairs of particles that are placed to tell the step-size rule something.

They are scored like any particle, so they cost no call of the closure, and `tell` learns all that `step`
does. Pair k is the particles 2k and 2k + 1.

| pair | lies |
| 0 | far out, on a plateau; or all to one side, if every particle failed |
| 1 | along the path, which is a running mean of the moves |
| the last but one | far out in one tensor, and at the centre in all others |
| the last | at the centre |
"""

import math
from collections.abc import Iterable
from itertools import chain
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.swarm import Block, LowRank, Swarm, flatten
from .rule import FLAT_FACTOR, Statistics, StepSize

if TYPE_CHECKING:
    from .._optim.settings import Settings

Pair = tuple[float, float]

_CLIP = 30  # Of the curvature, which is infinite at a minimum.
_NEW_MOVE = 0.3  # The length that a move adds to a path of length 1.
_WIDER = 8.0  # A tensor's probe, in radii.
_WIDEST = 0.1  # The radius that a tensor may earn, as a share of its root mean square.
_ROUNDS = 4  # In which the tensors get a probe at every step. Later it is one step in so many.


def left_out(losses: Tensor, size: StepSize | None) -> Tensor:
    """Gives the losses, (..., N), with NaN for the last probes, which have no part in the consensus."""
    if size is None or not size.has_center:
        return losses
    stop, losses = losses.shape[-1] // 2 * 2, losses.clone()
    losses[..., stop - (4 if size.probed >= 0 else 2) : stop] = math.nan
    return losses


def read(
    swarm: Swarm, objective: Tensor, size: StepSize | None, settings: "Settings"
) -> tuple[StepSize | None, Statistics | None]:
    """Gives the statistics of the ordinary particles, and the size with what the far probes have earned."""
    if size is None or not size.has_center:
        return size, None
    losses = objective.tolist()
    *pairs, center = zip(losses[0::2], losses[1::2], strict=False)
    alone = pairs.pop() if size.probed >= 0 else None
    stats = _statistics(pairs[:1] + pairs[2:] if size.has_path else pairs, center, swarm, size)
    if stats.is_flat and size.factor >= FLAT_FACTOR and min(pairs[0]) < stats.loss:
        size = size.times(_far(swarm))
    if alone and not stats.ties and _is_weak(alone, swarm, int(size.probed), stats):
        size = _widened(size, swarm, settings)
    return size, stats


def _statistics(pairs: list[Pair], at_center: Pair, swarm: Swarm, size: StepSize) -> Statistics:
    twice = list(filter(math.isfinite, at_center)) or [math.nan]
    center, finite = (twice[0] + twice[-1]) / 2, list(filter(math.isfinite, chain(*pairs)))
    if len(finite) < 2 * len(pairs):
        if min(finite, default=math.inf) > center or not finite:
            return Statistics(center, all_fail=True)
        pairs = [pair for pair in pairs if math.isfinite(sum(pair))]
    mean, means = sum(finite) / len(finite), [(a + b) / 2 for a, b in pairs]
    slope = math.hypot(*[a - b for a, b in pairs]) / 2 / math.sqrt(max(len(pairs), 1))
    deviation = math.dist(means, [mean] * len(means)) / math.sqrt(max(len(means) - 1, 1))
    rise, noise = mean - center, abs(twice[0] - twice[-1])
    if not next(iter(swarm.buffers.values())).mirrored:
        # Unrelated particles cannot tell a slope from a bump, and the slope blurs their rise.
        slope *= math.sqrt(2)
        rise = math.copysign(max(abs(rise) - slope / math.sqrt(len(finite)), 0), rise)
        deviation = abs(rise) / 2 + noise
    slope, ties = max(slope, abs(rise) / _CLIP) or math.inf, finite.count(center) / len(finite)
    # More particles average out more, and may lie further out. So they must if the loss has steps or noise.
    repeats = 1 - len(set(finite)) / len(finite)
    target = min(swarm.n_particles / 100, 1) ** 0.25 * (1 + repeats * (4 * size.learning - 0.6))
    target += min(noise / slope, 2)
    gains = min(finite) < center
    return Statistics(center, rise, slope, deviation, ties, ties > 0.5, gains, band=(target, target))


def _is_weak(pair: Pair, swarm: Swarm, index: int, stats: Statistics) -> bool:
    """Tells whether even its wide probe changed the loss by less than its share of the weights would."""
    share = swarm.shapes[index].numel() / sum(shape.numel() for shape in swarm.shapes.values())
    usual = stats.slope * math.sqrt(share) + abs(stats.rise) * share
    return math.isfinite(sum(pair) + usual) and 0 < max(abs(loss - stats.loss) for loss in pair) < usual


def _widened(size: StepSize, swarm: Swarm, settings: "Settings") -> StepSize:
    """A tensor that hardly matters must not wander off, so lr or its own size bounds its radius."""
    tensor = swarm.consensus[index := int(size.probed)]
    own = torch.linalg.vector_norm(tensor).item() / math.sqrt(tensor.numel())
    widest = max(settings.rule(None).exploration[index], _WIDEST * own * settings.multiplier(size))
    growth = min(widest / max(settings.rule(size).exploration[index], 1e-300), _WIDER)
    return size._replace(units=size.units | {index: size.units.get(index, 1.0) * max(growth, 1)})


def _far(swarm: Swarm) -> float:
    return 2.0 ** (swarm.steps % 8)


def place(
    swarm: Swarm, size: StepSize, settings: "Settings", stats: Statistics | None, before: Swarm | None
) -> StepSize:
    """Turns some pairs of a new `swarm` into probes, in place. `before` is the swarm that has moved there."""
    last, buffers = swarm.n_particles // 2 - 1, list(swarm.buffers.values())
    had_path, size = bool(size.has_path), size.without_probes()._replace(has_center=1)
    _put(swarm, last, buffers, [0.0] * len(buffers))
    if stats and stats.all_fail:  # At the edge of w ≥ 0, nothing else leads inside.
        _put(swarm, 0, buffers, [offset.abs() for offset in _offsets(swarm, 0, buffers)])
    elif stats and stats.is_flat and size.factor >= FLAT_FACTOR:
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
    sizes, old, buffers = settings.rule(size).exploration, before.buffers, list(swarm.buffers.values())
    path = flatten(swarm.buffer_consensus[members] - old[members].center for members in old)
    if had_path and (last := _offsets(before, 1, old.values())):
        path = _with_length(path, _NEW_MOVE).add_(_with_length(flatten(last), 1))
    radius = math.hypot(*[sizes[index] * math.sqrt(shape.numel()) for index, shape in swarm.shapes.items()])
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
    return vector.div_(torch.linalg.vector_norm(vector).div_(length).clamp_(min=1e-30))
