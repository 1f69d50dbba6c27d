"""All that a step changes outside itself while it runs, and how that is undone.

Each change lasts until the innermost `scoped` call of its thread ends. Its undo is noted first and may run
twice, so Ctrl-C at any line leaves nothing behind, which `with` and `finally` cannot promise.
"""

import ctypes
import inspect
import platform
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

import torch

from . import _internals

T = TypeVar("T")
_Undos = list[Callable[[], object]]

# torch's notice about the hook of `before_modules`.
_FILTER = (
    "ignore",
    re.compile(r"Using `torch.compile\(module\)` when there are global"),
    UserWarning,
    None,
    0,
)


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.undos: _Undos = []


_this_thread, _lock = _ThisThread(), threading.RLock()
_shared: dict[Hashable, tuple[dict[int, Any], _Undos]] = {}  # For each change: the threads that need it.


def _unwind(undos: _Undos, kept: int = 0) -> None:
    while len(undos) > kept:
        try:
            undos[-1]()
        except Exception:
            undos.pop()
            _unwind(undos, kept)
            raise
        undos.pop()


def scoped(function: Callable[..., T], *args: Any) -> T:
    """Calls `function`, and undoes the changes that it made through this file.

    If it raises, torch's state for this thread is put back too: modes, vmap level and grad mode.
    """
    undos, restore_torch = _this_thread.undos, _internals.thread_state()
    kept = len(undos)
    try:
        result = function(*args)
        _unwind(undos, kept)
    except BaseException:
        restore_torch()
        with suppress(Exception):  # The first error says more.
            _unwind(undos, kept)
        with suppress(RuntimeError):  # An interrupt may have skipped the release.
            _lock.release()
        raise
    return result


def at_exit(undo: Callable[[], object]) -> None:
    """Has `undo` called when the innermost `scoped` call ends."""
    _this_thread.undos.append(undo)


def _share(key: Hashable, install: Callable[[dict[int, Any], _Undos], None], value: Any = True) -> None:
    """The first thread that needs a change installs it, and the last one undoes it."""
    thread = threading.get_ident()
    at_exit(partial(_release, key, thread, _shared.get(key, ({},))[0].get(thread)))
    with _lock:
        users, undos = _shared.setdefault(key, ({}, []))
        if not users:
            install(users, undos)
        users[thread] = value


def _release(key: Hashable, thread: int, earlier: Any) -> None:
    with _lock:
        users, undos = _shared.get(key, ({}, []))
        if earlier is None:
            users.pop(thread, None)
        else:
            users[thread] = earlier
        if not users:
            _unwind(undos)
            _shared.pop(key, None)


def _stop_compiling(users: dict[int, Any], undos: _Undos) -> None:
    # Not warnings.catch_warnings: that would repeat the closure's own once-only warnings at every step.
    filters: Any = warnings.filters
    undos.append(lambda: _FILTER in filters and filters.remove(_FILTER))
    filters.insert(0, _FILTER)
    undos.append(partial(torch.compiler.set_stance("force_eager").__exit__, None, None, None))


def before_modules(hook: Callable[..., None]) -> None:
    """Has `hook` called before any module, on any thread. Compiled code runs eagerly, so that it is seen."""
    _share(_stop_compiling, _stop_compiling)
    hooks: Any = _internals.PRE_HOOKS
    at_exit(partial(hooks.pop, key := object(), None))
    hooks[key] = hook


class _PerThread:
    def __init__(self, values: dict[int, Any], original: Any) -> None:
        self._values, self.original = values, original

    def __get__(self, instance: Any, owner: type) -> Any:
        return self._values.get(threading.get_ident(), self.original).__get__(instance, owner)


def original(cls: type, name: str) -> Any:
    """Gives a method as it is without `override`."""
    method = inspect.getattr_static(cls, name)
    return method.original if isinstance(method, _PerThread) else method


def override(cls: type, name: str, method: Any) -> None:
    """Replaces a method of a class. Other threads go on seeing the original."""

    def install(users: dict[int, Any], undos: _Undos) -> None:
        plain = original(cls, name)
        if name in vars(cls):
            undos.append(partial(setattr, cls, name, plain))
        else:
            undos.append(lambda: name in vars(cls) and delattr(cls, name))  # type: ignore[func-returns-value]
        setattr(cls, name, _PerThread(users, plain))

    _share((cls, name), install, method)


def shadow(owner: Any, **methods: Callable[..., Any]) -> None:
    """Replaces methods of one object."""
    attributes = vars(owner)
    for name, function in methods.items():
        if name in attributes:
            at_exit(partial(attributes.update, {name: attributes[name]}))
        else:
            at_exit(partial(attributes.pop, name, None))
        attributes[name] = function


def nothing(*args: Any, **kwargs: Any) -> None:
    pass


def _cpu_time(thread: threading.Thread) -> int | None:
    """Reads Linux's clock for a thread's id. pthread_getcpuclockid can crash on a thread that has ended."""
    try:
        return time.clock_gettime_ns(~(thread.native_id or 0) << 3 | 6) if sys.platform == "linux" else None
    except OSError:
        return None


@cache
def _cpu_times_are_fine() -> bool:
    return len({_cpu_time(threading.current_thread()) for _ in range(4)}) == 4


class OtherThreads:
    """The threads that are alive when it is made. It is false if there are none."""

    def __init__(self) -> None:
        ident = threading.get_ident()
        self._times = {thread: _cpu_time(thread) for thread in threading.enumerate() if thread.ident != ident}

    def __bool__(self) -> bool:
        return bool(self._times)

    def may_have_run(self) -> bool:
        """A thread that has only waited since then, as a progress bar's does, has changed nothing."""
        return any(_cpu_time(t) != start or not _cpu_times_are_fine() for t, start in self._times.items())


def caller(module: str) -> Any:
    """Finds the object whose method, defined in `module`, is running further up the stack."""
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


def return_freed_memory() -> None:
    """glibc keeps the gaps between live blocks, and with large activations those add up to a third."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
