"""Variables and containers around a closure, which belong to its caller and not to the model.

One that is given a new tensor is put back, since a particle's tensor must not outlive its replay. The rest
are the caller's own books, such as a count of evaluations: they are only watched, for a warning to name.
"""

from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from copy import copy
from types import CellType
from typing import Any

from torch import Tensor

from .containers import ABSENT, is_same_value
from .undo_log import Place


def holds_tensor(value: Any, depth: int = 3, test: Callable[[Tensor], Any] = lambda tensor: True) -> bool:
    if isinstance(value, Tensor):
        return bool(test(value))
    if not isinstance(value, (list, tuple, dict)):
        value = getattr(value, "__dict__", None) if not callable(value) else None
    parts = list(value.values() if isinstance(value, dict) else value or ())
    return depth > 0 and any(holds_tensor(part, depth - 1, test) for part in parts)


class Outer(Place):
    """Its state is a dict, from each key to the value there."""

    _keys: set[Any] | None = None  # If only some are put back.

    def __init__(self, label: str) -> None:
        self._label = label  # Has {} for the key.

    @abstractmethod
    def _set(self, key: Any, value: Any) -> None: ...

    def _differences(self, state: dict[Any, Any]) -> list[tuple[Any, Any, Any]]:
        now = self.read()
        pairs = ((key, state.get(key, ABSENT), now.get(key, ABSENT)) for key in self._among(state | now))
        return [(key, old, new) for key, old, new in pairs if old is not new]

    def _among(self, state: dict[Any, Any]) -> list[Any]:
        return [key for key in state if self._keys is None or key in self._keys]

    def changed_part(self, first: dict[Any, Any], is_closures: Callable[[Any], bool]) -> "Outer":
        part = copy(self)
        part._keys = {key for key, _, new in self._differences(first) if is_closures(new)}
        return part

    def holds(self, state: dict[Any, Any]) -> bool:
        return not self._differences(state)

    def write(self, state: dict[Any, Any]) -> None:
        for key, old, new in self._differences(state):
            if holds_tensor(old) or holds_tensor(new):
                self._set(key, old)

    def carry(self, old: dict[Any, Any], new: dict[Any, Any]) -> None:
        for key in self._among(new):
            before, value = old.get(key, ABSENT), new[key]
            if not is_same_value(before, value) and (holds_tensor(before) or holds_tensor(value)):
                self._set(key, value)

    def left_changed(self, first: dict[Any, Any]) -> list[str]:
        """The names of what differs from `first`, and is not put back."""
        changed = self._differences(first)
        return [
            self._label.replace("{}", str(key)) for key, *values in changed if not holds_tensor(values, 4)
        ]


class Cells(Outer):
    """A function's nonlocal variables."""

    def __init__(self, cells: dict[str, CellType]) -> None:
        super().__init__("{}")
        self._cells = cells

    def read(self) -> dict[Any, Any]:
        state = {}
        for name, cell in self._cells.items():
            try:
                state[name] = cell.cell_contents
            except ValueError:  # The variable is not assigned yet.
                continue
        return state

    def _set(self, key: Any, value: Any) -> None:
        if value is ABSENT:
            del self._cells[key].cell_contents
        else:
            self._cells[key].cell_contents = value


class Entries(Outer):
    """A dict, an object's attributes, or the `names` among a function's globals."""

    def __init__(self, label: str, mapping: dict[Any, Any], names: Collection[str] | None = None) -> None:
        super().__init__(label)
        self._mapping, self._names = mapping, names

    def read(self) -> dict[Any, Any]:
        mapping = self._mapping
        return dict(mapping) if self._names is None else {n: mapping[n] for n in self._names if n in mapping}

    def _set(self, key: Any, value: Any) -> None:
        with suppress(Exception):  # A subclass may refuse.
            if value is ABSENT:
                del self._mapping[key]
            else:
                self._mapping[key] = value


class Slots(Outer):
    """A list whose length stays. What is appended to one is the caller's."""

    def __init__(self, label: str, items: list[Any]) -> None:
        super().__init__(label)
        self._items = items

    def read(self) -> dict[Any, Any]:
        return dict(enumerate(self._items))

    def _set(self, key: Any, value: Any) -> None:
        if key < len(self._items):
            self._items[key] = value

    def write(self, state: dict[Any, Any]) -> None:
        if len(state) == len(self._items):
            super().write(state)

    def carry(self, old: dict[Any, Any], new: dict[Any, Any]) -> None:
        if len(old) == len(new) == len(self._items):
            super().carry(old, new)

    def left_changed(self, first: dict[Any, Any]) -> list[str]:
        return super().left_changed(first) if len(first) == len(self._items) else [self._label]


class Watched(Outer):
    """A long container or an array, of which only a `summary` is kept."""

    def __init__(self, label: str, summary: Callable[[], Hashable]) -> None:
        super().__init__(label)
        self._summary = summary

    def read(self) -> dict[Any, Any]:
        return {self._summary(): None}

    def _set(self, key: Any, value: Any) -> None:
        """Never called: it holds no tensor."""
