"""One dropout mask for all particles: the one that the ordinary call drew.

Drawing again from the same random state is not enough, since a mask depends on its input's strides.
"""

from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

DROPOUTS = {F.dropout, F.dropout1d, F.dropout2d, F.dropout3d}
_Dropout = Callable[..., Tensor]


def _masked(mask: Callable[[], Tensor], input: Tensor, p: float, training: bool, inplace: bool) -> Tensor:
    if not training or p == 0:
        return input
    return input.mul_(mask()) if inplace else input * mask()


def record(
    function: _Dropout, masks: list[Tensor], input: Tensor, p: float, training: bool, inplace: bool
) -> Tensor:
    def draw() -> Tensor:
        masks.append(function(torch.ones_like(input), p))
        return masks[-1]

    return _masked(draw, input, p, training, inplace)


def reuse(
    function: _Dropout, masks: Iterator[Tensor], input: Tensor, p: float, training: bool, inplace: bool
) -> Tensor:
    def recall() -> Tensor:
        function(
            mask := next(masks), p
        )  # Moves the generator on, so that later draws match the ordinary call's.
        return mask

    return _masked(recall, input, p, training, inplace)
