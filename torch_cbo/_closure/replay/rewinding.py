"""Takes a journal back to its start, many times. Most of a model's dicts never change, so they are compared
in one sweep and not one by one."""

from itertools import chain
from operator import is_
from typing import Any

from .containers import Dicts
from .journal import Journal, Place, restore

_WORTHWHILE = 2  # Plain rewinds that cost what it takes to prepare the sweep.


class Rewinder:
    """For as long as the journal has the same places whenever it is called."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._count = journal, 0
        self._calm: list[tuple[Dicts, Any]] = []
        self._restless: list[tuple[Place, Any]] = []

    def __call__(self) -> None:
        self._count += 1
        if self._count <= _WORTHWHILE:
            return self._journal.restore({})
        if self._restless:
            restore(self._restless)
            if self._are_calm():
                return
        entries, known = self._journal.entries(), {id(place) for place, _ in self._restless}
        self._calm = [
            (p, first)
            for p, first in entries
            if isinstance(p, Dicts) and id(p) not in known and p.holds(first)
        ]
        self._journal.restore({})
        self._prepare(entries)

    def _prepare(self, entries: list[tuple[Place, Any]]) -> None:
        calm = {id(place) for place, _ in self._calm}
        self._restless = [entry for entry in entries if id(entry[0]) not in calm]
        dicts = [mapping for place, _ in self._calm for mapping in place.dicts]
        self._full, self._empty = list(filter(None, dicts)), [mapping for mapping in dicts if not mapping]
        self._owners = [place.owner for place, _ in self._calm]
        self._sizes, self._contents = list(map(len, self._full)), list(self._sweep())

    def _sweep(self) -> "chain[Any]":
        return chain(*self._full, *map(dict.values, self._full), map(type, self._owners))

    def _are_calm(self) -> bool:
        same_sizes = not any(self._empty) and list(map(len, self._full)) == self._sizes
        return same_sizes and all(map(is_, self._sweep(), self._contents))
