"""Calls of modules that a replay need not make, because it can be handed their results.

A call qualifies if it does nothing that a replay could miss: its random draws are made up for, and any other
effect rules it out. It is *frozen*, as a frozen backbone's is, if it reads nothing from a parameter. Then all
particles share its result, and its writes to its own buffers are made up for too. Otherwise it is *varying*:
see `partly_batched`. Once a value that depends on the parameters is out of sight, calls may differ by
particle, and no more are noted.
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
from ..._values import Closure, address
from .finder import StateFinder
from .tensors import OLD
from .undo_log import Stream, UndoLog
from .watcher import Watcher

_MOST_BYTES = 128 * 2**20  # Of all the results kept.
_DEEPEST = 8  # Calls inside one another that are tried, since each costs a pass over all its parts.
_SCALARS = (bool, int, float, str, type(None), torch.dtype, torch.device)
Taps = dict[int, Callable[[Closure], Any]]  # By a call's number: a function that makes it, or stands in.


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


def tensors_of(value: Any) -> list[Tensor]:
    """Those in a result that has qualified, in the order in which `_rebuilt` takes them."""
    if isinstance(value, (dict, tuple, list)):
        return [
            t for part in (value.values() if isinstance(value, dict) else value) for t in tensors_of(part)
        ]
    return [value] if isinstance(value, Tensor) else []


def _rebuilt(value: Any, tensor_for: Callable[[Tensor], Tensor] = Tensor.detach) -> Any:
    """New containers and tensors, so that the closure may do with them as it likes."""
    if isinstance(value, Tensor):
        return tensor_for(value)
    if isinstance(value, dict):
        twin = copy(value)
        for key in value:
            twin[key] = _rebuilt(value[key], tensor_for)
        return twin
    if isinstance(value, (tuple, list)):
        return getattr(type(value), "_make", type(value))([_rebuilt(part, tensor_for) for part in value])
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
    gradient_calls: int
    clock: int
    writes: int
    state: UndoLog


class Calls:
    """`enter` and `leave` are called around each call of a module, during the ordinary call."""

    def __init__(self, log: UndoLog, watcher: Watcher) -> None:
        self.frozen: dict[int, _Result] = {}  # By the number of the call.
        self.varying: dict[int, _Result] = {}
        self.notes_varying = False  # It takes time, and few closures have a use for them.
        self._log, self._watcher = log, watcher
        self._called: list[nn.Module] = []
        self._running: list[_Call] = []
        self._trained: dict[int, bool] = {}
        self._by_address: defaultdict[int, list[int]] = defaultdict(list)
        self._bytes = self._writes_seen = 0

    def enter(self, module: nn.Module, args: Any) -> None:
        watcher, writes = self._watcher, self._watcher.writes
        self._called.append(module)
        if (
            not watcher.is_traced
            or len(self._running) >= _DEEPEST
            or isinstance(module, torch.jit.ScriptModule)
        ):
            return
        # A loss module is often made anew at each call, and a replay could not be handed its result.
        if not self.notes_varying if self._is_trained(module) else any(map(watcher.varies, args)):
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
        counts = len(self._called) - 1, watcher.dependent_calls, watcher.gradients.calls
        self._running.append(_Call(*counts, writes.tick(), len(writes.log), state))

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
        varies = call.dependent_calls != watcher.dependent_calls
        if not watcher.is_traced or (varies and not (self.notes_varying and self._is_trained(module))):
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
        size = sum(tensor.nbytes for tensor in tensors)
        if varies:
            is_apart = len(set(map(address, tensors))) == len(tensors) and all(
                map(Tensor.is_contiguous, tensors)
            )
            if is_apart and not older and call.gradient_calls == watcher.gradients.calls:
                self.varying = {number: each for number, each in self.varying.items() if number < call.number}
                self.varying[call.number] = _Result(
                    _rebuilt(value), size, len(self._called), self._positions(), []
                )
            return
        self._drop_overwritten()
        inner = list(takewhile(lambda number: number > call.number, reversed(self.frozen)))
        if self._bytes - sum(self.frozen[number].size for number in inner) + size > _MOST_BYTES:
            return
        self._drop(inner)
        written = [(buffer, buffer.detach().clone()) for buffer in buffers]
        result = _Result(_rebuilt(value), size, len(self._called), self._positions(), written)
        self.frozen[call.number], self._bytes = result, self._bytes + size
        for tensor in tensors:
            self._by_address[address(tensor)].append(call.number)

    def _positions(self) -> Any:
        """Of the generators that have moved. A replay starts from where the others still are."""
        return [
            (entry, state) for entry, state in self._log.positions() if not entry.place.holds(entry.first)
        ]

    def _drop(self, numbers: list[int]) -> None:
        self._bytes -= sum(self.frozen.pop(number).size for number in numbers if number in self.frozen)

    def _drop_overwritten(self) -> None:
        log = self._watcher.writes.log
        for write in log[self._writes_seen :]:
            self._drop(self._by_address.pop(write.address, []))
        self._writes_seen = len(log)

    def finish(self) -> None:
        """After each part of the ordinary call."""
        self._drop_overwritten()
        self._running, self._writes_seen = [], 0

    def forget(self) -> None:
        self.frozen.clear()
        self.varying.clear()

    def varying_fit(self, particles: int) -> bool:
        """Whether there are varying calls, and room for so many particles' results."""
        return 0 < particles * sum(result.size for result in self.varying.values()) <= _MOST_BYTES

    def replace(self, reuse: bool, unwatched: Callable[..., Any], taps: Taps) -> None:
        """For one replay: hand out the frozen results if `reuse` is set, and let `taps` make their calls."""
        frozen = self.frozen if reuse else {}
        if frozen or taps:
            self._stand_in(
                {**{n: partial(self._hand_out, unwatched, frozen[n]) for n in frozen}, **taps}, frozen
            )

    def hand_out(
        self, reuse: bool, unwatched: Callable[..., Any], own: dict[int, tuple[Tensor, ...]]
    ) -> None:
        """For one replay of the loop. `own` has the particle's tensors for each varying call."""
        results = {**(self.frozen if reuse else {}), **{number: self.varying[number] for number in own}}
        if results:
            taps = {n: partial(self._hand_out, unwatched, results[n], tensors=own.get(n)) for n in results}
            self._stand_in({**taps}, results)

    def _stand_in(self, taps: Taps, skipped: dict[int, _Result]) -> None:
        """The calls within those that are `skipped` are not made."""
        modules = {id(self._called[number]): self._called[number] for number in taps}
        queues: dict[int, list[Any]] = {key: [] for key in modules}
        number, thread, due = 0, threading.get_ident(), list[Any]()
        while number < len(self._called):
            queues.get(id(self._called[number]), []).append(taps.get(number))
            number = skipped[number].end if number in skipped else number + 1
        turns = {key: iter(queue) for key, queue in queues.items()}

        def enter(module: nn.Module, args: Any) -> None:
            """Only a call through the module itself was noted, and one of its `forward` was not."""
            if id(module) in turns and threading.get_ident() == thread:
                due[:] = [next(turns[id(module)], None)]

        def forward(plain: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            tap = due.pop() if due else None
            return plain(*args, **kwargs) if tap is None else tap(partial(plain, *args, **kwargs))

        _process.ModuleHooks(enter)
        for module in modules.values():
            _process.shadow(module, forward=partial(forward, module.forward))

    def _hand_out(
        self,
        unwatched: Callable[..., Any],
        result: _Result,
        call: Closure,
        tensors: tuple[Tensor, ...] | None = None,
    ) -> Any:
        return unwatched(self._in_place_of_call, result, tensors)

    def _in_place_of_call(self, result: _Result, tensors: tuple[Tensor, ...] | None) -> Any:
        if result.positions:
            self._log.seek(result.positions)
        for buffer, value in result.buffers:
            buffer.detach().copy_(value)
        if tensors is None:
            return _rebuilt(result.value)
        self._watcher.writes.made(left := list(tensors), [])  # No other replay is given them.
        return _rebuilt(result.value, lambda _: left.pop(0))
