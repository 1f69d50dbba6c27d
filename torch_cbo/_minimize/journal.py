"""The stored form of a `Minimizer`: its seed, and each call of `ask` and `tell`, which loading makes again.

Nothing in it depends on the method, so every later release can open it. See docs/contributing.md.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from .._values import as_float64

_KEY, _FORMAT = "minimizer_format", 1


class Kind(IntEnum):
    ASK = 0
    TELL = 1
    KNOW = 2  # Points that owe nothing to this search.


@dataclass
class Event:
    kind: Kind
    count: int  # Of its points; 0 for an `ask` that leaves that to the search.
    points: Tensor | None = None
    values: Tensor | None = None  # As they were told, with NaN for None.
    checksum: float = math.nan  # Of the points that an `ask` gave.


@dataclass
class Journal:
    seed: int
    events: list[Event] = field(default_factory=list)
    stopped_at: int = 0  # The sweep at which the callback ended the search, if it did.

    @property
    def told(self) -> int:
        return sum(event.count for event in self.events if event.kind is not Kind.ASK)

    def _all_told(self) -> tuple[list[Tensor], list[Tensor]]:
        points = [event.points for event in self.events if event.points is not None]
        return points, [event.values for event in self.events if event.values is not None]

    def without_asks(self) -> "Journal":
        """Of a new search that knows these points. Its seed differs, or it would ask for them again."""
        points, values = self._all_told()
        events = [Event(Kind.KNOW, self.told, torch.cat(points), torch.cat(values))] if points else []
        return Journal(self.seed + self.told, events)

    def state_dict(self, dim: int) -> dict[str, Any]:
        points, values = self._all_told()
        calls = [[event.kind, event.count] for event in self.events]
        return {
            _KEY: _FORMAT,
            "seed": self.seed,
            "stopped_at": self.stopped_at,
            "calls": torch.tensor(calls, dtype=torch.int64, device="cpu").view(-1, 2),
            "checksums": as_float64([event.checksum for event in self.events]),
            "points": torch.cat(points) if points else as_float64([]).view(0, dim),
            "values": torch.cat(values) if values else as_float64([]),
        }

    @staticmethod
    def from_state_dict(state: Any) -> "Journal":
        if not isinstance(state, dict) or _KEY not in state:
            raise ValueError(f"state_dict must be what Minimizer.state_dict() returns, got {state!r:.80}.")
        if state[_KEY] > _FORMAT:
            raise ValueError(
                f"The state dict has format version {state[_KEY]}, newer than this release's {_FORMAT}. "
                "Upgrade torch_cbo."
            )
        try:
            calls = zip(state["calls"].tolist(), state["checksums"].tolist(), strict=True)
            events = [Event(Kind(kind), count, checksum=checksum) for (kind, count), checksum in calls]
            tells = [event for event in events if event.kind is not Kind.ASK]
            counts, dim = [event.count for event in tells], len(state["problem"]["bounds"][0])
            points, values = (
                state["points"].cpu().clone().view(sum(counts), dim),
                state["values"].cpu().clone(),
            )
            for event, *told in zip(tells, points.split(counts), values.split(counts), strict=False):
                event.points, event.values = told
            return Journal(int(state["seed"]), events, int(state["stopped_at"]))
        except (KeyError, TypeError, AttributeError, ValueError, RuntimeError) as error:
            raise ValueError(f"The state dict is damaged: {type(error).__name__}: {error}.") from error
