"""Calls of modules that the loop need not make, because it can be handed their results.

A call qualifies if it comes before any value has left torch, and does nothing that a replay could miss. If it
is *frozen*, all particles share its result. Otherwise the trace gives the results of all particles at once.
"""

from collections.abc import Callable, Hashable, Iterator
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _internals, _process
from .._trace.trace import Value, is_plain
from .._trace.tracer import Tracer
from .finder import Finder
from .undo_log import Snapshot, Stream, UndoLog

_MOST_BYTES = 128 * 2**20  # Of the frozen results, and again of all the particles' others.
_DEEPEST = 8  # Calls inside one another that are tried, since each costs a pass over all its parts.
_SCALARS = bool, int, float, str, type(None), torch.dtype, torch.device


def _parts(value: Any, containers: tuple[type, ...]) -> Iterator[Any]:
    """Yields all that lies in these containers, apart from plain numbers and names."""
    if isinstance(value, containers):
        for part in value.values() if isinstance(value, dict) else value:  # type: ignore[attr-defined]
            yield from _parts(part, containers)
    elif not isinstance(value, _SCALARS):
        yield value


def _rebuilt(value: Any, tensors: Iterator[Any]) -> Any:
    """Makes new containers round other tensors, so that the closure may do with them as it likes."""
    if isinstance(value, dict):
        twin = copy(value)
        for key in value:
            twin[key] = _rebuilt(value[key], tensors)
        return twin
    if isinstance(value, (tuple, list)):
        return getattr(type(value), "_make", type(value))([_rebuilt(part, tensors) for part in value])
    return value if isinstance(value, _SCALARS) else next(tensors)


class Result(NamedTuple):
    form: Any  # What the module returned.
    tensors: list[Tensor]
    values: list[Value] | None  # Theirs in the trace, unless the call is frozen.
    end: int  # How many calls had begun when it ended,
    writes: int  # and how many writes had been made.
    streams: Snapshot  # Where it left the random generators that had moved.
    buffers: list[tuple[Tensor, Tensor]]  # Those that it wrote, with their new values.

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.tensors)


class ModuleCalls:
    """Calls are numbered in the order in which they begin.

    `frozen` has the ids of the modules whose last call was frozen. The calls inside those are not noted.
    """

    def __init__(self, tracer: Tracer, frozen: set[int]) -> None:
        self._tracer, self._frozen, self._depth = tracer, frozen, 0
        self._called: list[nn.Module] = []
        self._results: dict[int, Result] = {}
        self._bytes = 0

    def watch(self) -> None:
        """Notes the calls of modules on this thread, until the scope ends."""
        plain, tracer = _process.original(nn.Module, _internals.MODULE_CALL), self._tracer

        def call(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
            self._called.append(module)
            if tracer.exits or tracer.escape or self._depth >= _DEEPEST or _internals.is_transformed():
                return plain(module, *args, **kwargs)
            finder = Finder(state := UndoLog())
            finder.own(module)
            start = len(self._called) - 1, len(tracer.log.made), len(tracer.writes)
            depth = self._depth
            self._depth = _DEEPEST if id(module) in self._frozen else depth + 1
            self._frozen.discard(id(module))
            try:
                output = plain(module, *args, **kwargs)
            finally:
                self._depth = depth
            is_tidy = not (finder.iterators or any(map(_internals.has_forward_hooks, finder.modules)))
            if is_tidy and all(
                isinstance(p, Stream) or p.holds(first) for p, first, _ in state.entries.values()
            ):
                with _internals.no_function_modes():
                    arguments = module, (*args, *kwargs.values()), output, *start
                    _internals.DISPATCH_MODES.without(tracer, self._keep, *arguments)
            return output

        _process.override(nn.Module, _internals.MODULE_CALL, call)

    def _keep(self, module: nn.Module, inputs: Any, output: Any, number: int, made: int, writes: int) -> None:
        tracer, log, trace = self._tracer, self._tracer.log, self._tracer.trace
        tensors = list(_parts(output, (tuple, list, dict)))
        are_plain = all(
            type(t) in (Tensor, nn.Parameter) and is_plain(t) for t in (*tensors, *_parts(inputs, (tuple,)))
        )
        if not (tensors and are_plain) or tracer.exits or tracer.escape or tracer.differentiates:
            return

        def is_older(key: Hashable) -> bool:
            return log.made.get(key, -1) < made

        keys, older = list(map(trace.key, tensors)), set(filter(is_older, tracer.writes[writes:]))
        buffers = [buffer for buffer in module.buffers() if trace.key(buffer) in older] if older else []
        if (
            any(map(is_older, keys))
            or older - {*map(trace.key, buffers)}
            or not older.isdisjoint(trace.memories)
        ):
            return  # It gives back, or changes, something that a replay has its own of.
        values = None if trace.memories.keys().isdisjoint(keys) else list(map(trace.value, tensors))
        if values and (len(set(keys)) < len(keys) or not all(map(Tensor.is_contiguous, tensors))):
            return  # The particles' results would not be laid out, or share memory, as these do.
        streams = log.moved(Stream)
        tensors, written = [t.detach() for t in tensors], [(b, b.detach().clone()) for b in buffers]
        result = Result(
            _rebuilt(output, iter(tensors)),
            tensors,
            values,
            len(self._called),
            len(tracer.writes),
            streams,
            written,
        )
        inner = [k for k in range(number + 1, result.end) if k in self._results]
        freed = sum(self._results[k].nbytes for k in inner if not self._results[k].values)
        if values or self._bytes - freed + result.nbytes <= _MOST_BYTES:
            for k in inner:
                if not values or self._results[k].values:
                    self._bytes -= 0 if self._results[k].values else self._results[k].nbytes
                    del self._results[k]
            self._results[number] = result
            self._frozen.update(() if values else [id(module)])
            self._bytes += 0 if values else result.nbytes

    def usable(self, n_particles: int) -> dict[int, Result]:
        """Leaves out a frozen result that was overwritten, and the others if they do not fit for so many."""
        last_write = {key: position for position, key in enumerate(self._tracer.writes)}
        needed = n_particles * sum(result.nbytes for result in self._results.values() if result.values)

        def is_usable(result: Result) -> bool:
            if result.values:
                return 0 < needed <= _MOST_BYTES
            return all(last_write.get(self._tracer.trace.key(t), -1) < result.writes for t in result.tensors)

        usable = {number: result for number, result in self._results.items() if is_usable(result)}
        self._frozen -= {id(self._called[number]) for number in self._results.keys() - usable.keys()}
        return usable

    def hand_out(self, results: dict[int, Result], stacks: dict[Value, Tensor]) -> Callable[[int], None]:
        """Stands in for these calls until the scope ends. What it returns begins the replay of a particle."""
        plain, log = _process.original(nn.Module, _internals.MODULE_CALL), self._tracer.log
        number, rows = 0, dict[Value, Tensor]()

        def begin(particle: int) -> None:
            """Copies its rows before the replay, inside which each operator costs more."""
            nonlocal number
            number = 0
            rows.clear()
            for value, stack in stacks.items() if particle >= 0 else ():  # The model's weights have no row.
                rows[value] = stack[particle].clone(memory_format=torch.contiguous_format)

        def call(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
            nonlocal number
            result = results.get(number) if self._called[number : number + 1] == [module] else None
            number += 1
            if result is None or (result.values and not rows):
                return plain(module, *args, **kwargs)
            number = result.end
            log.restore(result.streams, result.streams)
            for buffer, value in result.buffers:
                buffer.detach().copy_(value)
            tensors = map(rows.get, result.values) if result.values else map(Tensor.detach, result.tensors)
            return _rebuilt(result.form, tensors)

        _process.override(nn.Module, _internals.MODULE_CALL, call)
        return begin
