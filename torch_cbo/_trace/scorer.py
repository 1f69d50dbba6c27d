"""Scores the particles in the fastest way that gives the plain loop's losses.

There are three ways: the trace with kernels, the trace with vmap's rules alone, and the loop. A trace cannot
see a value that left by raw memory or through another thread, so a sequence of operations that is new is
audited in the loop.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _memory, _process
from .._checks import Warner
from .._core.swarm import Block
from .._loop import scoring as looping
from .._loop.audit import Audit, keep_outer_state
from .._loop.loop import Loop, Particles
from . import kernels, notices
from .compiling import Compiler
from .kernels.lookup import pooled_rows
from .program import Kernels, Program, Unbatchable
from .recording import PASSING, Recording
from .trace import Op, Value, is_shared_with_numpy

if TYPE_CHECKING:
    from .._optim.settings import Settings

_MEMORY_BYTES = 128 * 2**20  # All of a chunk's activations and weights, unless a device has more to spare.
_LARGE_BYTES = 2**19  # An activation whose page faults are worth avoiding.
_REGROWTH = 256  # Steps after which chunks that ran out of memory may double again.
_SEQUENCES = 1024  # That are remembered.
_LOOKUPS = F.embedding, F.embedding_bag, pooled_rows

# The parameters that the losses depend on, by position. Each has its padding row, if it was only ever read
# as an embedding that has one, and otherwise None.
Reads = dict[int, int | None]


class Scores(NamedTuple):
    losses: Tensor  # (n,) or (n, B), in float64 on the CPU.
    reads: Reads
    way: str  # "batched" or "loop", then what it went without, and after a colon why.
    stacks: list[Tensor] = []  # Of the further outputs, if they were batched.


class Further(NamedTuple):
    """Operations to run after those of the trace, and the values that are wanted beside the loss."""

    ops: list[Op] = []
    outputs: list[Value] = []


@dataclass
class Verdict:
    """What is known of one sequence of operations."""

    is_audited: bool = False
    handouts_are_audited: bool = False
    no_kernels: str = ""  # Why they are not used,
    no_trace: str = ""  # why the trace is not,
    no_handouts: str = ""  # and why the loop is not handed the results of modules.
    shares_state: bool = False  # Whether even what other threads may use must be put back.


class Scorer:
    """It belongs to one optimizer, and remembers what it has found out about that one's closures."""

    def __init__(self, warner: Warner, compiles: bool) -> None:
        self.notices = notices.Notices(warner)
        self.compiler = Compiler(warner) if compiles else None
        self._history = notices.History()
        self._verdicts: dict[int, Verdict] = {}
        self._codes: dict[object, bool] = {}  # Whether each closure's code has run a backward pass.
        self._has_looped = True  # A first step expects the loop too, so that resuming is exact.
        self._frozen: set[int] = set()
        self._memory = self._steps = 0
        self._largest_chunk, self._ran_out = (
            math.inf,
            0,
        )  # Since memory ran out, and the step at which it did.

    def recording(self, settings: "Settings", code: object, may_forget: bool) -> Recording:
        """Prepares the first call of a closure with this code. `may_forget` is for a large model's memory."""
        params, per_sample = list(settings.params.values()), settings.per_sample
        frozen = self._frozen if self._has_looped else None
        may_forget = may_forget and not self._codes.get(code)
        return Recording(params, per_sample, code, frozen, not self._codes.get(code, True), may_forget)

    def note(self, recording: Recording, differentiates: bool = False) -> None:
        """Remembers whether the closure has run a backward pass."""
        self._steps, self._has_looped = self._steps + 1, False
        differentiates |= recording.tracer.differentiates
        self._codes[recording.code] = self._codes.get(recording.code, False) or differentiates

    def score(
        self, recording: Recording, particles: Particles, size: int | None, further: Further | None = None
    ) -> Scores:
        """`size` is that of a chunk, or None to choose it. With `further`, the loop is no way out."""
        self.note(recording)
        ops, stacks, code = recording.ops, list[Tensor](), recording.code
        reads = _reads(ops, recording.trace.inputs)
        sequence = hash((code, *[op.func for op in ops], *reads, len(particles.blocks)))
        if len(self._verdicts) >= _SEQUENCES:
            self._verdicts, self._codes = {}, {code: self._codes[code]}
        verdict = self._verdicts.get(sequence) or self._verdicts.setdefault(sequence, Verdict())
        if verdict.shares_state:
            recording.log.claim_shared()
        try:
            losses, way, stacks = self._batched(recording, particles, further or Further(), verdict, size)
        except Unbatchable as reason:
            if further:
                raise
            losses, way, reads = looping.score(self, recording, particles, verdict, size, str(reason), reads)
        verdict.shares_state |= recording.log.has_shared
        self._has_looped = way.startswith("loop")
        all_tie, reads_all = torch.equal(losses[1:], losses[:-1]), len(reads) == len(recording.params)
        if all_tie or not reads_all:
            self.notices.check(recording, particles.blocks, reads, all_tie, self._history)
        if reads_all:
            self._history.computed = set(recording.trace.memories)
        if not all_tie:
            self._history.has_differed, self._history.tied_steps = True, 0
        return Scores(losses, reads, way, stacks)

    def _batched(
        self, recording: Recording, particles: Particles, further: Further, verdict: Verdict, size: int | None
    ) -> tuple[Tensor, str, list[Tensor]]:
        if reason := recording.obstacle() or verdict.no_trace:
            raise Unbatchable(reason)
        program = self.program(
            recording, particles, recording.ops + further.ops, [recording.value, *further.outputs]
        )
        while True:
            try:
                stack, *stacks = self.run(
                    program, particles.blocks, size, {} if verdict.no_kernels else kernels.KERNELS
                )
                losses = stack.reshape(len(stack), *recording.loss.shape).cpu().double()
                fault = (
                    ""
                    if verdict.is_audited
                    else _process.scoped(_audit, recording, particles, losses, verdict)
                )
            except Unbatchable:
                raise
            except Exception as error:
                fault = f"batching raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
                if verdict.no_kernels:  # It may be the fault of this batch, so the next is tried again.
                    verdict.no_kernels = ""
                    raise Unbatchable(fault) from None
            if not fault:
                return (
                    losses,
                    f"batched without kernels: {verdict.no_kernels}" if verdict.no_kernels else "batched",
                    stacks,
                )
            if verdict.no_kernels:
                verdict.no_trace = fault
                raise Unbatchable(fault)
            verdict.no_kernels = fault

    def program(
        self, recording: Recording, particles: Particles, ops: list[Op], outputs: list[Value]
    ) -> Program:
        return Program(ops, particles.values, outputs, particles.editor and particles.editor(recording.trace))

    def run(self, program: Program, blocks: list[Block], size: int | None, table: Kernels) -> list[Tensor]:
        """Runs a program in chunks, which are halved for a while if memory runs out."""
        device = program.inputs[0].device
        if not self._memory:  # An accelerator gives half of what is free, since the need is only an estimate.
            free = None if device.type == "cpu" else _memory.free(device)
            self._memory = _MEMORY_BYTES if free is None else max(free // 2, 1)
        if self._steps - self._ran_out >= _REGROWTH:
            self._largest_chunk, self._ran_out = 2 * self._largest_chunk, self._steps
        size = size or program.chunk_size(blocks, self._memory, kernels.FACTORING if table else ())
        if compiler := self.compiler if table else None:  # Chunks of one size need to be compiled only once.
            size = next((k for k in range(size, size // 2, -2) if not len(blocks[0]) % k), size)
        while size := int(min(size, self._largest_chunk, len(blocks[0]))):
            if program.largest * size > _LARGE_BYTES:
                _process.keep_freed_memory()
            try:
                return program.run(blocks, size, table, compiler)
            except Exception as error:
                if not _memory.has_run_out(error):
                    raise
            size = 2 ** (size - 1).bit_length() // 2
            self._largest_chunk, self._ran_out = max(size, 1), self._steps
        raise Unbatchable("even a batch of one particle ran out of memory")


def _reads(ops: list[Op], inputs: list[Value]) -> Reads:
    positions, reads = {value: position for position, value in enumerate(inputs)}, Reads()
    for op in ops:
        for value in op.inputs:
            if value in positions:
                row = op.kwargs.get("padding_idx") if op.func in _LOOKUPS and value is op.args[1] else None
                row = None if row is None else row % value.shape[0]
                reads[positions[value]] = row if reads.get(positions[value], row) == row else None
    return reads


def _audit(recording: Recording, particles: Particles, losses: Tensor, verdict: Verdict) -> str:
    """Says what is wrong with the losses, if anything is."""
    is_exposed = any(map(is_shared_with_numpy, recording.params))
    if (
        recording.finder.iterators and not is_exposed
    ):  # More calls could take batches that are never given back.
        verdict.is_audited = True
        return ""
    keep_outer_state(loop := Loop(recording, particles))
    audit = Audit(loop, losses)
    try:
        # Equal losses are what a trace would give if the weights reached the loss only through NumPy.
        wrong = audit.wrong(checks_all=audit.all_tie and is_exposed)
    except Exception:  # A closure that cannot be called again shows nothing.
        wrong = None
    if not wrong:
        verdict.is_audited = wrong is None or not (audit.all_tie and is_exposed)
        return ""
    fault = "batching changed a loss from {:.6g} to {:.6g}".format(*wrong[0])
    if len(wrong) == 1 and not audit.all_tie:  # One may be chance, so the next step is audited again.
        raise Unbatchable(fault + PASSING)
    return fault
