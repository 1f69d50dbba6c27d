"""Many replays in a row, at nearly the cost of a hand-written loop."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook

from . import quiet
from .gradients import Gradients
from .guard import Lean
from .reads import Reads
from .recording import Recording


class Quick:
    """One lean guard serves them all. With `reuse` the fixed calls are not made again, and with `bare` the
    straight ones are not guarded."""

    def __init__(self, recording: Recording, reads: Reads, reuse: bool, bare: bool) -> None:
        self._recording, self._reuse = recording, reuse
        gradients = Gradients(recording.writes, reads.ids, muted=True)
        self._guard = Lean(recording.journal, recording.writes, reads, gradients)
        self._guard.trust(recording.watcher.functions, recording.watcher.reads.found)
        self._modules = {id(module): module for module in recording.straight.modules} if bare else {}
        self._calls = dict(Counter(map(id, recording.straight.modules)))
        self._left: dict[int, int] = {}  # Of those, in this replay.

    def losses(self, loads: Iterable[Callable[[], None]]) -> list[Tensor | float]:
        """The loss after each load of weights."""
        self._hook = register_module_forward_pre_hook(self._recording.meet)
        try:
            with torch.no_grad(), quiet.no_fused_attention(), self._guard:
                return self._guard.lifted(lambda: list(map(self._loss, loads)))
        finally:
            self._hook.remove()

    def _loss(self, load: Callable[[], None]) -> Tensor | float:
        recording, guard, self._left = self._recording, self._guard, self._calls.copy()
        with recording.rewound() as closure:
            load()
            for key, module in self._modules.items():
                recording.stand_in(module, partial(self._forward, key, module.forward))
            with (
                recording.reusing(iter(recording.watcher.masks), guard.aside)
                if self._reuse
                else nullcontext()
            ):
                result = guard.resumed(closure)
            return result if type(result) is float else recording.as_loss(result).to("cpu", copy=True)

    def _forward(self, key: int, plain: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self._left[key] -= 1
        if self._left[key] < 0:
            return plain(*args, **kwargs)
        self._hook.remove()  # It would send every module down its slow path.
        try:
            return self._guard.lifted(partial(plain, *args, **kwargs))
        finally:
            self._hook.remove()
            self._hook = register_module_forward_pre_hook(self._recording.meet)
