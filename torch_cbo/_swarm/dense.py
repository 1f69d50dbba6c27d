"""Offsets that are stored in full, and their move."""

import torch
from torch import Tensor

from ..schemes import Scheme
from .block import Block, unfold
from .noise import Draws, generator_for
from .update import contract, product, weighted_sum


class Dense(Block):
    """`rows` are the offsets themselves, (m, *shape)."""

    def offsets(self) -> Tensor:
        return self.rows

    def unmirrored(self) -> "Dense":
        return Dense(self.center, unfold(self.rows.new_zeros(()), self.rows, self.mirrored), False)

    def _flat(self) -> Tensor:
        return self.rows.reshape(len(self.rows), self.center.numel())

    def _combine(self, coefficients: Tensor, guard: bool) -> Tensor:
        return weighted_sum(coefficients, self._flat(), guard=guard)

    def _moments(self, gap: Tensor) -> tuple[Tensor, Tensor]:
        return product(self._flat(), gap.reshape(-1)), self._flat().norm(dim=1).square()


def start_dense(center: Tensor, scale: float, mirrored: bool, draws: Draws) -> Dense:
    """Particles at center ± scale in each coordinate."""
    rows = center.new_empty(len(draws.rows(mirrored)), *center.shape)
    for slab in draws.slabs(center.numel(), mirrored, center.device):
        slab.fill_signs(rows[slab.rows], scale)
    return Dense(center, rows, mirrored)


def move_dense(
    block: Block, mean: Tensor, scheme: Scheme, shared: bool, scale: float, draws: Draws, spare: Tensor | None
) -> Dense:
    """(B-1) about the consensus center + `mean`, plus exploration of ±scale.

    `block` is left whole, so that a step can be given up. The new offsets go into `spare` if it fits,
    because fresh memory of this size costs more than the move itself.
    """
    if block.mirrored and not shared:
        block = block.unmirrored()
    old, center, shape = block.offsets(), block.center + mean, tuple(mean.shape)
    if spare is None or (spare.shape, spare.dtype, spare.device) != (old.shape, old.dtype, old.device):
        spare = torch.empty_like(old, memory_format=torch.contiguous_format)
    if shared:
        eta = scheme.eta(shape, generator_for(draws.key, old.device), old.dtype)
    for slab in draws.slabs(mean.numel(), block.mirrored, old.device):
        new = slab.fill_signs(spare[slab.rows], scale) if scale else spare[slab.rows].zero_()
        if not shared:
            eta = scheme.eta((slab.size, *shape), slab.generator, old.dtype)[slab.kept]
        contract(old[slab.rows] if block.mirrored else old[slab.rows] - mean, scheme.gamma, eta, onto=new)
    if block.mirrored:
        # The gap of c ± D is ±D − mean. Its second part is the same for all, so it goes into the centre.
        contract(-mean, scheme.gamma, eta, onto=center)
    return Dense(center, spare, block.mirrored)
