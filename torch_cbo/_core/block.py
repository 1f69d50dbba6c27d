"""The particles' copies of one tensor, or of several side by side, as a centre plus offsets."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor


@cache
def _plus_minus(dims: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor([1, -1], dtype=dtype, device=device).view(2, *[1] * dims)


def unfold(base: Tensor, rows: Tensor, mirrored: bool) -> Tensor:
    """base + rows, (m, ...); or, mirrored, base + row and base − row in turn, (2m, ...)."""
    if not mirrored:
        return base + rows
    signs = _plus_minus(rows.dim() - 1, rows.dtype, rows.device)
    return torch.addcmul(base, signs, rows.unsqueeze(1)).flatten(0, 1)


@dataclass(frozen=True)
class Block(ABC):
    """Particle i is center + offset i. If `mirrored`, particles 2k and 2k + 1 are center ± offset k.

    Shared noise multiplies all gaps alike, so it keeps a mirrored swarm mirrored. That halves its memory and
    most of its work.
    """

    center: Tensor
    rows: Tensor  # (m, ...): what is stored of each offset.
    mirrored: bool
    room: Tensor | None = None  # The memory of `rows` with one row more, so that `joined_by` copies nothing.

    def own_room(self) -> Tensor | None:
        """`room`, if the rows still lie in it and it may be written."""
        room, rows = self.room, self.rows
        if room is None or (room.data_ptr(), room.shape[0] - 1) != (rows.data_ptr(), rows.shape[0]):
            return None
        return room if torch.is_inference_mode_enabled() or not room.is_inference() else None

    def __len__(self) -> int:
        return self.rows.shape[0] * (2 if self.mirrored else 1)

    def select(self, start: int, stop: int) -> "Block":
        """Particles start to stop, without a copy unless the ends split a pair."""
        if start == 0 and stop == len(self):
            return self
        if not self.mirrored:
            return type(self)(self.center, self.rows[start:stop], False)
        pairs = type(self)(self.center, self.rows[start // 2 : (stop + 1) // 2], True)
        if start % 2 == 0 and stop % 2 == 0:
            return pairs
        return pairs.unmirrored().select(start % 2, start % 2 + stop - start)

    def write_out(self) -> Tensor:
        """The particles themselves, (n, *shape), in new memory."""
        return unfold(self.center, self.offsets(), self.mirrored)

    def square_distances(self, point: Tensor | float) -> Tensor:
        """|Xⁱ − point|², (n,), without writing the particles out."""
        gap = self.center - point
        inner, squares = self._moments(gap)
        cross = unfold(gap.square().sum(), 2 * inner, self.mirrored)
        return (cross + squares.repeat_interleave(2 if self.mirrored else 1)).clamp_(min=0)

    @abstractmethod
    def joined_by(self, point: Tensor) -> "Block":
        """With `point` as one more particle; and, if mirrored, its mirror image as another."""

    @abstractmethod
    def writer(self, out: Tensor) -> Callable[[int], object]:
        """A function that writes one particle, given by its number, straight into `out`."""

    def _place(self, particle: int) -> tuple[int, int]:
        """Its stored row, and the sign of its offset."""
        return (particle // 2, 1 - particle % 2 * 2) if self.mirrored else (particle, 1)

    @abstractmethod
    def taking(self, index: Tensor) -> "Block":
        """The particles' copies of `tensor[index]`, for an index (k,)."""

    @abstractmethod
    def mixing(self, mix: Callable[[Tensor], Tensor]) -> "Block":
        """The particles' copies of `mix(matrix)`, for a linear map from (..., k, w) to (..., j, w)."""

    @abstractmethod
    def _offsets_at(self, stored: Tensor, index: Tensor) -> Tensor:
        """Row index[i, j] of the offset stored[i, 0], (n, k, ...)."""

    def rows_of_each(self, index: Tensor) -> Tensor:
        """Particle i's `tensor[index[i]]`, for an index (n, k)."""
        stored = torch.arange(len(self), device=index.device)[:, None] // (2 if self.mirrored else 1)
        offsets = self._offsets_at(stored, index)
        if self.mirrored:
            offsets[1::2].neg_()
        return offsets.add_(self.center.index_select(0, index.view(-1)).view(offsets.shape))

    @abstractmethod
    def pin(self, row: int, value: Tensor) -> None:
        """Give every particle `value` in one row of the tensor, in place."""

    @abstractmethod
    def offsets(self) -> Tensor:
        """(m, *shape)."""

    @abstractmethod
    def unmirrored(self) -> "Block":
        """The same particles, with a row for each."""

    @abstractmethod
    def combine(self, coefficients: Tensor, guard: bool) -> Tensor:
        """Σ coefficient k × offset k, flat or not. For `guard`, see `weighted_sum`."""

    @abstractmethod
    def _moments(self, gap: Tensor) -> tuple[Tensor, Tensor]:
        """⟨offset, gap⟩ and |offset|², each (m,)."""
