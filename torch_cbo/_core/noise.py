"""Random numbers that depend only on the seed and on where they are used.

There is no generator state to store or roll back, and a process that holds part of the swarm draws
for it just what a single process would.
"""

import math
from collections.abc import Iterator
from functools import cache
from hashlib import blake2b

import torch
from torch import Generator, Tensor

from .. import _checks
from .swarm import Block, LowRank, Swarm, row_shape

_SLAB = 2**21  # Numbers drawn at once, which bounds the temporaries of a move.
_SHIFT = 256  # From one row's signs to the next. Overlaps add at most 1/_SHIFT to the variance of a move.
_WHOLE_WORDS = ("cpu", "cuda")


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
    """One stream of random numbers for all tensors of a swarm. `key` tells apart the streams of one step."""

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
