"""The places that a closure may change, each with what it held when it was first noted.

Another thread's changes must not be undone. So a place that threads may share belongs to a group. Once
another thread has run, such a place is put back only if its group is *claimed*: known to be the closure's.
"""

import weakref
from abc import ABC, abstractmethod
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._internals import no_function_modes
from .._process import OtherThreads
from .._trace.trace import is_plain, without_repeats

Snapshot = dict[Hashable, Any]  # What each place held at one time.
ABSENT: Any = object()
LONGEST = 100_000  # Entries of one container that are copied at every step.
UNSEEN_BYTES = 2**20  # Memory that NumPy can write unseen is copied at every step, so only up to this size.
TORCH = "torch"  # The group of torch's own generators.


class Place(ABC):
    """Something that can be saved and put back: a tensor's memory, a list, a random generator."""

    @abstractmethod
    def read(self) -> Any: ...

    @abstractmethod
    def write(self, state: Any) -> None: ...

    def holds(self, state: Any) -> bool:
        return is_same(self.read(), state)

    def carry(self, old: Any, new: Any) -> None:
        """Repeats, in a replay, what others did between two accumulated batches: from `old` to `new`."""
        if not is_same(old, new):
            self.write(new)


def is_same(a: Any, b: Any) -> bool:
    """Compares two copies of a tensor, of an array or of a generator's state."""
    if isinstance(a, Tensor):
        return is_plain(a) and (torch.equal(a, b) or bool(((a == b) | (a != a) & (b != b)).all()))
    if isinstance(a, dict):
        return all(map(is_same, a.values(), b.values()))
    return bool(a.tobytes() == b.tobytes() if hasattr(a, "tobytes") else a == b)


def _identical(a: Any, b: Any) -> bool:
    return len(a) == len(b) and all(map(is_, a, b))


def _stands_for(old: Any, new: Any) -> bool:
    """Tells whether `new` is `old`, or only a detached form of it, for which a particle's own may stand."""
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return old is new or (old.device == new.device and old.is_set_to(new))
    if isinstance(old, (tuple, list)) and type(new) is type(old) and old is not new:
        return len(old) == len(new) and bool(old) and all(map(_stands_for, old, new))
    return old is new


class Stream(Place):
    """A position that calls only move forward."""

    def carry(self, old: Any, new: Any) -> None:
        self.write(new)


class Generator(Stream):
    def __init__(self, get: Callable[[], Any], put: Callable[[Any], Any]) -> None:
        self._get, self._put = get, put

    def read(self) -> Any:
        return self._get()

    def write(self, state: Any) -> None:
        self._put(state)

    @contextmanager
    def rewound(self, state: Any) -> Iterator[None]:
        now = self.read()
        try:
            self.write(state)
            yield
        finally:
            self.write(now)


class Tape(Stream):
    """What the first call noted, for each replay to take in the same order."""

    def __init__(self) -> None:
        self.items, self._position = list[Any](), 0

    def read(self) -> int:
        return self._position

    def write(self, state: int) -> None:
        self._position = state

    def add(self, item: Any) -> None:
        self.items.append(item)
        self._position += 1

    def take(self) -> Any:
        self._position += 1
        return self.items[self._position - 1] if self._position <= len(self.items) else None


class Array(Place):
    def __init__(self, array: Any) -> None:
        self._array = array

    def read(self) -> Any:
        return self._array.copy()

    def write(self, state: Any) -> None:
        self._array[...] = state


class _Elements(Place):
    """Those of one view. They are reached around autograd, so a graph that saved them stays valid."""

    def __init__(self, tensor: Tensor, is_exposed: bool) -> None:
        self._view, self._is_exposed = without_repeats(tensor.data), is_exposed and tensor.is_cpu

    def read(self) -> Tensor:
        return self._view.clone()

    def write(self, state: Tensor) -> None:
        if not (self._is_exposed and self.holds(state)):  # What NumPy was given may be mapped read-only.
            with torch.inference_mode(self._view.is_inference()):
                self._view.copy_(state)


class _Header(Place):
    """All of a tensor but its elements: where they are, its shape, its class and its gradient."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor

    def read(self) -> tuple[Any, ...]:
        tensor = self._tensor
        with no_function_modes():  # A lazy tensor would refuse to be looked at.
            return type(tensor), tensor.data, tensor.requires_grad, tensor.grad if tensor.is_leaf else None

    def write(self, state: tuple[Any, ...]) -> None:
        tensor, (kind, data, requires_grad, grad) = self._tensor, state
        with no_function_modes():
            if tensor.dtype != data.dtype or not _stands_for(tensor, data):
                tensor.data = data
            if type(tensor) is not kind:
                tensor.__class__ = kind
            if tensor.is_leaf and tensor.requires_grad != requires_grad:
                tensor.requires_grad = requires_grad
            if tensor.is_leaf and tensor.grad is not grad:
                tensor.grad = grad

    def carry(self, old: tuple[Any, ...], new: tuple[Any, ...]) -> None:
        if not _stands_for(old[1], new[1]):
            self.write(new)


class Dicts(Place):
    """All those of one model, and its modules' classes. Most never change, so one sweep compares them all."""

    def __init__(self, dicts: list[dict[Any, Any]], modules: list[Any]) -> None:
        self._dicts, self._modules = dicts, modules

    def read(self) -> tuple[list[Any], ...]:
        full = list(filter(None, self._dicts))
        values = chain(*[mapping.values() for mapping in full])
        return list(map(len, self._dicts)), list(chain(*full)), list(values), list(map(type, self._modules))

    def holds(self, state: tuple[list[Any], ...]) -> bool:
        now = self.read()
        return (
            now[0] == state[0] and now[1] == state[1] and _identical(now[2], state[2]) and now[3] == state[3]
        )

    def _copies(self, state: tuple[list[Any], ...]) -> list[dict[Any, Any]]:
        items = zip(state[1], state[2], strict=True)
        return [dict(islice(items, size)) if size else {} for size in state[0]]

    def write(self, state: tuple[list[Any], ...]) -> None:
        if self.holds(state):
            return
        for module, kind in zip(self._modules, state[3], strict=True):
            if type(module) is not kind:  # A lazy module changes its class.
                module.__class__ = kind
        for mapping, saved in zip(self._dicts, self._copies(state), strict=True):
            if mapping or saved:
                _change(mapping, dict(mapping), saved, is_)
            if list(mapping) != list(saved):  # Only now: the caller may be iterating over it.
                _change(mapping, saved, {}, is_)
                _change(mapping, {}, saved, is_)

    def carry(self, old: tuple[list[Any], ...], new: tuple[list[Any], ...]) -> None:
        for mapping, before, after in zip(self._dicts, self._copies(old), self._copies(new), strict=True):
            _change(mapping, before, after, _stands_for)


def _change(
    mapping: dict[Any, Any], old: dict[Any, Any], new: dict[Any, Any], same: Callable[..., bool]
) -> None:
    base: Any = OrderedDict if isinstance(mapping, OrderedDict) else dict  # A subclass may forbid writes.
    for key in (old.keys() - new.keys()) & mapping.keys():
        base.__delitem__(mapping, key)
    for key, value in new.items():
        if not same(old.get(key, ABSENT), value):
            base.__setitem__(mapping, key, value)


class Container(Place):
    """A list, deque or set. Of a very long list, only the end."""

    def __init__(self, container: Any) -> None:
        self._container, self._start = container, max(0, len(container) - LONGEST)

    def read(self) -> list[Any]:
        return self._container[self._start :] if self._start else list(self._container)

    def holds(self, state: list[Any]) -> bool:
        return _identical(self.read(), state)

    def write(self, state: list[Any]) -> None:
        container = self._container
        if isinstance(container, list):
            list.__setitem__(container, slice(self._start, None), state)
        elif not self.holds(state):
            container.clear()
            (container.extend if isinstance(container, deque) else container.update)(state)

    def carry(self, old: list[Any], new: list[Any]) -> None:
        if len(old) != len(new) or not all(map(_stands_for, old, new)):
            self.write(new)


def tensors_held(value: Any, depth: int = 3) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    if not isinstance(value, (list, tuple, dict)):
        value = None if callable(value) else getattr(value, "__dict__", None)
    parts = list(value.values() if isinstance(value, dict) else value or ()) if depth else []
    return [tensor for part in parts for tensor in tensors_held(part, depth - 1)]


class Variables(Place):
    """Values that are set one by one. `put` takes a key, and a value or ABSENT.

    With a `label` they are the caller's and not the model's. Such a variable is put back only if it holds a
    tensor, since a particle's tensor must not outlive its call, while a counter or a history is meant to.
    """

    def __init__(
        self, get: Callable[[], dict[Any, Any]], put: Callable[[Any, Any], Any], label: str = ""
    ) -> None:
        self.get, self.put, self.label = get, put, label

    def read(self) -> dict[Any, Any]:
        return self.get()

    def changes(self, old: dict[Any, Any], new: dict[Any, Any]) -> list[tuple[Any, Any, list[Tensor]]]:
        """Gives each key whose value differs, its new value, and the tensors in the old and the new one."""
        pairs = ((key, old.get(key, ABSENT), new.get(key, ABSENT)) for key in old | new)
        return [(key, b, tensors_held([a, b], 4)) for key, a, b in pairs if a is not b]

    def holds(self, state: dict[Any, Any]) -> bool:
        return not self.changes(self.read(), state)

    def write(self, state: dict[Any, Any], is_ours: Callable[[list[Tensor]], bool] = bool) -> None:
        for key, value, tensors in self.changes(self.read(), state):
            if not self.label or is_ours(tensors):
                with suppress(Exception):  # What Python cannot hand back, it cannot have changed.
                    self.put(key, value)

    def carry(self, old: dict[Any, Any], new: dict[Any, Any]) -> None:
        changed = {
            key: value for key, value, _ in self.changes(old, new) if not _stands_for(old.get(key), value)
        }
        self.write(self.read() | changed)


class Entry(NamedTuple):
    place: Place
    first: Any
    group: Hashable  # A name, the id of a module, or None if it is surely the closure's.


class UndoLog:
    def __init__(self, threads: OtherThreads | None = None) -> None:
        self.entries: dict[Hashable, Entry] = {}
        self.threads = threads
        self.claimed: set[Hashable] = {None}
        self.has_shared = False  # Whether it has had to claim what other threads may be using.
        self.made: dict[Hashable, int] = {}  # The storages that a call has made, numbered in order.

    def add(self, key: Hashable, place: Place, group: Hashable = None) -> Any:
        """Gives the place that the key stands for. A key may be an `id`, as the place keeps its object."""
        if key not in self.entries:
            self.entries[key] = Entry(place, place.read(), group)
        return self.entries[key].place

    def save(self, tensor: Tensor, elements: bool = True, is_exposed: bool = False) -> None:
        """Notes a tensor that is about to be changed."""
        if is_plain(tensor):
            self.add(("header", id(tensor)), _Header(tensor))
        if elements and not tensor.is_meta:
            view = is_plain(tensor) and (tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride())
            self.add(view or id(tensor), _Elements(tensor, is_exposed))

    def save_exposed(self, tensor: Tensor) -> None:
        if is_plain(tensor) and tensor.nbytes <= UNSEEN_BYTES:
            self.save(tensor, is_exposed=True)

    def generator(self, source: torch.Generator | torch.device, group: Hashable = None) -> Generator:
        """Notes a generator of torch's, or the global one of a device."""
        if isinstance(source, torch.Generator):
            return self.add(id(source), Generator(source.get_state, source.set_state), group)
        if source.type in ("cpu", "meta"):
            return self.add(TORCH, Generator(torch.get_rng_state, torch.set_rng_state), TORCH)
        backend = torch.get_device_module(source)
        place = Generator(
            partial(backend.get_rng_state, source), partial(backend.set_rng_state, device=source)
        )
        return self.add(source, place)

    def tape(self, name: str) -> Tape:
        return self.add(name, Tape())

    def now(self, kind: Any = Place) -> Snapshot:
        return {
            key: entry.place.read() for key, entry in self.entries.items() if isinstance(entry.place, kind)
        }

    def moved(self, kind: Any) -> Snapshot:
        """Gives the present state of those streams of this kind that are no longer where they were first."""
        return {key: now for key, now in self.now(kind).items() if not is_same(self.entries[key].first, now)}

    def others_have_run(self) -> bool:
        return bool(self.threads and self.threads.may_have_run())

    def restore(self, snapshot: Snapshot, keys: Any = None) -> None:
        """Puts the places back as they are in `snapshot`, or else as they were first.

        The earliest is written last, so it wins where two overlap. One failure does not stop the rest.
        """
        is_alone, failure = not self.others_have_run(), None
        for key in reversed(self.entries if keys is None else keys):
            place, first, group = self.entries[key]
            try:
                if is_alone or group in self.claimed:
                    place.write(snapshot.get(key, first))
                elif isinstance(place, Variables) and place.label:
                    place.write(snapshot.get(key, first), self._has_made)
            except Exception as error:
                failure = failure or error
        if failure:
            raise failure

    def _has_made(self, tensors: list[Tensor]) -> bool:
        return any(
            is_plain(tensor) and weakref.ref(tensor.untyped_storage()) in self.made for tensor in tensors
        )

    def drop(self, kept: int) -> None:
        """Puts back and forgets all but the first `kept` places."""
        if len(self.entries) > kept:
            self.restore({}, later := list(self.entries)[kept:])
            for key in later:
                del self.entries[key]

    def claim_shared(self) -> bool:
        """Claims the global generators and the outer variables. False means that this changes nothing."""
        groups = {
            entry.group for entry in self.entries.values() if isinstance(entry.group, str)
        } - self.claimed
        self.claimed |= groups
        self.has_shared |= (is_news := bool(groups) and self.others_have_run())
        return is_news
