"""Finds the Python state that a closure can reach, and enters it in the undo log before it changes.

What a module or a batch holds is *owned*, and is put back whole. What only the closure's variables lead to is
*outer*: see `outer`.
"""

import dis
import io
import sys
import threading
from argparse import Namespace
from collections import ChainMap, UserDict, UserList, deque
from collections.abc import Hashable, Iterable, Iterator
from enum import Enum, auto
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from . import containers, randomness
from .outer import Cells, Entries, Outer, Slots, Watched
from .tensors import UNSEEN_BYTES
from .undo_log import UndoLog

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
_RECORDS = (SimpleNamespace, Namespace, UserDict, UserList, ChainMap)
_MACHINERY = (torch.optim.Optimizer, torch.utils.data.Dataset, torch.utils.data.DataLoader, type, Enum)
_RESOURCES = (
    io.IOBase,
    threading.Thread,
    threading.Condition,
    type(threading.Lock()),
    type(threading.RLock()),
)


class _Kind(Enum):
    OPAQUE = auto()
    MODULE = auto()
    DICT = auto()
    ELEMENTS = auto()
    TUPLE = auto()
    OBJECT = auto()
    ARRAY = auto()
    GENERATOR = auto()
    ITERATOR = auto()
    CALLABLE = auto()


_BY_CLASS: list[tuple[Any, _Kind]] = [
    ((Tensor, str, *_MACHINERY), _Kind.OPAQUE),
    (nn.Module, _Kind.MODULE),
    (dict, _Kind.DICT),
    ((list, deque, set), _Kind.ELEMENTS),
    (tuple, _Kind.TUPLE),
    (_RECORDS, _Kind.OBJECT),
    ((FunctionType, MethodType, partial), _Kind.CALLABLE),
]


@lru_cache(4096)
def _is_library(module: Any) -> bool:
    return (
        isinstance(module, str)
        and module.partition(".")[0] in _LIBRARIES
        and module not in ("__main__", "test")
    )


@lru_cache(4096)
def _kind(cls: Any) -> _Kind:
    if randomness.is_generator(cls):
        return _Kind.GENERATOR
    if cls is getattr(sys.modules.get("numpy"), "ndarray", None):
        return _Kind.ARRAY
    for bases, kind in _BY_CLASS:
        if issubclass(cls, bases):
            return kind
    if issubclass(cls, Iterator):  # Half of its state is out of reach, so the other half must not go back.
        return _Kind.ITERATOR
    # A Trainer, a logger or a file is no part of a model, whoever refers to it.
    bases = (
        base.__module__
        for base in cls.__mro__[:-1]
        if base.__module__ not in ("abc", "typing", "collections.abc")
    )
    return _Kind.OPAQUE if cls is object or any(map(_is_library, bases)) else _Kind.OBJECT


@lru_cache(4096)
def _slots(cls: Any) -> list[str]:
    classes = (vars(base) for base in cls.__mro__ if "__slots__" in vars(base))
    return [
        name
        for members in classes
        for name, member in members.items()
        if isinstance(member, MemberDescriptorType)
    ]


@lru_cache(4096)
def _names(code: CodeType) -> frozenset[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return frozenset(code.co_names).union(*inner)


@lru_cache(4096)
def _assigned(code: CodeType) -> frozenset[str]:
    """The global and nonlocal variables that it may bind."""
    inner = (_assigned(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    stores = (op for op in dis.get_instructions(code) if op.opname in ("STORE_GLOBAL", "STORE_DEREF"))
    return frozenset(op.argval for op in stores).union(*inner)


def _attributes(value: Any) -> dict[str, Any] | None:
    """None for an object that holds a lock, a thread or a file, which others may be using."""
    try:
        attributes = object.__getattribute__(value, "__dict__")
    except AttributeError:
        return {}
    return None if any(issubclass(type(part), _RESOURCES) for part in [*attributes.values()]) else attributes


class StateFinder:
    def __init__(self, log: UndoLog) -> None:
        self._log = log
        self.modules: list[nn.Module] = []
        self.iterators: set[str] = set()
        self._opened: dict[int, tuple[int, Any]] = {}  # Outer values, and how deep they were searched.
        self._group: Hashable = None  # Of all that one outer module holds: see `undo_log`.

    def claim(self, module: nn.Module) -> None:
        """The closure uses this module, and so the model that it is part of."""
        self._log.claimed.add(self._log.entries[id(module)].group)

    def is_claimed(self, module: nn.Module) -> bool:
        """Where the step began with no other thread, any module that runs is the closure's."""
        entry = self._log.entries.get(id(module))
        return entry.group in self._log.claimed if entry else not self._log.threads

    def module(self, module: nn.Module) -> None:
        if id(module) in self._log.entries:
            return
        attributes = vars(module)
        self.modules.append(module)
        is_script = isinstance(module, torch.jit.ScriptModule)
        dicts = [part for part in map(attributes.get, _TORCHS_DICTS) if part is not None]
        if is_script:
            dicts = [part for part in dicts if isinstance(part, dict)]
        self._log.add(id(module), containers.Module(module, attributes, *dicts), self._group)
        if is_script:
            self._log.add(("script", id(module)), containers.ScriptAttributes(module), self._group)
            self._own_each(module.children(), 1)
            return
        self._own_each([attributes[name] for name in attributes.keys() - _TORCHS_ATTRIBUTES], _OWNED_DEPTH)
        for part in filter(None, dicts):
            self._own_each(list(part.values()), _OWNED_DEPTH)
        if not _is_library(type(module).__module__):
            self.outer(getattr(type(module), "forward", None), "forward", 2)

    def _own_each(self, values: Iterable[Any], depth: int, array_bytes: float = UNSEEN_BYTES) -> None:
        for value in values:
            if _kind(type(value)) is not _Kind.OPAQUE:  # type: ignore[arg-type]
                self.own(value, depth, array_bytes)

    def own(self, value: Any, depth: int = _OWNED_DEPTH, array_bytes: float = UNSEEN_BYTES) -> None:
        log, kind, key = self._log, _kind(type(value)), id(value)  # type: ignore[arg-type]
        if kind is _Kind.MODULE:
            return self.module(value)
        if key in log.entries or not depth:
            return
        parts: Any = ()
        if kind is _Kind.TUPLE:
            parts = value
        elif kind is _Kind.DICT and len(value) <= containers.LONGEST:
            log.add(key, containers.Dicts(value), self._group)
            parts = dict.values(value)
        elif kind is _Kind.ELEMENTS and (isinstance(value, list) or len(value) <= containers.LONGEST):
            log.add(key, containers.Elements(value), self._group)
            parts = () if isinstance(value, set) else value
        elif kind is _Kind.OBJECT and (attributes := _attributes(value)) is not None:
            log.add(key, slots := containers.Attributes(value, _slots(type(value))), self._group)  # type: ignore[arg-type]
            parts = attributes, *slots.read().values()
        elif kind is _Kind.ARRAY and value.flags.writeable and value.nbytes <= array_bytes:
            log.add(key, containers.Array(value), self._group)
        elif kind is _Kind.GENERATOR:
            randomness.note_generator(log, value, self._group)
        elif kind in (_Kind.CALLABLE, _Kind.ITERATOR):
            self.outer(value, f"a module's {type(value).__name__}", 3)
        self._own_each(list(islice(reversed(parts), _OWNED_WIDTH)), depth - 1, array_bytes)

    def outer(self, value: Any, name: str, depth: int = _OUTER_DEPTH) -> None:
        """Hooks alone would miss the modules that are used as `model.forward(x)` or `metric.update(…)`."""
        kind = _kind(type(value))  # type: ignore[arg-type]
        if kind is _Kind.MODULE:
            is_list = type(value) in (nn.ModuleList, nn.ModuleDict) and id(value) not in self._log.entries
            for root in (*value.children(), value) if is_list else (value,):
                around, self._group = self._group, self._group or id(root)
                self.module(root)
                self._group = around
        elif kind is _Kind.GENERATOR:
            self.own(value)
        elif kind is _Kind.ITERATOR:
            self.iterators.add(name)
        elif (
            kind is not _Kind.OPAQUE
            and depth > self._opened.get(id(value), (0,))[0]
            and id(value) not in self._log.entries
        ):
            self._opened[id(value)] = depth, value
            for label, part in self._open(value, kind, name):
                self.outer(part, label, depth - 1)

    def _open(self, value: Any, kind: _Kind, name: str) -> Iterable[tuple[str, Any]]:
        """Watch an outer value, and return its named parts."""
        if kind is _Kind.CALLABLE:
            return self._open_callable(value, name)
        if kind is _Kind.OBJECT and (attributes := _attributes(value)):
            call = type(value).__call__ if callable(value) else None
            return [
                *self._watch(id(value), Entries(name + ".{}", attributes), name + "."),
                (name, call),
            ]
        if kind is _Kind.ARRAY and value.nbytes <= _WATCHED_BYTES:
            self._watch(id(value), Watched(name, value.tobytes))
        if kind not in (_Kind.DICT, _Kind.ELEMENTS, _Kind.TUPLE):
            return ()
        if len(value) > _OUTER_WIDTH or isinstance(value, (set, deque)):
            self._watch(("length", id(value)), Watched(name, value.__len__))
        if len(value) > _OUTER_WIDTH:
            return ()
        if kind is _Kind.DICT:
            return self._watch(id(value), Entries(name + "[{}]", value), name + ".")
        if isinstance(value, list):
            return [(name, part) for _, part in self._watch(id(value), Slots(name, value))]
        return [(name, part) for part in value]

    def _open_callable(self, value: Any, name: str) -> Iterable[tuple[str, Any]]:
        if isinstance(value, MethodType):
            return ("self", value.__self__), (name, value.__func__)
        if isinstance(value, partial):
            return (
                (name, value.func),
                *(("an argument", part) for part in value.args),
                *value.keywords.items(),
            )
        if _is_library(value.__globals__.get("__name__")):
            return [(name, vars(value).get("__wrapped__"))]
        code, space = value.__code__, value.__globals__
        cells = dict(zip(code.co_freevars, value.__closure__ or (), strict=True))
        if assigned := _assigned(code):
            self._watch((id(space), code), Entries("{}", space, assigned))
            self._watch(tuple(map(id, cells.values())), Cells({n: cells[n] for n in assigned & cells.keys()}))
        parts = [(name, space[name]) for name in _names(code) if name in space]
        parts += Cells(cells).read().items() if cells else ()
        if self._log.threads:
            self._log.claimed |= randomness.named_globals((part for _, part in parts), _names(code))
        return parts + [("a default argument", part) for part in value.__defaults__ or ()]

    def _watch(self, key: Any, place: Outer, prefix: str = "") -> list[tuple[str, Any]]:
        self._log.add(("outer", key), place, "outer")
        parts = place.read().items()
        return [(f"{prefix}{name}", part) for name, part in parts if _kind(type(part)) is not _Kind.OPAQUE]  # type: ignore[arg-type]

    def suspects(self) -> list[str]:
        """What the closure changed, or may have, that is not put back."""
        watched = (
            (place, first) for place, first, _ in self._log.entries.values() if isinstance(place, Outer)
        )
        return sorted(
            {name for place, first in watched for name in place.left_changed(first)} | self.iterators
        )
