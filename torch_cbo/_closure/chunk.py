"""The particles of one batched call, as the closure and the kernels see them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _internals
from .._core.block import Block
from .._values import address
from .deferred import Deferred


class Chunk:
    """Stands the particles in for the parameters, by identity, however the closure came by them.

    A parameter's copies are written out only when something other than a kernel asks for them.
    """

    def __init__(
        self, blocks: dict[int, Block], size: int, marker: Tensor, written: dict[int, Tensor]
    ) -> None:
        """`marker` is any tensor that is batched over the chunk."""
        self.size, self._marker = size, marker
        self._blocks = blocks  # By the id of the parameter, as is `written`.
        self._written = written
        self._versions: dict[int, tuple[Tensor, int]] = {}
        self._replaced: dict[Any, tuple[Tensor, Tensor]] = {}  # Other tensors, and what stands in for them.
        self.deferred = Deferred()
        self._level = 0 if written else _internals.vmap_level()

    def swap(self, value: Any) -> Any:
        """`value`, with the batched copies in place of any parameter in it."""
        key = id(value)
        if self._replaced and isinstance(value, Tensor) and (entry := self._replaced.get(self._key(value))):
            return entry[1]
        if key in self._blocks:
            if key not in self._written:
                stack = self._blocks[key].write_out().to(value.dtype)
                if stack.is_inference():  # It would not count its changes.
                    with torch.inference_mode(False):
                        stack = stack.clone()
                self._versions[key] = stack, _internals.version(stack)
                self._written[key] = self.wrap(stack)
            return self._written[key]
        if key in self.deferred.entries:
            return self.deferred.value(key, self.swap)
        if type(value) in (list, tuple):
            return type(value)(map(self.swap, value))
        return value

    def _key(self, tensor: Tensor) -> Any:
        """The same for a tensor and its `.data`."""
        if _internals.is_wrapped(tensor) or id(tensor) in self._blocks or not address(tensor):
            return id(tensor)
        return tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()

    def spread(self, tensor: Tensor) -> Tensor:
        """A batched form of a tensor that the particles may share."""
        if _internals.is_batched(tensor):
            return tensor
        return self._marker.new_empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(tensor)

    def replace(self, tensor: Tensor, value: Tensor) -> None:
        self._replaced[self._key(tensor)] = tensor, value

    def block(self, tensor: Tensor) -> Block | None:
        """The centre and offsets of a parameter, if their sum is what the closure would see."""
        block = self._blocks.get(id(tensor))
        if block is None or block.center.dtype != tensor.dtype or id(tensor) in self._replaced:
            return None
        stack, version = self._versions.get(id(tensor), (None, 0))
        return block if stack is None or _internals.version(stack) == version else None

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
        return any(
            id(value) in self._blocks or id(value) in self.deferred.entries or self.stack(value) is not None
            for value in values
            if isinstance(value, Tensor)
        )

    def defer(
        self,
        kind: Any,
        source: Tensor,
        function: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """A token for `function(source)`. Code that reads it behind our back finds NaN."""
        blank = torch.full((), math.nan, dtype=dtype or source.dtype, device=source.device)
        self.deferred.add(token := self.wrap(blank.expand(self.size, *shape)), kind, source, function)
        return token

    def wrap(self, stack: Tensor) -> Tensor:
        return _internals.wrap(stack, self._level)

    def is_innermost(self) -> bool:
        """False inside a vmap of the closure's own, whose tensors the kernels cannot read."""
        return _internals.vmap_level() == self._level
