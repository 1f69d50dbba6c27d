"""Scores chunks of particles with one call of the closure each: `vmap` over `functional_call`."""

import math
import weakref
from collections.abc import Callable, Container
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import _internals, _process
from .._core.block import Block
from .._core.low_rank import LowRank
from .._values import Closure, tensors_in
from . import rewrites, sizes
from .chunk import Chunk
from .holder import Holder
from .kernels import KERNELS, LOOKUPS, SAME_ROUNDING, Kernels
from .plan import Need, Shortcut
from .replay import dropout, functions
from .replay.calls import Taps
from .replay.functions import Effect
from .replay.recording import Recording, Replayer

Results = list[weakref.ref[Tensor]]
_LARGE_BYTES = 2**19  # An activation whose page faults are worth avoiding.


class Done(BaseException):
    """A tap raises it to end the call. It is no `Exception`, which the closure might catch."""


class _Batching(TorchFunctionMode):
    """Runs the kernels, and makes what vmap refuses, and the weights it was given, behave as in the loop."""

    def __init__(self, recording: Recording, chunk: Chunk, kernels: Kernels, results: Results) -> None:
        super().__init__()
        self._chunk, self._kernels, self._results = chunk, kernels, results
        self._masks, self._writes = recording.watcher.masks, recording.watcher.writes
        self.params: dict[int, Tensor] = {}  # By the id of the weight that stands for each.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        chunk, kwargs = self._chunk, kwargs or {}
        if func in functions.METADATA:
            return func(self.params.get(id(args[0]), args[0]), *args[1:], **kwargs)
        if func in functions.MUTED:
            return None
        if func in functions.SET_REQUIRES_GRAD:
            self._writes.header(tensor := self.params.get(id(args[0]), args[0]))
            with suppress(RuntimeError):  # vmap allows it only to the closure's own torch.func.grad.
                func(tensor, *args[1:], **kwargs)
            return args[0]
        if _internals.is_custom_function_call(func):
            return _internals.FUNCTION_MODES.within(self, partial(rewrites.forward_of, *args, **kwargs))
        kernel = self._kernels.get(func)
        result = kernel(chunk, *args, **kwargs) if kernel and chunk.is_innermost() else None
        if result is None:
            result = self._plain(func, args, {name: chunk.swap(value) for name, value in kwargs.items()})
        for output in result if isinstance(result, (list, tuple)) else (result,):
            if isinstance(output, Tensor) and _internals.is_batched(output):
                self._results.append(weakref.ref(output))
        return result

    def _plain(self, func: Any, given: Any, kwargs: dict[str, Any]) -> Any:
        """vmap's own rule, with what it takes to write in place."""
        args, effect = self._chunk.swap(given), functions.effect(func)
        sets_data = func == functions.SET_DATA
        if effect is not Effect.MAKES or sets_data or kwargs.get("inplace") or kwargs.get("out") is not None:
            self._chunk.deferred.settle(self._chunk.swap)
        if sets_data:
            return self._replace(given[0], args[1])
        written = [kwargs.get("out")]
        if effect is Effect.IN_PLACE or kwargs.get("inplace"):
            written += args[:1] or list(kwargs.values())[:1]
        for tensor in tensors_in(written):
            self._writes.memory(tensor)
        if (
            effect is Effect.IN_PLACE
            and args
            and self._needs_spreading(args[0], (*args[1:], *kwargs.values()))
        ):
            args = (self._chunk.spread(args[0]), *args[1:])
            self._replace(given[0], args[0])
        run = (
            partial(dropout.masked, func, self._masks, True)
            if func in dropout.DROPOUTS
            else rewrites.REWRITES.get(func, func)
        )
        result = run(*args, **kwargs)
        if effect is Effect.MAKES and isinstance(result, Tensor) and not _internals.is_wrapped(result):
            self._writes.made(
                [result], [t for t in tensors_in((*args, *kwargs.values())) if not _internals.is_wrapped(t)]
            )
        return result

    def _needs_spreading(self, target: Any, others: Any) -> bool:
        """`total += loss` writes each particle's value into a tensor that they share."""
        shared = isinstance(target, Tensor) and not _internals.is_wrapped(target)
        return shared and any(map(_internals.is_batched, tensors_in(others)))

    def _replace(self, tensor: Tensor, value: Tensor) -> None:
        self._chunk.replace(tensor, value)
        if _internals.is_batched(value) and tensor.is_floating_point() and not _internals.is_wrapped(tensor):
            self._writes.memory(tensor)
            tensor.fill_(math.nan)  # Another view of it must give NaN, not a plausible loss.


def _unwatched(function: Callable[..., Any], *args: Any) -> Any:
    with _internals.no_function_modes():
        return function(*args)


def _is_lazy(recording: Recording, param: Tensor, block: Block) -> bool:
    """Whether the kernels may do without its copies: at low rank, in a first layer, or in a table."""
    readers, watcher = recording.watcher.reads.readers[id(param)], recording.watcher
    is_first = readers <= KERNELS.keys() and id(param) not in watcher.meet_activations
    return isinstance(block, LowRank) or is_first or readers <= LOOKUPS


def call_batched(
    recording: Recording,
    replay: Replayer,
    blocks: list[Block],
    size: int,
    given_up: Container[Shortcut],
    needs: Container[Need],
    results: Results,
    taps: Callable[[Chunk], Taps] | None = None,
) -> Tensor:
    """The particles' losses, and then that of the model's own weights, and maybe of their mirror image.

    Without kernels it is torch's public vmap as it comes, and torchmetrics is not muted. `results` gains weak
    references to the batched tensors made: any that lives on has leaked. With `taps` there are no losses.
    """
    params, count = recording.params, len(blocks[0])
    kernels = SAME_ROUNDING if Shortcut.REORDERING in given_up else KERNELS
    kernels = {} if Shortcut.KERNELS in given_up else kernels
    holder = Holder(params, [] if Shortcut.MODULE_WEIGHTS in given_up else recording.modules)
    lazy = [_is_lazy(recording, *pair) for pair in zip(params, blocks, strict=True)]

    def one_particle(blocks: list[Block], closure: Closure, marker: Tensor, *written: Tensor) -> Tensor:
        chunk = Chunk(len(blocks[0]), marker, bool(kernels))
        mode = _Batching(recording, chunk, kernels, results)
        weights = list(written or map(chunk.weight, blocks, params, lazy))
        for weight, param in zip(weights, params, strict=True):
            _internals.pass_for(weight, param)
            mode.params[id(weight)] = param

        def forward(supplied: list[Tensor]) -> Any:
            chunk.supply(params, supplied)
            return _internals.FUNCTION_MODES.within(mode, closure)

        recording.calls.replace(Shortcut.REUSE not in given_up, _unwatched, taps(chunk) if taps else {})
        try:
            return recording.as_loss(chunk.swap(holder.call(weights, forward)))
        except Done:
            return marker

    def one_chunk(blocks: list[Block], poison: bool, closure: Closure) -> Tensor:
        if poison:  # Whatever reads a parameter behind our back must give NaN, not a plausible loss.
            for param in params:
                param.fill_(math.nan)
            torch.clear_autocast_cache()
        function, marker = partial(one_particle, blocks, closure), torch.empty(len(blocks[0]), device="cpu")
        if kernels:
            return _internals.vmap(function, marker)
        stacks = [block.write_out().to(param.dtype) for block, param in zip(blocks, params, strict=True)]
        return torch.vmap(function, randomness="same")(marker, *stacks)

    if recording.watcher.sizes.largest * min(size, count) > _LARGE_BYTES:
        _process.keep_freed_memory()
    if Need.INLINED_FUNCTIONS in needs:
        rewrites.inline_functions()
    with torch.no_grad():
        blocks = [block.joined_by(own) for block, own in zip(blocks, recording.weights, strict=True)]
        spans = sizes.chunks(count, min(map(len, blocks)) - count, size)
        for start, stop in spans:
            chunk = [block.select(start, stop) for block in blocks]
            part = replay(partial(one_chunk, chunk, not start or recording.set_weights()), bool(kernels))
            # One tensor for all: small ones would sit between the freed activations and fragment the heap.
            if not start:
                scored = part if len(spans) == 1 else part.new_empty(spans[-1][1], *part.shape[1:])
            if len(spans) > 1:
                scored[start:stop] = part
    return scored
