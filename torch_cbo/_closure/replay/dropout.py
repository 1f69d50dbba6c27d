"""One dropout mask for all particles: the one that the ordinary call drew.

Drawing again from the same random state is not enough, since a mask depends on its input's strides. On a GPU
it also depends on `inplace`, since only the other form has a fused kernel.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._internals import outside_vmap
from .undo_log import Tape

DROPOUTS = {F.dropout, F.dropout1d, F.dropout2d, F.dropout3d}


def masked(
    function: Callable[..., Tensor],
    masks: Tape,
    is_replay: bool,
    input: Tensor,
    p: float,
    training: bool,
    inplace: bool,
) -> Tensor:
    if not training or p == 0:
        return input
    if is_replay:
        mask = masks.take()  # The draw moves the generator on, so that later draws match too.
        outside_vmap(function, torch.empty_like(mask), p, inplace=inplace)
    else:
        is_strided = not (input.is_cpu or input.is_nested)  # The fused kernel draws otherwise if it has gaps.
        ones = input.new_empty_strided(input.shape, input.stride()) if is_strided else torch.empty_like(input)
        masks.add(mask := function(ones.fill_(1), p, inplace=inplace))
    return input.mul_(mask) if inplace else input * mask
