"""Results that are not computed until something needs them, since the next function may do better without."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor


@dataclass
class _Entry:
    token: weakref.ref[Tensor]
    kind: Any
    source: Tensor | None  # None once it is computed.
    function: Callable[[Tensor], Tensor]
    value: Tensor | None = None


class Deferred:
    """The closure holds a token in place of each. An entry lasts as long as its token."""

    def __init__(self) -> None:
        self.entries: dict[int, _Entry] = {}

    def add(self, token: Tensor, kind: Any, source: Tensor, function: Callable[[Tensor], Tensor]) -> None:
        entries, key = self.entries, id(token)
        entries[key] = _Entry(weakref.ref(token, partial(entries.pop, key)), kind, source, function)

    def waiting(self, token: Tensor) -> tuple[Any, Tensor] | None:
        """The kind and the argument, if `token` stands for a result that is not yet computed."""
        entry = self.entries.get(id(token))
        return (entry.kind, entry.source) if entry and entry.source is not None else None

    def source(self, token: Tensor, kind: Any) -> Tensor | None:
        """The argument, if `token` stands for a waiting result of this kind."""
        waiting = self.waiting(token)
        return waiting[1] if waiting and waiting[0] is kind else None

    def value(self, key: int, swap: Callable[[Tensor], Tensor]) -> Tensor:
        entry = self.entries[key]
        if entry.source is not None:
            entry.value, entry.source = entry.function(swap(entry.source)), None
        assert entry.value is not None
        return entry.value

    def settle(self, swap: Callable[[Tensor], Tensor]) -> None:
        """Compute all that wait, before their arguments can change."""
        for key in list(self.entries):
            if key in self.entries:
                self.value(key, swap)
