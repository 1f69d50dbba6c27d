"""Where a step meets the rule for the exploration's size: it reads the losses, and places the scouts."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from .. import _checks
from .._methods.step_size import probes as scouts
from .._methods.step_size import rule as steering
from .._methods.step_size import state as size
from .._methods.step_size.state import Size
from .._methods.step_size.rule import Verdict
from .._core.swarm import Kept, Swarm
from .settings import Settings


def first_size(adapt: Any, has_lr: bool, lr: float, n_particles: int, has_variant: bool) -> Size | None:
    """What the constructor's arguments ask for. `lr` is the largest of the groups'."""
    obstacles = {
        "lr=0, which is the paper's scheme and does not explore": not lr,
        "a variant, whose swarm has no scouts": has_variant,
        f"fewer than {steering.LEAST_PARTICLES} particles": n_particles < steering.LEAST_PARTICLES,
    }
    obstacle = next((name for name, found in obstacles.items() if found), None)
    if _checks.one_of("adapt", adapt, None, False, True) is None:
        adapt = not has_lr and not obstacle
    if adapt and obstacle:
        raise ValueError(f"adapt=True cannot go with {obstacle}.")
    return Size(lr) if adapt else None


def stored(swarm: Swarm) -> list[float]:
    """The size, the scouts' three numbers, and 1 for each pair of scouts. All 0 if nothing adapts."""
    pairs, *known = swarm.scouts or scouts.Scouts(())
    numbers = swarm.size.numbers() if swarm.size else [0.0] * size.NUMBERS
    return [*numbers, *known, *(float(k in pairs) for k in range(swarm.n_particles // 2))]


def restored(swarm: Swarm, state: dict[str, Any]) -> Swarm:
    """The formats before 4 have no such numbers, and keep their lr as it is."""
    if state["format"] < 4 or not any(numbers := state["adapt"]):
        return swarm
    own, known, marks = numbers[: size.NUMBERS], numbers[size.NUMBERS :][:3], numbers[size.NUMBERS + 3 :]
    if len(marks) != swarm.n_particles // 2 or not min(own[:4]) > 0:
        raise ValueError("The state dict is damaged: its numbers for adapt do not fit.")
    pairs = tuple(k for k, mark in enumerate(marks) if mark)
    return replace(swarm, size=Size.of(own), scouts=scouts.Scouts(pairs, *known) if pairs else None)


def _pace(swarm: Swarm, settings: Settings) -> float:
    """How far a schedule has taken lr; 0 if there is nothing to adapt."""
    return max(settings.lr.values()) / swarm.size.reference if swarm.size else 0.0


def verdict(swarm: Swarm, settings: Settings, scores: Tensor) -> Verdict | None:
    if not (swarm.size and swarm.scouts and (pace := _pace(swarm, settings))):
        return None
    mirrored = next(iter(swarm.blocks.values())).mirrored
    if (reading := scouts.read(scores.tolist(), swarm.scouts, mirrored)) is None:
        return None
    sizes = swarm.n_particles, sum(map(Tensor.numel, swarm.consensus.values())), pace
    is_blank = not swarm.size.reach.seen and not any(map(Tensor.any, swarm.consensus.values()))
    first = steering.leap(swarm.size, reading, *sizes) if is_blank else None
    return first or steering.judge(swarm.size, reading, swarm.scouts, *sizes)


def verdict_of_samples(
    swarm: Swarm, settings: Settings, samples: Tensor, excess: float, offsets: Tensor
) -> Verdict | None:
    """`samples` are the scores, (B, N). `excess` is their mean over that of the ordinary call.
    `offsets`, (N,), are the particles' in one output of a last layer."""
    if not (swarm.size and (pace := _pace(swarm, settings))):
        return None
    pairs = swarm.n_particles // 2
    ahead, behind = samples[:, 0 : 2 * pairs : 2], samples[:, 1::2]
    odd, even = (
        float((ahead - behind).square().mean().sqrt()) / 2,
        float((ahead + behind).var(1).mean().sqrt()) / 2,
    )
    if not math.isfinite(excess + odd + even):
        return None
    if not settings.rule.mirrored:
        odd, even = odd * math.sqrt(2), min(odd, abs(excess))
    slopes = (samples - samples.mean(1, keepdim=True)) @ offsets.to(samples)
    agreement = float(slopes.mean()) / (float(slopes.square().mean().sqrt()) or 1)
    reading = scouts.Reading(agreement, excess, odd, even, pairs * len(samples))
    return steering.judge_samples(swarm.size, reading, pace)


def followed(last: Swarm, swarm: Swarm, settings: Settings) -> Swarm:
    """After `Swarm.following`. A new swarm gets scouts; an old one that tensors join goes a step without."""
    if swarm.size is None or settings.rule.per_sample:
        return swarm
    new = [
        i
        for i, b in swarm.blocks.items()
        if i not in last.blocks or last.blocks[i].center.shape != b.center.shape
    ]
    if len(new) == len(swarm.blocks) and _pace(swarm, settings):
        return replace(swarm, scouts=scouts.at_center(swarm.blocks, swarm.share, swarm.n_particles))
    return replace(swarm, scouts=None) if new else swarm


def redrawn(swarm: Swarm, settings: Settings) -> Swarm:
    """One step on, with new particles about the same consensus."""
    empty = replace(swarm, steps=swarm.steps + 1, blocks={})
    return followed(empty, empty.following(swarm.consensus, settings.rule, settings.start_scale), settings)


def scouted(
    before: Swarm,
    after: Swarm,
    settings: Settings,
    means: list[Tensor],
    scores: Tensor,
    weights: Tensor,
    kept: Kept,
) -> Swarm:
    """`after`, whose new blocks nothing else holds yet, with scouts for the move that made it."""
    blocks = {i: block for i, block in after.blocks.items() if kept.get(i, 0) is not None}
    if not (before.size and after.size and blocks and _pace(after, settings)) or settings.rule.per_sample:
        return replace(after, scouts=None) if after.scouts else after
    growth, losses = after.size.factor / before.size.factor, scores.tolist()
    if settings.rule.rank is not None:
        placed = scouts.veterans(
            blocks, after.share, before.blocks, losses, weights.tolist(), before.scouts, growth
        )
    else:
        offsets = dict(zip(before.blocks, means, strict=True))
        moves = {
            i: offsets[i] if block.mirrored else after.consensus[i] - before.consensus[i]
            for i, block in blocks.items()
        }
        placed = scouts.along_move(blocks, after.share, moves, losses, weights.tolist(), growth)
    for index, row in kept.items():
        if row is not None:
            blocks[index].pin(row, after.consensus[index][row])
    return replace(after, scouts=placed)
