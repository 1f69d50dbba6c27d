"""Which parameters each tensor was computed from, in this step and in earlier ones."""

import weakref
from dataclasses import dataclass

from torch import Tensor


@dataclass
class _Leftover:
    tensor: weakref.ref[Tensor]
    sources: set[int]  # Parameters, by id.
    stale_steps: int = 0


class Lineage:
    """Of one step. A set of parameters is a number, with a bit for each."""

    def __init__(self, params: list[Tensor]) -> None:
        self._ids = list(map(id, params))
        self._made = {id(p): (weakref.ref(p), 1 << bit) for bit, p in enumerate(params)}
        self._rewritten = set(self._ids)
        self.others: set[int] = set()  # The ids of inputs that come from no parameter in this step.

    def sources(self, tensor: object) -> int:
        entry = self._made.get(id(tensor))
        return entry[1] if entry is not None and entry[0]() is tensor else 0

    def of_inputs(self, inputs: list[Tensor]) -> int:
        bits = 0
        for tensor in inputs:
            if own := self.sources(tensor):
                bits |= own
            else:
                self.others.add(id(tensor))
        return bits

    def add(self, output: Tensor, bits: int) -> None:
        if id(output) in self.others:
            self._rewritten.add(id(output))  # A running average is state, and no cache.
        self._made[id(output)] = weakref.ref(output), bits

    def survivors(self) -> dict[int, _Leftover]:
        alive = ((key, ref, bits) for key, (ref, bits) in self._made.items() if ref() is not None)
        return {
            key: _Leftover(ref, {param for bit, param in enumerate(self._ids) if bits >> bit & 1})
            for key, ref, bits in alive
            if key not in self._rewritten
        }


class Leftovers:
    """Tensors that earlier steps computed from the parameters, and that something still holds."""

    _KEPT = 64

    def __init__(self) -> None:
        self._tensors: dict[int, _Leftover] = {}

    def stand_in_for(self, lineage: Lineage, unread: set[int]) -> int:
        """How many `unread` parameters a leftover has replaced twice. A hidden state is used only once."""
        alive = [(key, old) for key, old in self._tensors.items() if old.tensor() is not None]
        replaced: set[int] = set()
        for key, old in alive if unread else ():
            if key in lineage.others and not unread.isdisjoint(old.sources):
                old.stale_steps += 1
                replaced |= unread & old.sources if old.stale_steps > 1 else set()
        self._tensors = dict(alive[-self._KEPT :]) | lineage.survivors()
        return len(replaced)
