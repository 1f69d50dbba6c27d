"""Whether row i of a linear layer belongs to loss i, and no other. Half the rows are disturbed, to see."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .loop import Loop
from .replay.linears import Amended
from .replay.recording import Recording

_LEAK = 0.25  # How far the other samples' losses may move, as a share of the move of those disturbed.


def _adding(offsets: Tensor) -> Callable[[Tensor, Tensor, Tensor | None], Tensor]:
    """Accumulated batches take their rows of `offsets` in turn."""
    start = 0

    def linear(input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        nonlocal start
        output = F.linear(input, weight, bias)
        start += len(output)
        return output + offsets[start - len(output) : start].to(output).view(output.shape)

    return linear


def _change(recording: Recording, own: Tensor, offsets: dict[int, Tensor]) -> Tensor:
    loop, recording.around = (
        Loop(recording, []),
        partial(Amended, {k: _adding(v) for k, v in offsets.items()}),
    )
    return (loop.raw(recording.weights).cpu().double() - own.cpu().double()).nan_to_num_(0, 0, 0)


def line_up(
    recording: Recording, own: Tensor, weights: list[Tensor], generator: torch.Generator
) -> bool | None:
    """For the layers with these `weights`. None if no loss moved, or they move by themselves."""
    if len(own) < 2:
        return None
    half = torch.randperm(len(own), generator=generator, device="cpu") < len(own) // 2
    offsets = {id(w): half[:, None] * torch.randn(len(w), generator=generator, device="cpu") for w in weights}
    change = _change(recording, own, offsets)
    disturbed, others = (change[rows].square().mean().sqrt().view(1).tolist()[0] for rows in (half, ~half))
    if others <= _LEAK * disturbed:
        return True if disturbed else None
    return None if _change(recording, own, {})[~half].square().mean().sqrt() > others / 4 else False
