"""Calls of modules that end before any value of a particle's has reached Python.

A replay of one runs the operations that the ordinary call ran, whose writes are known, and needs no guard.
"""

import torch
from torch import nn

from .watcher import Watcher


class Straight:
    """`enter` and `leave` are global hooks, during the ordinary call."""

    def __init__(self, watcher: Watcher) -> None:
        self.modules: list[nn.Module] = []  # Of each such call that is not inside another.
        self._watcher = watcher
        self._running: list[tuple[nn.Module, int, int]] = []

    def enter(self, module: nn.Module) -> None:
        self._running.append((module, len(self.modules), self._watcher.gradients.calls))

    def leave(self, module: nn.Module) -> None:
        if self._running and self._running[-1][0] is module:
            _, first, calls = self._running.pop()
            is_plain = calls == self._watcher.gradients.calls and not isinstance(
                module, torch.jit.ScriptModule
            )
            if is_plain and self._watcher.is_straight:
                self.modules[first:] = [module]
