"""Calls of modules that no particle can change, as a frozen backbone's. Replays reuse their results.

A call qualifies if it reads nothing that came from a parameter, and does nothing that a replay could miss:
its random draws and its writes to its own buffers are made up for, and any other effect rules it out. Once a
value that depends on the parameters is out of sight, calls may differ by particle, and no more are noted.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ... import _internals
from ..._values import address
from . import randomness
from .journal import Journal, Place
from .reach import Reach
from .tensors import OLD
from .watcher import Watcher

_MOST_BYTES = 128 * 2**20  # Of all the results kept.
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


@dataclass
class _Result:
    module: nn.Module
    turn: int  # How many calls of the module came before.
    value: Any
    tensors: list[Tensor]
    log: int  # The length of `Writes.log` at the call's end.
    inner: Counter[int]  # The calls of other modules that it stands for.
    masks: int
    draws: list[tuple[Place, Any]]
    written: list[tuple[Tensor, Tensor]]


Table = dict[tuple[int, int], _Result]  # By the module's id and the turn.


def _bytes(results: list[_Result]) -> int:
    return sum(tensor.nbytes for result in results for tensor in result.tensors)


@dataclass
class _Call:
    """One that is running, and may yet qualify. The numbers are as they stood at its start."""

    module: nn.Module
    turn: int
    entangled: int
    clock: int
    log: int
    masks: int
    results: int
    state: Journal | None
    inner: Counter[int] = field(default_factory=Counter)


class Fixed:
    """`enter` and `leave` are global hooks, during the ordinary call."""

    def __init__(self, journal: Journal, watcher: Watcher) -> None:
        self.results: list[_Result] = []
        self._journal, self._watcher, self._writes = journal, watcher, watcher.writes
        self._turns: Counter[int] = Counter()
        self._calls: list[_Call] = []

    def enter(self, module: nn.Module, args: Any) -> None:
        watcher, writes, turn = self._watcher, self._writes, self._turns[id(module)]
        self._turns[id(module)] += 1
        for call in self._calls:
            call.inner[id(module)] += 1
        if not watcher.is_traced or isinstance(module, torch.jit.ScriptModule):
            return
        if any(map(watcher.lineage.sources, args)):
            return
        if self._may_be_skipped(module):
            state = None
            if (
                module._modules
                or not type(module).__module__.startswith("torch.nn.")
                or "forward" in vars(module)
            ):
                watcher.aside((reach := Reach(state := Journal())).module, module)
                if reach.iterators:
                    return
            numbers = watcher.entangled, writes.tick(), len(writes.log), len(watcher.masks), len(self.results)
            self._calls.append(_Call(module, turn, *numbers, state))

    def _may_be_skipped(self, module: nn.Module) -> bool:
        """Its own hooks run in any case, but not those of its parts."""
        ours = self._watcher.reads.ids
        return not any(
            not ours.isdisjoint(map(id, part._parameters.values()))
            or (_internals.has_forward_hooks(part) and (part is not module or part._forward_pre_hooks))
            for part in module.modules()
        )

    def leave(self, module: nn.Module, args: Any, kwargs: dict[str, Any], value: Any) -> None:
        if self._calls and self._calls[-1].module is module:
            self._watcher.aside(self._keep, self._calls.pop(), (*args, *kwargs.values()), value)

    def _keep(self, call: _Call, inputs: tuple[Any, ...], value: Any) -> None:
        watcher, writes = self._watcher, self._writes
        if call.entangled != watcher.entangled or not watcher.is_traced or call.inner[id(call.module)]:
            return
        if (tensors := _tensors(value, (tuple, list, dict))) is None or _tensors(inputs, (tuple,)) is None:
            return
        if not tensors or any(writes.birth(tensor) < call.clock for tensor in tensors):
            return  # It made nothing, or gives back something that a replay has its own of.
        older = {write.address: write.birth for write in writes.log[call.log :] if write.birth < call.clock}
        buffers = (
            [buffer for buffer in call.module.buffers() if older.get(address(buffer)) == OLD] if older else []
        )
        if older.keys() - map(address, buffers) or not (call.state is None or call.state.is_unchanged()):
            return
        earlier, left = self.results[: call.results], _MOST_BYTES - sum(tensor.nbytes for tensor in tensors)
        if _bytes(earlier) > left and _bytes(self._standing(earlier)) > left:
            return
        written = [(buffer, buffer.detach().clone()) for buffer in buffers]
        draws = [(source, source.read()) for source in randomness.sources(self._journal)]
        rest = len(writes.log), call.inner, len(watcher.masks) - call.masks, draws, written
        self.results[call.results :] = [
            _Result(call.module, call.turn, _aliased(value), _aliased(tensors), *rest)
        ]

    def _standing(self, results: list[_Result]) -> list[_Result]:
        """Those that nothing has written to since."""
        last = {write.address: place for place, write in enumerate(self._writes.log)}
        return [r for r in results if all(last.get(address(t), -1) < r.log for t in r.tensors)]

    def finish(self) -> None:
        self._calls.clear()
        if self.results:
            self.results = self._standing(self.results)

    def by_turn(self) -> Table:
        return {(id(result.module), result.turn): result for result in self.results}


class Reuse:
    """For one replay. `enter` is a global hook, and `forward` stands in for the modules' own."""

    def __init__(self, results: Table, masks: Iterator[Tensor], aside: Callable[..., Any]) -> None:
        self._results = results
        self._turns: Counter[int] = Counter()
        self._next: _Result | None = None
        self._masks, self._aside = masks, aside

    def enter(self, module: nn.Module, args: Any) -> None:
        """Only a call through the module itself has a turn, and one of its `forward` has not."""
        self._next = self._results.get((id(module), self._turns[id(module)]))
        self._turns[id(module)] += 1

    def forward(self, plain: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        result, self._next = self._next, None
        return plain(*args, **kwargs) if result is None else self._aside(self._hand_out, result)

    def _hand_out(self, result: _Result) -> Any:
        self._turns.update(result.inner)
        for _ in range(result.masks):
            next(self._masks)
        for source, state in result.draws:
            source.write(state)
        for buffer, value in result.written:
            buffer.detach().copy_(value)
        return _aliased(result.value)
