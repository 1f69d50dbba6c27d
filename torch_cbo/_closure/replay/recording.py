"""One step's calls of the closure: the ordinary one, then replays that leave no trace."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ... import _internals, _process
from ..._values import Closure, as_loss, as_losses, write
from . import padding, quiet, randomness
from .activations import Activations
from .calls import Calls
from .finder import StateFinder
from .outer import holds_tensor
from .rewinding import Rewinder
from .undo_log import Snapshot, UndoLog
from .watcher import Watcher

T = TypeVar("T")
_COMMUNICATING = nn.parallel.DistributedDataParallel, nn.SyncBatchNorm


class Recording:
    """The ordinary call may come in parts, one for each accumulated batch. `total` joins their losses."""

    def __init__(self, params: list[Tensor], per_sample: bool) -> None:
        self.params = params
        self.weights = [param.detach().clone() for param in params]  # As they were before the first part.
        self.as_loss: Callable[[Any], Tensor] = as_losses if per_sample else as_loss
        self.total: Callable[[list[Any]], Any] = itemgetter(0)
        # It is entered round each part of a replay, and is given the part's number.
        self.around: Callable[[int], AbstractContextManager[Any]] = nullcontext
        # It is called before a module of the ordinary call communicates with other processes.
        self.before_collective: Callable[[], None] = _process.nothing
        # For each part: what others changed before it, and the closure that replays it.
        self.parts: list[tuple[list[Callable[[], None]], Closure]] = []
        self.losses: list[Any] = []
        self.log = UndoLog(_process.OtherThreads())
        randomness.note_globals(self.log, {param.device for param in params})
        self.finder = StateFinder(self.log)
        self.watcher = Watcher(self.log, params, per_sample)
        self.calls = Calls(self.log, self.watcher)
        self.draws = randomness.PrivateDraws(self.log) if self.log.threads else None
        self.snapshot: Snapshot = {}  # At the last pause, or before the replays.
        self._thread = threading.get_ident()

    @property
    def modules(self) -> list[nn.Module]:
        return self.finder.modules

    @property
    def counts(self) -> list[int]:
        """With a loss for each sample: how many each part gave."""
        return [0 if loss is None else len(loss) for loss in self.losses]

    def record(self, ordinary: Closure, replayed: Closure, batch: Any = ()) -> Any:
        """Call `ordinary`. `replayed` will stand for it: the same, or the part of it that gives the loss."""
        self.parts.append((self.log.changes_since(self.snapshot), replayed))
        self.finder.own(batch, array_bytes=math.inf)
        self.finder.outer(replayed, "the closure")
        loss = _process.isolated(self._watch, ordinary)
        self.calls.finish()
        if self.log.threads:
            is_computed = partial(holds_tensor, test=self.watcher.lineage.sources)
            self.log.claim_changes(is_computed, spared=randomness.TORCH)
        self.losses.append(loss.detach().clone() if isinstance(loss, Tensor) else loss)
        return loss

    def _watch(self, ordinary: Closure) -> Any:
        watcher = self.watcher

        def prepare(modules: list[nn.Module]) -> None:
            if any(isinstance(module, nn.TransformerEncoder) for module in modules):
                padding.keep_zeros(watcher.decisions, watcher.unwatched)

        def enter(module: nn.Module, args: Any) -> None:
            known = len(self.modules)
            self.meet(module, args)
            if threading.get_ident() == self._thread:
                if isinstance(module, _COMMUNICATING):
                    watcher.gradients.before_pass = self.before_collective
                    watcher.unwatched(self.before_collective)
                prepare(self.modules[known:])
                self.calls.enter(module, args)

        def leave(module: nn.Module, *call: Any) -> None:
            if threading.get_ident() == self._thread:
                self.calls.leave(module, *call)

        if self.log.threads:
            for module in (*filter(watcher.reads.is_owner, self.modules), *quiet.to_mute(self.modules)):
                self.finder.claim(module)
        prepare(self.modules)
        _process.ModuleHooks(enter, leave)
        call = partial(watcher.watch, ordinary)
        with torch.enable_grad():
            return self.draws.around(call, is_replay=False) if self.draws else call()

    def meet(self, module: nn.Module, args: Any) -> None:
        """A hook before any module's call. On another thread, only the parts of our own model count."""
        finder, watcher = self.finder, self.watcher
        if threading.get_ident() == self._thread:
            finder.module(module)
            finder.claim(module)
        elif (
            finder.is_claimed(module)
            or _internals.is_replica(module)
            or any(map(watcher.reads.is_owner, module.modules()))
        ):
            finder.module(module)
            for buffer in module.buffers(recurse=False):
                watcher.writes.memory(buffer)
            watcher.read_elsewhere |= watcher.reads.ids.intersection(
                map(id, module.parameters(recurse=False))
            )
            watcher.is_traced = False
            self.calls.forget()

    def pause(self) -> None:
        """Note where things stand, when other code is to run before the next part."""
        self.snapshot = self.log.now()

    def retarget(self, params: list[Tensor]) -> None:
        """Score other parameters than were watched, as when layers are thawed between two parts."""
        if list(map(id, params)) != list(map(id, self.params)):
            known = dict(zip(map(id, self.params), self.weights, strict=True))
            self.watcher.reads.found.update({id(p): None for p in params if id(p) not in known})
            if any(p.requires_grad and id(p) not in known for p in params):
                self.calls.forget()
            self.params = params
            self.weights = [known[id(p)] if id(p) in known else p.detach().clone() for p in params]

    def expect(self, params: list[Tensor]) -> None:
        """Before the ordinary call: only these will differ by particle, so other calls can be reused."""
        self.watcher.varied = self.watcher.lineage.of_inputs(params)

    def vary(self, params: list[Tensor]) -> None:
        """After the ordinary call: only what comes from these differs by particle."""
        watcher, varied = self.watcher, self.watcher.lineage.of_inputs(params)
        watcher.sizes = Activations(watcher.outputs, varied)
        if varied & ~watcher.varied:
            self.calls.forget()

    def set_weights(self) -> bool:
        """Whether the parameters may have changed since the first part began."""
        touched = self.watcher.writes.touched
        return len(self.parts) > 1 or bool(touched) and not touched.isdisjoint(self.watcher.reads.by_address)

    def undoer(self) -> Closure:
        """What brings everything back to how it is now. It raises nothing, to let the first error show."""
        snapshot, params = self.log.now() if self.parts else {}, self.params
        weights = [param.detach().clone() for param in params] if self.parts else self.weights

        def undo() -> None:
            with suppress(Exception):
                self.log.restore(snapshot)
            for param, value in zip(params, weights, strict=True):
                with suppress(Exception):
                    write([param], [value])

        return undo

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """Around all the replays of a step. It leaves the parameters overwritten, and all else as it was."""
        self.snapshot = self.log.now()
        yield
        self.log.restore(self.snapshot)


class Replayer:
    """Calls the closure again, each time from the state in which the ordinary call began."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self.rewind = recording, Rewinder(recording.log, recording.snapshot)
        self._muted = quiet.to_mute(recording.modules)

    def __call__(self, call: Callable[[Closure], T], mute_metrics: bool = False) -> T:
        """`call` is given the closure. The parameters are its business."""
        recording = self._recording
        entries, modules = len(recording.log.entries), len(recording.modules)
        self.rewind()
        recording.watcher.writes.begin_call()
        try:
            return _process.scoped(self._prepared, call, mute_metrics)
        finally:
            del recording.modules[modules:]
            recording.log.drop(entries)

    def _prepared(self, call: Callable[[Closure], T], mute_metrics: bool) -> T:
        recording = self._recording
        quiet.mute(self._muted, mute_metrics)
        if recording.watcher.decisions.items:
            padding.keep_zeros(recording.watcher.decisions, None)
        if recording.draws:
            return recording.draws.around(partial(call, self._closure), is_replay=True)
        return call(self._closure)

    def _closure(self) -> Any:
        recording, results = self._recording, []
        for number, (changes, part) in enumerate(recording.parts):
            for change in changes:
                change()
            with recording.around(number):
                results.append(part())
        return recording.total(results)
