"""Keeps points, or a whole swarm, within bounds."""

import torch
from torch import Tensor

from .swarm import Block, Swarm

Bounds = tuple[Tensor, Tensor]


def reflected(points: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Reflects at the bounds. Clamping would pile the particles up on them, and ruin the search."""
    clamped, size = points.clamp(low, high), high - low
    if points.is_cpu and torch.equal(clamped, points):
        return points
    folded = high - ((points - low).remainder(2 * size) - size).abs()
    folded = folded.where(size.isfinite(), 2 * clamped - points)
    folded = folded.nan_to_num_(0.0).clamp_(low, high)  # For rounding, overflow, and low = high.
    return torch.where(clamped == points, points, folded)


def inward(bounds: tuple[Tensor | float, Tensor | float], like: Tensor) -> Bounds:
    """Gives the bounds in a parameter's dtype. They are rounded inward, so that no weight is rounded out."""
    ends = []
    for bound, way in zip(bounds, (1, -1), strict=True):
        exact = torch.as_tensor(
            bound.detach().cpu() if isinstance(bound, Tensor) else bound, dtype=torch.float64
        )
        near = exact.to(like.dtype)
        further = near.nextafter(torch.full_like(near, way * torch.inf))
        ends.append(near.where(way * (near - exact).nan_to_num(0) >= 0, further))
    low, high = ends
    return low.minimum(high).to(like.device), high.to(like.device)


def confined(swarm: Swarm, bounds: dict[int, Bounds], sizes: dict[int, float], share: float) -> Swarm:
    """Brings the particles and their consensus inside.

    Pairs stay whole if the offsets' `sizes` are given. A weight on a bound then keeps a `share` of that size.
    """
    blocks = {i: block if sizes else block.unmirrored() for i, block in swarm.blocks.items()}
    consensus = dict(swarm.consensus)
    for index, ends in bounds.items():
        low, high = (end.to(consensus[index]) for end in ends)
        if sizes and blocks[index].mirrored:
            margin = share * (high - low).nan_to_num(0).clamp(max=sizes[index])
            blocks[index] = _narrowed(blocks[index], low, high, margin)
        else:
            blocks[index] = _reflected(blocks[index], low, high)
        consensus[index] = consensus[index].clamp(low, high)
    return swarm.of(blocks, consensus)


def _reflected(old: Block, low: Tensor, high: Tensor) -> Block:
    center, points = old.center.clamp(low, high), old.write_out()
    inside = reflected(points, low, high)
    rows = old.rows.where((inside == points) & (center == old.center), inside - center)
    sums = center + rows  # They may be rounded to just outside.
    return Block(center, rows.where((low <= sums) & (sums <= high), rows * 0.999), False)


def _narrowed(old: Block, low: Tensor, high: Tensor, margin: Tensor) -> Block:
    """Gives a weight near a bound narrower offsets, about a centre just inside.

    Reflections would push it off the bound, and its steep slope would drown those of the free weights.
    """
    center = old.center.clamp(low + margin, high - margin)
    room = (center - low).minimum(high - center) * 0.999  # For rounding.
    return Block(center, old.rows.clamp(-room, room), True)
