"""Calls the closure again, from the state in which its first call began, and with nothing logged."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .. import _process
from .._trace.recording import Recording
from .._trace.trace import Trace
from .._trace.tracer import Draw, Tracer
from . import padding
from .undo_log import TORCH, Generator, UndoLog

T = TypeVar("T")
_GRAD: Any = Tensor.grad


def _loaded(name: str, *modules: str) -> tuple[type, ...]:
    return tuple(filter(None, (getattr(sys.modules.get(module), name, None) for module in modules)))


def lightning_modules() -> tuple[type, ...]:
    return _loaded("LightningModule", "lightning.pytorch", "pytorch_lightning")


class Watcher(Tracer):
    """A particle may take other branches than the first call, and so change other things.

    Unless the first call used its gradients, a backward pass is left out, and every `.grad` reads as None.
    So `zero_grad` and clipping leave another optimizer's gradients alone.
    """

    def __init__(self, log: UndoLog, has_gradients: bool, params: list[Tensor], trace: Trace) -> None:
        super().__init__(params, trace, log, skips_insides=True)
        self._has_gradients = has_gradients
        self._private = torch.Generator()

    def draw(self, draw: Draw, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Once other threads have run, torch's own generator is theirs, and a copy repeats the draws."""
        if not self._is_shared(draw):
            return func(*args, **kwargs)
        if (state := self.log.tape("draws").take()) is not None:
            self._private.set_state(state)
        if TORCH in self.log.claimed or not self.log.others_have_run():
            return func(*args, **kwargs)
        if draw.is_global:
            return func.overloadpacket(*args, **kwargs | {"generator": self._private})
        with draw.generator.rewound(self._private.get_state()):  # This operator takes no generator.
            return func(*args, **kwargs)

    def _attribute(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        is_muted = not self._has_gradients and func in (_GRAD.__get__, _GRAD.__set__)
        return None if is_muted else super()._attribute(func, args, kwargs)

    def _backward(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        is_muted = not self._has_gradients and func is not torch.autograd.grad
        return None if is_muted else super()._backward(func, args, kwargs)

    def _hook(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs) if self._has_gradients else None


class Replays:
    """Make it inside `_process.scoped`. When that scope ends, all is as the first call left it."""

    def __init__(self, recording: Recording) -> None:
        self._recording, log = recording, recording.log
        recording.after = recording.after or log.now()
        _process.at_exit(partial(log.restore, recording.after))
        if log.threads and not log.others_have_run():  # They get rewound, and a thread may wake after that.
            for key, state in log.moved(Generator).items():
                _process.at_exit(partial(log.entries[key].place.write, state))
        _process.before_modules(recording.meet)
        if "padding" in log.entries:
            padding.keep_zeros(log.tape("padding"))
        trained, metrics = {*map(id, recording.params)}, _loaded("Metric", "torchmetrics")
        for module in recording.finder.modules:
            _mute(module)
            if log.threads and (
                isinstance(module, metrics) or trained & {*map(id, module.parameters(False))}
            ):
                recording.meet(module)

    def __call__(self, function: Callable[[], T]) -> T:
        """Calls `function` with all as the first call found it. The parameters are the caller's business."""
        log, finder = self._recording.log, self._recording.finder
        entries, owned, modules = len(log.entries), len(finder.groups), len(finder.modules)
        log.restore({})
        try:
            return function()
        finally:  # What only this call has met is forgotten again.
            log.drop(entries)
            del finder.modules[modules:]
            while len(finder.groups) > owned:
                finder.groups.popitem()

    def closure(self, watcher: Watcher) -> Any:
        """Makes the closure's own calls: one for each accumulated batch."""
        recording, log, losses = self._recording, self._recording.log, []
        for watcher.trace.part, (closure, (old, new), _) in enumerate(recording.parts):
            for key in old:
                if log.entries[key].group in log.claimed or not log.others_have_run():
                    log.entries[key].place.carry(old[key], new[key])
            with torch.set_grad_enabled(recording.tracer.needs_gradients):
                losses.append(watcher.watch(closure))
        return recording.join(losses) if recording.join else losses[0]


def _mute(module: nn.Module) -> None:
    if isinstance(module, nn.parallel.DistributedDataParallel):  # It would talk to the other processes.
        _process.override(type(module), "forward", lambda self, *args, **kwargs: self.module(*args, **kwargs))
    elif hasattr(module, "manual_backward") and isinstance(module, lightning_modules()):
        for name in ("log", "log_dict", "print"):
            _process.override(type(module), name, _process.nothing)
        _process.override(type(module), "manual_backward", lambda self, loss, *a, **k: loss.backward(*a, **k))
