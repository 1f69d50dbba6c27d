"""How much memory a device has, where its system says."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import torch

_ROOT = Path("/")


def _control_groups() -> Iterator[int]:
    """Linux limits a process by its own group and by each group above it."""
    files = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}  # Versions 2 and 1.
    groups = dict.fromkeys(files, "/")
    with suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups.update({name: path for name in controllers.split(",") if name in files})
    for controller, (folder, name) in files.items():
        group = PurePosixPath(groups[controller].lstrip("/"))
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # It is not mounted here, or reads "max".
                yield int((_ROOT / "sys/fs/cgroup" / folder / level / name).read_text())


def _windows() -> int:
    """MEMORYSTATUSEX is eight words of 64 bits: its size, and the load, in the first; then the total."""
    status = (ctypes.c_uint64 * 8)(64)
    library: Any = ctypes
    if not library.windll.kernel32.GlobalMemoryStatusEx(status):
        raise OSError("GlobalMemoryStatusEx failed")
    return int(status[1])


def capacity(device: torch.device) -> int | None:
    """In bytes; None if it cannot be told."""
    limits = []
    if device.type == "cpu":
        with suppress(AttributeError, OSError, ValueError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with suppress(AttributeError, OSError):
            limits.append(_windows())
        limits += _control_groups()
    else:
        with suppress(AttributeError, RuntimeError):
            backend = torch.get_device_module(device)
            if hasattr(backend, "recommended_max_memory"):  # MPS shares the system's.
                limits.append(backend.recommended_max_memory())
            else:
                limits.append(backend.get_device_properties(device).total_memory)
    return min((limit for limit in limits if limit > 0), default=None)


def free(device: torch.device) -> int | None:
    """What an accelerator can still give, with what torch holds in reserve; None if it cannot be told."""
    with suppress(AttributeError, RuntimeError):
        backend = torch.get_device_module(device)
        if hasattr(backend, "recommended_max_memory"):
            return int(backend.recommended_max_memory() - backend.current_allocated_memory())
        reserve = backend.memory_reserved(device) - backend.memory_allocated(device)
        return int(backend.mem_get_info(device)[0] + reserve)
    return None


def has_run_out(error: Exception) -> bool:
    """The CPU's allocator and MPS raise a plain RuntimeError."""
    marks = "out of memory", "can't allocate memory", "not enough memory", "Invalid buffer size"
    is_marked = isinstance(error, RuntimeError) and any(mark in str(error) for mark in marks)
    return is_marked or isinstance(error, (torch.OutOfMemoryError, MemoryError))
