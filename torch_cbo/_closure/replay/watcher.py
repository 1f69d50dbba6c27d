"""Watches the ordinary call of the closure, to learn what batching it will take."""

from collections import Counter
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.parameter import is_lazy

from ... import _internals
from ..._values import address, tensors_in
from . import dropout, functions
from .gradients import Gradients
from .guard import Guard
from .journal import Journal
from .lineage import Lineage
from .linears import LinearCall, arguments
from .reads import Reads
from .tensors import Writes


class Watcher(Guard):
    """Notes which functions run, and how large their results are."""

    def __init__(self, journal: Journal, writes: Writes, params: list[Tensor], note_linears: bool) -> None:
        reads = Reads(params)
        super().__init__(journal, writes, reads, Gradients(writes, reads.ids, muted=False))
        self.functions: list[Any] = []
        self.dtypes: set[torch.dtype] = {p.dtype for p in params}
        self.masks: list[Tensor] = []
        self.reads_old_view = False  # Of a parameter, made before the call: batching cannot stand in for it.
        self.largest = self.total = 1  # Bytes of the tensors that differ by particle.
        self.made: Counter[Any] = Counter()  # Those of them that are no views, by the function.
        self.shared = 0  # Work that each chunk repeats, in the same unit,
        self.paired = 0  # and the part of it that a mirrored pair does once.
        self.lineage = Lineage(params)
        self.entangled = 0  # Functions so far that read what came from a parameter.
        self.is_straight = True  # Whether all that differs by particle is still in floating-point tensors,
        self.is_traced = True  # and in those that `lineage` knows of.
        self.linears: list[LinearCall] = []
        self._note_linears = note_linears

    def run(self, func: Any, args: Any, kwargs: dict[str, Any], inputs: list[Tensor]) -> Any:
        lineage = self.lineage
        if not all(map(lineage.sources, self.reads.views)) and not hasattr(func, "overloadpacket"):
            self.reads_old_view = True  # An operator is TorchScript's, whose views cannot be followed.
        varies, clock, logged = lineage.of_inputs(inputs), self.writes.tick(), len(self.writes.log)
        if func is F.linear and self._note_linears:
            input, weight, bias = arguments(*args, **kwargs)
            if id(weight) in self.reads.ids and weight.dim() == 2 and input.layout == torch.strided:
                self.linears.append(LinearCall(input.detach().clone(), weight, bias, lineage.sources(input)))
        if func in dropout.DROPOUTS:
            result = dropout.record(func, self.masks, *args, **kwargs)
        else:
            result = func(*args, **kwargs)
        self.functions.append(func)
        if is_entangled := bool(varies or self.reads.views):
            self.entangled += 1
            self.is_traced &= not self.reads_old_view and not self._spills(inputs, clock, logged)
        if self.is_straight and (is_entangled or (not self.is_traced and _any_floating(inputs))):
            self.is_straight = _hides_values(func, result)
            self.is_traced &= self.is_straight
        for output in tensors_in(args[:1] if result is None and varies else (result,)):  # As x[i] = y does.
            size = 0 if is_lazy(output) else output.numel() * output.element_size()
            if not varies:
                self.shared += size
                continue
            lineage.add(output, varies)
            self.dtypes.add(output.dtype)
            self.largest, self.total = max(self.largest, size), self.total + size
            self.made[func] += size * (len(_internals.with_base(output)) == 1 or func is F.linear)
            if func is F.linear and args and not lineage.sources(args[0]):
                self.shared += (work := size * args[0].shape[-1] // 64)  # The product with the centre.
                self.paired += work
        return result

    def _spills(self, inputs: list[Tensor], clock: int, logged: int) -> bool:
        """Whether the last function wrote to memory that tensors of no known lineage may share."""
        if len(self.writes.log) == logged:
            return False
        older = {write.address for write in self.writes.log[logged:] if write.birth < clock}
        if all(map(self.lineage.sources, _internals.with_base(inputs[0]))):
            older.discard(address(inputs[0]))
        return bool(older)


def _any_floating(tensors: list[Tensor]) -> bool:
    return any(map(Tensor.is_floating_point, tensors))


def _hides_values(func: Any, result: Any) -> bool:
    """Whether Python can learn nothing of the inputs' values. Whole numbers may become shapes or indices."""
    parts = result if isinstance(result, (tuple, list)) else (result,)
    if all(part is None or (isinstance(part, Tensor) and part.is_floating_point()) for part in parts):
        return "unique" not in getattr(func, "__name__", "")
    return func in functions.LAYOUT
