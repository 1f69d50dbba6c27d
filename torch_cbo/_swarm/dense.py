"""Offsets that are stored in full, and their move."""

import torch
from torch import Tensor

from ..schemes import Scheme
from .block import Block, unfold
from .noise import Draws, generator_for
from .update import gap_factor, product, weighted_sum


class Dense(Block):
    """`rows` are the offsets themselves, (m, *shape)."""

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
    rows = center.new_empty(len(draws.rows(mirrored)), *center.shape)
    for slab in draws.slabs(center.numel(), mirrored, center.device):
        slab.fill_signs(rows, scale)
    return Dense(center, rows, mirrored)


def move_dense(
    block: Block,
    consensus: Tensor,
    mean: Tensor,
    scheme: Scheme,
    shared: bool,
    scale: float,
    draws: Draws,
    spare: Tensor | None,
) -> Dense:
    """(B-1) about `consensus`, which is the block's centre + `mean`, plus exploration of ±scale.

    `block` is left whole, so that a step can be given up. The new offsets go into `spare` if it fits,
    because fresh memory of this size costs more than the move itself.
    """
    if block.mirrored and not shared:
        block = block.unmirrored()
    old, shape = block.offsets(), tuple(mean.shape)
    if spare is None or (spare.shape, spare.dtype, spare.device) != (old.shape, old.dtype, old.device):
        spare = torch.empty_like(old, memory_format=torch.contiguous_format)
    if shared:
        factor = gap_factor(scheme.gamma, scheme.eta(shape, generator_for(draws.key, old.device), old.dtype))
    for slab in draws.slabs(mean.numel(), block.mirrored, old.device):
        gaps, new = slab.of(old), slab.fill_signs(spare, scale)
        if not shared:
            eta = scheme.eta((slab.size, *shape), slab.generator, old.dtype)
            factor = gap_factor(scheme.gamma, eta[slab.kept])
        new.addcmul_(gaps if block.mirrored else gaps - mean, factor)
    # The gap of c ± D is ±D − mean. Its second part is the same for all, so it goes into the centre.
    return Dense(
        consensus.addcmul(mean, factor, value=-1) if block.mirrored else consensus, spare, block.mirrored
    )
