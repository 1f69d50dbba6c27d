"""Scores chunks of particles with one call of the closure each, under vmap."""

import math
import weakref
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import _internals
from .._core.block import Block
from .._values import tensors_in
from . import custom, sizes
from .chunk import Chunk
from .kernels import KERNELS, PRECISE, Kernels
from .losses import Losses, digest
from .plan import Path, Plan
from .replay import dropout, functions
from .replay.functions import Effect
from .replay.recording import Recording
from .rewrites import REWRITES

Results = list[weakref.ref[Tensor]]


class _Batching(TorchFunctionMode):
    def __init__(self, recording: Recording, chunk: Chunk, kernels: Kernels, results: Results) -> None:
        super().__init__()
        self._chunk, self._kernels, self._results = chunk, kernels, results
        self.masks, self._writes = iter(recording.watcher.masks), recording.writes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        chunk, kwargs = self._chunk, kwargs or {}
        if func in functions.METADATA:
            return func(*args, **kwargs)
        if func in functions.MUTED:
            return None
        if func in functions.SET_REQUIRES_GRAD:
            self._writes.header(args[0])
            with suppress(RuntimeError):  # vmap allows it only to the closure's own torch.func.grad.
                func(*args, **kwargs)
            return args[0]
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
            partial(dropout.reuse, func, self.masks) if func in dropout.DROPOUTS else REWRITES.get(func, func)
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


def _unseen(function: Callable[..., Any], *args: Any) -> Any:
    with _internals.no_function_modes():
        return function(*args)


def _score_chunk(
    recording: Recording, blocks: list[Block], kernels: Kernels, reuse: bool, poison: bool, results: Results
) -> Tensor:
    params, size = recording.params, len(blocks[0])
    by_id = {id(p): block for p, block in zip(params, blocks, strict=True)}

    def one_particle(marker: Tensor, *stacks: Tensor) -> Tensor:
        written = dict(zip(by_id, stacks, strict=False))
        chunk = Chunk(by_id, size, marker, written)
        # A module is given its batched parameters itself, for code that torch's function modes do not see.
        for module in recording.reach.modules if written else ():
            for name, param in list(module._parameters.items()):
                if id(param) in written:
                    module._parameters[name] = written[id(param)]  # type: ignore[assignment]
        mode = _Batching(recording, chunk, kernels, results)
        with recording.reusing(mode.masks, _unseen) if reuse else nullcontext(), mode:
            result = closure()
        return recording.as_loss(chunk.swap(result))

    stacks = [] if kernels else [by_id[id(p)].write_out().to(p.dtype) for p in params]
    with recording.rewound(mute_metrics=bool(kernels)) as closure:
        if poison:  # Whatever reads a parameter behind our back must give NaN, not a plausible loss.
            for param in params:
                param.fill_(math.nan)
            torch.clear_autocast_cache()
        marker = torch.empty(size, device="cpu")
        if kernels:
            return _internals.vmap(one_particle, marker)
        return torch.vmap(one_particle, randomness="same")(marker, *stacks)


def score_batched(
    recording: Recording, blocks: list[Block], size: int, path: Path, plan: Plan, results: Results
) -> tuple[Losses, float]:
    """The particles' losses, and that of the canary: the model's own weights, scored among them.

    The tuned path has the kernels and mutes torchmetrics; the other is vmap as it comes. `results` gains weak
    references to the batched tensors made: any that lives on has leaked.
    """
    count, values, samples = len(blocks[0]), list[float](), []
    kernels = {} if path is Path.BATCHED else PRECISE if plan.precise else KERNELS
    sizes.prepare_memory(recording, min(size, count))
    with torch.no_grad(), custom.inlined(), custom.converted() if plan.convert else nullcontext():
        blocks = [block.joined_by(own) for block, own in zip(blocks, recording.weights, strict=True)]
        total = min(map(len, blocks))
        for start, stop in sizes.chunks(count, total - count, size):
            chunk = [block.select(start, stop) for block in blocks]
            poison = not start or recording.set_weights()
            scored = _score_chunk(recording, chunk, kernels, plan.reuses, poison, results)
            if scored.dim() > 1:
                samples.append(scored)
                scored = digest(scored)
            # Not tensors: small ones would sit between the freed activations and fragment the heap.
            values += scored.tolist()
    return Losses(values[:count], torch.cat(samples)[:count] if samples else None), values[count]
