"""A closure may call backward, as torch's usually do. The pass is run only if something needs its result."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from torch import Tensor

from ..._values import tensors_in
from . import functions
from .tensors import Writes


def leaves(losses: Any) -> list[Tensor]:
    """The tensors to which a backward pass would give gradients."""
    nodes: list[Any] = [loss.grad_fn for loss in tensors_in((losses,))]
    seen, found = set(), []
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            nodes += [parent for parent, _ in node.next_functions]
    return found


class Gradients:
    """`muted` leaves out every pass. Otherwise one runs at once if it reaches tensors that are not among
    `ours`, which another optimizer may train; and if not, when the closure first reads a `.grad`."""

    def __init__(self, writes: Writes, ours: set[int], muted: bool) -> None:
        self.were_read, self.calls = False, 0
        self._writes, self._ours, self._muted = writes, ours, muted
        self._asked = False
        self.before_pass: Callable[[], None] = lambda: None
        self._deferred: list[Callable[[], None]] = []

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        self.calls += 1
        if self._muted and func in functions.MUTED:
            return None
        if func in functions.BACKWARD:
            self._asked = True
            if reached := leaves(args[0]):
                backward = partial(self._backward, reached, partial(func, *args, **kwargs))
                self.before_pass()
                if self._ours.issuperset(map(id, reached)):
                    self._deferred.append(backward)
                else:
                    self._catch_up()
                    backward()
            return None
        if func == functions.GET_GRAD:
            self.were_read |= self._asked
            self._catch_up()
        elif func == functions.SET_GRAD or func in functions.SET_REQUIRES_GRAD:
            self._writes.header(args[0])
        return func(*args, **kwargs)

    def finish(self) -> None:
        self._deferred.clear()

    def _catch_up(self) -> None:
        while self._deferred:
            with suppress(RuntimeError):  # The swarm's layers need not be differentiable; .grad is then None.
                self._deferred.pop(0)()

    def _backward(self, reached: list[Tensor], backward: Callable[[], None]) -> None:
        for leaf in reached:
            self._writes.header(leaf)
            if leaf.grad is not None:
                self._writes.memory(leaf.grad)
        backward()
