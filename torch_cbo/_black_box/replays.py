"""The first call of fn, and further calls that start from the same state and leave no trace."""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from .._closure.replay.recording import Recording, Replayer
from .._process import isolated as isolated  # All use of `Replays` lies within one call of it.
from .call import Call


def _same(a: Any, b: Any) -> bool:
    """Compares two states of a random generator."""
    return a.equal(b) if isinstance(a, Tensor) else pickle.dumps(a) == pickle.dumps(b)


class Replays:
    """Makes the first call, with autograd on. If that raises, its effects are undone."""

    def __init__(self, call: Call, z: Tensor) -> None:
        self.call, self.z, self.samples = call, z, z.shape[: call.batch_dims].numel()
        recording = Recording([z], per_sample=False)
        self._log = recording.log
        recording.finder.own(call.arguments)
        try:
            self.first: Tensor = recording.record(partial(call, z), call.fn)
        except BaseException:
            self.undo()
            raise
        self.own = self.first.detach()
        self._positions = self._log.positions()
        recording.pause()
        self._after = recording.snapshot
        self._replayer = Replayer(recording)

    def again(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """Calls `function` with the random generators, and all else, as the first call found them."""
        return self._replayer(lambda _: function(*args))

    def finish(self) -> None:
        """Leaves all as the first call did."""
        self._log.restore(self._after)

    def undo(self) -> None:
        """Leaves all as the first call found it."""
        self._log.restore({})

    def drew(self) -> bool:
        """Tells whether the first call used random numbers."""
        return not all(_same(entry.first, after) for entry, after in self._positions)

    def drew_otherwise(self) -> bool:
        """Tells whether the last call used another number of them than the first."""
        return not all(_same(entry.place.read(), after) for entry, after in self._positions)

    def claim_shared(self) -> bool:
        """From now on, restores even what other threads may use. Tells whether there was any such state."""
        return self._log.claim_shared()
