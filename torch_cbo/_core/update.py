"""The update of Ha, Jin and Kim, in its two halves::

X* = Σ wⁱ Xⁱ        Xⁱ ← X* + (1 − γ − η) ⊙ (Xⁱ − X*)

Each is written for plain points, and then for a swarm that is stored as a centre and offsets.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Generator, Tensor

from ..schemes import General, Scheme
from .noise import Noise
from .swarm import Block, LowRank, Members, Swarm, product
from .weighting import Weights

Total = Callable[[list[Tensor]], list[Tensor]]  # Sums tensors over the processes' shares of a swarm.


def consensus_of(points: Tensor, weights: Weights, *, guard: bool) -> Tensor:
    """Gives X*, (..., 1, d). `guard` costs a pass, and keeps an overflowed point from giving NaN."""
    if weights.beta == math.inf:  # One point has all the weight.
        return points.take_along_dim(weights.values.argmax(-1).to(points.device)[..., None, None], dim=-2)
    shares = weights.values.to(points)
    if guard:
        points = points.masked_fill(shares.unsqueeze(-1) == 0, 0)
    return product(shares.unsqueeze(-2), points)


def update(base: Tensor, gaps: Tensor, gamma: float, eta: Tensor, out: Tensor | None = None) -> Tensor:
    """Gives base + (1 − γ − η) ⊙ gaps. With base = X* and gaps = Xⁱ − X*, these are the next particles."""
    return torch.addcmul(base, gaps, torch.rsub(eta, 1 - gamma), out=out)


@dataclass
class Rule:
    """How a swarm moves in one step. The dicts have an entry for each tensor."""

    scheme: Scheme
    is_shared: bool  # Whether all particles get the same η.
    mirrored: bool  # Whether new particles come in pairs.
    keeps_gaps: bool  # If not, γ = 1 and ζ = 0, so that all particles are drawn anew.
    ranks: dict[int, int | None]
    exploration: dict[int, float]  # Its size in each weight.
    move: float = 1.0  # The share of the way to X* that the weights go.


def weighted_mean(swarm: Swarm, weights: Tensor, guard: bool, total: Total = list) -> dict[Members, Tensor]:
    """Gives X* of each buffer, for the weights (N,). `guard` is as for `consensus_of`."""
    weights, means = weights[swarm.share.start : swarm.share.stop], []
    coefficients: dict[tuple[object, ...], Tensor] = {}
    for buffer in swarm.buffers.values():
        kind = buffer.mirrored, buffer.center.dtype, buffer.center.device
        if kind not in coefficients:
            shares = weights[0::2] - weights[1::2] if buffer.mirrored else weights
            coefficients[kind] = shares.to(buffer.center.dtype).to(buffer.center.device)
        if guard:
            is_left_out = (coefficients[kind] == 0).view(-1, *[1] * (buffer.rows.dim() - 1))
            buffer = type(buffer)(buffer.center, buffer.rows.masked_fill(is_left_out, 0), buffer.mirrored)
        means.append(buffer.combine(coefficients[kind]))
    pairs = zip(swarm.buffers.items(), total(means), strict=True)
    return {members: mean.add_(buffer.center) for (members, buffer), mean in pairs}


def shortened(swarm: Swarm, consensus: dict[Members, Tensor], move: float) -> dict[Members, Tensor]:
    """Brings a new consensus back, in place, to this share of the way from the swarm's."""
    for members, mean in consensus.items() if move < 1 else ():
        mean.lerp_(swarm.buffer_consensus[members], 1 - move)
    return consensus


def redrawn(swarm: Swarm, consensus: dict[Members, Tensor], rule: Rule) -> Swarm:
    """Gives the swarm one step later, with new particles about `consensus`."""
    swarm = swarm.changed(swarm.buffers, consensus, steps=1)
    noise = Noise(swarm)
    blocks = {
        index: noise.particles(center, rule.exploration[index], rule.ranks[index], rule.mirrored)
        for index, center in swarm.consensus.items()
    }
    return swarm.of(blocks, swarm.consensus)


def updated(swarm: Swarm, consensus: dict[Members, Tensor], rule: Rule, reusable: Swarm | None) -> Swarm:
    """Gives the swarm one step later: Xⁱ ← X* + (1 − γ − η) ⊙ (Xⁱ − X*) ± the exploration, in each weight.

    The old particles stay whole, so that a step can be given up. The memory of `reusable` is used for the new
    ones, because fresh memory of this size costs more than the update itself.
    """
    if not rule.keeps_gaps:
        return redrawn(swarm, consensus, rule)
    buffers: dict[Members, Block] = {}
    after = swarm.changed(buffers, consensus, steps=1)
    noise = Noise(after)
    for members, buffer in swarm.buffers.items():
        center, scales = consensus[members], [rule.exploration[index] for index in members]
        if isinstance(buffer, LowRank):
            buffers[members] = noise.particles(center, scales[0], rule.ranks[members[0]], rule.mirrored)
            continue
        buffer = buffer if rule.is_shared else buffer.unmirrored()  # Independent noise parts a pair.
        rows = _preallocated(buffer.rows, reusable.buffers.get(members) if reusable else None)
        if len(members) == 1:
            signs = noise.signs(center.shape, scales[0], rows, buffer.mirrored)
        else:
            sizes = _for_each_weight(scales, [swarm.shapes[index] for index in members], rows)
            signs = torch.mul(noise.signs(center.shape, 1.0, rows, buffer.mirrored), sizes, out=rows)
        move = _move_pairs if buffer.mirrored else _move_each
        buffers[members] = move(buffer, center, signs, rule, noise, rows)
    return after


def _move_pairs(old: Block, consensus: Tensor, signs: Tensor, rule: Rule, noise: Noise, out: Tensor) -> Block:
    """A pair's gaps are center − X* ± offset. The first part is the same for all, so it moves the centre."""
    gamma = rule.scheme.gamma
    eta = _eta(rule.scheme, consensus.shape, noise.generator(out.device), out.dtype)
    center = update(consensus, old.center - consensus, gamma, eta)
    return Block(center, update(signs, old.rows, gamma, eta, out=out), True)


def _move_each(old: Block, consensus: Tensor, signs: Tensor, rule: Rule, noise: Noise, out: Tensor) -> Block:
    """With a row for each particle the gaps take memory, so it goes slab by slab."""
    generator, mean = noise.generator(out.device), consensus - old.center
    if rule.is_shared:
        eta = _eta(rule.scheme, mean.shape, generator, out.dtype)
    for count, drawn, held in noise.slabs(mean.numel()):
        if not rule.is_shared:
            eta = _eta(rule.scheme, (count, *mean.shape), generator, out.dtype)[drawn]
        update(signs[held], old.rows[held] - mean, rule.scheme.gamma, eta, out=out[held])
    return Block(consensus, out, False)


def _eta(scheme: Scheme, shape: tuple[int, ...], generator: Generator, dtype: torch.dtype) -> Tensor:
    if type(scheme) is General and scheme.law is None:
        return torch.normal(0, scheme.zeta, shape, generator=generator, dtype=dtype, device=generator.device)
    return scheme.eta(tuple(shape), generator, dtype)


def _preallocated(like: Tensor, reusable: Block | None) -> Tensor:
    rows = like if reusable is None else reusable.rows
    fits = (rows.shape, rows.dtype, rows.device) == (like.shape, like.dtype, like.device)
    is_free = rows.data_ptr() != like.data_ptr() and rows.is_contiguous() and not rows.is_inference()
    return rows if fits and is_free else like.new_empty(like.shape)


def _for_each_weight(scales: list[float], shapes: list[torch.Size], like: Tensor) -> Tensor:
    """Spreads the scale of each tensor in a flat buffer over its columns."""
    return like.new_tensor(scales).index_select(0, _owners(tuple(shapes), like.device))


@lru_cache(16)
def _owners(shapes: tuple[torch.Size, ...], device: torch.device) -> Tensor:
    sizes = torch.tensor([shape.numel() for shape in shapes], dtype=torch.int32, device="cpu")
    return torch.repeat_interleave(sizes).to(device)
