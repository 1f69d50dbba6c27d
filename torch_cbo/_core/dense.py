"""Offsets that are stored in full, and their move."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..schemes import Scheme
from .block import Block, unfold
from .noise import Draws, generator_for
from .update import gap_factor, product, weighted_sum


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


def _memory_like(rows: Tensor, spare: Block | None) -> Tensor:
    if isinstance(spare, Dense) and (room := spare.own_room()) is not None and spare.rows is not rows:
        like = spare.rows
        if (like.shape, like.dtype, like.device) == (rows.shape, rows.dtype, rows.device):
            return room
    return rows.new_empty(rows.shape[0] + 1, *rows.shape[1:])


def move_dense(
    block: Block,
    consensus: Tensor,
    mean: Tensor,
    scheme: Scheme,
    shared: bool,
    scale: float,
    draws: Draws,
    spare: Block | None,
) -> Dense:
    """(B-1) about `consensus`, which is the block's centre + `mean`, plus exploration of ±scale.

    `block` is left whole, so that a step can be given up. The new offsets go into `spare` if they fit,
    because fresh memory of this size costs more than the move itself.
    """
    if block.mirrored and not shared:
        block = block.unmirrored()
    old, shape = block.offsets(), tuple(mean.shape)
    room = _memory_like(old, spare)
    rows = room[:-1]
    if shared:
        factor = gap_factor(scheme.gamma, scheme.eta(shape, generator_for(draws.key, old.device), old.dtype))
    for slab in draws.slabs(mean.numel(), block.mirrored, old.device):
        gaps, new = slab.of(old), slab.fill_signs(rows, scale)
        if not shared:
            eta = scheme.eta((slab.size, *shape), slab.generator, old.dtype)
            factor = gap_factor(scheme.gamma, eta[slab.kept])
        new.addcmul_(gaps if block.mirrored else gaps - mean, factor)
    # The gap of c ± D is ±D − mean. Its second part is the same for all, so it goes into the centre.
    return Dense(
        consensus.addcmul(mean, factor, value=-1) if block.mirrored else consensus, rows, block.mirrored, room
    )
