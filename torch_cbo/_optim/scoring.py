"""The optimizer's scorers: a closure or the user's losses, wrapped in the processes and in weight decay."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks import Warner
from .._closure.losses import Own
from .._closure.replay.recording import Recording
from .._closure.scorer import Scorer as ClosureScorer
from .._core.step import Scorer
from .._core.swarm import Swarm, flatten
from .._host import Readback
from .._values import as_float64, as_loss
from . import checksums
from .processes import Team
from .settings import Settings

Reads = dict[int, int | None]  # The parameters that were read, by id, with the padding row of an embedding.


@dataclass(frozen=True)
class Outcome:
    """What scoring found, in a form that several processes can add up."""

    losses: Tensor  # Of the particles held; once pooled, of all.
    own: float  # The loss at the model's own weights; once pooled, the processes' mean.
    set_weights: bool  # Whether the closure may have changed the weights.
    uses: list[float]  # Three for each tensor: reads of all of it; reads as a padded embedding; that row.
    scoring: str

    def unused(self, settings: Settings) -> dict[int, int | None]:
        """The tensors that have no part in the loss: one row of each, or None for all of it.

        As torch's optimizers do, a step leaves them alone. The paper's scheme makes no such exception.
        """
        found: dict[int, int | None] = {}
        for index, whole, padded, row in zip(
            settings.params, *(self.uses[k::3] for k in range(3)), strict=True
        ):
            if whole or not (settings.lr[index] or not settings.start_lr[index]):
                continue
            if padded:
                found[index] = round(row / padded)
            elif any(self.uses) and not settings.weight_decay[index]:
                found[index] = None
        return found


def uses_of(settings: Settings, reads: Reads) -> list[float]:
    uses: list[float] = []
    for key in map(id, settings.params.values()):
        uses += (0, 0, 0) if key not in reads else (1, 0, 0) if (row := reads[key]) is None else (0, 1, row)
    return uses


def of_closure(
    scorer: ClosureScorer, settings: Settings, recording: Recording, own: Own
) -> Scorer[Swarm, Outcome]:
    """`own` is the loss of the ordinary call, which `recording` holds."""
    set_weights = recording.set_weights()

    def score(swarm: Swarm) -> Outcome:
        scores = scorer.score(recording, own, list(swarm.blocks.values()), settings.chunk_size)
        return Outcome(
            scores.losses, own.mean(), set_weights, uses_of(settings, scores.reads), scores.scoring
        )

    return score


def of_user(settings: Settings, losses: Any) -> Scorer[Swarm, Outcome]:
    """For `tell`. Every weight is taken to count."""
    uses = [1.0, 0.0, 0.0] * len(settings.params)
    return lambda swarm: Outcome(_checked(losses, len(swarm.share)), math.nan, False, uses, "ask and tell")


def _checked(losses: Any, count: int) -> Tensor:
    if not isinstance(losses, Tensor) and getattr(losses, "dtype", object) == object:  # noqa: E721
        try:
            losses = [math.nan if loss is None else as_loss(loss, "").tolist() for loss in losses]
        except (TypeError, ValueError):
            raise ValueError(
                f"losses must have shape ({count},): a number for each particle from ask(), or NaN or None "
                f"where its evaluation failed; got {losses!r:.200}."
            ) from None
    losses = as_float64(losses).clone()
    if losses.shape != (count,):
        raise ValueError(
            f"losses must have shape ({count},), one for each particle from ask(); got {tuple(losses.shape)}."
        )
    return losses


def pooled(
    scorer: Scorer[Swarm, Outcome], team: Team, settings: Settings, warner: Warner
) -> Scorer[Swarm, Outcome]:
    """Gives every process the losses of all particles, on all processes' data."""

    def score(swarm: Swarm) -> Outcome:
        begun = checksums.begin(swarm.buffer_consensus.values())
        mine, count, weights = scorer(swarm), swarm.n_particles, checksums.finish(begun)
        marks = {"the steps taken": swarm.steps, "lr": sum(settings.lr.values()), "beta": settings.beta or 0}
        rest = mine.losses.new_tensor([*marks.values(), *weights, mine.own, mine.set_weights, *mine.uses])
        total = team.pool(torch.cat([_padded(mine.losses, swarm, count), rest]))
        losses, means = total[:count], (total[count : count + 5] / team.size).tolist()
        own, set_weights, *uses = total[count + 5 :].tolist()
        differing = [
            name for name, mean in zip(marks, means, strict=False) if not math.isclose(marks[name], mean)
        ]
        if differing or not weights.matches(checksums.Checksum(*means[3:])):
            raise ValueError(
                f"The ranks' swarms have come to differ, in {differing[0] if differing else 'the weights'}. "
                "Between steps, change the model and the optimizer in the same way on every rank."
            )
        is_same = math.isclose(mine.own, own / team.size, rel_tol=1e-3, abs_tol=1e-9)
        if team.splits_particles and math.isfinite(mine.own) and not is_same:
            warner.once(
                "data",
                'CBO with distributed="particles" needs the same batch on every rank, but the ranks have '
                "different losses at the same weights. Drop the DistributedSampler, and seed them alike.",
            )
        losses = losses if team.splits_particles else losses / team.size
        return replace(mine, losses=losses, own=own / team.size, set_weights=set_weights > 0, uses=uses)

    return score if team.size > 1 else scorer


def _padded(held: Tensor, swarm: Swarm, length: int) -> Tensor:
    """A value for each particle held, in its place among zeros."""
    return F.pad(held, (swarm.share.start, length - swarm.share.stop))


class Objective:
    """The outermost scorer. It gives the method what to minimise, and keeps what the diagnostics need."""

    outcome: Outcome
    samples: Tensor  # The closure's own losses, (..., N),
    scores: Tensor  # and those that the weights are made from.

    def __init__(
        self, scorer: Scorer[Swarm, Outcome], settings: Settings, team: Team, warner: Warner
    ) -> None:
        self._scorer, self._settings, self._team = pooled(scorer, team, settings, warner), settings, team
        self.as_scored: Callable[[Swarm], Swarm] = lambda swarm: swarm  # What `ask` makes of a swarm.
        self.report: Callable[[], dict[str, str]] = dict  # How each tensor trains.

    def __call__(self, swarm: Swarm) -> Any:
        self.outcome, self.scores = self._scored(swarm)
        self.samples = self.outcome.losses
        if not any(map(math.isfinite, self.scores.tolist())):
            raise FloatingPointError(
                f"No particle has a finite loss: all {len(self.scores)} are NaN or infinite. The weights and "
                "the swarm are as they were. Check the batch and the closure, or lower lr."
            )
        return self.scores

    def of_others(self, swarm: Swarm) -> Tensor:
        """For points that a method scores beside its particles."""
        return self._scored(swarm)[1]

    def _decay(self) -> dict[int, float]:
        return self._settings.weight_decay

    def _scored(self, swarm: Swarm) -> tuple[Outcome, Tensor]:
        """And the losses with the sign that makes lower better, plus Σ decay/2 · |Xⁱ|² over the tensors."""
        parts = [
            rate / 2 * swarm.blocks[i].square_distances(0.0) for i, rate in self._decay().items() if rate
        ]
        held = Readback(flatten(parts, len(swarm.share)).sum(1)) if parts else None
        outcome = self._scorer(swarm)
        losses = -outcome.losses if self._settings.maximize else outcome.losses
        if held is not None:
            losses = losses + self._team.total([_padded(held.get(), swarm, swarm.n_particles)])[0]
        return outcome, losses
