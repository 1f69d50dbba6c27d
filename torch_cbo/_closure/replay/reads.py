"""Which of the swarm's parameters a call of the closure reads."""

from collections import defaultdict
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from ... import _internals
from ..._values import address

_LOOKUPS = {F.embedding, F.embedding_bag}


def _span(tensor: Tensor) -> tuple[int, int]:
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size()


class Reads:
    """`found` maps the id of each parameter read to its padding row, if it was only ever read as an embedding
    that has one, and otherwise to None."""

    def __init__(self, params: list[Tensor]) -> None:
        self.found: dict[int, int | None] = {}
        self.readers: defaultdict[int, set[Any]] = defaultdict(set)  # The functions that were given each.
        self.views: list[Tensor] = []  # Those of the last function's inputs that are views of parameters.
        self.ids = {id(param) for param in params}
        self.by_address: dict[int, list[Tensor]] = {}
        for param in params:
            if start := address(param):
                self.by_address.setdefault(start, []).append(param)

    def is_owner(self, module: nn.Module) -> bool:
        return not self.ids.isdisjoint(map(id, _internals.own_parameters(module).values()))

    def note(self, func: Any, inputs: list[Tensor], kwargs: dict[str, Any]) -> None:
        self.views = []
        for tensor in inputs:
            if id(tensor) in self.ids:
                self.readers[id(tensor)].add(func)
                row = kwargs.get("padding_idx") if func in _LOOKUPS and tensor is inputs[1] else None
                row = None if row is None else row % len(tensor)
                self.found[id(tensor)] = row if self.found.get(id(tensor), row) == row else None
            elif sharing := self.by_address.get(address(tensor)):
                start, stop = _span(tensor)  # Frozen tensors may lie in the same storage.
                for param in sharing:
                    if start < (span := _span(param))[1] and span[0] < stop:
                        self.found[id(param)] = None
                        self.views.append(tensor)
