"""Calls of F.linear on the swarm's own weights: noted in the ordinary call, and added to in the replays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode


def arguments(
    input: Tensor, weight: Tensor, bias: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor | None]:
    return input, weight, bias


@dataclass(frozen=True)
class LinearCall:
    input: Tensor
    weight: Tensor
    bias: Tensor | None
    sources: int  # The parameters behind the input, as in `Lineage`.


class Amended(TorchFunctionMode):
    """`changes` maps the id of a weight to what runs in place of F.linear with it."""

    def __init__(self, changes: dict[int, Callable[[Tensor, Tensor, Tensor | None], Tensor]]) -> None:
        super().__init__()
        self._changes = changes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.linear and (change := self._changes.get(id((given := arguments(*args, **kwargs))[1]))):
            return change(*given)
        return func(*args, **kwargs)
