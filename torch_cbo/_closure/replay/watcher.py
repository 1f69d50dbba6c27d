"""Watches the ordinary call of the closure, to learn what batching it will take."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.parameter import is_lazy

from ... import _internals
from ..._values import Closure, address, tensors_in
from ..layers.tracer import Call, Tracer
from . import dropout, functions
from .activations import Activations, Output
from .gradients import Gradients, leaves
from .guard import Guard
from .lineage import Lineage
from .reads import Reads
from .tensors import Writes
from .undo_log import Tape, UndoLog


class Watcher(Guard):
    """Notes which functions run, and what they read and make."""

    def __init__(self, log: UndoLog, params: list[Tensor], traces_layers: bool) -> None:
        reads, writes = Reads(params), Writes(log)
        super().__init__(log, writes, reads, Gradients(writes, reads.ids, muted=False))
        self.functions: list[Any] = []
        self.dtypes: set[torch.dtype] = {p.dtype for p in params}
        self.outputs: list[Output] = []
        self.lineage, self.sizes = Lineage(params), Activations((), 0)
        self.tracer = Tracer(params, self.lineage) if traces_layers else None
        self.masks, self.decisions = Tape(), Tape()  # See `dropout` and `padding`.
        log.add("masks", self.masks)
        log.add("decisions", self.decisions)
        self.reads_old_view = False  # Of a parameter, made before the call: batching cannot stand in for it.
        self.read_elsewhere: set[int] = set()  # Parameters, by id, of modules that ran on another thread;
        self.meet_activations: set[int] = set()  # those applied to a tensor that differs by particle;
        self.in_graph: set[int] = set()  # and those behind the loss, if it may have been begun earlier.
        self.saw_loss_made = True
        self.varied = -1  # The parameters that are expected to differ by particle, as in `Lineage`,
        self.dependent_calls = 0  # and how many functions read what came from them.
        # Whether all that differs by particle is still in floating-point tensors that `lineage` knows of.
        self.is_traced = True

    def watch(self, ordinary: Closure) -> Any:
        self.writes.begin_call()
        loss = self.around(ordinary)
        self.gradients.finish()
        self.reads.found.update(dict.fromkeys(self.read_elsewhere))
        self.saw_loss_made &= bool(self.lineage.sources(loss) or self.read_elsewhere)
        if not self.saw_loss_made or len(self.reads.found) < len(self.reads.ids):
            self.in_graph.update(map(id, leaves(loss)))
        if self.tracer:
            self.tracer.finish_part(loss)
        self.sizes = Activations(self.outputs, varied=-1)
        return loss

    def varies(self, tensor: object) -> bool:
        return bool(self.lineage.sources(tensor) & self.varied)

    def run(self, func: Any, args: Any, kwargs: dict[str, Any], inputs: list[Tensor]) -> Any:
        lineage, ours, calls = self.lineage, self.reads.ids, list[Call]()
        if not all(map(lineage.sources, self.reads.views)) and not hasattr(func, "overloadpacket"):
            self.reads_old_view = True  # An operator is TorchScript's, whose views cannot be followed.
        varies, clock, logged = lineage.of_inputs(inputs), self.writes.tick(), len(self.writes.log)
        if varies and id(inputs[0]) not in ours and lineage.sources(inputs[0]):
            self.meet_activations.update(map(id, inputs[1:]))
        if func in dropout.DROPOUTS:
            result = dropout.masked(func, self.masks, False, *args, **kwargs)
        elif self.tracer and varies:
            result, calls = self.tracer.run(func, args, kwargs)
        else:
            result = func(*args, **kwargs)
        if self.tracer and varies:
            self.tracer.follow(func, inputs, result, calls)
        self.functions.append(func)
        if varies & self.varied or self.reads.views:
            self.dependent_calls += 1
            self.is_traced &= not self.reads_old_view and not self._spills(inputs, clock, logged)
            self.is_traced = self.is_traced and _hides_values(func, result)
        for output in tensors_in(args[:1] if result is None and varies else (result,)):  # As x[i] = y does.
            size = 0 if is_lazy(output) else output.numel() * output.element_size()
            if varies:
                lineage.add(output, varies)
                self.dtypes.add(output.dtype)
            is_new = func is F.linear or bool(varies) and len(_internals.with_base(output)) == 1
            is_first = func is F.linear and args and not lineage.sources(args[0])
            work = size * args[0].shape[-1] // 64 if is_first else 0
            self.outputs.append(Output(varies, func, size, is_new, work))
        return result

    def _spills(self, inputs: list[Tensor], clock: int, logged: int) -> bool:
        """Whether the last function wrote to memory that tensors of no known lineage may share."""
        if len(self.writes.log) == logged:
            return False
        older = {write.address for write in self.writes.log[logged:] if write.birth < clock}
        if all(map(self.lineage.sources, _internals.with_base(inputs[0]))):
            older.discard(address(inputs[0]))
        return bool(older)


def _hides_values(func: Any, result: Any) -> bool:
    """Whether Python can learn nothing of the inputs' values. Whole numbers may become shapes or indices."""
    parts = result if isinstance(result, (tuple, list)) else (result,)
    if all(part is None or (isinstance(part, Tensor) and part.is_floating_point()) for part in parts):
        return "unique" not in getattr(func, "__name__", "")
    return func in functions.LAYOUT
