"""The method of Ha, Jin and Kim, plus exploration, on a swarm that is stored as a centre and offsets."""

import math
from dataclasses import replace
from operator import sub
from typing import Any

import torch
from torch import Tensor

from .._core.block import Block
from .._core.dense import Dense
from .._core.low_rank import LowRank
from .._core.noise import generator_for
from .._core.swarm import Members, Swarm, join
from .._core.update import update
from .._values import vector
from .base import SwarmMethod


class Consensus(SwarmMethod):
    """Xⁱ ← X* + (1 − γ − η) ⊙ (Xⁱ − X*) ± the exploration, in each weight.

    With a rank, γ = 1 and ζ = 0, so the particles are drawn anew about X*.
    """

    means: dict[Members, Tensor]  # X* − center of each dense buffer, in the last move.

    def tell(self, losses: Tensor) -> None:
        self.weights = self.weighting(losses)
        self.move(self.weights.values, all_finite=math.isfinite(sum(losses.tolist())))

    def move(self, weights: Tensor, all_finite: bool) -> None:
        """Move about the mean of the N particles under `weights`."""
        swarm, settings = self.swarm, self.settings
        if settings.noise != "shared" and settings.rank is None:
            swarm = _unmirrored(swarm)
        self.means = means = self._mean_offsets(swarm, weights, guard=not all_finite)
        consensus = {
            members: means[members].add_(b.center) if isinstance(b, LowRank) else b.center + means[members]
            for members, b in swarm.buffers.items()
        }
        spare, after = (
            self.resources.spare(),
            replace(swarm, steps=swarm.steps + 1, buffer_consensus=consensus),
        )
        if settings.rank is not None:
            self.redraw(after.consensus, settings.lr)
            return
        buffers: dict[Members, Block] = {}
        for members, buffer in swarm.buffers.items():
            if settings.rank_of(swarm.shapes[index := members[0]]) is not None:
                buffers[members] = self.drawn(after, index, consensus[members], settings.lr[index])
            else:
                room = _room(buffer, spare.buffers.get(members) if spare else None)
                updated = self._update_pairs if buffer.mirrored else self._update_each
                buffers[members] = updated(after, members, room)
        self.swarm = replace(after, buffers=buffers)

    def _mean_offsets(self, swarm: Swarm, weights: Tensor, guard: bool) -> dict[Members, Tensor]:
        held, homes, means = weights.tolist()[swarm.share.start : swarm.share.stop], self.resources.homes, []
        made: dict[Any, Tensor] = {}
        for members, buffer in swarm.buffers.items():
            if (kind := (buffer.mirrored, buffer.center.dtype, buffer.center.device)) not in made:
                values = map(sub, held[0::2], held[1::2]) if buffer.mirrored else held
                made[kind] = vector(values, buffer.center)
            coefficients = made[kind]
            if isinstance(buffer, LowRank) and members[0] in homes:
                means.append(buffer.combine_into(coefficients, homes[members[0]]))
            else:
                means.append(buffer.combine(coefficients, guard).view(buffer.center.shape))
        return dict(zip(swarm.buffers, self.resources.total(means), strict=True))

    def _update_pairs(self, swarm: Swarm, members: Members, room: Tensor) -> Dense:
        """A mirrored buffer after the update. `swarm` has the new consensus, and still the old particles.

        A pair's gaps are ±offset − mean. The second part is the same for all, so it moves the centre.
        """
        gamma, offsets, rows = self.settings.scheme.gamma, swarm.buffers[members].rows, room[:-1]
        for index, new in zip(members, swarm.split(members, rows), strict=True):
            for slab in swarm.draws(index).slabs(swarm.shapes[index].numel(), True, rows.device):
                slab.fill_signs(new, self.exploration(index))
        eta = join([self._shared_eta(swarm, index, rows) for index in members])
        center = update(swarm.buffer_consensus[members], -self.means[members], gamma, eta)
        return Dense(center, update(rows, offsets, gamma, eta, out=rows), True, room)

    def _update_each(self, swarm: Swarm, members: Members, room: Tensor) -> Dense:
        """The same with a row for each particle. The gaps take memory, so it goes slab by slab."""
        scheme, shared, rows = self.settings.scheme, self.settings.noise == "shared", room[:-1]
        views = (swarm.split(members, t) for t in (rows, swarm.buffers[members].rows, self.means[members]))
        for index, new, offsets, mean in zip(members, *views, strict=True):
            if shared:
                eta = self._shared_eta(swarm, index, rows)
            for slab in swarm.draws(index).slabs(mean.numel(), False, rows.device):
                exploration = slab.fill_signs(new, self.exploration(index))
                if not shared:
                    eta = scheme.eta((slab.size, *mean.shape), slab.generator, rows.dtype)[slab.kept]
                update(exploration, slab.of(offsets) - mean, scheme.gamma, eta, out=exploration)
        return Dense(swarm.buffer_consensus[members], rows, False, room)

    def exploration(self, index: int) -> float:
        """Its size in each weight of one tensor."""
        return self.scale(self.settings.lr[index], self.swarm.shapes[index])

    def _shared_eta(self, swarm: Swarm, index: int, like: Tensor) -> Tensor:
        generator = generator_for(swarm.draws(index).key, like.device)
        return self.settings.scheme.eta(tuple(swarm.shapes[index]), generator, like.dtype)


def _unmirrored(swarm: Swarm) -> Swarm:
    """Independent noise parts a mirrored pair."""
    blocks = swarm.buffers.values()
    if not any(isinstance(block, Dense) and block.mirrored for block in blocks):
        return swarm
    return swarm.of(
        {i: b.unmirrored() if isinstance(b, Dense) and b.mirrored else b for i, b in swarm.blocks.items()},
        swarm.consensus,
    )


def _room(buffer: Block, spare: Block | None) -> Tensor:
    """Memory for the next offsets. The old stay whole, so that a step can be given up.

    A spare buffer is used if it fits, because fresh memory of this size costs more than the update itself.
    """
    rows, room = buffer.rows, spare.own_room() if spare is not None else None
    shape = torch.Size((len(rows) + 1, *rows.shape[1:]))
    if room is None or (room.shape, room.dtype, room.device) != (shape, rows.dtype, rows.device):
        return rows.new_empty(shape)
    return rows.new_empty(shape) if room.data_ptr() == rows.data_ptr() else room
