"""Keeps the first call of a large model near the memory of inference.

Only the inputs of layers, the residual stream and the latest results are held. Any other tensor, even one
that autograd has saved, is computed again from the trace if it is ever asked for.
"""

import weakref
from collections import deque
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _internals
from .kernels import linear
from .program import call
from .trace import Op, Value, assembled
from .tracer import Tracer

_LAYERS = linear.product, F.conv1d, F.conv2d, F.conv3d, F.layer_norm, F.batch_norm
_RECENT_BYTES, _FEWEST = 2**23, 4  # The latest results that are held.
_LONGEST = 32  # Operations that may have to run again for one tensor.


class Forgetting:
    """It listens to the tracer's trace."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer = weakref.proxy(tracer)  # A cycle would keep a step's tensors beyond the step.
        self._bytes = self._width = 0
        self._recent: deque[tuple[Op, Value]] = deque()
        self._held: set[Value] = set()
        self._depths: dict[Value, int] = {}
        tracer.trace.listener = self._see

    def saving(self) -> Any:
        """Gives the scope in which autograd saves values of the trace in place of their tensors."""
        return torch.autograd.graph.saved_tensors_hooks(
            partial(_pack, self._tracer), partial(_unpack, self._tracer)
        )

    def remember(self) -> None:
        """Gives every value its tensor back."""
        for value in (value for op in self._tracer.trace.ops for value in op.outputs if value):
            if hasattr(value, "recompute"):
                value.tensor = value.tensor
                del value.recompute

    def trim(self, fewest: int = 0) -> None:
        """Lets go of the oldest results, while they take too much memory and are more than the `fewest`."""
        while self._recent and self._bytes > _RECENT_BYTES and len(self._recent) > fewest:
            op, value = self._recent.popleft()
            self._bytes -= value.nbytes
            if value not in self._held:
                _forget(op, value)

    def _see(self, op: Op, results: list[Any]) -> None:
        if op.func in _LAYERS and not op.is_inner:
            self._held.add(op.inputs[0])
            self._depths[op.inputs[0]] = 0
            if op.func is linear.product:
                self._width = min(op.args[1].shape)
        elif op.name == "add" and op.outputs[0] and op.outputs[0].shape[-1:] == (self._width,):
            self._held.add(op.outputs[0])  # A residual stream, which every block would have to make again.
        depth = 1 + max((self._depths.get(value, 0) for value in op.inputs), default=0)
        if op.draw or op.obstacle or depth > _LONGEST:
            return
        self.trim(_FEWEST)
        for value in filter(None, op.outputs):
            self._depths[value] = depth
            if op.is_inner:
                _forget(op, value)
            else:
                self._recent.append((op, value))
                self._bytes += value.nbytes


def _forget(op: Op, value: Value) -> None:
    value.recompute = partial(_again, replace(op, outputs=[]), op.outputs.index(value))
    del value.tensor


def _pack(tracer: Tracer, tensor: Tensor) -> Any:
    with _internals.no_function_modes(), _internals.no_dispatch_modes():
        value = tracer.trace.known(tensor) if type(tensor) is Tensor else None
        return weakref.ref(value) if value is not None and value.varies else tensor.detach()


def _unpack(tracer: Tracer, saved: Any) -> Tensor:
    if isinstance(saved, Tensor):
        return saved
    if (value := saved()) is None:
        raise RuntimeError("CBO frees the graph of a large model after a step. Call backward in the closure.")
    tracer.has_forgotten = True
    with _internals.no_function_modes(), _internals.no_dispatch_modes():
        return value.tensor


def _again(op: Op, position: int, known: dict[Value, Tensor]) -> Tensor:
    """`known` has what was computed on the way, so that nothing is computed twice."""
    for value in op.inputs:
        if value not in known:
            known[value] = value.recompute(known) if hasattr(value, "recompute") else value.tensor
    tensors = [known[value].clone() if value in op.written else known[value] for value in op.inputs]
    with torch.no_grad(), torch.autocast(*op.autocast) if op.autocast else nullcontext():
        if op.func is assembled:
            return assembled(op.args[0], *(tensor[None] for tensor in tensors))[0]
        return call(op, op.inputs, tensors)[position].detach()
