"""How the N particles are stored: each tensor's as a centre plus offsets, which are dense or of low rank."""

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from .._internals import is_any_autocast_enabled

Members = tuple[int, ...]  # The tensors that lie side by side in one buffer.

# A tensor whose particles hold more numbers than this gets a buffer of its own. As columns of the flat one,
# it would be copied once for the noise and once for a kernel, which makes a step on MNIST's MLP 9% slower.
_LARGE = 2**18
_TALL = 64  # Rows for each column, as in an embedding table.


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Half precision would round small moves away, so the swarm is never below float32."""
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32


def product(a: Tensor, b: Tensor) -> Tensor:
    """Computes a @ b at the operands' own precision: autocast leaves calls with `out=` alone."""
    return torch.matmul(a, b, out=a.new_empty(0)) if is_any_autocast_enabled() else a @ b


def flatten(tensors: Iterable[Tensor], *lead: int) -> Tensor:
    """Puts tensors of shape (*lead, ...) side by side as (*lead, d), on the first one's device."""
    parts = [tensor.reshape(*lead, -1) for tensor in tensors]
    device = parts[0].device
    return torch.cat([part if part.device == device else part.to(device) for part in parts], dim=-1)


@cache
def _plus_minus(dims: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor([1, -1], dtype=dtype, device=device).view(2, *[1] * dims)


def unfold(base: Tensor, rows: Tensor, mirrored: bool) -> Tensor:
    """Gives base + rows, (m, ...); or, if mirrored, base + row and base − row in turn, (2m, ...)."""
    if not mirrored:
        return base + rows
    signs = _plus_minus(rows.dim() - 1, rows.dtype, rows.device)
    return torch.addcmul(base, signs, rows.unsqueeze(1)).flatten(0, 1)


@dataclass
class Block:
    """The particles' copies of one tensor. Particle i is center + offset i, and `rows` are the offsets.

    If `mirrored`, particles 2k and 2k + 1 are center ± offset k. Shared noise multiplies all gaps alike, so
    it keeps a mirrored swarm mirrored. That halves its memory and most of its work.
    """

    center: Tensor
    rows: Tensor  # (m, ...).
    mirrored: bool

    def __len__(self) -> int:
        return self.rows.shape[0] * (2 if self.mirrored else 1)

    def about(self, center: Tensor) -> "Block":
        return type(self)(center, self.rows, self.mirrored)

    def select(self, start: int, stop: int) -> "Block":
        """Gives the particles from start to stop, without a copy unless the ends split a pair."""
        if start == 0 and stop == len(self):
            return self
        if not self.mirrored:
            return type(self)(self.center, self.rows[start:stop], False)
        pairs = type(self)(self.center, self.rows[start // 2 : (stop + 1) // 2], True)
        if start % 2 == 0 and stop % 2 == 0:
            return pairs
        return pairs.unmirrored().select(start % 2, start % 2 + stop - start)

    def offsets(self) -> Tensor:
        """Gives the offsets in full, (m, *shape)."""
        return self.rows

    def write_out(self) -> Tensor:
        """Gives the particles themselves, (n, *shape), in new memory."""
        return unfold(self.center, self.offsets(), self.mirrored)

    def unmirrored(self) -> "Block":
        """Gives the same particles, with a row for each."""
        if not self.mirrored:
            return self
        return Block(self.center, unfold(self.rows.new_zeros(()), self.rows, True), False)

    def mapped(self, linear_map: Callable[[Tensor], Tensor]) -> "Block":
        """Applies a linear map, from (..., k, w) to (..., j, w), to the particles' copies of a matrix."""
        return Block(linear_map(self.center), linear_map(self.rows), self.mirrored)

    def pin(self, row: int, value: Tensor) -> None:
        """Gives every particle `value` in one row of the tensor, in place."""
        self.center[row] = value
        self.rows[:, row] = 0

    def combine(self, coefficients: Tensor) -> Tensor:
        """Gives Σ coefficient k × offset k, in the centre's shape and in new memory."""
        rows = self.rows.reshape(self.rows.shape[0], self.center.numel())
        return product(coefficients, rows).view(self.center.shape)

    def square_distances(self, point: Tensor | float) -> Tensor:
        """Gives |Xⁱ − point|², (n,), without writing the particles out."""
        squares = self._squares().repeat_interleave(2 if self.mirrored else 1)
        if point is self.center:
            return squares
        gap = self.center - point
        cross = unfold(gap.square().sum(), 2 * self._inner_products(gap), self.mirrored)
        return (cross + squares).clamp_(min=0)

    def _squares(self) -> Tensor:
        return self.rows.reshape(len(self.rows), self.center.numel()).norm(dim=1).square()

    def _inner_products(self, gap: Tensor) -> Tensor:
        return product(self.rows.reshape(len(self.rows), gap.numel()), gap.reshape(-1))


class LowRank(Block):
    """Offsets of low rank, stored as their factors. The idea is EGGROLL's (arXiv 2511.16652).

    The tensor is seen as a matrix (out, in). `rows` is (m, rank, out + in): both factors, side by side.
    """

    def factors(self) -> tuple[Tensor, Tensor]:
        """Gives left (m, rank, out) and right (m, rank, in), with offset = leftᵀ right."""
        out = self.center.shape[0]
        return self.rows[..., :out], self.rows[..., out:]

    def offsets(self) -> Tensor:
        left, right = self.factors()
        matrices = left.mT * right if left.shape[1] == 1 else product(left.mT, right)
        return matrices.reshape(len(left), *self.center.shape)

    def write_out(self) -> Tensor:
        return self.unmirrored().offsets().add_(self.center)

    def unmirrored(self) -> "LowRank":
        if not self.mirrored:
            return self
        rows = self.rows.repeat_interleave(2, dim=0)
        rows[1::2, :, : len(self.center)].neg_()
        return LowRank(self.center, rows, False)

    def mapped(self, linear_map: Callable[[Tensor], Tensor]) -> "LowRank":
        left, right = self.factors()
        mapped = linear_map(left.flatten(0, 1).T).T.unflatten(0, left.shape[:2])
        return LowRank(linear_map(self.center), torch.cat([mapped, right], dim=2), self.mirrored)

    def pin(self, row: int, value: Tensor) -> None:
        self.center[row] = value
        self.rows[..., row] = 0

    def combine(self, coefficients: Tensor) -> Tensor:
        left, right = self.factors()
        if left.numel() > _TALL * right.numel():
            right = right * coefficients[:, None, None]
        else:
            left = left * coefficients[:, None, None]
        return product(left.flatten(0, 1).T, right.flatten(0, 1)).view(self.center.shape)

    def _squares(self) -> Tensor:
        left, right = self.factors()
        return (product(left, left.mT) * product(right, right.mT)).sum((1, 2))

    def _inner_products(self, gap: Tensor) -> Tensor:
        left, right = self.factors()
        return (product(right.flatten(0, 1), gap.flatten(1).T).view(left.shape) * left).sum((1, 2))


def row_shape(shape: torch.Size, rank: int | None) -> torch.Size:
    """Gives the shape in which one offset of this rank is stored. None stands for a dense one."""
    return shape if rank is None else torch.Size((rank, shape[0] + shape[1:].numel()))


def _join(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat([tensor.reshape(-1) for tensor in tensors])


def _buffer(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    rows = torch.cat([block.rows.reshape(len(block.rows), block.center.numel()) for block in blocks], 1)
    return Block(_join([block.center for block in blocks]), rows, blocks[0].mirrored)


@dataclass
class Swarm:
    """The dense tensors lie side by side in one flat buffer, (N, d), and their `blocks` are views of it.

    There is one such buffer for each dtype and device. A low-rank or large tensor is a buffer by itself, and
    keeps its shape. Tensors are keyed by their position among all the optimizer's parameters. Every change
    returns a new swarm.
    """

    seed: int
    steps: int
    n_particles: int
    share: range  # The particles that this process holds.
    shapes: dict[int, torch.Size] = field(default_factory=dict)
    buffers: dict[Members, Block] = field(default_factory=dict)
    buffer_consensus: dict[Members, Tensor] = field(default_factory=dict)

    def changed(
        self, buffers: dict[Members, Block], joined: dict[Members, Tensor], steps: int = 0
    ) -> "Swarm":
        """Gives the swarm with these buffers and their consensus, so many `steps` later."""
        return Swarm(
            self.seed, self.steps + steps, self.n_particles, self.share, self.shapes, buffers, joined
        )

    def of(self, blocks: dict[int, Block], consensus: dict[int, Tensor]) -> "Swarm":
        """Gives the swarm with these tensors in place of its own."""
        kinds: dict[Any, list[int]] = {}
        for index, block in blocks.items():
            center = block.center
            is_alone = isinstance(block, LowRank) or center.numel() * self.n_particles > _LARGE
            kind = index if is_alone else (center.dtype, center.device, block.mirrored)
            kinds.setdefault(kind, []).append(index)
        groups = list(map(tuple, kinds.values()))
        shapes = {index: block.center.shape for index, block in blocks.items()}
        buffers = {members: _buffer([blocks[i] for i in members]) for members in groups}
        joined = {members: _join([consensus[i] for i in members]) for members in groups}
        return Swarm(self.seed, self.steps, self.n_particles, self.share, shapes, buffers, joined)

    def _split(self, members: Members, joined: Tensor) -> list[Tensor]:
        """Gives the members' views of a tensor whose last dimension is their buffer's."""
        if len(members) == 1:
            return [joined]
        lead, shapes = joined.shape[:-1], [self.shapes[i] for i in members]
        parts = joined.split_with_sizes([shape.numel() for shape in shapes], -1)
        return [p if len(s) == 1 else p.view(lead + s) for p, s in zip(parts, shapes, strict=True)]

    @cached_property
    def blocks(self) -> dict[int, Block]:
        """The particles' copies of each tensor."""
        blocks: dict[int, Any] = dict.fromkeys(self.shapes)
        for members, buffer in self.buffers.items():
            views = self._split(members, buffer.center), self._split(members, buffer.rows)
            for index, center, rows in zip(members, *views, strict=True):
                blocks[index] = type(buffer)(center, rows, buffer.mirrored)
        return blocks

    @cached_property
    def consensus(self) -> dict[int, Tensor]:
        """X* of each tensor."""
        consensus: dict[int, Any] = dict.fromkeys(self.shapes)
        for members, joined in self.buffer_consensus.items():
            consensus.update(zip(members, self._split(members, joined), strict=True))
        return consensus

    def particles(self) -> Tensor:
        """Writes out the particles held, as (n, d)."""
        return flatten((block.write_out() for block in self.blocks.values()), len(self.share))

    def holding(self, share: range) -> "Swarm":
        """Cuts the swarm down to `share`."""
        if share == self.share:
            return self
        start, stop = share.start - self.share.start, share.stop - self.share.start
        if self.buffers and (start < 0 or stop > len(self.share)):
            raise ValueError(
                f"Only particles {self.share.start} to {self.share.stop - 1} are here, one process's share. "
                "To store all, call consolidate_state_dict() on every rank, then state_dict() on rank 0."
            )
        buffers = {members: buffer.select(start, stop) for members, buffer in self.buffers.items()}
        return Swarm(
            self.seed, self.steps, self.n_particles, share, self.shapes, buffers, self.buffer_consensus
        )

    def shifted_to(self, consensus: dict[int, Tensor]) -> "Swarm":
        """Gives some tensors a new consensus, and their particles go along with it."""
        buffers, joined = dict(self.buffers), dict(self.buffer_consensus)
        for members, buffer in self.buffers.items():
            if not consensus.keys().isdisjoint(members):
                new = _join([consensus[i] if i in consensus else self.consensus[i] for i in members])
                # A low-rank buffer is drawn about its consensus, so that is its centre too.
                center = new if isinstance(buffer, LowRank) else (new - joined[members]).add_(buffer.center)
                buffers[members], joined[members] = buffer.about(center), new
        return self.changed(buffers, joined)

    def fits(self, tensors: dict[int, Tensor], ranks: dict[int, int | None], share: range) -> bool:
        """Tells whether it has particles of the right kind for just these tensors."""
        if share != self.share or list(self.shapes.items()) != [(i, t.shape) for i, t in tensors.items()]:
            return False
        return all(
            (working_dtype(tensors[i]), tensors[i].device) == (buffer.center.dtype, buffer.center.device)
            and (ranks[i] or not isinstance(buffer, LowRank))
            for members, buffer in self.buffers.items()
            for i in members
        )

    def following(self, tensors: dict[int, Tensor], in_place: Container[int] = ()) -> "Swarm":
        """Takes these weights for its consensus. Those `in_place` are not copied.

        It does so even if they have not changed, since a test for that would wait for the device.
        """
        weights = {}
        for members, joined in self.buffer_consensus.items():
            for index in members:
                tensor = tensors[index].detach()
                if (
                    tensor.dtype != joined.dtype
                ):  # It holds the consensus rounded, so only a difference counts.
                    last = self.consensus[index]
                    tensor = last + (tensor.to(last.dtype) - last.to(tensor.dtype))
                elif len(members) == 1 and index not in in_place:
                    tensor = tensor.clone(memory_format=torch.contiguous_format)
                weights[index] = tensor
        return self.shifted_to(weights)

    def unflattened(self, flat: Tensor) -> dict[int, Tensor]:
        """From (..., d), copies each tensor's part, in the dtype and to the device of its particles."""
        parts = flat.split([shape.numel() for shape in self.shapes.values()], -1)
        return {
            index: like.new_empty(shape := flat.shape[:-1] + like.shape).copy_(part.reshape(shape))
            for (index, like), part in zip(self.consensus.items(), parts, strict=True)
        }

    def placed(self, particles: Tensor, consensus: dict[int, Tensor] | None = None) -> "Swarm":
        """Gives the swarm at `particles`, (N, d). A centre of zero lets them be read back exactly."""
        held = self.unflattened(particles[self.share.start : self.share.stop])
        blocks = {index: Block(x.new_zeros(x.shape[1:]), x, False) for index, x in held.items()}
        return self.of(blocks, consensus or self.consensus)
