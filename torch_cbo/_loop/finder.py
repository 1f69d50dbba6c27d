"""Finds the Python state that a closure can reach, and enters it in the undo log before it changes.

What a module or a batch holds is *owned*, and is put back whole. What only the closure's variables lead to is
*outer*, and is put back only where it holds a tensor.
"""

import dis
import io
import random
import sys
import threading
from argparse import Namespace
from collections import ChainMap, UserDict, UserList, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from enum import Enum, auto
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from .. import _internals
from .undo_log import ABSENT, LONGEST, UNSEEN_BYTES, Array, Container, Dicts, Generator, UndoLog, Variables

_OWNED_DEPTH, _OWNED_WIDTH = 8, 256  # Levels below a module; and entries, from a container's end, to open.
_OUTER_DEPTH, _OUTER_WIDTH = 5, 64
_WATCHED_BYTES = 4096
_TORCHS_DICTS = [name for name, value in vars(nn.Module()).items() if isinstance(value, dict)]
_TORCHS_ATTRIBUTES = set(vars(nn.Module()))
_LIBRARIES = {
    *sys.stdlib_module_names,
    "torch",
    "numpy",
    "lightning",
    "pytorch_lightning",
    "lightning_fabric",
}
_MACHINERY = (
    torch.optim.Optimizer,
    torch.utils.data.Dataset,
    torch.utils.data.DataLoader,
    type,
    Enum,
    io.IOBase,
)
_RESOURCES = io.IOBase, threading.Thread, threading.Condition, type(threading.Lock()), type(threading.RLock())


class _Kind(Enum):
    OPAQUE = auto()
    MODULE = auto()
    DICT = auto()
    CONTAINER = auto()
    TUPLE = auto()
    OBJECT = auto()
    ARRAY = auto()
    GENERATOR = auto()
    ITERATOR = auto()
    CALLABLE = auto()


def _is_library(module: Any) -> bool:
    return (
        isinstance(module, str)
        and module.partition(".")[0] in _LIBRARIES
        and module not in ("__main__", "test")
    )


@lru_cache(4096)
def _kind(cls: Any) -> _Kind:
    numpy = sys.modules.get("numpy.random")
    of_numpy = (numpy.Generator, numpy.RandomState, numpy.BitGenerator) if numpy else ()
    kinds: dict[_Kind, Any] = {
        _Kind.OPAQUE: (Tensor, str, random.SystemRandom, *_MACHINERY),
        _Kind.GENERATOR: (torch.Generator, random.Random, *of_numpy),
        _Kind.ARRAY: getattr(sys.modules.get("numpy"), "ndarray", ()),
        _Kind.MODULE: nn.Module,
        _Kind.DICT: dict,
        _Kind.CONTAINER: (list, deque, set),
        _Kind.TUPLE: tuple,
        _Kind.OBJECT: (SimpleNamespace, Namespace, UserDict, UserList, ChainMap),
        _Kind.CALLABLE: (FunctionType, MethodType, partial),
        _Kind.ITERATOR: Iterator,  # Half of its state is out of reach, so the other half must not go back.
    }
    for kind, bases in kinds.items():
        if issubclass(cls, bases):
            return kind
    # A Trainer or a logger is no part of a model, whoever refers to it.
    homes = {base.__module__ for base in cls.__mro__[:-1]} - {"abc", "typing", "collections.abc"}
    return _Kind.OPAQUE if cls is object or any(map(_is_library, homes)) else _Kind.OBJECT


@lru_cache(4096)
def _slots(cls: Any) -> list[str]:
    members = (item for base in cls.__mro__ if "__slots__" in vars(base) for item in vars(base).items())
    return [name for name, member in members if isinstance(member, MemberDescriptorType)]


@lru_cache(4096)
def _variables(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """Gives all the names in a function, and the global and nonlocal variables that it may bind."""
    inner = [_variables(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    stores = (op.argval for op in dis.get_instructions(code) if op.opname in ("STORE_GLOBAL", "STORE_DEREF"))
    names, assigned = zip((code.co_names, stores), *inner, strict=True)
    return frozenset().union(*names), frozenset().union(*assigned)


def _attributes(value: Any) -> dict[str, Any] | None:
    """Gives None for an object that holds a lock, a thread or a file, which others may be using."""
    attributes = _slot(value, "__dict__")
    if attributes is ABSENT:
        return {}
    return None if any(issubclass(type(part), _RESOURCES) for part in [*attributes.values()]) else attributes


def _slot(owner: Any, name: str) -> Any:
    try:
        return object.__getattribute__(owner, name)
    except (AttributeError, ValueError):  # A cell that is not yet assigned raises the second.
        return ABSENT


def _set_slot(owner: Any, name: str, value: Any) -> None:
    object.__delattr__(owner, name) if value is ABSENT else object.__setattr__(owner, name, value)


def _set_item(mapping: Any, key: Any, value: Any) -> None:
    mapping.__delitem__(key) if value is ABSENT else mapping.__setitem__(key, value)


def _set_numpys_state(source: Any, state: dict[str, Any]) -> None:
    """NumPy takes the key back several times as fast from a list."""
    key = state["state"].get("key")
    source.set_state(state if key is None else state | {"state": state["state"] | {"key": key.tolist()}})


def _generator(source: Any) -> Generator:
    if hasattr(source, "getstate"):
        return Generator(source.getstate, source.setstate)
    if hasattr(source, "get_state"):
        return Generator(partial(source.get_state, legacy=False), partial(_set_numpys_state, source))
    bits = getattr(source, "bit_generator", source)
    return Generator(partial(getattr, bits, "state"), partial(setattr, bits, "state"))


class Finder:
    def __init__(self, log: UndoLog) -> None:
        self._log = log
        self.modules: list[nn.Module] = []
        self.groups: dict[int, Hashable] = {}  # Of each owned value, by its id: see `undo_log`.
        self.iterators: set[str] = set()
        self.opened: dict[int, tuple[int, Any]] = {}  # The outer values, and how deep each was searched.

    def global_generators(self) -> None:
        self._log.generator(torch.device("cpu"))
        for name in ("random", "numpy.random"):
            if name in sys.modules:
                self._log.add(name, _generator(sys.modules[name]), name)

    def own(
        self, root: Any, group: Hashable = None, depth: int = _OWNED_DEPTH, array_bytes: float = UNSEEN_BYTES
    ) -> None:
        """Notes a module or a batch, with all that it holds."""
        log, groups, dicts, modules = self._log, self.groups, list[Any](), list[nn.Module]()
        waiting = [(root, depth)]
        for value, depth in waiting:
            kind, key = _kind(type(value)), id(value)  # type: ignore[arg-type]
            if key in groups or not depth:
                continue
            parts: Any = ()
            if kind is _Kind.MODULE:
                modules.append(value)
                parts, depth = self._open_module(value, dicts, group), _OWNED_DEPTH + 1
            elif kind is _Kind.DICT and len(value) <= LONGEST:
                dicts.append(value)
                parts = islice(reversed(dict.values(value)), _OWNED_WIDTH)
            elif kind is _Kind.CONTAINER and (isinstance(value, list) or len(value) <= LONGEST):
                log.add(key, Container(value), group)
                parts = () if isinstance(value, set) else islice(reversed(value), _OWNED_WIDTH)
            elif kind is _Kind.OBJECT and (attributes := _attributes(value)) is not None:
                slots = Variables(partial(_read_slots, value), partial(_set_slot, value))
                parts = attributes, *log.add(key, slots, group).read().values()
            elif kind is _Kind.ARRAY and value.flags.writeable and value.nbytes <= array_bytes:
                log.add(key, Array(value), group)
            elif kind is _Kind.GENERATOR:
                log.generator(value, group) if isinstance(value, torch.Generator) else log.add(
                    key, _generator(value), group
                )
            else:
                if kind in (_Kind.CALLABLE, _Kind.ITERATOR):
                    self.outer(value, f"a module's {type(value).__name__}", 3)
                parts, key = value[-_OWNED_WIDTH:] if kind is _Kind.TUPLE else (), 0
            groups[key] = group
            groups.pop(0, None)
            waiting += [(part, depth - 1) for part in parts if _kind(type(part)) is not _Kind.OPAQUE]  # type: ignore[arg-type]
        if dicts:
            log.add(object(), Dicts(dicts, modules), group)
            self.modules += modules

    def _open_module(self, module: nn.Module, dicts: list[Any], group: Hashable) -> Iterable[Any]:
        """Adds the module's own dicts to `dicts`, and returns what they hold."""
        attributes = vars(module)
        own = [part for part in map(attributes.get, _TORCHS_DICTS) if isinstance(part, dict)]
        dicts += attributes, *own
        if isinstance(module, torch.jit.ScriptModule):  # Its attributes and buffers are in C++.
            script, names = _internals.script_attributes(module)
            place = Variables(lambda: {name: script.getattr(name) for name in names}, script.setattr)
            self._log.add(id(module), place, group)
            return module.children()
        if not _is_library(type(module).__module__):
            self.outer(getattr(type(module), "forward", None), "forward", 2)
        parts = [attributes[name] for name in attributes.keys() - _TORCHS_ATTRIBUTES]
        for mapping in filter(None, own):
            parts += mapping.values()
        return parts

    def outer(self, value: Any, name: str, depth: int = _OUTER_DEPTH) -> None:
        """Follows a variable. Hooks alone would miss a module that is used as `model.forward(x)`."""
        kind, key = _kind(type(value)), id(value)  # type: ignore[arg-type]
        if kind is _Kind.OPAQUE or key in self.groups:
            return
        if kind is _Kind.MODULE:
            for root in (
                (*value.children(), value) if type(value) in (nn.ModuleList, nn.ModuleDict) else (value,)
            ):
                self.own(root, id(root))
        elif kind is _Kind.GENERATOR:
            self.own(value)
        elif kind is _Kind.ITERATOR:
            self.iterators.add(name)
        elif depth > self.opened.get(key, (0,))[0]:
            self.opened[key] = depth, value
            for label, part in self._open(value, kind, name):
                self.outer(part, label, depth - 1)

    def _open(self, value: Any, kind: _Kind, name: str) -> Iterable[tuple[str, Any]]:
        """Watches an outer value, and returns its named parts."""
        if kind is _Kind.CALLABLE:
            return self._open_callable(value, name)
        if kind is _Kind.OBJECT:
            attributes = _attributes(value) or {}
            parts = self._watch(id(value), attributes.copy, partial(_set_item, attributes), name + ".{}")
            return [*parts, (name, type(value).__call__ if callable(value) and attributes else None)]
        if kind is _Kind.ARRAY:
            return (
                self._watch(id(value), _summary(value.tobytes), None, name)
                if value.nbytes <= _WATCHED_BYTES
                else ()
            )
        if len(value) > _OUTER_WIDTH:
            return self._watch(id(value), _summary(value.__len__), None, name)
        if kind is _Kind.DICT:
            return self._watch(id(value), partial(dict, value), partial(_set_item, value), name + "[{}]")
        if kind is _Kind.CONTAINER:  # What is appended to a list is the caller's.
            self._watch(("length", id(value)), _summary(value.__len__), None, name)
            self._watch(
                id(value),
                partial(_first_items, value, len(value)),
                partial(_set_first_item, value, len(value)),
                name,
            )
        return [(name, part) for part in list(value)]

    def _open_callable(self, value: Any, name: str) -> Iterable[tuple[str, Any]]:
        if isinstance(value, MethodType):
            return ("self", value.__self__), (name, value.__func__)
        if isinstance(value, partial):
            return (
                (name, value.func),
                *(("an argument", part) for part in value.args),
                *value.keywords.items(),
            )
        if _is_library((space := value.__globals__).get("__name__")):
            return [(name, vars(value).get("__wrapped__"))]
        code = value.__code__
        names, assigned = _variables(code)
        parts = [(name, space[name]) for name in names & space.keys()]
        for variable, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            parts.append((variable, _slot(cell, "cell_contents")))
            if variable in assigned:
                self._watch(
                    id(cell),
                    partial(_read_slots, cell, ["cell_contents"]),
                    partial(_set_slot, cell),
                    variable,
                )
        if assigned:
            read = lambda: {name: space.get(name, ABSENT) for name in assigned}  # noqa: E731
            self._watch((id(space), code), read, partial(_set_item, space), "{}")
        if self._log.threads:  # A global generator that the closure names is its own.
            modules = {part.__name__ for _, part in parts if isinstance(part, ModuleType)}
            self._log.claimed |= {f"{module}.random" for module in modules if "random" in names}
            self._log.claimed |= modules & {"random", "numpy.random"}
        return parts + [("a default argument", part) for part in value.__defaults__ or ()]

    def _watch(
        self, key: Any, get: Callable[[], dict[Any, Any]], put: Any, label: str
    ) -> list[tuple[str, Any]]:
        self._log.add(key := ("outer", key), Variables(get, put, label), "outer")
        items = self._log.entries[key].first.items()
        return [(label.replace("{}", str(k)), v) for k, v in items if _kind(type(v)) is not _Kind.OPAQUE]  # type: ignore[arg-type]

    def suspects(self) -> list[str]:
        """Names what the closure has changed, or may have, and what is not put back."""
        names = set(self.iterators)
        for place, first, _ in self._log.entries.values():
            if isinstance(place, Variables) and place.label:
                changes = place.changes(first, place.read())
                names |= {place.label.replace("{}", str(key)) for key, _, tensors in changes if not tensors}
        return sorted(names)


def _read_slots(owner: Any, names: list[str] | None = None) -> dict[str, Any]:
    return {name: _slot(owner, name) for name in names or _slots(type(owner))}  # type: ignore[arg-type]


def _summary(measure: Callable[[], Hashable]) -> Callable[[], dict[Any, None]]:
    """Of a long container or an array, only a change is noticed."""
    return lambda: {measure(): None}


def _first_items(container: Any, length: int) -> dict[int, Any]:
    return dict(enumerate(container)) if len(container) == length else {}


def _set_first_item(container: Any, length: int, index: int, value: Any) -> None:
    if len(container) == length and value is not ABSENT:
        container[index] = value
