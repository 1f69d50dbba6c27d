"""Random numbers that depend only on the seed and on where they are used.

There is no generator state to store or roll back, and a process that holds part of the swarm draws
for it just what a single process would.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from hashlib import blake2b

import torch
from torch import Generator, Tensor

from .. import _checks

_SLAB = 2**21  # Numbers drawn from one generator: bounds the temporaries of a move.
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
    """As int32. Eight come from one draw on the devices that can fill a whole word, which MPS cannot."""
    if device.type not in _WHOLE_WORDS:
        return torch.randint(256, (count,), generator=generator, dtype=torch.int32, device=device)
    words = torch.empty(count // 8, dtype=torch.int64, device=device)
    return words.random_(-(2**63), None, generator=generator).view(torch.uint8).int()


@dataclass(frozen=True)
class Slab:
    """Consecutive rows of the swarm that draw from one generator."""

    generator: Generator
    size: int  # Rows drawn.
    kept: slice  # Those of them that this process holds,
    rows: slice  # and where it holds them.

    def of(self, held: Tensor) -> Tensor:
        """This slab's part of all the rows held."""
        return held if self.rows == slice(0, held.shape[0]) else held[self.rows]

    def fill_signs(self, held: Tensor, scale: float) -> Tensor:
        """Fill this slab's part with ±scale, and return it. One random byte gives eight, through a table."""
        out = self.of(held)
        if not scale:
            return out.zero_()
        count = self.size * out.shape[1:].numel()
        index = _random_bytes(-(-count // 64) * 8, self.generator, out.device)
        table = _sign_table(out.dtype, out.device) * scale
        first, skipped = divmod(self.kept.start * out.shape[1:].numel(), 8)
        index = index[first : first + (skipped + out.numel() + 7) // 8]  # Other processes have the rest.
        if not skipped and out.numel() % 8 == 0 and out.is_contiguous():
            torch.index_select(table, 0, index, out=out.view(-1, 8))
            return out
        signs = table.index_select(0, index)
        return out.copy_(signs.view(-1)[skipped : skipped + out.numel()].view(out.shape))


@dataclass(frozen=True)
class Draws:
    """The random numbers of one tensor in one step, for the `share` of `n_particles` held here."""

    key: tuple[int, ...]
    share: range
    n_particles: int

    def rows(self, mirrored: bool) -> range:
        """The stored rows of the share: a mirrored pair of particles has one."""
        return range(self.share.start // 2, self.share.stop // 2) if mirrored else self.share

    def slabs(self, row_size: int, mirrored: bool, device: torch.device) -> Iterator[Slab]:
        held, total = self.rows(mirrored), self.n_particles // (2 if mirrored else 1)
        step = max(1, _SLAB // max(1, row_size))
        for start in range(held.start - held.start % step, held.stop, step):
            low, high = max(start, held.start), min(start + step, held.stop)
            yield Slab(
                generator_for((*self.key, start), device),
                size=min(step, total - start),
                kept=slice(low - start, high - start),
                rows=slice(low - held.start, high - held.start),
            )
