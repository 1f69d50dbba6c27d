"""Probes: two pairs of particles that measure the loss at the centre, and its slope along the recent path.

They are scored and weighted like any particle, so they cost no call of the closure, and `tell` learns all
that `step` does. Pair k is the particles 2k and 2k + 1.
"""

import math
from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.low_rank import LowRank
from ..._core.swarm import Swarm
from ..._host import number

_CLIP = 30  # Of the curvature ratio, which is infinite at a minimum.
_NEW_MOVE = 0.3  # The length that a move adds to a path of length 1.


class Reading(NamedTuple):
    """What the losses of one step say. None stands for what they do not show."""

    n_particles: int
    finite: float  # The share of the ordinary particles whose loss is finite.
    ties: float | None  # The share of those whose loss equals the centre's.
    center: float | None  # The loss there.
    beats_center: bool
    rise: float  # Of the particles' mean loss over the centre's.
    curvature: float | None  # That rise, divided by their slope.
    roughness: float | None  # The deviation of the pairs' means, divided by their slope.
    has_path: bool
    slope: int | None  # 1 if the loss still falls along the path, and −1 if it rises.
    starts_at_zero: bool = False
    is_low_rank: bool = False

    def slope_or(self, size: Any) -> float:
        """Without a path, the loss at the centre stands in. A probe that failed leaves the trend as it is."""
        return size.improved if not self.has_path else size.trend if self.slope is None else self.slope


def curvature_unit(n_particles: int, pace: float = 1) -> float:
    """More particles average out more noise. `pace` is how far a schedule has taken lr."""
    return math.sqrt(n_particles) / 8 * pace


def read(losses: list[float], has_center: bool, has_path: bool, mirrored: bool, pace: float) -> Reading:
    pairs, center, slope = list(zip(losses[0::2], losses[1::2], strict=False)), None, None
    if has_path and math.isfinite(sum(probe := pairs.pop(-2))):
        slope = (probe[0] < probe[1]) - (probe[0] > probe[1])
    if has_center and math.isfinite(loss := pairs.pop()[0]):
        center = loss
    finite = list(filter(math.isfinite, chain(*pairs)))
    whole = pairs if len(finite) == 2 * len(pairs) else [pair for pair in pairs if math.isfinite(sum(pair))]
    curvature, roughness = _shape(whole, center, mirrored)
    return Reading(
        n_particles=len(losses),
        finite=len(finite) / (2 * len(pairs)),
        ties=None if center is None else finite.count(center) / max(len(finite), 1),
        center=center,
        beats_center=center is not None and min(finite, default=center) < center,
        rise=0.0 if center is None or not finite else sum(finite) / len(finite) - center,
        curvature=curvature and curvature / curvature_unit(len(losses), pace),
        roughness=roughness,
        has_path=has_path,
        slope=slope,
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


def offsets_of(swarm: Swarm, pair: int) -> list[Tensor]:
    """What each buffer stores of the pair's first particle; nothing if another process holds it."""
    first, buffers = 2 * pair - swarm.share.start, swarm.buffers.values()
    return [b.rows[first // 2 if b.mirrored else first] for b in buffers] if 2 * pair in swarm.share else []


def put(swarm: Swarm, pair: int, offsets: Iterable[Tensor]) -> None:
    """Give the pair ± these offsets, in place. The swarm must be new, so that nothing else holds it."""
    for buffer, row, offset in zip(swarm.buffers.values(), offsets_of(swarm, pair), offsets, strict=False):
        row.copy_(offset)
        if not buffer.mirrored:
            second = buffer.rows[2 * pair - swarm.share.start + 1].copy_(offset)
            (second[..., : len(buffer.center)] if isinstance(buffer, LowRank) else second).neg_()


def _times(parts: list[Tensor], length: float) -> list[Any]:
    """For each part of a vector, what takes the whole to this length. No value is read back from a device."""
    norms = [number(torch.linalg.vector_norm(part)) for part in parts]
    if all(isinstance(norm, float) for norm in norms):
        norm = math.hypot(*norms)
        return [length / norm if norm > 1e-30 * length else 0.0] * len(parts)
    like = next(norm for norm in norms if isinstance(norm, Tensor))
    joined = torch.stack([torch.as_tensor(norm, dtype=like.dtype, device=like.device) for norm in norms])
    times = (length / joined.norm()).nan_to_num_(posinf=0.0)
    return [times.to(part) for part in parts]


def scaled(parts: list[Tensor], length: float) -> list[Tensor]:
    return list(map(torch.mul, parts, _times(parts, length)))


def next_path(path: list[Tensor], move: list[Tensor], length: float) -> list[Tensor]:
    """A running mean of the moves' directions, as CMA-ES's evolution path is. `path` may be empty."""
    if path:
        move = list(map(Tensor.add_, scaled(path, 1), scaled(move, _NEW_MOVE)))
    return scaled(move, length)
