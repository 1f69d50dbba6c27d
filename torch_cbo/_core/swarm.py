"""The whole swarm: a block for each trainable tensor. Every change returns a new `Swarm`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..schemes import Scheme
from .block import Block
from .dense import Dense, move_dense, start_dense
from .low_rank import LowRank, row_size, start_low_rank
from .noise import Draws
from .._methods.step_size.probes import Scouts
from .._methods.step_size.state import Size

Kept = dict[int, int | None]  # The tensors that a move leaves as they are: one row of each, or None for all.


@dataclass(frozen=True)
class Rule:
    """How the swarm is made and moved."""

    n_particles: int
    scheme: Scheme
    shared: bool
    rank: int | None
    per_sample: bool = False

    @property
    def mirrored(self) -> bool:
        return self.n_particles % 2 == 0 and (self.shared or self.rank is not None)

    def rank_of(self, shape: torch.Size) -> int | None:
        """With `per_sample` most matrices have no use for their offsets, so they get the cheapest."""
        return self.rank or (1 if self.per_sample and len(shape) == 2 else None)

    def start(self, center: Tensor, scale: float, draws: Draws) -> Block:
        if (rank := self.rank_of(center.shape)) is not None and row_size(center.shape, rank):
            return start_low_rank(center, scale, rank, self.mirrored, draws)
        return start_dense(center, scale, self.mirrored, draws)

    def bytes_per_particle(self, tensor: Tensor) -> int:
        """Counts the swarm twice, since a move writes the new one beside the old."""
        size = row_size(tensor.shape, self.rank_of(tensor.shape)) or tensor.numel()
        return size * working_dtype(tensor).itemsize * (1 if self.mirrored else 2)


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Half precision would round small moves away, so the swarm is never below float32."""
    return torch.promote_types(tensor.dtype, torch.float32)


def _kept(tensor: Tensor) -> Tensor:
    dtype, layout = working_dtype(tensor), torch.contiguous_format
    return tensor.to(dtype, memory_format=layout, copy=tensor.requires_grad or not tensor.is_contiguous())


def flatten(tensors: list[Tensor], *lead: int) -> Tensor:
    """Tensors of shape (*lead, ...) side by side as (*lead, d), on the first one's device."""
    return torch.cat([tensor.reshape(*lead, -1).to(tensors[0].device) for tensor in tensors], dim=-1)


class Notes(NamedTuple):
    """What a variant keeps, and the steps since it started."""

    steps: int
    tensors: dict[str, Tensor]


@dataclass(frozen=True)
class Swarm:
    """Tensors are keyed by their position among all the optimizer's parameters, frozen ones included."""

    seed: int
    steps: int
    n_particles: int
    share: range  # The particles that this process holds.
    blocks: dict[int, Block]
    consensus: dict[int, Tensor]
    notes: Notes | None = None
    size: Size | None = None  # Only if the exploration adapts.
    scouts: Scouts | None = None

    @property
    def factor(self) -> float:
        return self.size.factor if self.size else 1.0

    def _draws(self, index: int, steps: int) -> Draws:
        return Draws((self.seed, steps, index), self.share, self.n_particles)

    def particles(self) -> Tensor:
        return flatten([block.write_out() for block in self.blocks.values()], len(self.share))

    def mean_square_gap(self) -> float:
        """The mean of |Xⁱ − X*|² over the particles held."""
        parts = (block.square_distances(self.consensus[i]).mean() for i, block in self.blocks.items())
        return sum(float(part) for part in parts)

    def among_all(self, held: Tensor) -> Tensor:
        """A value for each particle held, padded with zeros to one for each of the N."""
        return torch.nn.functional.pad(held, (self.share.start, self.n_particles - self.share.stop))

    def penalties(self, decay: dict[int, float]) -> Tensor:
        """Σ decay/2 · |Xⁱ|² over the tensors, (N,), for the particles held."""
        parts = [rate / 2 * self.blocks[i].square_distances(0.0) for i, rate in decay.items() if rate]
        return self.among_all(flatten([part[:, None] for part in parts], len(self.share)).sum(1))

    def holding(self, share: range) -> "Swarm":
        """The swarm cut down to `share`."""
        if share == self.share:
            return self
        start, stop = share.start - self.share.start, share.stop - self.share.start
        if self.blocks and (start < 0 or stop > len(self.share)):
            raise ValueError(
                f"Only particles {self.share.start} to {self.share.stop - 1} are here, one process's share. "
                "To store all, call consolidate_state_dict() on every rank, then state_dict() on rank 0."
            )
        return replace(self, share=share, blocks={i: b.select(start, stop) for i, b in self.blocks.items()})

    def following(self, tensors: dict[int, Tensor], rule: Rule, scale: Callable[[int], float]) -> "Swarm":
        """The swarm carried along with whatever happened to `tensors` since they were given the consensus.

        It adds their difference, which is exactly 0 if nothing happened, rather than test for one:
        a test would wait for the device. A tensor that requires no gradient is a copy, and may be kept.
        """
        blocks, consensus = {}, {}
        for index, tensor in tensors.items():
            dtype, block = working_dtype(tensor), self.blocks.get(index)
            if block is None or block.center.shape != tensor.shape:
                consensus[index] = _kept(tensor)
                blocks[index] = rule.start(consensus[index], scale(index), self._draws(index, self.steps))
                continue
            last, center, rows = self.consensus[index], block.center, block.rows
            if (last.dtype, last.device) != (dtype, tensor.device):
                last, center, rows = (part.to(tensor.device, dtype) for part in (last, center, rows))
            if isinstance(block, LowRank) and tensor.dtype == dtype:  # Its centre is the consensus.
                consensus[index] = _kept(tensor)
                blocks[index] = replace(block, center=consensus[index], rows=rows)
                continue
            shift = tensor - last if tensor.dtype == dtype else tensor.to(dtype) - last.to(tensor.dtype)
            consensus[index] = last + shift
            blocks[index] = replace(block, center=center + shift, rows=rows)
        return replace(self, blocks=blocks, consensus=consensus)

    def shifted(self, changes: dict[int, Tensor]) -> "Swarm":
        """With some tensors centred on their consensus plus a change."""
        consensus = {i: self.consensus[i] + change for i, change in changes.items()}
        blocks = {i: replace(self.blocks[i], center=center) for i, center in consensus.items()}
        return replace(self, blocks=self.blocks | blocks, consensus=self.consensus | consensus)

    def housed(self, homes: dict[int, Tensor]) -> "Swarm":
        """With these tensors, which equal the consensus, in its place."""
        blocks = {
            i: replace(b, center=homes[i])
            for i, b in self.blocks.items()
            if i in homes and isinstance(b, LowRank)
        }
        return replace(
            self, blocks=self.blocks | blocks, consensus=self.consensus | {i: homes[i] for i in blocks}
        )

    def placed(self, particles: Tensor) -> "Swarm":
        """The swarm at `particles`, (N, d). A centre of zero lets them be read back exactly."""
        held = particles[self.share.start : self.share.stop]
        columns = held.split([center.numel() for center in self.consensus.values()], dim=1)
        blocks: dict[int, Block] = {}
        for (index, like), part in zip(self.consensus.items(), columns, strict=True):
            rows = like.new_empty(len(held), *like.shape).copy_(part.reshape(len(held), *like.shape))
            blocks[index] = Dense(torch.zeros_like(like), rows, False)
        return replace(self, blocks=blocks, notes=None, scouts=None)

    def mean_offsets(self, weights: Tensor, guard: bool, homes: dict[int, Tensor]) -> list[Tensor]:
        """This share's part of X* − center for each tensor, from the weights of all N particles.

        `homes` is memory to put some of them in.
        """
        held = weights[self.share.start : self.share.stop]
        means, coefficients = [], {}
        for index, block in self.blocks.items():
            if (kind := (block.mirrored, block.center.dtype, block.center.device)) not in coefficients:
                coefficients[kind] = (held[0::2] - held[1::2] if block.mirrored else held).to(block.center)
            if index in homes and isinstance(block, LowRank):
                means.append(block.combine_into(coefficients[kind], homes[index]))
            else:
                means.append(block.combine(coefficients[kind], guard).view(block.center.shape))
        return means

    def moved(
        self,
        means: list[Tensor],
        rule: Rule,
        scale: Callable[[int], float],
        spare: "Swarm | None",
        kept: Kept,
    ) -> "Swarm":
        """The swarm one step on. `spare` is an earlier swarm whose memory may be overwritten.

        Where the particles are drawn anew, a mean's own memory becomes the consensus.
        """
        blocks, consensus = dict(self.blocks), dict(self.consensus)
        for (index, block), mean in zip(self.blocks.items(), means, strict=True):
            if (row := kept.get(index, -1)) is None:
                continue
            draws = self._draws(index, self.steps + 1)
            if rule.rank_of(mean.shape) is not None:
                consensus[index] = mean.add_(block.center)
                blocks[index] = rule.start(consensus[index], scale(index), draws)
            else:
                consensus[index] = block.center + mean
                memory = spare.blocks.get(index) if spare else None
                blocks[index] = move_dense(
                    block, consensus[index], mean, rule.scheme, rule.shared, scale(index), draws, memory
                )
            if row >= 0:
                consensus[index][row] = self.consensus[index][row]
                blocks[index].pin(row, self.consensus[index][row])
        return replace(self, steps=self.steps + 1, blocks=blocks, consensus=consensus)
