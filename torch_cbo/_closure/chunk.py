"""The particles of one batched call, as the closure and the kernels see them."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .. import _internals
from .._core.block import Block
from .._values import address
from .deferred import Deferred


@lru_cache(1024)
def _nans(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), math.nan, dtype=dtype, device=device).expand(shape)


class _Copies:
    """The particles' copies of one parameter."""

    def __init__(self, block: Block, dtype: torch.dtype) -> None:
        self.block, self.dtype = block, dtype
        self.batched: Tensor | None = None  # Once they are written out.
        self.is_changed: Callable[[], bool] = bool

    def written_out(self, level: int) -> Tensor:
        if self.batched is None:
            stack = self.block.write_out().to(self.dtype)
            if stack.is_inference():  # It would not count its changes.
                stack = torch.inference_mode(False)(stack.clone)()
            version, self.batched = _internals.version(stack), _internals.wrap(stack, level)
            self.is_changed = lambda: _internals.version(stack) != version
        return self.batched


class Chunk:
    """Makes the weights that `functional_call` is given, and tells the kernels what is behind them."""

    def __init__(self, size: int, marker: Tensor, has_kernels: bool) -> None:
        """`marker` is any tensor that is batched over the chunk."""
        self.size, self._marker, self.deferred = size, marker, Deferred()
        self._level = _internals.vmap_level() if has_kernels else 0
        self._copies: dict[int, _Copies] = {}  # By the id of the weight that was made of them.
        self._supplied: dict[int, Tensor] = {}  # By the id of the parameter.
        self._replaced: dict[Any, tuple[Tensor, Tensor]] = {}  # Other tensors, and what stands in for them.

    def weight(self, block: Block, param: Tensor, lazy: bool) -> Tensor:
        """The particles' copies of `param`. A `lazy` one is written out only if no kernel can do without."""
        copies = _Copies(block, param.dtype)
        weight = (
            self._blank(param.shape, param.dtype, param.device) if lazy else copies.written_out(self._level)
        )
        self._copies[id(weight)] = copies
        return weight

    def supply(self, params: list[Tensor], weights: list[Tensor]) -> None:
        """Where the closure refers to a parameter directly, it gets the weight that its module was given."""
        self._supplied = dict(zip(map(id, params), weights, strict=True))

    def swap(self, value: Any) -> Any:
        """`value`, with real batched tensors in place of any parameter or stand-in in it."""
        key = id(value := self._supplied.get(id(value), value))
        if self._replaced and isinstance(value, Tensor) and (entry := self._replaced.get(self._key(value))):
            return entry[1]
        if key in self._copies:
            return self._copies[key].written_out(self._level)
        if key in self.deferred.entries:
            return self.deferred.value(key, self.swap)
        if type(value) in (list, tuple):
            return type(value)(map(self.swap, value))
        return value

    def _key(self, tensor: Tensor) -> Any:
        """The same for a tensor and its `.data`."""
        if _internals.is_wrapped(tensor) or not address(tensor):
            return id(tensor)
        return tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()

    def spread(self, tensor: Tensor) -> Tensor:
        """A batched form of a tensor that the particles may share."""
        if _internals.is_batched(tensor):
            return tensor
        return self._marker.new_empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(tensor)

    def replace(self, tensor: Tensor, value: Tensor) -> None:
        self._replaced[self._key(self._supplied.get(id(tensor), tensor))] = tensor, value

    def block(self, tensor: Tensor) -> Block | None:
        """The centre and offsets of a parameter, if their sum is what the closure would see."""
        copies = self._copies.get(key := id(self._supplied.get(id(tensor), tensor)))
        if copies is None or copies.block.center.dtype != copies.dtype or key in self._replaced:
            return None
        return None if copies.is_changed() else copies.block

    def stack(self, tensor: Tensor) -> Tensor | None:
        """Each particle's value of `tensor`, (n, ...); None if they all share it."""
        return _internals.unwrap(self.swap(tensor), self._level)

    def each(self, tensor: Tensor) -> Tensor:
        """As `stack`, with a shared tensor repeated."""
        stack = self.stack(tensor)
        return tensor.expand(self.size, *tensor.shape) if stack is None else stack

    def shared_or_each(self, tensor: Tensor) -> Tensor:
        """As `stack`, with a shared tensor as it is."""
        stack = _internals.unwrap(tensor := self.swap(tensor), self._level)
        return tensor if stack is None else stack

    def any_varies(self, *values: Any) -> bool:
        """Whether any of them differs by particle. It writes nothing out."""
        tensors = [self._supplied.get(id(value), value) for value in values if isinstance(value, Tensor)]
        return any(
            id(t) in self._copies or id(t) in self.deferred.entries or self.stack(t) is not None
            for t in tensors
        )

    def defer(
        self,
        kind: Any,
        source: Tensor,
        function: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """A stand-in for `function(source)`."""
        token = self._blank(shape, dtype or source.dtype, source.device)
        self.deferred.add(token, kind, source, function)
        return token

    def _blank(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
        """A batched tensor that takes no memory. Code that reads it behind our back finds NaN."""
        return self.wrap(_nans((self.size, *shape), dtype, device))

    def wrap(self, stack: Tensor) -> Tensor:
        return _internals.wrap(stack, self._level)

    def is_innermost(self) -> bool:
        """False inside a vmap of the closure's own, whose tensors the kernels cannot read."""
        return _internals.vmap_level() == self._level
