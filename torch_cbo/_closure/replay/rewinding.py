"""Takes an undo log back to its start, many times. Most of a model's dicts never change, so they are compared
in one sweep and not one by one."""

from itertools import chain
from operator import is_
from typing import Any

from .containers import Dicts
from .undo_log import Place, Snapshot, UndoLog, restore

_WORTHWHILE = 2  # Plain rewinds that cost what it takes to prepare the sweep.


class Rewinder:
    """For as long as the log has the same places whenever it is called. Unclaimed ones go to `present`."""

    def __init__(self, log: UndoLog, present: Snapshot) -> None:
        self._log, self._present, self._count = log, present, 0
        self._changing: list[tuple[Place, Any]] = []

    def __call__(self) -> None:
        self._count += 1
        self._log.restore_unclaimed(self._present)
        if self._changing:
            restore(self._changing)
            same_sizes = not any(self._empty) and list(map(len, self._full)) == self._sizes
            if same_sizes and all(map(is_, self._sweep(), self._contents)):
                return
        states, known = self._log.states({}), {id(place) for place, _ in self._changing}
        if self._count <= _WORTHWHILE:
            return restore(states)
        steady = {
            id(p): p for p, first in states if isinstance(p, Dicts) and id(p) not in known and p.holds(first)
        }
        restore(states)
        dicts = [mapping for place in steady.values() for mapping in place.dicts]
        self._full: list[Any] = list(filter(None, dicts))
        self._empty: list[Any] = [mapping for mapping in dicts if not mapping]
        self._owners = [place.owner for place in steady.values()]
        self._sizes: list[int] = list(map(len, self._full))
        self._contents: list[Any] = list(self._sweep())
        self._changing = [state for state in states if id(state[0]) not in steady]

    def _sweep(self) -> "chain[Any]":
        return chain(*self._full, *map(dict.values, self._full), map(type, self._owners))
