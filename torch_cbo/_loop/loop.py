"""The plain loop: write a particle into the parameters, and call the closure. It defines the right losses."""

import signal
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _process
from .._core.swarm import Block, LowRank
from .._host import all_to_host
from .._trace.program import Editor
from .._trace.recording import Recording
from .._trace.trace import Op, Trace, Value
from .._values import write
from .modules import Result
from .replay import Replays, Watcher

Weights = int | None | list[Tensor]  # A particle's number, None for the model's own, or the tensors.


class Particles(NamedTuple):
    """What is to be scored. The first three have an entry for each tensor in which the particles differ."""

    values: list[Value]
    targets: list[Tensor]  # Where the loop writes them: a parameter, or the tensor of an edit's extra value.
    blocks: list[Block]
    editor: Callable[[Trace], Editor] | None = None  # It changes the outputs of layers, for per_sample.


class Handouts(NamedTuple):
    """The results of modules, by the number of the call; and the particles' stacks of those that vary."""

    results: dict[int, Result]
    stacks: dict[Value, Tensor]


class _WaitingSignals:
    """Keeps Python's signal handlers from running until the scope ends. Ctrl-C goes through."""

    def __init__(self) -> None:
        self.waiting: list[Callable[[], object]] = []
        _process.at_exit(self._deliver)
        for number in signal.valid_signals() if threading.current_thread() is threading.main_thread() else ():
            handler = signal.getsignal(number)
            if callable(handler) and handler is not signal.default_int_handler:
                hold = partial(self._hold, handler)
                _process.at_exit(partial(self._release, number, hold, handler))
                signal.signal(number, hold)

    def _hold(self, handler: Any, *arguments: Any) -> None:
        self.waiting.append(partial(handler, *arguments))

    def _release(self, number: int, hold: Any, handler: Any) -> None:
        if signal.getsignal(number) is hold:
            signal.signal(number, handler)

    def _deliver(self) -> None:
        while self.waiting:
            self.waiting.pop(0)()


class Loop:
    """Between its calls of `losses`, the model and all else are as the first call left them."""

    def __init__(self, recording: Recording, particles: Particles) -> None:
        self.recording, self.particles = recording, particles
        self.read: set[Hashable] = set()  # The storages that any replay has read.

    def losses(self, wanted: Sequence[Weights], handouts: Handouts | None = None) -> Tensor:
        """Gives a row for each of the `wanted` weights, in float64 on the CPU."""
        losses: list[Tensor] = []
        while len(losses) < len(wanted):
            _process.scoped(self._until_a_signal, wanted, handouts, losses)
        return torch.stack([loss.double() for loss in all_to_host(losses)])

    def _until_a_signal(
        self, wanted: Sequence[Weights], handouts: Handouts | None, losses: list[Tensor]
    ) -> None:
        recording, (_, targets, blocks, _), signals = self.recording, self.particles, _WaitingSignals()
        left = [param.detach().clone() for param in recording.params]
        _process.at_exit(partial(write, recording.params, left))
        own = {id(p): recording.tracer.entry_weights.get(k, left[k]) for k, p in enumerate(recording.params)}
        # A large swarm's centre lies in the parameters, which are about to be overwritten.
        blocks = [
            b.about(own[id(t)]) if b.center.data_ptr() == t.data_ptr() and id(t) in own else b
            for b, t in zip(blocks, targets, strict=True)
        ]
        shared = [param for param in recording.params if not any(param is target for target in targets)]
        replays = Replays(recording)
        begin = recording.calls.hand_out(*handouts) if recording.calls and handouts else None

        def call(weights: Weights) -> Tensor:
            if isinstance(weights, int):
                with torch.no_grad():
                    for block, target in zip(blocks, targets, strict=True):
                        _load(block, weights, target)
            else:
                write(
                    targets,
                    weights or [own.get(id(t), b.center) for t, b in zip(targets, blocks, strict=True)],
                )
            write(shared, [own[id(param)] for param in shared])
            if begin:
                begin(weights if isinstance(weights, int) else -1)
            result = replays.closure(watcher := self._watcher())
            self.read |= watcher.read
            return recording.as_loss(result).clone()  # It may be a view of a parameter.

        while len(losses) < len(wanted):
            losses.append(replays(partial(call, wanted[len(losses)])))
            if signals.waiting:
                recording.after = {}  # What the handlers change must stay.
                return

    def _watcher(self) -> Watcher:
        """Edits need a trace of their own for each call, to find the layers in it."""
        recording, editor = self.recording, self.particles.editor
        trace = Trace(recording.params if editor else [])
        if editor:
            trace.listener = partial(_edit, editor(trace))
        return Watcher(recording.log, recording.tracer.needs_gradients, recording.params, trace)


def _edit(editor: Editor, op: Op, results: list[Any]) -> None:
    for edit in editor(op):
        with torch.no_grad():
            result = results[edit.output].detach()
            result.copy_(edit.function(result[None], *(extra.tensor[None] for extra in edit.extras))[0])


def _load(block: Block, particle: int, target: Tensor) -> None:
    """Writes one particle straight into `target`, so that a large tensor needs no copy."""
    row, sign = (particle // 2, 1 - particle % 2 * 2) if block.mirrored else (particle, 1)
    offset = block.rows[row]
    if isinstance(block, LowRank):
        has_room = target.dtype == offset.dtype and target.is_contiguous()
        left, right = offset[:, : len(target)], offset[:, len(target) :]
        out = target if has_room else offset.new_empty(target.shape)
        offset = torch.mm(left.T, right, out=out.view(len(out), -1)).view(target.shape)
    torch.add(block.center, offset, alpha=sign, out=target)
