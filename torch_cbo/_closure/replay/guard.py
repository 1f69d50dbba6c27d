"""Sees each tensor that a call of the closure is about to write, and each parameter that it reads."""

from collections.abc import Callable, Container, Set
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ... import _internals
from ..._internals import DISPATCH_MODES, FUNCTION_MODES
from ..._values import tensors_in
from . import functions, randomness
from .functions import Effect
from .gradients import Gradients
from .reads import Reads
from .tensors import Writes
from .undo_log import UndoLog

_PLAIN = {Tensor, torch.nn.Parameter}


class _Operators(_internals.DispatchMode):
    """Below Python, where an operator's schema says what it writes. TorchScript passes here too."""

    def __init__(self, writes: Writes) -> None:
        super().__init__()
        self._writes = writes

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with _internals.no_function_modes():
            written = tensors_in(_internals.written_by(func, args, kwargs))
            older = [(tensor, tensor.numel()) for tensor in written if self._writes.note(tensor)]
            for tensor, _ in older:
                self._writes.memory(tensor)
        result = func(*args, **kwargs)
        with _internals.no_function_modes():
            self._writes.made(tensors_in((result,)), tensors_in((*args, *kwargs.values())))
            for tensor, size in older:
                if tensor.numel() != size:
                    self._writes.resized(tensor)
        return result


class Guard(TorchFunctionMode):
    """Watching operators is slow, so that is lifted for the functions that are known to write nothing."""

    def __init__(self, log: UndoLog, writes: Writes, reads: Reads, gradients: Gradients) -> None:
        super().__init__()
        self.reads, self.gradients, self.writes = reads, gradients, writes
        self._log, self._operators = log, _Operators(writes)
        self._lifted = partial(DISPATCH_MODES.without, self._operators)

    def around(self, function: Callable[[], Any]) -> Any:
        return DISPATCH_MODES.within(self._operators, FUNCTION_MODES.within, self, function)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in functions.METADATA:
            return func(*args, **kwargs)
        if func in functions.MUTED or func in functions.SET_REQUIRES_GRAD:
            return self._lifted(self.gradients.call, func, args, kwargs)
        inputs, effect = tensors_in((*args, *kwargs.values())), functions.effect_with(func, kwargs)
        self.reads.note(func, inputs, kwargs)
        if kwargs.get("generator") is not None:
            randomness.note_generator(self._log, kwargs["generator"])
        if kwargs.get("device") is not None:
            randomness.note_device(self._log, kwargs["device"])
        for tensor in inputs:
            if not tensor.is_cpu:
                randomness.note_device(self._log, tensor.device)
        if effect is Effect.EXPOSES:
            self._lifted(self.writes.exposed, args[0])
            args = (args[0].detach(), *args[1:]) if func in functions.TO_NUMPY else args
        elif func == functions.SET_DATA:
            self._lifted(self.writes.note, args[0])
            self._lifted(self.writes.replaced, args[0])
        may_write = kwargs.get("inplace") or kwargs.get("out") is not None or not _PLAIN.issuperset(types)
        writes_first = (
            func in functions.WRITE_FIRST_ALONE and args and (may_write or effect is Effect.IN_PLACE)
        )
        if writes_first and _PLAIN.issuperset(types) and self.writes.is_fresh(args[0]):
            self.writes.note(args[0])
            return self._lifted(self.run, func, args, kwargs, inputs)
        if may_write or effect in (Effect.IN_PLACE, Effect.UNKNOWN):
            return self.run(func, args, kwargs, inputs)
        result = self._lifted(self.run, func, args, kwargs, inputs)
        if effect is Effect.MAKES:
            self.writes.made(tensors_in((result,)), inputs, func)
        return result

    def unwatched(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run code of our own, which no function mode sees."""
        with _internals.no_function_modes():
            return self._lifted(function, *args)

    def run(self, func: Any, args: Any, kwargs: dict[str, Any], inputs: list[Tensor]) -> Any:
        return func(*args, **kwargs)


class TrustingGuard(Guard):
    """Does not look at the functions that `trust` is given, unless they may do something new."""

    _known: Container[Any] = ()
    _unread: Set[int] = frozenset()

    def trust(self, used: list[Any], found: dict[int, int | None]) -> None:
        """Those of the ordinary call that write nothing, and made nothing that was then written to."""
        self._known = {f for f in set(used) - self.writes.makers if functions.effect(f) is Effect.MAKES}
        self._unread = {key for key in self.reads.ids if found.get(key, 0) is not None}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in self._known and _PLAIN.issuperset(types):
            if not (kwargs or self._unread):
                return self._lifted(func, *args)
            kwargs = kwargs or {}
            writes = kwargs.get("inplace") or kwargs.get("out") is not None or "generator" in kwargs
            if not (writes or "device" in kwargs or (self._unread and self._reads_anew(args, kwargs))):
                return self._lifted(partial(func, **kwargs), *args)
        return super().__torch_function__(func, types, args, kwargs)

    def _reads_anew(self, args: Any, kwargs: dict[str, Any]) -> bool:
        return not self._unread.isdisjoint(map(id, tensors_in((*args, *kwargs.values()))))
