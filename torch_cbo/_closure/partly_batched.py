"""For a closure that needs the loop only after it has run the model, as one that calls NumPy does.

The closure runs batched until those calls of modules have returned. The loop then hands each particle its own
results in place of the calls. `replay.calls` decides which calls qualify.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _internals
from .._values import Closure
from .batched import Done
from .chunk import Chunk
from .replay.calls import Taps, tensors_of


class Outputs:
    """Of the calls with these numbers."""

    def __init__(self, numbers: list[int]) -> None:
        self._rows: dict[int, list[tuple[Tensor, ...]]] = {number: [] for number in numbers}

    def taps(self, chunk: Chunk) -> Taps:
        """For `call_batched`."""
        return {number: partial(self._note, chunk, number) for number in self._rows}

    def _note(self, chunk: Chunk, number: int, call: Closure) -> Any:
        value = call()
        with _internals.no_function_modes():
            stacks = [chunk.each(t).clone(memory_format=torch.contiguous_format) for t in tensors_of(value)]
            self._rows[number] += zip(*map(Tensor.unbind, stacks), strict=True)
        if number == max(self._rows):
            raise Done
        return value

    def of(self, particle: int) -> dict[int, tuple[Tensor, ...]]:
        """The model's own weights follow the last particle."""
        return {number: rows[particle] for number, rows in self._rows.items()}
