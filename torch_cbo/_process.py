"""All that a step changes outside itself while it runs, and how that is undone.

Each change lasts until the innermost `scoped` call of its thread ends. Its undo is noted first and may run
twice, so Ctrl-C at any line leaves nothing behind, which `with` and `finally` cannot promise.
"""

import inspect
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, TypeVar

import torch
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from . import _internals

T = TypeVar("T")
_Undos = list[Callable[[], object]]

# torch's notices about our own means.
_NOTICES = re.compile(r"There is a performance drop|Using `torch.compile\(module\)` when there are global")
_FILTER = ("ignore", _NOTICES, UserWarning, None, 0)
_HOOK_TABLES = _internals.global_hook_tables()


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.undos: _Undos = []


_this_thread, _lock = _ThisThread(), threading.RLock()
_shared: dict[Hashable, tuple[dict[int, Any], _Undos]] = {}  # For each change: the threads that need it.


def _unwind(undos: _Undos, kept: int = 0) -> None:
    while len(undos) > kept:
        undos[-1]()
        undos.pop()


def scoped(function: Callable[..., T], *args: Any) -> T:
    """Call `function`, and undo the changes that it made through this file.

    If it raises, torch's state for this thread is put back too: modes, vmap level and grad mode.
    """
    undos, restore_torch = _this_thread.undos, _internals.thread_state()
    kept = len(undos)
    try:
        result = function(*args)
        _unwind(undos, kept)
    except BaseException:
        restore_torch()
        _unwind(undos, kept)
        with suppress(RuntimeError):  # An interrupt may have skipped the release.
            _lock.release()
        raise
    return result


def isolated(function: Callable[..., T], *args: Any) -> T:
    """As `scoped`, for a function that runs the user's closure: uncompiled, and without torch's notices."""

    def call() -> T:
        if threading.get_ident() not in _shared.get(_silence, ((),))[0]:
            _share(_silence, _silence)
        return function(*args)

    return scoped(call)


@contextmanager
def eager_and_silent() -> Iterator[None]:
    """`isolated` for a block of code. An interrupt may catch it halfway."""
    kept = len(undos := _this_thread.undos)
    try:
        _share(_silence, _silence)
        yield
    finally:
        _unwind(undos, kept)


def _share(key: Hashable, install: Callable[[dict[int, Any], _Undos], None], value: Any = True) -> None:
    """The first thread that needs a change installs it, and the last one undoes it."""
    thread = threading.get_ident()
    _this_thread.undos.append(partial(_release, key, thread, _shared.get(key, ({},))[0].get(thread)))
    with _lock:
        users, undos = _shared.setdefault(key, ({}, []))
        if not users:
            install(users, undos)
        users[thread] = value


def _release(key: Hashable, thread: int, earlier: Any) -> None:
    with _lock:
        users, undos = _shared.get(key, ({}, []))
        users.pop(thread, None) if earlier is None else users.update({thread: earlier})
        if not users:
            _unwind(undos)
            _shared.pop(key, None)


def _silence(users: dict[int, Any], undos: _Undos) -> None:
    # Not warnings.catch_warnings: that would repeat the closure's own once-only warnings at every step.
    filters: Any = warnings.filters
    undos += [lambda: _FILTER in filters and filters.remove(_FILTER), partial(_internals.vmap_notices, True)]
    filters.insert(0, _FILTER)
    _internals.vmap_notices(False)
    undos.append(partial(torch.compiler.set_stance("force_eager").__exit__, None, None, None))


class _PerThread:
    def __init__(self, values: dict[int, Any], original: Any) -> None:
        self._values, self.original = values, original

    def __get__(self, instance: Any, owner: type) -> Any:
        return self._values.get(threading.get_ident(), self.original).__get__(instance, owner)


def original(cls: type, name: str) -> Any:
    """A method as it is without `override`."""
    method = inspect.getattr_static(cls, name)
    return method.original if isinstance(method, _PerThread) else method


def override(cls: type, name: str, method: Any) -> None:
    """Replace a method of a class. Other threads go on seeing the original."""

    def install(users: dict[int, Any], undos: _Undos) -> None:
        plain = original(cls, name)
        if name in vars(cls):
            undos.append(partial(setattr, cls, name, plain))
        else:
            undos.append(lambda: name in vars(cls) and delattr(cls, name))  # type: ignore[func-returns-value]
        setattr(cls, name, _PerThread(users, plain))

    _share((cls, name), install, method)


class Shadow:
    """Stands in for a method of one object, on the thread that set it. `own` is the attribute it hides."""

    def __init__(self, owner: Any, name: str, function: Callable[..., Any]) -> None:
        self._owner, self._name, self._function = owner, name, function
        self._thread, self._hidden = threading.get_ident(), vars(owner).get(name)
        self._plain = getattr(owner, name, None)
        self.own: Any = self._hidden.own if type(self._hidden) is Shadow else self._hidden

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        function: Any = self._function if threading.get_ident() == self._thread else self._plain
        return function(*args, **kwargs)

    def remove(self) -> None:
        attributes, hidden = vars(self._owner), self._hidden
        if attributes.get(self._name) is self:
            if type(hidden) is Shadow and hidden._thread != self._thread:  # Its scope may have ended.
                hidden = self.own
            attributes.pop(self._name) if hidden is None else attributes.update({self._name: hidden})


def shadow(owner: Any, **methods: Callable[..., Any]) -> None:
    """Replace methods of one object. That hides those of a subclass too, which overriding could not."""
    for name, function in methods.items():
        _this_thread.undos.append((stand_in := Shadow(owner, name, function)).remove)
        vars(owner)[name] = stand_in


def nothing(*args: Any, **kwargs: Any) -> None:
    pass


class ModuleHooks:
    """Hooks before and after the call of any module, on any thread. Each must check its thread."""

    def __init__(self, before: Callable[..., None], after: Callable[..., None] | None = None) -> None:
        self._handles = list[Any]()
        _this_thread.undos.append(self.remove)
        if not _HOOK_TABLES:
            self._handles.append(register_module_forward_pre_hook(before))
            self._handles.append(register_module_forward_hook(after or nothing, with_kwargs=True))
        for table, hook in zip(_HOOK_TABLES, (before, after, after), strict=False):
            if hook:
                table[self] = hook

    def remove(self) -> None:
        for table in _HOOK_TABLES:
            table.pop(self, None)
        while self._handles:
            self._handles.pop().remove()


def _cpu_time(thread: threading.Thread) -> int | None:
    """By Linux's clock for a thread's id. pthread_getcpuclockid can crash on a thread that has ended."""
    try:
        return time.clock_gettime_ns(~(thread.native_id or 0) << 3 | 6) if sys.platform == "linux" else None
    except OSError:
        return None


@cache
def _cpu_times_are_fine() -> bool:
    return len({_cpu_time(threading.current_thread()) for _ in range(4)}) == 4


class OtherThreads:
    """Those that are alive when it is made. It is false if there are none."""

    def __init__(self) -> None:
        ident = threading.get_ident()
        self._times = {thread: _cpu_time(thread) for thread in threading.enumerate() if thread.ident != ident}

    def __bool__(self) -> bool:
        return bool(self._times)

    def may_have_run(self) -> bool:
        """Since then. A thread that only waits, as a progress bar's does, cannot have changed anything."""
        return any(_cpu_time(t) != start or not _cpu_times_are_fine() for t, start in self._times.items())


def caller(module: str) -> Any:
    """The object whose method, defined in `module`, is running further up the stack."""
    frame = inspect.currentframe() if module in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__") == module and "self" in frame.f_code.co_varnames:
            return frame.f_locals.get("self")
        frame = frame.f_back
    return None


@cache
def keep_freed_memory() -> None:
    """glibc hands freed memory back to the system once it exceeds twice the largest block yet freed (up to
    32 MiB), so each chunk would fault its activations in anew. Freeing one large, untouched block stops that.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
