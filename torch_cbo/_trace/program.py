"""Runs a trace on particles. A value that differs by particle is a *stack*: (n, ...), a row for each."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _internals, _memory
from .._core.swarm import Block, LowRank
from .trace import Op, Value, assembled, leading_to

_CACHE_BYTES = 20 * 2**20  # A chunk's largest activation on a CPU.


class Unbatchable(Exception):
    """The trace does not hold for these particles. The message says why."""


class Edit(NamedTuple):
    """A change to one result of an operation: `function` takes its stack, and those of `extras`."""

    function: Callable[..., Tensor]
    extras: tuple[Value, ...] = ()
    output: int = 0


Editor = Callable[[Op], list[Edit]]  # It is shown the operations of one call, in order.


class Chunk:
    """The particles that are scored together, as the kernels see them."""

    op: Op  # The one that is running.

    def __init__(self, size: int, values: dict[Value, Tensor | Block]) -> None:
        self.size, self.values = size, values
        self.cache: dict[Any, Tensor] = {}  # Such as the particles that have been written out.

    def varies(self, *values: Value | None) -> bool:
        return not self.values.keys().isdisjoint(values)

    def block(self, value: Value | None) -> Block | None:
        """Gives the centre and the offsets of a parameter, if the closure would see their exact sum."""
        block = self.values.get(value)  # type: ignore[arg-type]
        return block if isinstance(block, Block) and value and block.center.dtype == value.dtype else None

    def shared_or_each(self, value: Value) -> Tensor:
        """Gives the stack of a value, or its one tensor if the particles share it."""
        held = self.values.get(value)
        if not isinstance(held, Block):
            return value.tensor if held is None else held
        if value not in self.cache:
            self.cache[value] = held.write_out().to(value.dtype)
        return self.cache[value]

    def each(self, value: Value) -> Tensor:
        """Gives the stack of a value, in which a shared tensor is repeated."""
        return (
            self.shared_or_each(value)
            if value in self.values
            else value.tensor.expand(self.size, *value.shape)
        )


Kernels = Mapping[Any, Callable[..., Any]]


class Program(nn.Module):
    """The operations from `inputs` to `outputs`, as a module whose buffers are the particles.

    Every other value is a constant here. So a trace that keeps its tensors can be run for a part of the
    parameters, and what does not follow from those is not computed again.
    """

    def __init__(
        self, ops: list[Op], inputs: list[Value], outputs: list[Value], editor: Editor | None = None
    ) -> None:
        super().__init__()
        varying: set[Value | None] = set(inputs)
        kept = []
        for op in ops:
            if op.obstacle or not varying.isdisjoint(op.inputs):
                kept.append(op)
                varying.update(op.outputs)
            for edit in editor(op) if editor else ():
                result: Any = op.outputs[edit.output]
                kept.append(Op(edit, (), inputs=[result, *edit.extras], outputs=[result]))
                varying.add(result)
        vars(self).update(ops=leading_to(kept, outputs), inputs=inputs, outputs=outputs)
        self._plan(varying)

    def _plan(self, varying: set[Value | None]) -> None:
        """Finds after which operation each value can be freed, and how much memory a particle needs."""
        last_reads: dict[Op, list[Value]] = {}
        aliased: set[Value | None] = set(self.inputs)  # These are not the program's own to overwrite.
        alive, peak, largest, held = {*self.outputs, *self.inputs}, 1, 1, 0
        for op in reversed(self.ops):
            last_reads[op] = [value for value in set(op.inputs) - alive if value in varying]
            alive.update(last_reads[op])
            held += sum(value.nbytes for value in last_reads[op])
            peak = max(peak, held)
            made = sum(value.nbytes for value in op.outputs if value and value in alive)
            held -= made
            if op.is_view:
                aliased.update(op.inputs, op.outputs)
            else:
                largest = max(largest, made)
        vars(self).update(last_reads=last_reads, aliased=aliased, largest=largest, peak=peak)

    ops: list[Op]
    inputs: list[Value]
    outputs: list[Value]
    last_reads: dict[Op, list[Value]]
    aliased: set[Value | None]
    largest: int  # Bytes of one particle's largest activation,
    peak: int  # and of all that it needs at one time.

    def chunk_size(self, blocks: list[Block], memory: int, factoring: Iterable[Any]) -> int:
        """It follows from sizes, never timings, so that a resumed run equals an unbroken one.

        The functions in `factoring` do not write a matrix of low rank out.
        """
        written = {value for op in self.ops if op.func not in factoring for value in op.inputs}
        pairs = zip(self.inputs, blocks, strict=True)
        weights = sum(
            value.nbytes for value, block in pairs if value in written or type(block) is not LowRank
        )
        size = memory // (self.peak + self.largest + weights)
        if self.inputs[0].device.type == "cpu":
            size = min(size, max(_CACHE_BYTES // self.largest, 2))
        # A power of two splits no pair, and fills whole vectors when particles become channels.
        return len(blocks[0]) if size >= len(blocks[0]) else 2 ** (max(size, 1).bit_length() - 1)

    def run(self, blocks: list[Block], size: int, kernels: Kernels, runner: Any = None) -> list[Tensor]:
        """Gives the stacks of the outputs, for `size` particles at a time. `runner` replaces `run_chunk`."""
        if obstacle := next((op.obstacle for op in self.ops if op.obstacle), ""):
            raise Unbatchable(obstacle)
        particles = {}
        for k, block in enumerate(blocks):
            particles[f"center{k}"], particles[f"rows{k}"] = block.center, block.rows
        _internals.buffers_of(self).update(dict.fromkeys(particles))
        forms = [(type(block), block.mirrored) for block in blocks]
        run = partial(runner or Program.run_chunk, self, kernels=kernels)
        with torch.no_grad(), _internals.no_autocast():
            return torch.func.functional_call(self, particles, (forms, size, run), tie_weights=False)

    def forward(
        self, forms: list[tuple[type[Block], bool]], size: int, run: Callable[..., list[Tensor]]
    ) -> list[Tensor]:
        tensors = iter(_internals.buffers_of(self).values())
        blocks = [kind(next(tensors), next(tensors), mirrored) for kind, mirrored in forms]
        count = len(blocks[0])
        if size >= count:
            return run(blocks)
        # One tensor for all chunks: small ones would sit between the freed activations and fragment the heap.
        stacks = [torch.empty(count, *v.shape, dtype=v.dtype, device=v.device) for v in self.outputs]
        for start in range(0, count, size):
            chunk = [block.select(start, min(start + size, count)) for block in blocks]
            for stack, part in zip(stacks, run(chunk), strict=True):
                stack[start : start + size] = part
        return stacks

    __call__ = forward  # The user's global hooks are not meant for it.

    def run_chunk(self, blocks: list[Block], kernels: Kernels) -> list[Tensor]:
        chunk = Chunk(len(blocks[0]), dict(zip(self.inputs, blocks, strict=True)))
        for op in self.ops:
            with torch.autocast(*op.autocast, cache_enabled=False) if op.autocast else nullcontext():
                results = self._results(op, chunk, kernels)
            for value in self.last_reads[op]:
                chunk.values.pop(value, None)
            for output, result in zip(op.outputs, results, strict=False):
                if output:
                    chunk.values[output] = result if isinstance(result, Block) else _checked(result, output)
            del results
        return list(map(chunk.each, self.outputs))

    def _results(self, op: Op, chunk: Chunk, kernels: Kernels) -> list[Any]:
        """By a kernel if there is one, or else by vmap's rule, or else a particle at a time."""
        if type(op.func) is Edit:
            return [op.func.function(*map(chunk.each, op.inputs))]
        if op.func is assembled:
            return [assembled(op.args[0], *map(chunk.each, op.inputs))]
        if (kernel := kernels.get(op.func)) is not None:
            chunk.op = op
            if (results := kernel(chunk, *op.args, **op.kwargs)) is not None:
                return list(results) if isinstance(results, (list, tuple)) else [results]
        stacks = {value: chunk.each(value) for value in op.inputs if value in chunk.values}
        if op.autocast and op.outputs[0]:  # Autocast does not see a function that vmap takes apart.
            stacks = {value: _at_least(stack, op.outputs[0].dtype) for value, stack in stacks.items()}
        for value in op.written:
            stack = chunk.each(value)
            is_free = value in self.last_reads[op] and value not in self.aliased and 0 not in stack.stride()
            stacks[value] = stack if is_free else stack.clone()
        if op.is_pointwise and {value.dim() for value in stacks} == {max(1, *map(Value.dim, op.inputs))}:
            return call(op, stacks, stacks.values())  # It broadcasts over the particles by itself.
        if not (op.draw or op.is_check):
            try:
                return _internals.vmap(
                    lambda *each: call(op, stacks, each), list(stacks.values()), chunk.size
                )
            except RuntimeError as error:
                if _memory.has_run_out(error):
                    raise
        return one_by_one(op, stacks)


def _at_least(stack: Tensor, dtype: torch.dtype) -> Tensor:
    return stack.to(torch.promote_types(stack.dtype, dtype)) if stack.is_floating_point() else stack


def _checked(stack: Tensor, value: Value) -> Tensor:
    if stack.shape[1:] != value.shape:
        raise Unbatchable("the shape of one of its tensors depends on the weights")
    return stack if stack.dtype == value.dtype else stack.to(value.dtype)


def call(op: Op, values: Iterable[Value], tensors: Iterable[Tensor], **more: Any) -> list[Any]:
    """Calls an operation with `tensors` for these values, and gives what stands for its outputs."""
    given = dict(zip(values, tensors, strict=True))
    kwargs = {name: _filled(argument, given) for name, argument in op.kwargs.items()}
    func = op.func.overloadpacket if more else op.func
    result = func(*_filled(op.args, given), **kwargs | more)
    results = list(result) if isinstance(result, (list, tuple)) else [result]
    return results + [given[value] for value in op.written]


def _filled(argument: Any, given: dict[Value, Tensor]) -> Any:
    if type(argument) is Value:
        return argument.tensor if (tensor := given.get(argument)) is None else tensor
    return (
        type(argument)([_filled(part, given) for part in argument])
        if type(argument) in (list, tuple)
        else argument
    )


def one_by_one(op: Op, stacks: dict[Value, Tensor]) -> list[Any]:
    """Makes the closure's own call for each particle, with the same layout and the same random numbers."""
    rows, draw = [], op.draw
    for tensors in zip(*stacks.values(), strict=True):
        tensors = tuple(map(_laid_out, tensors, stacks))
        if draw is None:
            rows.append(call(op, stacks, tensors))
        elif draw.is_global:  # Other threads may be drawing, so torch's own generator is left alone.
            rows.append(call(op, stacks, tensors, generator=torch.Generator().set_state(draw.state)))
        else:
            with draw.generator.rewound(draw.state):
                rows.append(call(op, stacks, tensors))
    results: list[Any] = []
    for output, parts in zip(op.outputs, zip(*rows, strict=True), strict=False):
        if output:
            parts = tuple(_checked(part[None], output) for part in parts)
        results.append(output and (parts[0] if len(parts) == 1 else torch.cat(parts)))
    return results


def _laid_out(tensor: Tensor, value: Value) -> Tensor:
    """Kernels choose layouts of their own, and what is drawn for a tensor may depend on its layout."""
    if tensor.stride() == value.view.stride:
        return tensor
    like = torch.empty_strided(value.shape, value.view.stride, dtype=value.dtype, device="meta")
    return torch.empty_like(like, device=tensor.device).copy_(tensor)
