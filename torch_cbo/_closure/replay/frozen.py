"""Calls of modules that no particle can change, as a frozen backbone's. Replays reuse their results.

A call qualifies if it reads nothing that came from a parameter, and does nothing that a replay could miss:
its random draws and its writes to its own buffers are made up for, and any other effect rules it out. Once a
value that depends on the parameters is out of sight, calls may differ by particle, and no more are noted.
"""

import threading
from collections import defaultdict
from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ... import _internals, _process
from ..._values import address
from .finder import StateFinder
from .tensors import OLD
from .undo_log import Stream, UndoLog
from .watcher import Watcher

_MOST_BYTES = 128 * 2**20  # Of all the results kept.
_DEEPEST = 8  # Calls inside one another that are tried, since each costs a pass over all its parts.
_SCALARS = (bool, int, float, str, type(None), torch.dtype, torch.device)


def _tensors(value: Any, containers: tuple[type, ...]) -> list[Tensor] | None:
    """Those in `value`; None if it holds anything but tensors, scalars and these containers."""
    if isinstance(value, _SCALARS):
        return []
    if isinstance(value, Tensor):
        return [value] if type(value) in (Tensor, nn.Parameter) and address(value) else None
    if not isinstance(value, containers):
        return None
    found: list[Tensor] = []
    for part in value.values() if isinstance(value, dict) else value:  # type: ignore[attr-defined]
        if (tensors := _tensors(part, containers)) is None:
            return None
        found += tensors
    return found


def _aliased(value: Any) -> Any:
    """New containers and tensors over the same memory, so that the closure may do with them as it likes."""
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, dict):
        twin = copy(value)
        for key in value:
            twin[key] = _aliased(value[key])
        return twin
    if isinstance(value, (tuple, list)):
        return getattr(type(value), "_make", type(value))([_aliased(part) for part in value])
    return value


class _Result(NamedTuple):
    value: Any
    size: int  # In bytes.
    end: int  # How many calls had begun when it ended.
    positions: Any  # Of the random generators and tapes.
    buffers: list[tuple[Tensor, Tensor]]  # Those that it wrote, with their new values.


class _Call(NamedTuple):
    """One that is running, and may yet qualify. The numbers are as they stood at its start."""

    number: int
    dependent_calls: int
    clock: int
    writes: int
    state: UndoLog


class FrozenCalls:
    """`enter` and `leave` are called around each call of a module, during the ordinary call."""

    def __init__(self, log: UndoLog, watcher: Watcher) -> None:
        self.results: dict[int, _Result] = {}  # By the number of the call.
        self._log, self._watcher = log, watcher
        self._called: list[nn.Module] = []
        self._running: list[_Call] = []
        self._trained: dict[int, bool] = {}
        self._by_address: defaultdict[int, list[int]] = defaultdict(list)
        self._bytes = self._writes_seen = 0

    def enter(self, module: nn.Module, args: Any) -> None:
        watcher, writes = self._watcher, self._watcher.writes
        self._called.append(module)
        if not watcher.is_traced or len(self._running) >= _DEEPEST or any(map(watcher.varies, args)):
            return
        if isinstance(module, torch.jit.ScriptModule) or self._is_trained(module):
            return
        finder, parts = StateFinder(state := UndoLog()), [module]
        if (
            module._modules
            or not type(module).__module__.startswith("torch.nn.")
            or "forward" in vars(module)
        ):
            watcher.unwatched(finder.module, module)
            parts = finder.modules
        # The hooks that follow its own call run in any case.
        if finder.iterators or any(
            _internals.has_forward_hooks(part, after=part is not module) for part in parts
        ):
            return
        numbers = len(self._called) - 1, watcher.dependent_calls, writes.tick(), len(writes.log)
        self._running.append(_Call(*numbers, state))

    def _is_trained(self, module: nn.Module) -> bool:
        if id(module) not in self._trained:
            own = _internals.own_parameters(module).values()
            self._trained[id(module)] = any(map(self._watcher.varies, own))  # A module may hold its parent.
            self._trained[id(module)] |= any(map(self._is_trained, module.children()))
        return self._trained[id(module)]

    def leave(self, module: nn.Module, args: Any, kwargs: dict[str, Any], value: Any) -> None:
        if self._running and self._called[self._running[-1].number] is module:
            self._watcher.unwatched(self._keep, module, self._running.pop(), (*args, *kwargs.values()), value)

    def _keep(self, module: nn.Module, call: _Call, inputs: tuple[Any, ...], value: Any) -> None:
        watcher, writes = self._watcher, self._watcher.writes
        if call.dependent_calls != watcher.dependent_calls or not watcher.is_traced:
            return
        if (tensors := _tensors(value, (tuple, list, dict))) is None or _tensors(inputs, (tuple,)) is None:
            return
        if not tensors or any(writes.birth(tensor) < call.clock for tensor in tensors):
            return  # It made nothing, or gives back something that a replay has its own of.
        older = {
            write.address: write.birth for write in writes.log[call.writes :] if write.birth < call.clock
        }
        buffers = (
            [buffer for buffer in module.buffers() if older.get(address(buffer)) == OLD] if older else []
        )
        if older.keys() - map(address, buffers):
            return
        if not all(isinstance(p, Stream) or p.holds(first) for p, first, _ in call.state.entries.values()):
            return
        self._drop_overwritten()
        inner = list(takewhile(lambda number: number > call.number, reversed(self.results)))
        size = sum(tensor.nbytes for tensor in tensors)
        if self._bytes - sum(self.results[number].size for number in inner) + size > _MOST_BYTES:
            return
        self._drop(inner)
        written = [(buffer, buffer.detach().clone()) for buffer in buffers]
        result = _Result(_aliased(value), size, len(self._called), self._log.positions(), written)
        self.results[call.number], self._bytes = result, self._bytes + size
        for tensor in tensors:
            self._by_address[address(tensor)].append(call.number)

    def _drop(self, numbers: list[int]) -> None:
        self._bytes -= sum(self.results.pop(number).size for number in numbers if number in self.results)

    def _drop_overwritten(self) -> None:
        log = self._watcher.writes.log
        for write in log[self._writes_seen :]:
            self._drop(self._by_address.pop(write.address, []))
        self._writes_seen = len(log)

    def finish(self) -> None:
        """After each part of the ordinary call."""
        self._drop_overwritten()
        self._running, self._writes_seen = [], 0

    def reuse(self, unwatched: Callable[..., Any]) -> None:
        """For one replay: hand out the results in place of the calls that made them."""
        if not self.results:
            return
        queues: dict[int, list[_Result | None]] = {id(self._called[number]): [] for number in self.results}
        number, thread, due = 0, threading.get_ident(), list[_Result | None]()
        while number < len(self._called):
            queues.get(id(self._called[number]), []).append(result := self.results.get(number))
            number = number + 1 if result is None else result.end
        turns = {key: iter(queue) for key, queue in queues.items()}

        def enter(module: nn.Module, args: Any) -> None:
            """Only a call through the module itself was noted, and one of its `forward` was not."""
            if id(module) in turns and threading.get_ident() == thread:
                due[:] = [next(turns[id(module)], None)]

        def forward(plain: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            result = due.pop() if due else None
            return plain(*args, **kwargs) if result is None else unwatched(self._hand_out, result)

        _process.ModuleHooks(enter)
        for module in {id(self._called[number]): self._called[number] for number in self.results}.values():
            _process.shadow(module, forward=partial(forward, module.forward))

    def _hand_out(self, result: _Result) -> Any:
        self._log.seek(result.positions)
        for buffer, value in result.buffers:
            buffer.detach().copy_(value)
        return _aliased(result.value)
