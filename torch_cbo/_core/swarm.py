"""N particles of several tensors, and how they are stored. Every change returns a new `Swarm`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .block import Block
from .dense import Dense
from .low_rank import LowRank
from .noise import Draws

Members = tuple[int, ...]  # The tensors that lie side by side in one buffer.

# A tensor whose particles hold more numbers than this gets a buffer of its own. As columns of the flat one,
# it would be copied once for the noise and once for a kernel, which makes a step on MNIST's MLP 9% slower.
_LARGE = 2**18


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Half precision would round small moves away, so the swarm is never below float32."""
    return torch.promote_types(tensor.dtype, torch.float32)


def flatten(tensors: Iterable[Tensor], *lead: int) -> Tensor:
    """Tensors of shape (*lead, ...) side by side as (*lead, d), on the first one's device."""
    parts = [tensor.reshape(*lead, -1) for tensor in tensors]
    return torch.cat([part.to(parts[0].device) for part in parts], dim=-1)


def join(tensors: Sequence[Tensor]) -> Tensor:
    """A tensor for each member of a buffer, as one of the buffer's shape."""
    return tensors[0] if len(tensors) == 1 else torch.cat([tensor.reshape(-1) for tensor in tensors])


def _buffer(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    center, count = join([block.center for block in blocks]), len(blocks[0].rows)
    room = center.new_empty(count + 1, len(center))
    rows = torch.cat([block.rows.reshape(count, block.center.numel()) for block in blocks], 1, out=room[:-1])
    return Dense(center, rows, blocks[0].mirrored, room)


@dataclass(frozen=True)
class Swarm:
    """The dense tensors lie side by side in one flat buffer, (N, d), and their `blocks` are views of it.

    There is one such buffer for each dtype and device. A low-rank or large tensor is a buffer by itself, and
    keeps its shape. Tensors are keyed by their position among all the optimizer's parameters.
    """

    seed: int
    steps: int
    n_particles: int
    share: range  # The particles that this process holds.
    shapes: dict[int, torch.Size] = field(default_factory=dict)
    buffers: dict[Members, Block] = field(default_factory=dict)
    buffer_consensus: dict[Members, Tensor] = field(default_factory=dict)

    def of(self, blocks: dict[int, Block], consensus: dict[int, Tensor]) -> "Swarm":
        """With these tensors in place of its own."""
        kinds: dict[Any, list[int]] = {}
        for index, block in blocks.items():
            center = block.center
            is_alone = isinstance(block, LowRank) or center.numel() * self.n_particles > _LARGE
            kinds.setdefault(index if is_alone else (center.dtype, center.device, block.mirrored), []).append(
                index
            )
        groups = list(map(tuple, kinds.values()))
        return replace(
            self,
            shapes={index: block.center.shape for index, block in blocks.items()},
            buffers={members: _buffer([blocks[i] for i in members]) for members in groups},
            buffer_consensus={members: join([consensus[i] for i in members]) for members in groups},
        )

    def split(self, members: Members, joined: Tensor) -> list[Tensor]:
        """The members' views of a tensor whose last dimension is their buffer's."""
        if len(members) == 1:
            return [joined]
        lead, shapes = joined.shape[:-1], [self.shapes[i] for i in members]
        parts = joined.split_with_sizes([shape.numel() for shape in shapes], -1)
        return [p if len(s) == 1 else p.view(lead + s) for p, s in zip(parts, shapes, strict=True)]

    @cached_property
    def blocks(self) -> dict[int, Block]:
        """The particles' copies of each tensor."""
        blocks = {members[0]: buffer for members, buffer in self.buffers.items()}
        for members, buffer in self.buffers.items():
            if len(members) > 1:
                room = buffer.own_room()
                centers = self.split(members, buffer.center)
                stored = self.split(members, buffer.rows if room is None else room)
                for index, center, part in zip(members, centers, stored, strict=True):
                    rows, own = (part, None) if room is None else (part[:-1], part)
                    blocks[index] = Dense(center, rows, buffer.mirrored, own)
        return {index: blocks[index] for index in self.shapes}

    @cached_property
    def consensus(self) -> dict[int, Tensor]:
        """X* of each tensor."""
        found: dict[int, Tensor] = {}
        for members, joined in self.buffer_consensus.items():
            found.update(zip(members, self.split(members, joined), strict=True))
        return {index: found[index] for index in self.shapes}

    def draws(self, index: int) -> Draws:
        """The random numbers that make this step's particles of one tensor."""
        return Draws((self.seed, self.steps, index), self.share, self.n_particles)

    def particles(self) -> Tensor:
        """The particles held, written out as (n, d)."""
        return flatten((block.write_out() for block in self.blocks.values()), len(self.share))

    def mean_square_gaps(self) -> list[Tensor]:
        """The mean of |Xⁱ − X*|² over the particles held, for each buffer."""
        pairs = zip(self.buffers.values(), self.buffer_consensus.values(), strict=True)
        return [buffer.square_distances(consensus).mean() for buffer, consensus in pairs]

    def holding(self, share: range) -> "Swarm":
        """The swarm cut down to `share`."""
        if share == self.share:
            return self
        start, stop = share.start - self.share.start, share.stop - self.share.start
        if self.buffers and (start < 0 or stop > len(self.share)):
            raise ValueError(
                f"Only particles {self.share.start} to {self.share.stop - 1} are here, one process's share. "
                "To store all, call consolidate_state_dict() on every rank, then state_dict() on rank 0."
            )
        return replace(self, share=share, buffers={k: b.select(start, stop) for k, b in self.buffers.items()})

    def shifted_to(self, consensus: dict[int, Tensor]) -> "Swarm":
        """With a new consensus for some tensors, whose particles go along with it."""
        buffers, joined = dict(self.buffers), dict(self.buffer_consensus)
        for members, buffer in self.buffers.items():
            if not consensus.keys().isdisjoint(members):
                new = join([consensus[i] if i in consensus else self.consensus[i] for i in members])
                # A low-rank buffer is drawn about its consensus, so that is its centre too.
                center = new if isinstance(buffer, LowRank) else buffer.center + (new - joined[members])
                buffers[members], joined[members] = replace(buffer, center=center), new
        return replace(self, buffers=buffers, buffer_consensus=joined)

    def unflattened(self, flat: Tensor) -> dict[int, Tensor]:
        """From (..., d), a copy of each tensor's part, in the dtype and on the device of its particles."""
        parts = flat.split([shape.numel() for shape in self.shapes.values()], -1)
        return {
            index: like.new_empty(shape := flat.shape[:-1] + like.shape).copy_(part.reshape(shape))
            for (index, like), part in zip(self.consensus.items(), parts, strict=True)
        }

    def placed(self, particles: Tensor, consensus: dict[int, Tensor] | None = None) -> "Swarm":
        """The swarm at `particles`, (N, d). A centre of zero lets them be read back exactly."""
        held = self.unflattened(particles[self.share.start : self.share.stop])
        blocks: dict[int, Block] = {i: Dense(x.new_zeros(x.shape[1:]), x, False) for i, x in held.items()}
        return self.of(blocks, consensus or self.consensus)

    def state_dict(self) -> dict[str, Any]:
        """Copies, since a later step reuses the swarm's memory."""
        tensors = {
            index: {
                "low_rank": isinstance(block, LowRank),
                "mirrored": block.mirrored,
                "center": block.center.clone(),
                "rows": block.rows.clone(memory_format=torch.contiguous_format),
                "consensus": self.consensus[index].clone(),
            }
            for index, block in self.blocks.items()
        }
        share = [self.share.start, self.share.stop]
        return {"seed": self.seed, "steps": self.steps, "share": share, "tensors": tensors}

    @staticmethod
    def from_state_dict(state: dict[str, Any], n_particles: int) -> "Swarm":
        """It may share memory with `state`."""
        tensors = state["tensors"].items()
        return Swarm(state["seed"], state["steps"], n_particles, range(*state["share"])).of(
            {i: stored_block(t) for i, t in tensors}, {i: t["consensus"] for i, t in tensors}
        )


def stored_block(stored: dict[str, Any]) -> Block:
    return (LowRank if stored["low_rank"] else Dense)(stored["center"], stored["rows"], stored["mirrored"])
