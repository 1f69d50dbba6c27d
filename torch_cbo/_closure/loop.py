"""The plain loop: write a particle into the parameters, call the closure. It defines the right losses."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .. import _process
from .._core.block import Block
from .._host import Readback
from .._values import Closure, write
from .losses import Losses, as_number
from .partly_batched import Outputs
from .replay.gradients import Gradients
from .replay.guard import Guard, TrustingGuard
from .replay.reads import Reads
from .replay.recording import Recording, Replayer


class Loop:
    """One step's loop. No particle is scored twice."""

    def __init__(self, recording: Recording, blocks: list[Block]) -> None:
        self.count = len(blocks[0]) if blocks else 0
        self.backward = False  # Whether replays build a graph, and run the backward passes asked for.
        self._recording, self._blocks, self.replay = recording, blocks, Replayer(recording)
        self._losses: dict[int, Readback] = {}
        self._own: float | None = None

    def at(self, weights: list[Tensor]) -> float:
        return as_number(self.raw(weights))

    def raw(self, weights: list[Tensor]) -> Tensor:
        return self._scored(partial(write, self._recording.params, weights))

    def _guard(self, kind: type[Guard]) -> Any:
        """A particle may take other branches than the ordinary call, and so change other things."""
        writes = self._recording.watcher.writes
        return kind(
            self._recording.log, writes, self.reads, Gradients(writes, self.reads.ids, not self.backward)
        )

    def _scored(self, load: Callable[[], None]) -> Tensor:
        def call(closure: Closure) -> Tensor:
            with torch.no_grad():
                load()
            _process.ModuleHooks(self._recording.meet)
            with torch.set_grad_enabled(self.needs_graph):
                return self._kept(self._guard(Guard).around(closure))

        return self.replay(call)

    def _kept(self, result: Any) -> Tensor:
        return self._recording.as_loss(result).clone()  # It may be a view of a parameter.

    @property
    def needs_graph(self) -> bool:
        return self.backward or torch.autograd.grad in self._recording.watcher.functions

    @cached_property
    def reads(self) -> Reads:
        """Of all its calls."""
        return Reads(self._recording.params)

    @cached_property
    def _writers(self) -> list[Callable[[int], object]]:
        return [block.writer(p) for block, p in zip(self._blocks, self._recording.params, strict=True)]

    def _load(self, particle: int) -> None:
        for writer in self._writers:
            writer(particle)
        torch.clear_autocast_cache()

    def sweep(self, reuse: bool, outputs: Outputs | None) -> tuple[Losses, float]:
        """All particles and then the model's own weights.

        One guard serves them all, and trusts the ordinary call's functions. With `reuse` the frozen calls are
        not made again, and nor are those that have `outputs`.
        """
        recording, watcher, guard = self._recording, self._recording.watcher, self._guard(TrustingGuard)
        guard.trust(watcher.functions, watcher.reads.found)
        _process.ModuleHooks(recording.meet)

        def call(particle: int, closure: Closure) -> Tensor | float:
            if particle < self.count:
                self._load(particle)
            else:
                write(recording.params, recording.weights)
            recording.calls.hand_out(reuse, guard.unwatched, outputs.of(particle) if outputs else {})
            return result if type(result := guard.around(closure)) is float else self._kept(result)

        with torch.no_grad():
            *losses, own = [self.replay(partial(call, particle)) for particle in range(self.count + 1)]
        last = Readback(own) if isinstance(own, Tensor) else own
        return Losses.of(losses), as_number(last if isinstance(last, float) else last.get())

    def weights(self, particle: int) -> list[Tensor]:
        return [block.select(particle, particle + 1).write_out()[0] for block in self._blocks]

    def particle(self, index: int) -> float:
        return as_number(self._loss(index).get())

    def some(self, indices: list[int]) -> list[float]:
        return [as_number(loss.get()) for loss in list(map(self._loss, indices))]

    def _loss(self, index: int) -> Readback:
        if index not in self._losses:
            self._losses[index] = Readback(self._scored(partial(self._load, index)))
        return self._losses[index]

    def all(self) -> Losses:
        return Losses.of([loss.get() for loss in list(map(self._loss, range(self.count)))])

    def has_scored_most(self) -> bool:
        return 2 * len(self._losses) > self.count

    def forget_own(self) -> None:
        self._own = None

    def own(self, is_right: Callable[[float], bool]) -> float:
        """The loss at the model's own weights. Gradients are let in if they are what makes it right."""
        if self._own is None:
            try:
                self._own = self.at(self._recording.weights)
            except Exception:
                if not self._recording.watcher.gradients.were_read:
                    raise
            if self._own is None or not (self.backward or is_right(self._own)):
                self.backward = True
                second = self.at(self._recording.weights)
                if self._own is None or (is_right(second) and not math.isnan(second)):
                    self._own, self._losses = second, {}
                else:
                    self.backward = False
        return self._own
