"""The first call of the closure in a step: its trace, and the way back to the state before it.

Only that call can show whether the loop is needed, so the state is noted before it. Nothing is put back
unless the closure is called again, or the step fails.
"""

import math
import threading
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _internals, _process
from .._loop import padding
from .._loop.finder import Finder
from .._loop.modules import ModuleCalls
from .._loop.undo_log import Snapshot, UndoLog
from .._values import Closure, as_loss, as_losses, is_vector, write
from .forgetting import Forgetting
from .trace import Op, Trace, Value, leading_to
from .tracer import Tracer

PASSING = " in this step"  # It ends a reason for the loop that deserves no warning.
_LARGE = 2**22  # Weights.
_COMMUNICATING = nn.parallel.DistributedDataParallel, nn.SyncBatchNorm


def _count(params: Iterable[Tensor]) -> int:
    return sum(param.numel() for param in params if not nn.parameter.is_lazy(param))


class Part(NamedTuple):
    """One accumulated batch."""

    closure: Closure  # What stands for it in a replay.
    before: tuple[Snapshot, Snapshot]  # The state after the part before it, and as others then left it.
    loss: Any


class Recording:
    """The first call may come in parts, one for each accumulated batch. `join` then makes one loss of theirs.

    With `frozen`, `ModuleCalls` notes the results of modules for the loop. See `Tracer` for `skips_insides`.
    """

    loss: Tensor  # () or, with a loss for each sample, (B,); and its value in the trace.
    value: Value
    is_vector: bool
    ops: list[Op]  # Those that lead to the loss, or to a value that left torch.

    def __init__(
        self,
        params: list[Tensor],
        per_sample: bool | None = False,
        code: object = None,
        frozen: set[int] | None = None,
        skips_insides: bool = True,
        may_forget: bool = False,
    ) -> None:
        self.params, self.per_sample, self.code = params, per_sample, code
        self.parts: list[Part] = []
        self.join: Callable[[list[Any]], Any] | None = None
        self.before_collective: Callable[[], None] | None = (
            None  # For a module that talks to other processes.
        )
        self.log = UndoLog(_process.OtherThreads())
        self.finder = Finder(self.log)
        self.finder.global_generators()
        self.trace = Trace(params, keeps_tensors=per_sample is not False)
        self.tracer = Tracer(params, self.trace, self.log, skips_insides)
        self.calls = None if frozen is None else ModuleCalls(self.tracer, frozen)
        self.after: Snapshot = {}  # The state that the first call left, once a replay has needed it.
        self._paused: Snapshot = {}
        self._may_forget = may_forget
        self.forgetting: Forgetting | None = None
        self._thread = threading.get_ident()

    def record(self, first_call: Closure, replayed: Closure, batch: Any = None) -> Any:
        """Makes `first_call`. Replays call `replayed`, which may be just its part that gives the loss."""
        before = self._paused, self.log.now() if self.parts else {}
        if batch is not None:
            self.finder.own(batch, array_bytes=math.inf)
        self.finder.outer(replayed, "the closure")
        self.trace.part = len(self.parts)
        self.parts.append(Part(replayed, before, loss := _process.scoped(self._watch, first_call)))
        return loss

    def _watch(self, first_call: Closure) -> Any:
        _process.before_modules(self._before_module)
        self._prepare(self.finder.modules)
        if self._may_forget and not self.forgetting:
            held = (param for module in self.finder.modules for param in module.parameters(recurse=False))
            if _count(self.params) > _LARGE:  # Few modules are frozen, and their results would take memory.
                self.calls, self.forgetting = None, Forgetting(self.tracer)
            elif _count(held) > _LARGE:
                self.forgetting = Forgetting(self.tracer)
        if self.calls:
            self.calls.watch()
        torch.clear_autocast_cache()  # The casts in it were made where the tracer did not see them.
        with torch.enable_grad(), self.forgetting.saving() if self.forgetting else nullcontext():
            return self.tracer.watch(first_call)

    def _prepare(self, modules: list[nn.Module]) -> None:
        for module in modules:
            if isinstance(module, nn.TransformerEncoder):
                padding.keep_zeros(self.log.tape("padding"), self.tracer)

    def _before_module(self, module: nn.Module, args: Any) -> None:
        known = len(self.finder.modules)
        self.meet(module)
        if threading.get_ident() != self._thread:
            return
        if known < len(self.finder.modules):
            self._prepare(self.finder.modules[known:])
        if isinstance(module, _COMMUNICATING) and self.before_collective:
            self.tracer.before_backward = self.before_collective
            with _internals.no_function_modes():
                _internals.DISPATCH_MODES.without(self.tracer, self.before_collective)

    def meet(self, module: nn.Module, args: Any = ()) -> None:
        """Notes a module that is about to run. On another thread, only one that is being trained counts."""
        finder = self.finder
        if threading.get_ident() != self._thread:
            is_trained = not {*map(id, self.params)}.isdisjoint(map(id, module.parameters()))
            if not (is_trained or _internals.is_replica(module)):
                return
            self.tracer.escape = self.tracer.escape or "it runs the model on another thread"
            self.tracer.read.update(map(self.trace.key, module.parameters()))
            for buffer in module.buffers():
                self.log.save(buffer)
        if id(module) not in finder.groups:
            finder.own(module)
        self.log.claimed.add(finder.groups[id(module)])

    def pause(self) -> None:
        """Notes where things stand, when other code is to run before the next part."""
        self.trace.pause()
        self._paused = self.log.now()

    def retarget(self, params: list[Tensor]) -> None:
        """Takes other parameters than were traced, as when layers are thawed between two parts."""
        if list(map(id, params)) != list(map(id, self.params)):
            self.tracer.escape = "other tensors began to train" + PASSING
            self.tracer.entry_weights = {}
            self.params, self.trace.inputs, self.calls = params, list(map(self.trace.value, params)), None

    def finish(self) -> bool:
        """Sets `loss`, and the fields beside it. False means that every accumulated batch was skipped."""
        loss = self.parts[0].loss
        if (
            self.join
            and (loss := self.tracer.watch(partial(self.join, [p.loss for p in self.parts]))) is None
        ):
            return False
        self.is_vector = self.per_sample or (self.per_sample is None and is_vector(loss))
        is_plain = type(loss) is Tensor and not (self.is_vector or loss.dim() or loss.is_complex())
        self.loss = (loss.detach() if is_plain else self.as_loss(loss)).clone()
        self.value = self.trace.value(loss if isinstance(loss, Tensor) else self.loss)
        self.ops = leading_to(self.trace.ops, [self.value, *self.tracer.exits])
        return True

    def obstacle(self) -> str:
        """Says why the trace cannot give the particles' losses, if that is clear without running it."""
        if self.tracer.has_forgotten and self.tracer.needs_gradients:
            return "its loss has begun to need gradients" + PASSING
        if self.tracer.escape or self.value.varies:
            return self.tracer.escape
        return "its loss is no tensor that torch computed from the weights"

    @cached_property
    def own_loss(self) -> Tensor:
        """The same loss, in float64 on the CPU."""
        return self.loss.cpu().double()

    def as_loss(self, result: Any) -> Tensor:
        return as_losses(result) if self.is_vector else as_loss(result)

    def weights(self) -> list[Tensor]:
        """Gives the parameters as they were before the first call. It copies none that stayed the same."""
        return [self.tracer.entry_weights.get(k, param) for k, param in enumerate(self.params)]

    def undo(self) -> None:
        """Takes back the last part. It raises nothing, so that the error which led here shows."""
        with suppress(Exception):
            self.log.restore(self._paused)
        if not self._paused:
            changed = self.tracer.entry_weights
            write([self.params[k] for k in changed], list(changed.values()))
