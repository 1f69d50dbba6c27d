"""Probes: two pairs of particles that measure the loss at the centre, and its slope along the recent path.

They are scored and weighted like any particle, so they cost no call of the closure, and `tell` learns all
that `step` does. Pair k is the particles 2k and 2k + 1.
"""

import math
from collections.abc import Iterable
from itertools import chain
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.swarm import LowRank, Swarm, flatten
from .._host import all_to_host
from .rule import PLATEAU_FACTOR, Statistics, StepSize, curvature_unit

if TYPE_CHECKING:
    from .._optim.settings import Settings

_CENTER_EVERY = 4  # Steps. In a wide swarm the centre has the best loss, and so holds the consensus back.
_CLIP = 30  # Of the curvature ratio, which is infinite at a minimum.
_NEW_MOVE = 0.3  # The length that a move adds to a path of length 1.


def read(swarm: Swarm, objective: Tensor, size: StepSize, settings: "Settings") -> Statistics | None:
    """Gives None while a schedule holds lr at 0."""
    if not (multiplier := max(settings.lr.values()) / size.lr):
        return None
    losses, has_center, has_path = objective.tolist(), bool(size.has_center), bool(size.has_path)
    mirrored = next(iter(swarm.buffers.values())).mirrored
    pairs, center, slope = list(zip(losses[0::2], losses[1::2], strict=False)), None, None
    if has_path and math.isfinite(sum(probe := pairs.pop(-2))):
        slope = (probe[0] < probe[1]) - (probe[0] > probe[1])
    if has_center and math.isfinite(loss := pairs.pop()[0]):
        center = loss
    finite = list(filter(math.isfinite, chain(*pairs)))
    whole = pairs if len(finite) == 2 * len(pairs) else [pair for pair in pairs if math.isfinite(sum(pair))]
    curvature, roughness = _shape(whole, center, mirrored)
    return Statistics(
        n_particles=len(losses),
        finite=len(finite) / (2 * len(pairs)),
        ties=None if center is None else finite.count(center) / max(len(finite), 1),
        center=center,
        beats_center=center is not None and min(finite, default=center) < center,
        rise=0.0 if center is None or not finite else sum(finite) / len(finite) - center,
        curvature=curvature and curvature / curvature_unit(len(losses), multiplier),
        roughness=roughness,
        has_path=has_path,
        slope=slope,
        starts_at_zero=not (
            swarm.steps or any(all_to_host(map(Tensor.any, swarm.buffer_consensus.values())))
        ),
        is_low_rank=settings.rank is not None,
    )


def _shape(
    pairs: list[tuple[float, float]], center: float | None, mirrored: bool
) -> tuple[float | None, float | None]:
    """The curvature ratio and the roughness. The slope is the typical size of half a pair's difference."""
    if not pairs:
        return None, None
    means = [(a + b) / 2 for a, b in pairs]
    mean, slope = sum(means) / len(means), math.dist(*zip(*pairs, strict=True)) / 2 / math.sqrt(len(pairs))
    deviation = math.dist(means, [mean] * len(means)) / math.sqrt(max(len(means) - 1, 1))
    if not mirrored:  # Unrelated particles cannot tell a slope from a bump.
        slope, deviation = slope * math.sqrt(2), 0.0
    return None if center is None else _ratio(mean - center, slope, _CLIP), _ratio(deviation, slope, 3)


def _ratio(value: float, slope: float, limit: float) -> float | None:
    divisor = max(slope, abs(value) / limit)
    return value / divisor if 0 < divisor < math.inf else None


def place(
    before: Swarm, swarm: Swarm, size: StepSize, stats: Statistics, rejects_step: bool, settings: "Settings"
) -> StepSize:
    """Turns some pairs of the new `swarm` into probes, in place, and notes which."""
    sizes = settings.rule(size).exploration
    # The length of an offset.
    length = math.hypot(*[sizes[i] * math.sqrt(shape.numel()) for i, shape in swarm.shapes.items()])
    had_path, size = size.has_path, size._replace(has_center=0, has_path=0)
    is_flat = (stats.ties or 0) > 0.5
    if not stats.finite:
        _look_inside_domain(swarm)
    elif is_flat and round(size.factor) >= PLATEAU_FACTOR:
        _look_past_plateau(swarm, 2 ** (before.steps % 8), length, stats.is_low_rank)
    if not rejects_step and swarm.n_particles > 5 and not stats.is_low_rank:  # A move has full rank.
        size = _place_path(before, swarm, size, length, bool(had_path))
    if rejects_step or size.steps % _CENTER_EVERY == 0 or is_flat or stats.finite < 0.5:
        size = place_center(swarm, size)
    return size


def _look_inside_domain(swarm: Swarm) -> None:
    """The first pair moves all weights the same way. At the edge of w ≥ 0, nothing else leads inside."""
    _put(swarm, 0, [offset.abs() for offset in _offsets(swarm, 0)])


def _look_past_plateau(swarm: Swarm, times: float, length: float, is_low_rank: bool) -> None:
    """The first pair goes so many times as far. A low-rank offset is the product of its two factors."""
    if is_low_rank:
        _put(swarm, 0, [math.sqrt(times) * offset for offset in _offsets(swarm, 0)])
    elif offsets := _offsets(swarm, 0):
        _put_flat(swarm, 0, _with_length(flatten(offsets), times * length))


def place_center(swarm: Swarm, size: StepSize) -> StepSize:
    _put(swarm, swarm.n_particles // 2 - 1, [buffer.rows.new_zeros(()) for buffer in swarm.buffers.values()])
    return size._replace(has_center=1)


def _place_path(before: Swarm, swarm: Swarm, size: StepSize, length: float, had_path: bool) -> StepSize:
    """The path is a running mean of the moves' directions, as CMA-ES's evolution path is.

    Its probe also acts as momentum, which pays where the path is more than noise: with few weights. On a
    rough loss it must be long enough to see past the bumps.
    """
    pair = swarm.n_particles // 2 - 2
    old = before.buffers
    path = flatten(swarm.buffer_consensus[members] - old[members].center for members in old)
    if had_path and (last := _offsets(before, pair)):
        path = _with_length(path, _NEW_MOVE).add_(_with_length(flatten(last), 1))
    few = math.sqrt(swarm.n_particles / max(len(path), swarm.n_particles))
    _put_flat(swarm, pair, _with_length(path, length * max(few, min(size.roughness, 0.7), 0.2)))
    return size._replace(has_path=1)


def _offsets(swarm: Swarm, pair: int) -> list[Tensor]:
    """Gives what each buffer stores of the pair's first particle; nothing if another process holds it."""
    first, buffers = 2 * pair - swarm.share.start, swarm.buffers.values()
    return [b.rows[first // 2 if b.mirrored else first] for b in buffers] if 2 * pair in swarm.share else []


def _put(swarm: Swarm, pair: int, offsets: Iterable[Tensor]) -> None:
    """Gives the pair ± these offsets."""
    for buffer, row, offset in zip(swarm.buffers.values(), _offsets(swarm, pair), offsets, strict=False):
        row.copy_(offset)
        if not buffer.mirrored:
            second = buffer.rows[2 * pair - swarm.share.start + 1].copy_(offset)
            (second[..., : len(buffer.center)] if isinstance(buffer, LowRank) else second).neg_()


def _put_flat(swarm: Swarm, pair: int, offset: Tensor) -> None:
    shapes = [buffer.center.shape for buffer in swarm.buffers.values()]
    _put(swarm, pair, map(Tensor.view, offset.split_with_sizes(list(map(torch.Size.numel, shapes))), shapes))


def _with_length(vector: Tensor, length: float) -> Tensor:
    """Scales a vector in place, unless it is 0. No value is read back from a device."""
    return vector.div_(torch.linalg.vector_norm(vector).div_(length).clamp_(min=1e-30))
