"""Python state that a model owns: attributes, containers and NumPy arrays. Each is put back in place."""

from collections import OrderedDict, deque
from collections.abc import Collection, Iterable
from contextlib import suppress
from operator import is_
from typing import Any

from torch import Tensor

from ... import _internals
from ..._process import Shadow
from .undo_log import Place

ABSENT: Any = object()
LONGEST = 100_000  # Entries of one container that are copied at every step.


def _identical(a: Collection[Any], b: Collection[Any]) -> bool:
    return len(a) == len(b) and all(map(is_, a, b))


def is_same_value(old: Any, new: Any) -> bool:
    """Whether `new` is `old`, or only a detached form of it, which a particle's own value can stand for."""
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return old is new or (old.device == new.device and old.is_set_to(new))
    if isinstance(old, (tuple, list)) and type(new) is type(old) and old is not new:
        return len(old) == len(new) and bool(old) and all(map(is_same_value, old, new))
    return old is new


def _base(mapping: dict[Any, Any]) -> Any:
    """Subclasses may forbid or redirect writes."""
    return OrderedDict if isinstance(mapping, OrderedDict) else dict


class Dicts(Place):
    """Several at once, since a module has a dozen, most of them empty."""

    owner: Any = None

    def __init__(self, *dicts: dict[Any, Any]) -> None:
        self.dicts = dicts

    def read(self) -> dict[int, Any]:
        return {id(mapping): (mapping, dict(mapping)) for mapping in filter(None, self.dicts)}

    def holds(self, state: dict[int, Any]) -> bool:
        return sum(map(bool, self.dicts)) == len(state) and all(
            _identical(mapping.values(), saved.values()) and _identical(mapping, saved)
            for mapping, saved in state.values()
        )

    def write(self, state: dict[int, Any]) -> None:
        for mapping in filter(None, self.dicts):
            if id(mapping) not in state:
                _base(mapping).clear(mapping)
        for mapping, saved in state.values():
            # Only what differs is touched: the caller may be iterating over it, or another thread reading it.
            if not (_identical(mapping.values(), saved.values()) and _identical(mapping, saved)):
                base = _base(mapping)
                for key in mapping.keys() - saved.keys():
                    base.__delitem__(mapping, key)
                for key, value in saved.items():
                    base.__setitem__(mapping, key, value)
                if not _identical(mapping, saved):
                    base.clear(mapping)
                    for key, value in saved.items():
                        base.__setitem__(mapping, key, value)

    def carry(self, old: dict[int, Any], new: dict[int, Any]) -> None:
        for mapping in self.dicts:
            before, after = (state.get(id(mapping), (mapping, {}))[1] for state in (old, new))
            for key in (before.keys() - after.keys()) & mapping.keys():
                _base(mapping).__delitem__(mapping, key)
            for key, value in after.items():
                if not is_same_value(before.get(key, ABSENT), value):
                    _base(mapping).__setitem__(mapping, key, value)


class Module(Dicts):
    """Its attributes, torch's own dicts among them, and its class, which a lazy module changes."""

    def __init__(self, module: Any, *dicts: dict[Any, Any]) -> None:
        self.dicts, self.owner = dicts, module

    def read(self) -> Any:
        state = super().read()
        if Shadow in map(
            type, (attributes := state[id(self.dicts[0])][1]).values()
        ):  # Another step's, maybe.
            for name, shadow in [item for item in attributes.items() if type(item[1]) is Shadow]:
                attributes.pop(name) if shadow.own is None else attributes.update({name: shadow.own})
        return type(self.owner), state

    def holds(self, state: Any) -> bool:
        return type(self.owner) is state[0] and super().holds(state[1])

    def write(self, state: Any) -> None:
        if type(self.owner) is not state[0]:
            self.owner.__class__ = state[0]
        super().write(state[1])

    def carry(self, old: Any, new: Any) -> None:
        super().carry(old[1], new[1])


class Elements(Place):
    """A list, deque or set. Of a very long list, only the end."""

    def __init__(self, container: Any) -> None:
        self._container = container
        self._start = max(0, len(container) - LONGEST)

    def read(self) -> list[Any]:
        return self._container[self._start :] if self._start else list(self._container)

    def holds(self, state: list[Any]) -> bool:
        return _identical(self.read(), state)

    def write(self, state: list[Any]) -> None:
        container = self._container
        if isinstance(container, list):
            list.__setitem__(container, slice(self._start, None), state)
        elif not _identical(container, state):
            container.clear()
            (container.extend if isinstance(container, deque) else container.update)(state)

    def carry(self, old: list[Any], new: list[Any]) -> None:
        if len(old) != len(new) or not all(map(is_same_value, old, new)):
            self.write(new)


class Attributes(Place):
    """Those that live outside `vars`, in slots."""

    def __init__(self, owner: Any, names: Iterable[str]) -> None:
        self._owner, self._names = owner, names

    def _get(self, name: str) -> Any:
        try:
            return object.__getattribute__(self._owner, name)
        except AttributeError:
            return ABSENT

    def _set(self, name: str, value: Any) -> None:
        if value is ABSENT:
            object.__delattr__(self._owner, name)
        else:
            object.__setattr__(self._owner, name, value)

    def read(self) -> dict[str, Any]:
        return {name: self._get(name) for name in self._names}

    def holds(self, state: dict[str, Any]) -> bool:
        return all(self._get(name) is value for name, value in state.items())

    def write(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if self._get(name) is not value:
                self._set(name, value)

    def carry(self, old: dict[str, Any], new: dict[str, Any]) -> None:
        self.write({name: value for name, value in new.items() if not is_same_value(old[name], value)})


class ScriptAttributes(Attributes):
    """A scripted or traced module keeps its attributes, buffers and parameters in C++."""

    def __init__(self, module: Any) -> None:
        super().__init__(*_internals.script_attributes(module))

    def _get(self, name: str) -> Any:
        return self._owner.getattr(name)

    def _set(self, name: str, value: Any) -> None:
        with suppress(RuntimeError):  # What Python cannot hand back, it cannot have changed.
            self._owner.setattr(name, value)


class Array(Place):
    def __init__(self, array: Any) -> None:
        self._array = array

    def read(self) -> Any:
        return self._array.copy()

    def holds(self, state: Any) -> bool:
        return bool(self._array.tobytes() == state.tobytes())

    def write(self, state: Any) -> None:
        self._array[...] = state

    def carry(self, old: Any, new: Any) -> None:
        if old.tobytes() != new.tobytes():
            self.write(new)
