"""Tensors that a closure writes in place. Each is copied at its first write, and the others never."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _internals
from ..._values import address
from .undo_log import Place, UndoLog

# Memory that NumPy can write unseen is copied and compared at every call, so only up to this size.
UNSEEN_BYTES = 2**20
OLD = -1  # The birth of storage that is older than the call.


def _is_plain(tensor: Tensor) -> bool:
    return (
        bool(address(tensor))
        and tensor.layout == torch.strided
        and not (tensor.is_quantized or tensor.is_nested)
    )


def _equal(a: Tensor, b: Tensor) -> bool:
    return torch.equal(a, b) or bool(((a == b) | (a != a) & (b != b)).all())


class _Memory(Place):
    """The elements of one view. They are reached around autograd, so a graph that saved them stays valid."""

    def __init__(self, tensor: Tensor) -> None:
        if _is_plain(tensor):
            strides = tensor.stride()
            shape = [
                size if stride else min(size, 1) for size, stride in zip(tensor.shape, strides, strict=True)
            ]
            self._view = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
            self._view.set_(tensor.untyped_storage(), tensor.storage_offset(), shape, strides)
        else:
            self._view = tensor

    def read(self) -> Tensor:
        return self._view.detach().clone()

    def write(self, state: Tensor) -> None:
        with torch.inference_mode() if self._view.is_inference() else torch.no_grad():
            self._view.copy_(state)

    def carry(self, old: Tensor, new: Tensor) -> None:
        if old.layout == torch.strided and not _equal(old, new):
            self.write(new)


class _ExposedMemory(_Memory):
    """It was handed to NumPy, most likely to be read, and may be mapped read-only."""

    def write(self, state: Tensor) -> None:
        if not _equal(self._view, state):
            super().write(state)


class _Header(Place):
    """All of a tensor but its elements: where they are, its shape, its class and its gradient."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor

    def read(self) -> tuple[Any, ...]:
        tensor = self._tensor
        with _internals.no_function_modes():
            return type(tensor), tensor.data, tensor.requires_grad, tensor.grad if tensor.is_leaf else None

    def write(self, state: tuple[Any, ...]) -> None:
        tensor, (kind, data, requires_grad, grad) = self._tensor, state
        with _internals.no_function_modes():
            if tensor.dtype != data.dtype or tensor.device != data.device or not tensor.is_set_to(data):
                tensor.data = data
            if type(tensor) is not kind:
                tensor.__class__ = kind
            if tensor.is_leaf and tensor.requires_grad != requires_grad:
                tensor.requires_grad = requires_grad
            if tensor.is_leaf and tensor.grad is not grad:
                tensor.grad = grad

    def carry(self, old: tuple[Any, ...], new: tuple[Any, ...]) -> None:
        if not old[1].is_set_to(new[1]):
            self.write(new)


class Write(NamedTuple):
    address: int
    birth: int  # The clock when the storage was made.


class Writes:
    """Is told of each write before it happens, and enters in the undo log those to older tensors."""

    def __init__(self, undo_log: UndoLog) -> None:
        self._undo_log = undo_log
        self._fresh: dict[int, tuple[int, Any]] = {}  # Storage made in this call: when, and by what function.
        self._clock = 0
        self.touched: set[int] = set()  # Older storage that was written, or replaced.
        self.log: list[Write] = []  # Of this call's writes, to any storage.
        self.makers: set[Any] = set()  # The functions whose results were written to.

    def begin_call(self) -> None:
        self._fresh.clear()
        self.log.clear()

    def tick(self) -> int:
        self._clock += 1
        return self._clock

    def made(self, outputs: list[Tensor], inputs: list[Tensor], maker: Any = None) -> None:
        for start in set(map(address, outputs)).difference(map(address, inputs), (0,)):
            self._fresh[start] = self._clock, maker

    def is_fresh(self, tensor: Tensor) -> bool:
        return address(tensor) in self._fresh

    def birth(self, tensor: Tensor) -> int:
        return self._fresh.get(address(tensor), (OLD,))[0]

    def note(self, tensor: Tensor) -> bool:
        """Log a write. True if it is to an older tensor."""
        birth, maker = self._fresh.get(start := address(tensor), (OLD, None))
        self.log.append(Write(start, birth))
        self.makers.add(maker)
        return birth == OLD

    def header(self, tensor: Tensor) -> None:
        with _internals.no_function_modes():  # A lazy tensor would refuse to be looked at.
            if not self.is_fresh(tensor) and (_is_plain(tensor) or _is_empty(tensor)):
                self._undo_log.add(("header", id(tensor)), _Header(tensor))

    def replaced(self, tensor: Tensor) -> None:
        self.touched.add(address(tensor))
        self.header(tensor)

    def memory(self, tensor: Tensor, kind: type[_Memory] = _Memory) -> None:
        if self.is_fresh(tensor) or _internals.is_wrapped(tensor):
            return
        self.replaced(tensor)  # An operation may also resize what it writes.
        if _is_plain(tensor):
            key: Any = tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()
        else:
            key = "memory", id(tensor)
        if key not in self._undo_log.entries and not _is_empty(tensor) and not tensor.is_meta:
            self._undo_log.add(key, kind(tensor))

    def resized(self, tensor: Tensor) -> None:
        """An older tensor has new elements, maybe where a fresh one used to be. Replays will reuse them."""
        self._fresh.pop(address(tensor), None)
        self.memory(tensor)

    def exposed(self, tensor: Tensor) -> None:
        if _is_plain(tensor) and self.note(tensor):
            self.touched.add(address(tensor))
            if tensor.numel() * tensor.element_size() <= UNSEEN_BYTES:
                self.memory(tensor, _ExposedMemory)


def _is_empty(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.numel() and not _internals.is_wrapped(tensor)
