"""The ordinary call of fn, and further calls that start from the same state and leave no trace."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._closure.replay.recording import Recording, Replayer
from .call import Call

T = TypeVar("T")
# A function that reads a tensor's values in one of these ways cannot run under vmap.
_READS = {"numpy", "__array__", "item", "tolist", "__bool__", "__float__", "__int__", "__index__", "data_ptr"}


def _same(a: Any, b: Any) -> bool:
    """For the states of random generators."""
    if isinstance(a, dict):
        return all(map(_same, a.values(), b.values()))
    if hasattr(a, "shape"):
        return bool((a == b).all())
    if isinstance(a, tuple) and any(isinstance(part, dict) for part in a):
        return all(map(_same, a, b))
    return bool(a == b)


class Replays:
    """It makes the ordinary call, whose result is `own`. If that raises, its effects are undone."""

    def __init__(self, call: Call, z: Tensor) -> None:
        self.call, self.z, self.recording = call, z, (recording := Recording([z], per_sample=False))
        recording.finder.own((call.args, call.kwargs))
        self.undo = partial(recording.log.restore, {})
        try:
            self.own: Tensor = recording.record(partial(call, z), call.fn)
        except BaseException:
            self.undo()
            raise
        self._positions = recording.log.positions()
        recording.pause()
        self._replayer = Replayer(recording)

    def again(self, function: Callable[..., T], *args: Any) -> T:
        """Call `function` with the random generators, and all else, as the ordinary call found them."""
        return self._replayer(lambda _: function(*args))

    def finish(self) -> None:
        """Leave all as the ordinary call did."""
        self.recording.log.restore(self.recording.snapshot)

    def drew(self) -> bool:
        """Whether the ordinary call used random numbers."""
        return not all(_same(entry.first, after) for entry, after in self._positions)

    def drew_otherwise(self) -> bool:
        """Whether the last replay used another number of them."""
        return not all(_same(entry.place.read(), after) for entry, after in self._positions)

    def stays_in_torch(self) -> bool:
        names = {getattr(function, "__name__", "") for function in self.recording.watcher.functions}
        return not self.call.arrays and names.isdisjoint(_READS)

    def vmapped(self, points: Tensor) -> Tensor:
        """vmap would name the object itself by its repr, which prints the arguments' values."""
        return torch.vmap(self.call.__call__, randomness="same")(points)
