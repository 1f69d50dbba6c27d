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

_KEY, _FORMAT = "minimizer_format", 2
_NUMBERS = "seed", "stopped_at", "steps", "resumed_at"


class Kind(IntEnum):
    ASK = 0
    TELL = 1
    KNOW = 2  # Points that owe nothing to this search.


@dataclass
class Event:
    kind: Kind
    count: int  # Of its points; 0 for an `ask` that leaves that to the search.
    checksum: float = math.nan  # Of the points that an `ask` gave.
    told: Tensor | None = None  # (count, d + 1): each point and its value, with NaN for None.


@dataclass
class Journal:
    seed: int
    stopped_at: int = 0  # The sweep at which the callback ended the search, if it did.
    steps: int = 0  # The sweeps so far.
    resumed_at: int = 0  # If the first event holds an earlier search that this one goes on from, its sweeps.
    events: list[Event] = field(default_factory=list)

    def _told(self, dim: int) -> Tensor:
        tells = [event.told for event in self.events if event.told is not None]
        return torch.cat([as_float64([]).view(0, dim + 1), *tells])

    def resumed(self, dim: int) -> "Journal":
        """Gives that of a search which goes on from these points."""
        told = self._told(dim)
        events = [Event(Kind.KNOW, len(told), told=told)]
        return Journal(self.seed, 0, self.steps, self.steps, events)

    def state_dict(self, dim: int) -> dict[str, Any]:
        told, calls = self._told(dim), [[event.kind, event.count] for event in self.events]
        return {
            _KEY: _FORMAT,
            **{name: getattr(self, name) for name in _NUMBERS},
            "calls": torch.tensor(calls, dtype=torch.int64, device="cpu").view(-1, 2),
            "checksums": as_float64([event.checksum for event in self.events]),
            "points": told[:, :-1].clone(),
            "values": told[:, -1].clone(),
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
            events = [Event(Kind(kind), count, checksum) for (kind, count), checksum in calls]
            tells = [event for event in events if event.kind is not Kind.ASK]
            points = state["points"].view(-1, len(state["problem"]["bounds"][0]))
            told = torch.column_stack([as_float64(points), as_float64(state["values"])])
            for event, part in zip(tells, told.split([event.count for event in tells]), strict=False):
                event.told = part
            if state[_KEY] == 1:  # It did not count the sweeps, but a plain `ask()` gives one.
                steps = sum(event.count == 0 for event in events)
                state = {**state, "steps": max(1, steps), "resumed_at": 0}
            return Journal(**{name: int(state[name]) for name in _NUMBERS}, events=events)
        except (KeyError, TypeError, AttributeError, ValueError, RuntimeError) as error:
            raise ValueError(f"The state dict is damaged: {type(error).__name__}: {error}.") from error
