"""Fits the swarm to weights that have changed in kind, that the loss did not use, or that the closure set."""

import torch
from torch import Tensor

from .._core.swarm import Block, LowRank, Swarm, working_dtype
from .._core.update import Noise
from .._methods import written_out
from .._step_size import rule as step_size
from .._trace.recording import Recording
from .run import Scored, State
from .settings import Settings

_START = -1  # In the key of random numbers.


def refitted(state: State, settings: Settings, tensors: dict[int, Tensor]) -> State:
    """Gives new tensors their particles, and converts those whose dtype, device or rank has changed."""
    swarm, size = state.swarm.holding(settings.share), state.size
    new = [index for index, tensor in tensors.items() if swarm.shapes.get(index) != tensor.shape]
    if size and swarm.shapes.keys() != tensors.keys():
        # The largest lr that trains stands for the schedule. An old swarm goes a step without probes.
        was = max(settings.all_lr[index] for index in swarm.shapes or settings.all_lr)
        ratio = max(settings.lr.values()) / was if was else 1
        size = size.without_probes()._replace(lr=size.lr * ratio or size.lr)
    if not swarm.fits(tensors, settings.ranks, settings.share):
        rule, noise, blocks, consensus = settings.rule(size, at_start=True), Noise(swarm, _START), {}, {}
        for index, tensor in tensors.items():
            kind = tensor.device, working_dtype(tensor)
            if index in new:
                center = consensus[index] = tensor.detach().to(
                    *kind, memory_format=torch.contiguous_format, copy=True
                )
                blocks[index] = noise.particles(
                    center, rule.exploration[index], rule.ranks[index], rule.mirrored
                )
            else:
                block = swarm.blocks[index]
                form, rows = (
                    (LowRank, block.rows)
                    if isinstance(block, LowRank) and rule.ranks[index]
                    else (Block, block.offsets())
                )
                blocks[index] = form(block.center.to(*kind), rows.to(*kind).contiguous(), block.mirrored)
                consensus[index] = swarm.consensus[index].to(*kind)
        swarm = swarm.of(blocks, consensus)
    swarm = swarm.following(tensors)
    if size and new and not settings.per_sample and len(new) == len(tensors) and any(settings.lr.values()):
        size = step_size.place_probes(swarm, size, settings, None, None)
    if state.variant is not None:
        return written_out.followed(state, swarm, settings)
    return state._replace(swarm=swarm, size=size)


def without_unused(state: State, before: Swarm, scored: Scored, settings: Settings) -> State:
    """Puts back the weights that had no part in the loss, and would only wander.

    torch's optimizers leave those alone too. The paper's scheme makes no such exception.
    """
    method = state.variant and state.variant.method
    if not (reads := scored.reads) or (method and not (method.separable or method.follows_weights)):
        return state
    exploring = [i for i in settings.params if settings.lr[i] or not settings.start_lr[i]]
    old, new, masks = before.consensus, state.swarm.consensus, scored.masks
    kept = {i: old[i] for i in exploring if i not in reads and not settings.weight_decay[i]}
    swarm = state.swarm.shifted_to(
        kept | {i: new[i].where(masks[i], old[i]) for i in exploring if i in masks}
    )
    for index in exploring:
        if (row := reads.get(index)) is not None:
            swarm.consensus[index][row] = old[index][row]
            swarm.blocks[index].pin(row, old[index][row])
    return state._replace(swarm=swarm)


def along_with_closure(settings: Settings, state: State, recording: Recording) -> State:
    """Keeps what the closure itself did to the weights, as by clamping them."""
    left = settings.processes.mean([param.detach() for param in recording.params])
    changes = zip(state.swarm.consensus.items(), recording.weights(), left, strict=True)
    swarm = state.swarm.shifted_to({i: x + (new.to(x) - old.to(x)) for (i, x), old, new in changes})
    return (
        state._replace(swarm=swarm) if state.variant is None else written_out.followed(state, swarm, settings)
    )
