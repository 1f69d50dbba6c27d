"""The record of one step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from itertools import chain, islice
from typing import Any

import torch

from ._core.swarm import Swarm
from ._host import all_to_host

__all__ = ["Diagnostics"]

_PIECE = 2**20  # Weights that are subtracted at once.
_NO_NUMBERS = "_motion", "scoring", "training"


def _mean_square_gaps(swarm: Swarm) -> list[torch.Tensor]:
    """Gives the mean of |Xⁱ − X*|² over the particles held, for each buffer."""
    return [
        buffer.square_distances(swarm.buffer_consensus[key]).mean() for key, buffer in swarm.buffers.items()
    ]


class _Motion:
    """What costs a pass over the swarm. It lets go of both swarms once it has measured them."""

    _parts: Sequence[list[torch.Tensor]] = ()

    def __init__(self, pending: tuple[Swarm, Swarm, bool] | None, **values: float) -> None:
        """`pending` is the swarm before, the swarm after, and whether the first still has its offsets."""
        self._pending, self._values = pending, values

    @classmethod
    def of_parts(cls, squares: list[torch.Tensor], moves: list[torch.Tensor]) -> "_Motion":
        """For particles that last one step: their mean square offsets, and the lengths of the moves."""
        motion = cls(None)
        motion._parts = squares, squares, moves
        return motion

    def begin(self) -> None:
        """Measure on the device, without waiting for the result."""
        if self._pending is not None:
            before, after, before_is_whole = self._pending
            moves = (
                torch.dist(*parts)
                for i, old in before.consensus.items()
                for parts in zip(
                    *(t.reshape(-1).split(_PIECE) for t in (after.consensus[i], old)), strict=True
                )
            )
            gaps = _mean_square_gaps(after), _mean_square_gaps(before) if before_is_whole else []
            self._parts, self._pending = (*gaps, list(moves)), None

    def measure(self) -> dict[str, float]:
        self.begin()
        if not self._values and self._parts:
            numbers = map(float, all_to_host(chain(*self._parts)))
            now, then, moves = (list(islice(numbers, len(part))) for part in self._parts)
            self._values = {
                "spread": math.sqrt(sum(now)),
                "contraction": sum(now) / sum(then) if sum(then) else math.nan,
                "consensus_move": math.hypot(*moves),
            }
        return self._values

    def __getstate__(self) -> dict[str, object]:
        return {"_values": self.measure(), "_pending": None}


@dataclass(frozen=True)
class Diagnostics:
    """One step, as `CBO.diagnostics` gives it. A record stays true of its step, so it can be kept.

    The losses are the closure's own, without weight decay, and leave out those that are not finite.
    """

    step: int
    """Steps taken, this one included."""
    best_loss: float
    mean_loss: float
    weighted_loss: float
    """The mean under the Gibbs weights."""
    beta: float
    effective_sample_size: float
    """1 / Σ w²: from 1, when one particle has all the weight, to N."""
    non_finite: int
    """Particles whose loss was NaN or infinite."""
    predicted_contraction: float
    """The paper's (1 − γ)² + ζ². `contraction` follows it only if `exploring` is false."""
    exploring: bool
    """Whether any lr was above 0."""
    _motion: _Motion = field(compare=False)
    factor: float = 1.0
    """What `adapt` multiplies lr by, for the next step; 1 without it."""
    scoring: str = field(default="", compare=False)
    """How the step was scored: "batched", "loop" or "ask and tell". A slow way also gives its reason."""
    training: dict[str, str] = field(default_factory=dict, compare=False)
    """How each tensor trains, by its name, unless `per_sample` is False. A slow way also gives its reason."""

    @property
    def spread(self) -> float:
        """The root mean square of |Xⁱ − X*| after the move."""
        return self._motion.measure()["spread"]

    @property
    def contraction(self) -> float:
        """spread² over the spread² of the step before; NaN if that was 0."""
        return self._motion.measure()["contraction"]

    @property
    def consensus_move(self) -> float:
        """How far the step moved the model's weights."""
        return self._motion.measure()["consensus_move"]

    def __repr__(self) -> str:
        numbers = (f"{name}={value!r}" for name, value in self.as_dict().items())
        return f"Diagnostics({', '.join(numbers)}, scoring={self.scoring!r})"

    def as_dict(self) -> dict[str, float]:
        """Every field that is a number, the costly ones included."""
        cheap = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _NO_NUMBERS}
        return {**cheap, **self._motion.measure()}

    @classmethod
    def _from_dict(cls, values: dict[str, Any]) -> "Diagnostics":
        cheap = {f.name for f in fields(cls)} & values.keys()
        costly = {name: value for name, value in values.items() if name not in cheap}
        return cls(**{name: values[name] for name in cheap}, _motion=_Motion(None, **costly))
