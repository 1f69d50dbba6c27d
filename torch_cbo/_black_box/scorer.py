"""Evaluates fn on the particles, in the fastest way that gives the values of a plain loop over them.

In the last pair a few samples stay at z itself, and must get the ordinary call's output. That checks,
with no further call, that the samples are independent, that fn repeats itself, and that batching is right.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from .._checks import Warner
from .._values import ULPS
from . import workers
from .replays import Replays

_LEAK = 0.01  # How far a held sample's output may move, as a share of the particles' typical move.
_TIPPED = 0.02  # The share of samples in which rounding may tip an argmax the other way.
_ALONE_EVERY = 16  # Calls, after which a stack leaves its last particle to a call of its own.
_MIXES = (
    "fn mixes samples: its output for one sample changed when only the others' z did. Each row of the output "
    "must depend on the same row of z alone, so do not sort or normalise across the batch. For one score of "
    "the whole batch, pass batch_dims=0."
)


def _differs(right: Tensor, other: Tensor, allowed: Tensor) -> Tensor:
    """For each sample of two outputs (B, k). Values that are not finite all count as the same."""
    right, other = (part.nan_to_num(math.nan, math.nan, math.nan) for part in (right, other))
    rounding = ULPS * torch.finfo(right.dtype).eps * right.nan_to_num().abs().amax(-1, keepdim=True)
    return (((right - other).abs() > allowed + rounding) | (right.isnan() != other.isnan())).any(-1)


@dataclass
class Scorer:
    """It remembers what it has found out about one function."""

    batched: bool | None
    workers: int
    warner: Warner = field(default_factory=Warner)
    given_up: set[str] = field(default_factory=set)  # Ways of batching.
    calls: int = 0
    repeats: bool = True
    shares_state: bool = False  # Whether even what other threads may use must be put back.

    def score(self, replays: Replays, points: Tensor, held: Tensor) -> Tensor:
        """The outputs (N, …) for the particles `points`. `held` are the samples that stay at z."""
        self.calls += 1
        if self.shares_state:
            replays.recording.log.claim_shared()
        while True:
            way = self._way(replays)
            outputs = self._looped(replays, points) if way == "loop" else self._batch(way, replays, points)
            if outputs is not None and self._is_sound(way, replays, points, outputs, held):
                return outputs

    def _way(self, replays: Replays) -> str:
        if self.batched is False or self.workers > 1:
            return "loop"
        # In one long batch, each particle would meet other draws.
        if self.batched and replays.call.batch_dims and "stacked" not in self.given_up and not replays.drew():
            return "stacked"
        return "vmap" if "vmap" not in self.given_up and replays.stays_in_torch() else "loop"

    def _looped(self, replays: Replays, points: Tensor) -> Tensor:
        outputs = workers.run(lambda i: replays.again(replays.call, points[i]), len(points), self.workers)
        if shapes := {output.shape for output in outputs} - {replays.own.shape}:
            raise ValueError(
                f"fn returned shape {tuple(replays.own.shape)} for z, but {tuple(shapes.pop())} for a point "
                "near it. The shape must not depend on z's values: pad the result."
            )
        return torch.stack(outputs).to(replays.own)

    def _batch(self, way: str, replays: Replays, points: Tensor) -> Tensor | None:
        # A mean over a stack of mirrored pairs is that of z, which would hide that it mixes the samples.
        alone = int(way == "stacked" and self.calls % _ALONE_EVERY == 1)
        together = replays.call.stacked if way == "stacked" else replays.vmapped
        attempt = partial(replays.again, together, points[: len(points) - alone])
        try:
            outputs = attempt().to(replays.own)
        except Exception:
            try:
                attempt()
            except Exception:  # If that is the fault of fn itself, the loop raises it.
                self._looped(replays, points[:1])
                self._give_up(way)
                return None
            raise  # It came and went, so it has nothing to do with batching.
        if outputs.shape[1:] != replays.own.shape:
            self._give_up(way)
            return None
        return torch.cat([outputs, self._looped(replays, points[-1:])]) if alone else outputs

    def _give_up(self, way: str) -> None:
        self.given_up.add(way)
        if way == "stacked":
            self.warner.once(
                way,
                "CBO's BlackBox was given batched=True, but fn does not give the same results for a longer "
                "batch, so a slower way is taken. Pass what belongs to each sample as an argument.",
            )

    def _is_sound(self, way: str, replays: Replays, points: Tensor, outputs: Tensor, held: Tensor) -> bool:
        """False if something was changed, and the particles are to be scored again."""
        if not (len(held) and self.repeats):
            return True
        rows = replays.z.shape[: replays.call.batch_dims].numel(), -1
        own, pair = replays.own.reshape(rows), outputs[-2:].reshape(2, *rows)
        if torch.equal(own[held].expand(2, -1, -1), pair[:, held]):
            return True
        allowed = _LEAK * (outputs - replays.own).float().nan_to_num(0, 0, 0).square().mean().sqrt()
        if not any(wrong := _differs(own, pair, allowed)[:, held].any(1).tolist()):
            return True
        plain = replays.again(replays.call, points[(which := wrong.index(True)) - 2]).reshape(rows)
        if _differs(own, plain, allowed)[held].any():
            if not replays.drew_otherwise():
                again = replays.again(replays.call, replays.z).reshape(rows)
                if not _differs(own, again, allowed).any():
                    raise ValueError(_MIXES)
        elif way != "loop":
            if is_wrong := bool(_differs(plain, pair[which], allowed).float().mean() > _TIPPED):
                self._give_up(way)
            return not is_wrong
        if replays.recording.log.claim_shared():
            self.shares_state = True
            return False
        self.repeats = False
        self.warner.once(
            "repeat",
            "CBO's BlackBox cannot compare the particles fairly, so its gradient is noisier: fn gives "
            "different outputs for the same sample. Draw from a global generator or from one that is an "
            "argument, give each sample draws of its own, and keep no other state between calls.",
        )
        return True
