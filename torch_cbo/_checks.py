"""Telling the user: errors that name the argument, its value and what is allowed, and once-only warnings."""

import importlib
import inspect
import math
import os
import sys
import warnings
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ._memory import capacity


def warn(message: str) -> None:
    """The warning points at the nearest line outside this package and torch, which is the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class Warner(set[str]):
    """The topics that one optimizer has warned of."""

    def once(self, topic: str, message: str) -> None:
        if topic not in self:
            self.add(topic)
            warn(message)


def number(name: str, value: Any, least: float = -math.inf, *, strict: bool = False) -> float:
    """`value` as a finite float that is at least `least`, or above it if `strict`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, Real)):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    result = float(value)
    if not math.isfinite(result) or result < least or (strict and result == least):
        limit = "" if least == -math.inf else f" and {'above' if strict else 'at least'} {least:g}"
        raise ValueError(f"{name} must be finite{limit}, got {value!r}.")
    return result


def share(name: str, value: Any) -> float:
    """`value` as a float from 0 up to, but without, 1."""
    if (result := number(name, value, 0)) >= 1:
        raise ValueError(f"{name} must be below 1, got {value!r}.")
    return result


def scheduled(name: str, value: Any, index: int) -> float:
    """A number that is at least 0; or what a schedule gives for it at this step."""
    return number(f"{name}({index})", value(index), 0) if callable(value) else number(name, value, 0)


def whole(name: str, value: Any, least: float = -math.inf) -> int:
    """`value` as an int that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least:g}, got {value!r}.")
    return int(value)


def limit(name: str, value: Any, least: int = 1) -> int | None:
    """Reads a budget, which may be a float such as 1e4. It gives None for None or infinity."""
    return None if value is None or value == math.inf else int(number(name, value, least))


def fits(what: str, size: int, device: torch.device) -> None:
    """Refuses work that takes `size` bytes, if the device or this process cannot have so many."""
    if size < 2**27:  # To ask the system would take longer than so little work does.
        return
    most = capacity(device) or math.inf
    if device.type == "cpu" and sys.platform != "win32":
        import resource

        limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        most = min([most, *(limit for limit in limits if limit > 0)])
    if size > most:
        raise ValueError(
            f"{what} would take about {size / 2**30:,.1f} GiB, but the memory of device {device} is limited "
            f"to {most / 2**30:,.1f} GiB. Use fewer points or coordinates."
        )


def worker_count(workers: Any) -> int:
    """-1 stands for all cores."""
    return (os.cpu_count() or 1) if workers == -1 else whole("workers", workers, 1)


def one_of(name: str, value: Any, *options: Any) -> Any:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def extra(module: str, name: str) -> ModuleType:
    """Import an optional dependency, or say which extra of torch_cbo installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This part of torch_cbo needs {package}. Run `pip install {package}`, "
            f'or `pip install ".[{name}]"` in a clone of torch_cbo.'
        ) from error
