"""Offsets of low rank, stored as their factors. The idea is EGGROLL's (arXiv 2511.16652)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .block import Block
from .noise import Draws
from .update import product

_TALL = 64  # Rows for each column, as in an embedding table.


class LowRank(Block):
    """The tensor is seen as a matrix (out, in). `rows` is (m, rank, out + in): both factors, side by side."""

    def factors(self) -> tuple[Tensor, Tensor]:
        """left (m, rank, out) and right (m, rank, in), with offset = leftᵀ right."""
        out = self.center.shape[0]
        return self.rows[..., :out], self.rows[..., out:]

    def offsets(self) -> Tensor:
        left, right = self.factors()
        matrices = left.mT * right if left.shape[1] == 1 else product(left.mT, right)
        return matrices.reshape(len(left), *self.center.shape)

    def write_out(self) -> Tensor:
        if self.rows.shape[1] > 1:
            return super().write_out()
        left, right = self.unmirrored().factors()
        return (left.mT * right).view(len(self), *self.center.shape).add_(self.center)

    def joined_by(self, point: Tensor) -> "LowRank":
        """The swarm is drawn anew about the consensus at each step, so `point` is its centre."""
        if (room := self.own_room()) is None:
            room = torch.cat([self.rows, self.rows[:1]])
        room[-1] = 0
        return LowRank(self.center, room, self.mirrored)

    def writer(self, out: Tensor) -> Callable[[int], object]:
        left, right = self.factors()
        if left.shape[1] > 1 or out.dtype != left.dtype:
            return lambda particle: out.copy_(self.select(particle, particle + 1).write_out()[0])
        left, right = left.view(*left.shape[::2], *[1] * (out.dim() - 1)), right.unflatten(2, out.shape[1:])

        def write(particle: int) -> Tensor:
            row, sign = self._place(particle)
            offset = torch.mul(left[row], right[row], out=out)  # Not addcmul, which may round otherwise.
            return torch.add(self.center, offset, alpha=sign, out=out)

        return write

    def taking(self, index: Tensor) -> "LowRank":
        left, right = self.factors()
        rows = torch.cat([left.gather(2, index.expand(*left.shape[:2], -1)), right], dim=2)
        return LowRank(self.center.index_select(0, index), rows, self.mirrored)

    def mixing(self, mix: Callable[[Tensor], Tensor]) -> "LowRank":
        left, right = self.factors()
        mixed = mix(left.flatten(0, 1).T).T.unflatten(0, left.shape[:2])
        return LowRank(mix(self.center), torch.cat([mixed, right], dim=2), self.mirrored)

    def _offsets_at(self, stored: Tensor, index: Tensor) -> Tensor:
        left, right = self.factors()
        return product(left.mT[stored, index], right[stored[:, 0]]).unflatten(2, self.center.shape[1:])

    def pin(self, row: int, value: Tensor) -> None:
        self.center[row], self.rows[..., row] = value, 0

    def unmirrored(self) -> "LowRank":
        if not self.mirrored:
            return self
        rows = self.rows.repeat_interleave(2, dim=0)
        rows[1::2, :, : len(self.center)].neg_()
        return LowRank(self.center, rows, False)

    def combine(self, coefficients: Tensor, guard: bool) -> Tensor:
        """The factors are drawn anew each step, so they cannot overflow and need no guard."""
        return self.combine_into(coefficients, self.center.new_empty(self.center.shape))

    def combine_into(self, coefficients: Tensor, out: Tensor) -> Tensor:
        left, right = self.factors()
        if left.numel() > _TALL * right.numel():
            right = right * coefficients[:, None, None]
        else:
            left = left * coefficients[:, None, None]
        torch.mm(left.flatten(0, 1).T, right.flatten(0, 1), out=out.view(len(out), -1))
        return out

    def square_distances(self, point: Tensor | float) -> Tensor:
        if point is self.center:
            return self._squares().repeat_interleave(2 if self.mirrored else 1)
        return super().square_distances(point)

    def _squares(self) -> Tensor:
        left, right = self.factors()
        return (product(left, left.mT) * product(right, right.mT)).sum((1, 2))

    def _moments(self, gap: Tensor) -> tuple[Tensor, Tensor]:
        left, right = self.factors()
        inner = (product(right.flatten(0, 1), gap.flatten(1).T).view(left.shape) * left).sum((1, 2))
        return inner, self._squares()


def row_size(shape: torch.Size, rank: int | None) -> int | None:
    """How many numbers a low-rank offset of this shape stores; None if it is kept dense."""
    if rank is None or len(shape) < 2 or not shape.numel():
        return None
    return rank * (shape[0] + shape[1:].numel())


def start_low_rank(center: Tensor, scale: float, rank: int, mirrored: bool, draws: Draws) -> LowRank:
    """Offsets with random signs for factors, whose entries have standard deviation `scale`."""
    room = center.new_empty(len(draws.rows(mirrored)) + 1, rank, center.shape[0] + center.shape[1:].numel())
    rows = room[:-1]
    for slab in draws.slabs(rows.shape[1:].numel(), mirrored, center.device):
        slab.fill_signs(rows, math.sqrt(scale / math.sqrt(rank)))
    return LowRank(center, rows, mirrored, room)
