"""What scoring found, in a form that several processes can add up."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.swarm import Kept, Swarm
from .._values import as_float
from .processes import Team
from .settings import Settings


@dataclass(frozen=True)
class Outcome:
    losses: Tensor  # Of the particles held; once pooled, of all.
    own: float  # The ordinary call's loss; once pooled, the processes' mean.
    set_weights: bool
    uses: list[float]  # Three for each tensor: reads of all of it; reads as a padded embedding; that row.

    @staticmethod
    def of(
        settings: Settings,
        losses: Tensor,
        own: Tensor | None = None,
        set_weights: bool = False,
        reads: dict[int, int | None] | None = None,
    ) -> "Outcome":
        """Without `reads`, every weight is taken to count."""
        uses: list[float] = []
        for key in map(id, settings.params.values()):
            if reads is not None and key not in reads:
                uses += 0, 0, 0
            else:
                uses += (1, 0, 0) if reads is None or (row := reads[key]) is None else (0, 1, row)
        return Outcome(losses, math.nan if own is None else as_float(own), set_weights, uses)

    @staticmethod
    def length(settings: Settings) -> int:
        """Of the message that `pooled` sends."""
        return settings.rule.n_particles + 2 + 3 * len(settings.params)

    def pooled(self, team: Team, swarm: Swarm, device: torch.device) -> "Outcome":
        rest = self.losses.new_tensor([self.own, self.set_weights, *self.uses])
        total = team.pool(torch.cat([swarm.among_all(self.losses), rest]), device)
        losses, (own, set_weights, *uses) = total[: swarm.n_particles], total[swarm.n_particles :].tolist()
        return Outcome(
            losses if team.splits_particles else losses / team.size, own / team.size, set_weights > 0, uses
        )

    def kept(self, settings: Settings) -> Kept:
        """As torch's optimizers do, leave alone what has no part in the loss; it would only wander.

        The paper's scheme, without exploration, makes no such exception.
        """
        kept: Kept = {}
        for index, whole, padded, row in zip(
            settings.params, *(self.uses[k::3] for k in range(3)), strict=True
        ):
            if whole or not (settings.lr[index] or not settings.start_lr[index]):
                continue
            if padded:
                kept[index] = round(row / padded)
            elif any(self.uses) and not settings.weight_decay[index]:
                kept[index] = None
        return kept
