"""The places that a closure may change, each with what it held when it was first noted.

Another thread's changes must not be undone. So while other threads exist, a place that they may share belongs
to a group, and is put back only once that group is *claimed*, which means known to be the closure's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

from ..._process import OtherThreads

Snapshot = dict[Hashable, Any]  # What each place held at one time.


class Place(ABC):
    """Something that can be saved and put back: a tensor's memory, a list, a random generator."""

    @abstractmethod
    def read(self) -> Any: ...

    @abstractmethod
    def write(self, state: Any) -> None: ...

    def holds(self, state: Any) -> bool:
        """Whether it is known to be as it was then."""
        return False

    def carry(self, old: Any, new: Any) -> None:
        """Repeat, in a replay, what others did between two accumulated batches: from `old` to `new`."""
        self.write(new)

    def changed_part(self, first: Any, is_closures: Callable[[Any], bool]) -> "Place | None":
        """For a place of independent entries: those that have changed to a value that passes the test."""
        return None


class Stream(Place):
    """A position that calls only move forward, as a random generator's."""


class Tape(Stream):
    """What the ordinary call noted, for each replay to take in the same order."""

    def __init__(self) -> None:
        self.items, self.position = list[Any](), 0

    def read(self) -> int:
        return self.position

    def write(self, state: int) -> None:
        self.position = state

    def holds(self, state: int) -> bool:
        return self.position == state

    def add(self, item: Any) -> None:
        self.items.append(item)
        self.position += 1

    def peek(self) -> Any:
        return self.items[self.position] if self.position < len(self.items) else None

    def take(self) -> Any:
        item, self.position = self.peek(), self.position + 1
        return item


def restore(states: list[tuple[Place, Any]]) -> None:
    """The earliest is written last, so it wins where two overlap. One failure does not stop the rest."""
    failure = None
    for place, state in reversed(states):
        try:
            place.write(state)
        except Exception as error:
            failure = failure or error
    if failure:
        raise failure


class Entry(NamedTuple):
    place: Place
    first: Any
    group: Hashable  # A name, the id of a module, or None if it is surely the closure's.


class UndoLog:
    def __init__(self, threads: OtherThreads | None = None) -> None:
        self.entries: dict[Hashable, Entry] = {}
        self.threads = threads
        self.claimed: set[Hashable] = {None}
        self._streams: dict[Hashable, Entry] = {}
        self._grouped: dict[Hashable, Entry] = {}

    def add(self, key: Hashable, place: Place, group: Hashable = None) -> None:
        """A key may hold an `id`, since the place keeps its object alive."""
        if key not in self.entries:
            self.entries[key] = entry = Entry(place, place.read(), group if self.threads else None)
            if isinstance(place, Stream):
                self._streams[key] = entry
            if entry.group is not None:
                self._grouped[key] = entry

    def drop(self, kept: int) -> None:
        """Put back and forget all but the first `kept` places."""
        while len(self.entries) > kept:
            place, first, group = self.entries[key := next(reversed(self.entries))]
            if group in self.claimed or not self.others_may_have_run():
                place.write(first)
            for entries in (self._streams, self._grouped, self.entries):
                entries.pop(key, None)

    def now(self) -> Snapshot:
        return {key: entry.place.read() for key, entry in self.entries.items()}

    def states(self, snapshot: Snapshot) -> list[tuple[Place, Any]]:
        """The claimed places, each with its state in `snapshot`, or else its first."""
        entries, claimed = self.entries.items(), self.claimed
        return [
            (place, snapshot.get(key, first)) for key, (place, first, group) in entries if group in claimed
        ]

    def restore(self, snapshot: Snapshot) -> None:
        self.restore_unclaimed(snapshot)
        restore(self.states(snapshot))

    def restore_unclaimed(self, snapshot: Snapshot) -> None:
        """As long as no other thread has run, any change is the closure's."""
        if self._grouped and not self.others_may_have_run():
            restore([(entry.place, snapshot.get(key, entry.first)) for key, entry in self._unclaimed()])

    def changes_since(self, snapshot: Snapshot) -> list[Callable[[], None]]:
        def carry(entry: Entry, old: Any, new: Any) -> None:
            if entry.group in self.claimed:
                entry.place.carry(old, new)

        pairs = ((self.entries[key], old) for key, old in snapshot.items())
        return [partial(carry, entry, old, entry.place.read()) for entry, old in pairs]

    def positions(self) -> list[tuple[Entry, Any]]:
        return [(entry, entry.place.read()) for entry in self._streams.values()]

    def seek(self, positions: list[tuple[Entry, Any]]) -> None:
        restore([(entry.place, state) for entry, state in positions if entry.group in self.claimed])

    def others_may_have_run(self) -> bool:
        return self.threads is not None and self.threads.may_have_run()

    def _unclaimed(self) -> list[tuple[Hashable, Entry]]:
        return [(key, entry) for key, entry in self._grouped.items() if entry.group not in self.claimed]

    def claim_changes(self, is_computed: Callable[[Any], bool], spared: Hashable) -> None:
        """After the ordinary call. If another thread ran, only what the call computed is surely its own."""
        changed = [(k, e) for k, e in self._unclaimed() if e.group != spared and not e.place.holds(e.first)]
        alone = not self.others_may_have_run()
        for key, (place, first, group) in changed:
            if part := place.changed_part(first, lambda value: alone or is_computed(value)):
                self.entries["part", key] = Entry(part, first, None)
            elif alone:
                self.claimed.add(group)

    def claim_shared(self) -> bool:
        """The global generators and the outer variables, if the closure needs them. False if they were."""
        groups = {entry.group for _, entry in self._unclaimed() if isinstance(entry.group, str)}
        self.claimed |= groups
        return bool(groups)
