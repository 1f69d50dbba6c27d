"""One dropout mask for all particles: the one that the ordinary call drew.

Drawing again from the same random state is not enough, since a mask depends on its input's strides.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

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
        function(mask := masks.take(), p)  # Moves the generator on, so that later draws match too.
    else:
        masks.add(mask := function(torch.ones_like(input), p))
    return input.mul_(mask) if inplace else input * mask
