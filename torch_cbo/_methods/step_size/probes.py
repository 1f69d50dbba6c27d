"""Scouts: the few pairs of particles by which a swarm that adapts its size learns about its last move.

A pair lies a short way ahead of the centre and behind it, in a direction that the last losses favoured. Its
mean loss is nearly the centre's, and the difference says whether that direction still leads down. Scouts are
scored and weighted like any particle, so they cost no call of their own, and `tell` has all that `step` has.
"""

import math
from operator import mul
from typing import NamedTuple

from torch import Tensor

from ..._core.block import Block
from ..._core.low_rank import LowRank

_LONGEST = 0.25  # A scout's square length, against that of another particle's offset.
_VETERAN = 0.35  # What is left of an offset's length when it becomes a scout.
_PER_VETERAN = 16  # Particles.


class Scouts(NamedTuple):
    pairs: tuple[int, ...]  # Pair k is the particles 2k, which is ahead, and 2k + 1.
    promise: float = 0.0  # How far the last losses fell from the centre to a scout ahead, on average.
    length: float = 0.0  # As `_LONGEST`.
    overlap: float = 0.0  # The product of a scout's offset and the last move, in the same unit.


class Reading(NamedTuple):
    """What one step's losses say of the swarm's size."""

    center: float  # The loss there.
    excess: float  # Of the particles' mean loss over that. It grows as the size squared.
    odd: float  # The root mean square of half a pair's difference. It grows as the size.
    even: float  # The deviation of the pairs' means: curvature, roughness or noise.
    pairs: int
    fall: float = 0.0  # As `Scouts.promise`, by this step's losses.
    beaten: bool = False  # Whether any other particle is better than the scouts' mean.
    stepped: bool = False  # Whether many losses are equal, as those of an error rate are.


def _deviation(values: list[float], mean: float) -> float:
    return math.dist(values, [mean] * len(values)) / math.sqrt(max(len(values) - 1, 1))


def read(losses: list[float], scouts: Scouts, mirrored: bool) -> Reading | None:
    """None if the scouts failed. If most of the others did, the excess is infinite."""
    pairs = list(zip(losses[0::2], losses[1::2], strict=False))
    ahead, behind = zip(*(pairs.pop(k) for k in sorted(scouts.pairs, reverse=True)), strict=True)
    if not math.isfinite(sum(ahead) + sum(behind)):
        return None
    near, fall = sum(ahead + behind) / (2 * len(ahead)), (sum(behind) - sum(ahead)) / (2 * len(ahead))
    whole = [(a, b) for a, b in pairs if math.isfinite(a + b)]
    if len(whole) <= len(pairs) // 4:
        return Reading(near, math.inf, 0.0, 0.0, len(pairs))
    evens = [(a + b) / 2 - near for a, b in whole]
    mean = sum(evens) / len(evens)
    excess, odd = (
        mean / (1 - scouts.length),
        math.hypot(*(a - b for a, b in whole)) / math.sqrt(len(whole)) / 2,
    )
    if not mirrored:  # Such pairs tell no odd part from an even one.
        odd *= math.sqrt(2)
    even = _deviation(evens, mean) if mirrored and len(evens) > 1 else min(odd, abs(excess))
    beaten, stepped = min(map(min, whole)) < near, len(set(losses)) < 0.75 * len(losses)
    return Reading(near - scouts.length * excess, excess, odd, even, len(whole), fall, beaten, stepped)


def _put(block: Block, share: range, pair: int, row: Tensor, times: float) -> None:
    """Make the pair's offsets ± `times` × the one that `row` stores, in place."""
    first = 2 * pair - share.start
    for place, sign in [(first // 2, 1)] if block.mirrored else [(first, 1), (first + 1, -1)]:
        target = block.rows[place].copy_(row)
        (target[..., : len(block.center)] if isinstance(block, LowRank) else target).mul_(sign * times)


def at_center(blocks: dict[int, Block], share: range, n_particles: int) -> Scouts:
    """With no move to follow, the last pair is the centre itself."""
    if 2 * (pair := n_particles // 2 - 1) in share:
        for block in blocks.values():
            _put(block, share, pair, block.rows.new_zeros(()), 0)
    return Scouts((pair,))


def along_move(
    blocks: dict[int, Block],
    share: range,
    moves: dict[int, Tensor],
    losses: list[float],
    weights: list[float],
    growth: float,
) -> Scouts:
    """For a dense swarm: the last pair repeats the move and undoes it. `growth` is that of the size."""
    if not math.isfinite(sum(losses)):
        worst = max(filter(math.isfinite, losses))
        losses = [loss if math.isfinite(loss) else worst for loss in losses]
    if next(iter(blocks.values())).mirrored:
        parts = [a - b for a, b in zip(weights[0::2], weights[1::2], strict=True)]
        falls = [(b - a) / 2 for a, b in zip(losses[0::2], losses[1::2], strict=True)]
    else:
        mean = sum(losses) / len(losses)
        parts, falls = weights, [mean - loss for loss in losses]
    length = math.hypot(*parts) ** 2 / growth**2
    times = math.sqrt(_LONGEST / length) if length > _LONGEST else 1.0
    if 2 * (pair := len(losses) // 2 - 1) in share:
        for index, block in blocks.items():
            _put(block, share, pair, moves[index], times)
    return Scouts((pair,), times * sum(map(mul, parts, falls)), times**2 * length, times * length)


def veterans(
    blocks: dict[int, Block],
    share: range,
    before: dict[int, Block],
    losses: list[float],
    weights: list[float],
    last: Scouts | None,
    growth: float,
) -> Scouts:
    """For a low-rank swarm, whose move has no low rank: the pairs that differed most stay, shortened."""
    gaps = {k: b - a for k, (a, b) in enumerate(zip(losses[0::2], losses[1::2], strict=False))}
    usable = [k for k, gap in gaps.items() if math.isfinite(gap) and not (last and k in last.pairs)]
    chosen = sorted(usable, key=lambda k: -abs(gaps[k]))[: max(1, len(losses) // _PER_VETERAN)]
    if not chosen or any(type(before[i]) is not type(block) for i, block in blocks.items()):
        return at_center(blocks, share, len(losses))
    times = _VETERAN * growth
    for pair in (k for k in chosen if 2 * k in share):
        for index, block in blocks.items():
            rows, first = before[index].rows, 2 * pair - share.start
            if block.mirrored:
                _put(block, share, pair, rows[first // 2], math.copysign(times, gaps[pair]))
            else:
                _put(block, share, pair, rows[first + (gaps[pair] < 0)], times)
    promise = times * sum(abs(gaps[k]) for k in chosen) / (2 * len(chosen))
    overlap = _VETERAN / growth * sum(abs(weights[2 * k] - weights[2 * k + 1]) for k in chosen) / len(chosen)
    return Scouts(tuple(sorted(chosen)), promise, _VETERAN**2, overlap)
