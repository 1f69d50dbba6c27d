"""The few collectives, on torch.distributed's default group."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._calling import nested
from .._host import all_to_host
from .messages import Purpose, all_reduce, communication_device


def _sendable(tensor: Tensor) -> Tensor:
    """A copy, on its own device if the backend serves that."""
    is_served = f"{tensor.device.type}:" in dist.get_backend_config()
    device = tensor.device if is_served else communication_device()
    return tensor.detach().to(device, memory_format=torch.contiguous_format, copy=True).contiguous()


@dataclass(frozen=True)
class ProcessGroup:
    """The processes that move one swarm. A group of one does not communicate."""

    rank: int = 0
    size: int = 1
    splits_particles: bool = False

    @staticmethod
    def current(mode: str | None) -> "ProcessGroup":
        if mode is None or not (dist.is_available() and dist.is_initialized()) or dist.get_world_size() == 1:
            return ProcessGroup()
        return ProcessGroup(dist.get_rank(), dist.get_world_size(), mode == "particles")

    def share(self, n_particles: int) -> range:
        """The particles that this process holds. Shares split no mirrored pair."""
        if not self.splits_particles:
            return range(n_particles)
        pairs = -(-n_particles // 2)
        if pairs < self.size:
            raise ValueError(
                f"n_particles={n_particles} is too few for {self.size} processes: each needs two."
            )
        start, stop = (2 * (pairs * rank // self.size) for rank in (self.rank, self.rank + 1))
        return range(start, min(stop, n_particles))

    def everyone(self, value: Any, purpose: Purpose = Purpose.DATA) -> list[Any]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        all_reduce(purpose)
        dist.all_gather_object(values, value)
        return values

    def of_all_data(self, items: list[Any]) -> list[Any]:
        """Joins the lists of all processes that have data of their own. Their tensors come on the CPU."""
        if self.size == 1:
            return items
        sent = nested(lambda part: part.cpu() if isinstance(part, Tensor) else part, items)
        return [item for part in self.everyone(sent)[: 1 if self.splits_particles else None] for item in part]

    def agree(self, description: dict[str, Any], own: Any) -> list[Any]:
        """Each process's `own` value. Their descriptions must be equal."""
        everyone = self.everyone((own, description), Purpose.AGREEMENT)
        first = everyone[0][1]
        for rank, (_, other) in enumerate(everyone):
            for name in first:
                if other[name] != first[name]:
                    raise ValueError(
                        f"Ranks 0 and {rank} differ in {name}: {first[name]} and {other[name]}. Give all "
                        "the same, or pass distributed=None to let each optimize by itself."
                    )
        return [own for own, _ in everyone]

    def from_first(self, tensors: list[Tensor]) -> list[Tensor]:
        """Rank 0's values of them."""
        if self.size == 1:
            return tensors
        copies = [_sendable(tensor) for tensor in tensors]
        all_reduce(Purpose.DATA)
        for copy in copies:
            dist.broadcast(copy, 0)
        return [copy.to(tensor.device) for copy, tensor in zip(copies, tensors, strict=True)]

    def mean(self, tensors: list[Tensor]) -> list[Tensor]:
        """Rank 0's, plus the mean difference from them: where all agree, nothing is rounded."""
        if self.size == 1:
            return tensors
        firsts = self.from_first(tensors)
        gaps = [_sendable(tensor - first) for tensor, first in zip(tensors, firsts, strict=True)]
        for gap in gaps:
            dist.all_reduce(gap)
        return [first + gap.to(first) / self.size for first, gap in zip(firsts, gaps, strict=True)]

    def pool(self, values: Tensor) -> Tensor:
        """The sum of `values` over the processes."""
        return all_reduce(Purpose.DATA, values)

    def wait(self, purpose: Purpose) -> None:
        """Until all have come this far. It raises if one has failed."""
        if self.size > 1:
            all_reduce(purpose)

    def total(self, parts: list[Tensor]) -> list[Tensor]:
        """Each tensor summed over the shares of the swarm, in one message."""
        if not self.splits_particles:
            return parts
        message = _sendable(torch.cat([part.reshape(-1).to(parts[0].device) for part in parts]))
        all_reduce(Purpose.DATA)
        dist.all_reduce(message)
        pieces = message.to(parts[0].device).split([part.numel() for part in parts])
        return [piece.view(part.shape).to(part) for piece, part in zip(pieces, parts, strict=True)]

    def gather(self, rows: dict[Any, Tensor]) -> dict[Any, Tensor] | None:
        """On rank 0, all shares' rows end to end, on the CPU."""
        shares: Any = [None] * self.size if self.rank == 0 else None
        dist.gather_object(dict(zip(rows, all_to_host(rows.values()), strict=True)), shares)
        return shares and {index: torch.cat([share[index] for share in shares]) for index in rows}
