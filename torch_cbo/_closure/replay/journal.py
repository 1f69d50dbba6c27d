"""The places that a closure may change, each with what it held when it was first noted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

Moment = dict[Hashable, Any]  # What each place held at one time.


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


class Journal:
    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Place, Any]] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, key: Hashable, place: Place) -> None:
        """A key may hold an `id`, since the place keeps its object alive."""
        if key not in self._entries:
            self._entries[key] = place, place.read()

    def now(self) -> Moment:
        return {key: place.read() for key, (place, _) in self._entries.items()}

    def is_unchanged(self) -> bool:
        return all(place.holds(first) for place, first in self._entries.values())

    def restore(self, moment: Moment) -> None:
        """Go to `moment`; a place that it lacks goes back to what it first held."""
        restore([(place, moment.get(key, first)) for key, (place, first) in self._entries.items()])

    def drop(self, kept: int) -> None:
        """Put back and forget all but the first `kept` places."""
        while len(self._entries) > kept:
            _, (place, first) = self._entries.popitem()
            place.write(first)

    def changes_since(self, moment: Moment) -> list[Callable[[], None]]:
        places = ((self._entries[key][0], old) for key, old in moment.items())
        return [partial(place.carry, old, place.read()) for place, old in places]

    def entries(self) -> list[tuple[Place, Any]]:
        return list(self._entries.values())
