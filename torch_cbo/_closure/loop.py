"""The plain loop: write a particle into the parameters, call the closure. It defines the right losses."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from .._core.block import Block
from .._values import write
from .losses import Losses, as_number
from .replay.quick import Quick
from .replay.reads import Reads
from .replay.recording import Recording


class Loop:
    """One step's loop. No particle is scored twice."""

    def __init__(self, recording: Recording, blocks: list[Block]) -> None:
        self.count = len(blocks[0]) if blocks else 0
        self.backward = False  # Whether replays build a graph, and run the backward passes asked for.
        self._recording, self._blocks = recording, blocks
        self._losses: dict[int, Tensor] = {}
        self._own: float | None = None

    def at(self, weights: list[Tensor]) -> float:
        return as_number(self.raw(weights))

    def raw(self, weights: list[Tensor]) -> Tensor:
        return self._scored(partial(write, self._recording.params, weights))

    def _scored(self, load: Callable[[], None]) -> Tensor:
        recording = self._recording
        with recording.rewound() as closure:
            with torch.no_grad():
                load()
            with torch.set_grad_enabled(self.needs_graph), recording.guarded(self.reads, self.backward):
                result = closure()
            return recording.as_loss(result).to("cpu", copy=True)  # It may be a view of a parameter.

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

    def quickly(self, reuse: bool, bare: bool) -> tuple[Losses, float]:
        """All particles, and then the canary."""
        recording = self._recording
        loads = [partial(self._load, index) for index in range(self.count)]
        loads.append(partial(write, recording.params, recording.weights))
        *losses, canary = Quick(recording, self.reads, reuse, bare).losses(loads)
        return Losses.of(losses), as_number(canary)

    def weights(self, particle: int) -> list[Tensor]:
        return [block.select(particle, particle + 1).write_out()[0] for block in self._blocks]

    def particle(self, index: int) -> float:
        return as_number(self._loss(index))

    def _loss(self, index: int) -> Tensor:
        if index not in self._losses:
            self._losses[index] = self._scored(partial(self._load, index))
        return self._losses[index]

    def all(self) -> Losses:
        return Losses.of(list(map(self._loss, range(self.count))))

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
