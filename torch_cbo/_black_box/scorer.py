"""Evaluates fn on the particles, in the fastest way that gives the values of a plain loop over them.

A shortcut is compared with the loop when it is first taken. Later, a few samples stay at z in the last pair
of particles, and must get the first call's output. That checks, with no further call, that the samples are
independent, that fn repeats itself, and that the shortcut is still right.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._calling import InputTypes, Shortcut, Vmap
from .._checks import Warner
from .._values import ULPS
from . import workers
from .replays import Replays
from .sigma import finite

_LEAK = 0.01  # How far two outputs may differ, as a share of the particles' typical move.
_TIPPED = 0.02  # The share of samples in which rounding may tip an argmax the other way.
_MIXES = (
    "fn mixes samples: its output for one sample changed when only the others' z did. Each row of the output "
    "must depend on the same row of z alone, so do not sort or normalise across the batch. For one score of "
    "the whole batch, pass batch_dims=0."
)
_NOT_STACKED = (
    "CBO's BlackBox was given batched=True, but fn does not give the same results for a longer batch, so a "
    "slower way is taken. Pass what belongs to each sample as an argument, and bind any other array of as "
    "many rows to fn, as with functools.partial."
)
_NO_WORKERS = (
    "CBO's BlackBox runs fn in this process, since its workers fail or get other results. They need joblib, "
    "and a copy of fn and its arguments, so let fn open its own threads, pipes and files."
)
_NO_REPEAT = (
    "CBO's BlackBox cannot compare the particles fairly, so its gradient is noisier: fn gives different "
    "outputs for the same sample. Draw from a global generator or from one that is an argument, give each "
    "sample draws of its own, and keep no other state between calls."
)


def _looped(replays: Replays, points: Tensor) -> Tensor:
    outputs = [replays.again(replays.call, point) for point in points]
    if shapes := {output.shape for output in outputs} - {replays.own.shape}:
        raise ValueError(
            f"fn returned shape {tuple(replays.own.shape)} for z, but {tuple(shapes.pop())} for a point "
            "near it. The shape must not depend on z's values: pad the result."
        )
    return torch.stack(outputs)


def _differs(replays: Replays, right: Tensor, other: Tensor) -> Tensor:
    """Compares two stacks of outputs, and gives (n, B). Values that are not finite all count as the same."""
    move = (other - replays.own).float().nan_to_num(0, 0, 0).square().mean() ** 0.5
    shape = len(right), replays.samples, -1
    right, other = (finite(part).reshape(shape) for part in (right, other))
    rounding = ULPS * torch.finfo(right.dtype).eps * right.nan_to_num().abs().amax(-1, keepdim=True)
    return (((right - other).abs() > _LEAK * move + rounding) | (right.isnan() != other.isnan())).any(-1)


def _moved(replays: Replays, outputs: Tensor, samples: Tensor | slice) -> bool:
    """Tells whether any of these samples has another output than in the first call."""
    return bool(_differs(replays, replays.own.expand_as(outputs), outputs)[:, samples].any())


def _repeats(replays: Replays) -> bool:
    """Tells whether another call at z gives the first output."""
    return not _moved(replays, _looped(replays, replays.z[None]), slice(None))


class Scorer:
    """Remembers what it has found out about one function."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self._batched, self._workers, self.warner = settings["batched"], settings["workers"], Warner()
        self.input_types = InputTypes([False, True])  # Whether fn is handed arrays.
        self._pool, self._stack, self._vmap = Shortcut(), Shortcut(), Vmap(randomness="same")
        self._shared = set[int]()  # The arguments that are no rows of the batch.
        self._is_suspect = False  # Whether a sample that stayed at z has just got another output.

    def score(self, replays: Replays, points: Tensor, held: Tensor) -> Tensor:
        """Gives the outputs (N, …) for the particles `points`. `held` are the samples that stay at z."""
        if self._workers > 1 and replays.drew():
            replays.claim_shared()  # The workers copy the global generators themselves.
        notice = ""
        for shortcut, evaluate, warning in self._shortcuts(replays):
            if not shortcut.is_on:
                continue
            attempt = partial(replays.again, evaluate, points)
            outputs = shortcut.attempt(attempt, partial(self._agrees, replays, points, held, shortcut))
            if outputs is not None:
                break
            if error := shortcut.error:
                if self._workers == 1 and Shortcut().attempt(attempt, torch.is_tensor) is not None:
                    raise error  # It came and went, so it has nothing to do with the shortcut.
                warning = warning and f"{warning} The error was {error!r:.200}."
            notice = notice or warning
        else:
            outputs = _looped(replays, points)
            self._is_suspect = _NO_REPEAT not in self.warner and _moved(replays, outputs[-2:], held)
        if self._is_suspect and not self._is_fair(replays, points[-2:], held):
            if replays.claim_shared():
                return self.score(replays, points, held)
            notice = _NO_REPEAT
        if notice:
            self.warner.once(notice, notice)
        return outputs.detach().to(replays.own)

    def _shortcuts(self, replays: Replays) -> Iterator[tuple[Shortcut, Any, str]]:
        """Lists them, fastest first, each with its way to evaluate and the warning for giving it up."""
        call = replays.call
        if self._workers > 1:
            yield self._pool, partial(workers.run, self._workers, call), _NO_WORKERS
        # In one long batch, each particle would meet other draws.
        if self._batched and call.batch_dims and not replays.drew():
            yield self._stack, partial(call.stacked, self._shared), _NOT_STACKED
        if self._batched is not False and not call.arrays:
            yield self._vmap, partial(self._vmap.map, call), ""

    def _agrees(
        self, replays: Replays, points: Tensor, held: Tensor, shortcut: Shortcut, outputs: Tensor
    ) -> bool:
        if outputs.shape[1:] != replays.own.shape:
            return False
        self._is_suspect = _NO_REPEAT not in self.warner and _moved(replays, outputs[-2:], held)
        if shortcut.calls > 1 and not self._is_suspect:
            return True
        count = 16 if shortcut.calls == 1 else 2
        wrong = _differs(replays, _looped(replays, points[-count:]), outputs[-count:])
        return bool(wrong.float().mean() <= _TIPPED) or not _repeats(replays)

    def _is_fair(self, replays: Replays, pair: Tensor, held: Tensor) -> bool:
        """Tells whether plain calls give the held samples their first output. Raises if fn mixes samples."""
        for point in pair:
            if _moved(replays, _looped(replays, point[None]), held):
                if not replays.drew_otherwise() and _repeats(replays):
                    raise ValueError(_MIXES)
                return False
        return True
