"""All that a step changes for the whole process while it runs, and how that is undone."""

from collections.abc import Callable
from typing import Any, TypeVar

from ._closure.replay.quiet import eager_and_silent

T = TypeVar("T")


def isolated(function: Callable[..., T], *args: Any) -> T:
    """Call a function that runs the user's closure. However it ends, torch is left as it was."""
    with eager_and_silent():
        return function(*args)
