"""The first call of fn, and further calls that start from the same state and leave no trace."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from .._loop import replay
from .._loop.undo_log import Generator, Snapshot, is_same
from .._trace.recording import Recording
from .._trace.trace import Trace
from .call import Call


class Replays:
    """Makes the first call, with autograd on. If it raises, its effects are undone.

    Use it within one `_process.scoped` call, at whose end all is as the first call left it.
    """

    def __init__(self, call: Call, z: Tensor) -> None:
        self.call, self.z, self.samples = call, z, z.shape[: call.batch_dims].numel()
        recording = Recording([])
        self._log = recording.log
        recording.finder.own(call.arguments)
        try:
            self.first: Tensor = recording.record(partial(call, z), call.fn)
        except BaseException:
            recording.undo()
            raise
        self.own = self.first.detach()
        self._positions = self._log.now(Generator)
        self._replays, self._after = replay.Replays(recording), recording.after

    def again(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """Calls `function` with the random generators, and all else, as the first call found them."""
        call = partial(function, *args)
        if "draws" in self._log.entries:  # Only a watcher keeps its draws apart from other threads'.
            call = partial(replay.Watcher(self._log, True, [], Trace([])).watch, call)
        return self._replays(call)

    def undo(self) -> None:
        """Has the scope end with all as the first call found it."""
        self._after.clear()

    def drew(self) -> bool:
        """Tells whether the first call used random numbers."""
        return self._differ({key: self._log.entries[key].first for key in self._positions})

    def drew_otherwise(self) -> bool:
        """Tells whether the last call used another number of them than the first."""
        return self._differ(self._log.now(Generator))

    def _differ(self, positions: Snapshot) -> bool:
        return not all(is_same(state, positions[key]) for key, state in self._positions.items())

    def claim_shared(self) -> bool:
        """From now on, restores even what other threads may use. Tells whether there was any such state."""
        return self._log.claim_shared()
