"""Lets `torch.func.functional_call` serve a closure, which names no module."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _internals, _process


class Holder(nn.Module):
    """Its children are the modules that own the parameters, and its forward calls the closure.

    It holds a tensor itself if no module does, or if that is of a subclass, which no batched tensor can be.
    """

    def __init__(self, params: list[Tensor], modules: list[nn.Module]) -> None:
        super().__init__()
        plain = {id(param): i for i, param in enumerate(params) if type(param) in (nn.Parameter, Tensor)}
        self.names: dict[str, int] = {}  # Of each parameter. A tied one has several.
        self.places: dict[int, tuple[Any, str]] = {}  # A dict in which each is held, and its key there.
        for number, module in enumerate(modules):
            for name, param in (held := _internals.own_parameters(module)).items():
                if (i := plain.get(id(param))) is not None:
                    self._modules[str(number)] = module
                    self.names[f"{number}.{name}"], self.places[i] = i, (held, name)
        for i in set(range(len(params))) - self.places.keys():
            self._buffers[name := f"tensor{i}"] = params[i]
            self.names[name], self.places[i] = i, (self._buffers, name)

    def call(self, weights: list[Tensor], function: Callable[[list[Tensor]], Any]) -> Any:
        """Call `function` with `weights` in the modules, in place of the parameters."""
        named = {name: weights[i] for name, i in self.names.items()}
        return torch.func.functional_call(self, named, (function,), tie_weights=False)

    def forward(self, function: Callable[[list[Tensor]], Any]) -> Any:
        """`function` is told what the modules now hold, for a closure that refers to a parameter directly."""
        for module in self._modules.values():
            if isinstance(module, nn.RNNBase):  # On a GPU it would move the new weights into one buffer.
                _process.shadow(module, flatten_parameters=_process.nothing)
        return function([held[name] for _, (held, name) in sorted(self.places.items())])

    __call__ = forward  # The user's global hooks are not meant for it.
