"""The update of Ha, Jin and Kim, in its two halves, and its noise::

X* = Σ wⁱ Xⁱ        Xⁱ ← X* + (1 − γ − η) ⊙ (Xⁱ − X*)

Each is written for plain points, and then for a swarm that is stored as a centre and offsets.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from hashlib import blake2b

import torch
from torch import Generator, Tensor

from .. import _checks
from ..schemes import Scheme
from .swarm import Block, LowRank, Members, Swarm, product, row_shape
from .weighting import Weights

Total = Callable[[list[Tensor]], list[Tensor]]  # Sums tensors over the processes' shares of a swarm.
_SLAB = 2**21  # Numbers drawn at once, which bounds the temporaries of a move.
_SHIFT = 256  # From one row's signs to the next. Overlaps add at most 1/_SHIFT to the variance of a move.
_WHOLE_WORDS = ("cpu", "cuda")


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


def choose_seed(seed: int | None) -> int:
    """Without a seed, one draw from torch's generator, so that torch.manual_seed makes a run repeatable."""
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else _checks.whole("seed", seed)


def generator_for(key: tuple[int, ...], device: torch.device) -> Generator:
    digest = blake2b(repr(key).encode(), digest_size=7).digest()
    return Generator(device).manual_seed(int.from_bytes(digest, "little"))


@cache
def _sign_table(dtype: torch.dtype, device: torch.device) -> Tensor:
    rows = [[1 - 2 * (byte >> bit & 1) for bit in range(8)] for byte in range(256)]
    return torch.tensor(rows, dtype=dtype, device=device)


def _random_bytes(count: int, generator: Generator, device: torch.device) -> Tensor:
    """Gives at least so many, as int32. One draw gives eight where it can fill a word, which MPS cannot."""
    if device.type not in _WHOLE_WORDS:
        return torch.randint(256, (count,), generator=generator, dtype=torch.int32, device=device)
    words = torch.empty(-(-count // 8), dtype=torch.int64, device=device)
    return words.random_(-(2**63), None, generator=generator).view(torch.uint8).int()


class Noise:
    """One stream of random numbers for all tensors of a swarm. `key` tells apart the streams of one step.

    They depend only on the seed and on where they are used. So there is no generator state to store or roll
    back, and a process that holds part of the swarm draws for it just what a single process would.
    """

    def __init__(self, swarm: Swarm, *key: int) -> None:
        self._key = swarm.seed, swarm.steps, *key
        self._share, self._n_particles = swarm.share, swarm.n_particles
        self._generators: dict[torch.device, Generator] = {}

    def generator(self, device: torch.device) -> Generator:
        if device not in self._generators:
            self._generators[device] = generator_for((*self._key, len(self._generators)), device)
        return self._generators[device]

    def slabs(self, row_size: int) -> Iterator[tuple[int, slice, slice]]:
        """Gives all the particles in slabs: their number, those held here, and where those lie."""
        first, last, total = self._share.start, self._share.stop, self._n_particles
        size = max(1, _SLAB // max(1, row_size))
        for start in range(0, total, size):
            low = max(start, first)
            high = max(min(start + size, last), low)
            yield min(size, total - start), slice(low - start, high - start), slice(low - first, high - first)

    def signs(self, shape: torch.Size, scale: float, like: Tensor, mirrored: bool) -> Tensor:
        """Gives ±scale for each stored row of this shape, as a view that must not be written.

        Long rows are overlapping windows of one draw, so that nothing as large as the swarm is drawn. Any two
        signs of one row, or of one weight, are still independent. A random byte gives eight, through a table.
        """
        halves, size = 2 if mirrored else 1, shape.numel()
        shift = min(size, _SHIFT)
        count = -(-(size + shift * (self._n_particles // halves)) // 8)
        index = _random_bytes(count, self.generator(like.device), like.device)
        drawn = (_sign_table(like.dtype, like.device) * scale).index_select(0, index)
        rows, first = len(self._share) // halves, self._share.start // halves
        return drawn.as_strided((rows, size), (shift, 1), first * shift).view(rows, *shape)

    def particles(self, center: Tensor, scale: float, rank: int | None, mirrored: bool) -> Block:
        """Draws particles about `center`, whose offsets have entries of the size `scale`."""
        scale = scale if rank is None else math.sqrt(scale / math.sqrt(rank))
        rows = self.signs(row_shape(center.shape, rank), scale, center, mirrored).contiguous()
        return (Block if rank is None else LowRank)(center, rows, mirrored)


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
    eta = rule.scheme.eta(consensus.shape, noise.generator(out.device), out.dtype)
    center = update(consensus, old.center - consensus, gamma, eta)
    return Block(center, update(signs, old.rows, gamma, eta, out=out), True)


def _move_each(old: Block, consensus: Tensor, signs: Tensor, rule: Rule, noise: Noise, out: Tensor) -> Block:
    """With a row for each particle the gaps take memory, so it goes slab by slab."""
    generator, mean = noise.generator(out.device), consensus - old.center
    if rule.is_shared:
        eta = rule.scheme.eta(mean.shape, generator, out.dtype)
    for count, drawn, held in noise.slabs(mean.numel()):
        if not rule.is_shared:
            eta = rule.scheme.eta((count, *mean.shape), generator, out.dtype)[drawn]
        update(signs[held], old.rows[held] - mean, rule.scheme.gamma, eta, out=out[held])
    return Block(consensus, out, False)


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
