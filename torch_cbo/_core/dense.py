"""Offsets that are stored in full."""

from collections.abc import Callable

import torch
from torch import Tensor

from .block import Block, unfold
from .noise import Draws
from .update import product, weighted_sum


class Dense(Block):
    """`rows` are the offsets themselves, (m, *shape)."""

    def joined_by(self, point: Tensor) -> "Dense":
        if (room := self.own_room()) is None:
            return Dense(self.center, torch.cat([self.rows, (point - self.center)[None]]), self.mirrored)
        torch.sub(point, self.center, out=room[-1])
        return Dense(self.center, room, self.mirrored)

    def writer(self, out: Tensor) -> Callable[[int], object]:
        center, rows = self.center, self.rows.unbind()  # Far cheaper than a row at a time.

        def write(particle: int) -> Tensor:
            row, sign = self._place(particle)
            return (torch.add if sign > 0 else torch.sub)(center, rows[row], out=out)

        return write

    def taking(self, index: Tensor) -> "Dense":
        return Dense(self.center.index_select(0, index), self.rows.index_select(1, index), self.mirrored)

    def mixing(self, mix: Callable[[Tensor], Tensor]) -> "Dense":
        return Dense(mix(self.center), mix(self.rows), self.mirrored)

    def _offsets_at(self, stored: Tensor, index: Tensor) -> Tensor:
        return self.rows[stored, index]

    def pin(self, row: int, value: Tensor) -> None:
        self.center[row], self.rows[:, row] = value, 0

    def offsets(self) -> Tensor:
        return self.rows

    def unmirrored(self) -> "Dense":
        return Dense(self.center, unfold(self.rows.new_zeros(()), self.rows, self.mirrored), False)

    def _flat(self) -> Tensor:
        return self.rows.reshape(self.rows.shape[0], self.center.numel())

    def combine(self, coefficients: Tensor, guard: bool) -> Tensor:
        return weighted_sum(coefficients, self._flat(), guard=guard)

    def _moments(self, gap: Tensor) -> tuple[Tensor, Tensor]:
        return product(self._flat(), gap.reshape(-1)), self._flat().norm(dim=1).square()


def start_dense(center: Tensor, scale: float, mirrored: bool, draws: Draws) -> Dense:
    """Particles at center ± scale in each coordinate."""
    room = center.new_empty(len(draws.rows(mirrored)) + 1, *center.shape)
    rows = room[:-1]
    for slab in draws.slabs(center.numel(), mirrored, center.device):
        slab.fill_signs(rows, scale)
    return Dense(center, rows, mirrored, room)
