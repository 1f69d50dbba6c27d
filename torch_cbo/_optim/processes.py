"""The few collectives, on torch.distributed's default group."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def _carrier(device: torch.device) -> torch.device:
    """Where float64 messages are sent from. Not every device has the type, and Gloo needs none of them."""
    return torch.device("cpu") if "gloo" in dist.get_backend() else device


@dataclass(frozen=True)
class Team:
    """The processes that move one swarm. A team of one does not communicate."""

    rank: int = 0
    size: int = 1
    splits_particles: bool = False

    @staticmethod
    def current(mode: str | None) -> "Team":
        if mode is None or not (dist.is_available() and dist.is_initialized()) or dist.get_world_size() == 1:
            return Team()
        return Team(dist.get_rank(), dist.get_world_size(), mode == "particles")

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

    def everyone(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def agree(self, seed: int, description: dict[str, Any], weights: list[Tensor]) -> int:
        """Give all processes rank 0's weights, and return its seed. Their descriptions must be equal."""
        everyone = self.everyone((seed, description))
        seed, first = everyone[0]
        for rank, (_, other) in enumerate(everyone):
            for name in first:
                if other[name] != first[name]:
                    raise ValueError(
                        f"Ranks 0 and {rank} differ in {name}: {first[name]} and {other[name]}. Give all "
                        "the same, or pass distributed=None to let each optimize by itself."
                    )
        for tensor in weights:
            tensor.detach().copy_(self.from_first(tensor))
        return seed

    def from_first(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
            dist.broadcast(tensor, 0)
        return tensor

    def mean(self, tensors: list[Tensor]) -> list[Tensor]:
        """Rank 0's, plus the mean difference from them: where all agree, nothing is rounded."""
        if self.size == 1:
            return tensors
        firsts = [self.from_first(tensor) for tensor in tensors]
        gaps = [(tensor - first).contiguous() for tensor, first in zip(tensors, firsts, strict=True)]
        for gap in gaps:
            dist.all_reduce(gap)
        return [first + gap / self.size for first, gap in zip(firsts, gaps, strict=True)]

    def pool(self, values: Tensor, device: torch.device) -> Tensor:
        """The sum of `values` over the processes, unless one of them calls `report_fault` instead."""
        message = torch.cat([values, values.new_zeros(1)]).to(_carrier(device))
        dist.all_reduce(message)
        message = message.cpu()
        if faults := int(message[-1]):
            raise RuntimeError(
                f"The step failed on {faults} other process(es), whose error says why. "
                "The weights and the swarm are as they were."
            )
        return message[:-1]

    def report_fault(self, length: int, device: torch.device) -> None:
        """Meet the others in their `pool` of `length` values, so that they raise rather than wait."""
        if self.size > 1:
            message = torch.zeros(length + 1, dtype=torch.float64, device=_carrier(device))
            message[-1] = 1
            dist.all_reduce(message)

    def total(self, parts: list[Tensor]) -> list[Tensor]:
        """Each tensor summed over the shares of the swarm, in one message."""
        if not self.splits_particles:
            return parts
        message = torch.cat([part.reshape(-1).to(parts[0].device) for part in parts])
        dist.all_reduce(message)
        pieces = message.split([part.numel() for part in parts])
        return [piece.view(part.shape).to(part) for piece, part in zip(pieces, parts, strict=True)]

    def gather(self, rows: dict[Any, Tensor]) -> dict[Any, Tensor] | None:
        """On rank 0, all shares' rows end to end, on the CPU."""
        shares: Any = [None] * self.size if self.rank == 0 else None
        dist.gather_object({index: part.cpu() for index, part in rows.items()}, shares)
        return shares and {index: torch.cat([share[index] for share in shares]) for index in rows}
