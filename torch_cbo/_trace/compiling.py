"""Compiles what a program does to one chunk of particles, so that its pointwise operations are fused."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _internals
from .._checks import Warner
from .._core.swarm import Block
from .program import Kernels, Program
from .trace import Value, form_of

_PATIENCE = (
    64  # Chunks of other shapes or numbers that a compiled sequence runs before those are compiled too.
)
_REMEMBERED = 16  # Forms.
_READ_VALUES = F.embedding_bag, *_internals.PACKERS  # Their kernels go by the values of the batch.


@dataclass
class _Form:
    description: Any
    wait: int  # Chunks until it is compiled.
    compiled: Callable[..., list[Tensor]] | None = None


class Compiler:
    """It belongs to one optimizer. All constants are arguments of the compiled code, and none is built in."""

    def __init__(self, warner: Warner) -> None:
        self._warner = warner
        self._forms: list[_Form] = []
        self._sequences: set[tuple[Any, ...]] = set()

    def __call__(self, program: Program, blocks: list[Block], kernels: Kernels) -> list[Tensor]:
        """Gives the stacks of the outputs for one chunk."""
        description, constants = form_of(program.ops, program.inputs + program.outputs), _constants(program)
        form = self._form(program, (description, [(type(b), b.mirrored, b.rows.shape) for b in blocks]))
        tensors = [t for block in blocks for t in (block.center, block.rows)] + [v.tensor for v in constants]
        tensors = [tensor.detach() for tensor in tensors]  # Each argument must be an object of its own.
        form.wait -= 1
        try:
            if not form.wait:
                form.compiled = _compiled(program, blocks, constants, kernels, tensors)
            if form.compiled is not None:
                return form.compiled(*tensors)
        except Exception as error:
            form.compiled, reason = None, f"{type(error).__name__}: {str(error).strip():.200}"
            self._warner.once("compile", f"CBO could not compile the closure, and runs it as it is. {reason}")
        return program.run_chunk(blocks, kernels)

    def _form(self, program: Program, description: Any) -> _Form:
        form = next((form for form in self._forms if form.description == description), None)
        if form is None:
            sequence = tuple(op.name for op in program.ops)
            form = _Form(description, _PATIENCE if sequence in self._sequences else 1)
            self._sequences.add(sequence)
            kept = sorted(self._forms, key=lambda other: other.compiled is None)[: _REMEMBERED - 1]
            self._forms = [form, *kept]
        return form


def _constants(program: Program) -> list[Value]:
    """Gives the values whose own tensors are read. An edit may read one, and then make it vary."""
    made: set[Value | None] = set(program.inputs)
    read = []
    for op in program.ops:
        read += [value for value in op.inputs if value not in made]
        made.update(op.outputs)
    return list(dict.fromkeys(read + [value for value in program.outputs if value not in made]))


def _compiled(
    program: Program, blocks: list[Block], constants: list[Value], kernels: Kernels, tensors: list[Tensor]
) -> Callable[..., list[Tensor]]:
    for op in program.ops:
        if op.draw or op.is_check or op.func in _READ_VALUES:
            raise ValueError(f"`{op.name}` depends on values that compiled code cannot see")
    graph = _internals.make_fx(partial(_run, program, blocks, constants, kernels))(*tensors)
    return torch.compile(graph, dynamic=False)


def _run(
    program: Program, blocks: list[Block], constants: list[Value], kernels: Kernels, *tensors: Tensor
) -> list[Tensor]:
    given = iter(tensors)
    blocks = [type(block)(next(given), next(given), block.mirrored) for block in blocks]
    for value, tensor in zip(constants, given, strict=True):
        value.tensor = tensor
    return program.run_chunk(blocks, kernels)
