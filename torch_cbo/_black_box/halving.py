"""The gradient of a score of the whole batch, from the entries of z that change it.

N particles that each move all of z cannot tell which of its thousands of entries mattered. So here a *move*
takes one entry up or down, and a particle makes a random set of moves. The sets that change the score most
are halved, again and again, as in group testing. That spends the calls on the few samples that lie near a
decision, and ends with their finite differences.
"""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .sigma import Reading
from .swarm import Losses

_ROUNDS, _WIDTH = 8, 4  # A round makes so many calls for each of the box's N particles.
_LENGTHS = 0.3  # The deviation of the logarithm of a move's length.


def search(
    outputs_at: Any, z: Tensor, own: Tensor, count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Gives each final set's output, (M, …), and the sets (2, *z.shape) that take each entry up and down.

    `outputs_at` takes offsets in units of σ, and the samples that stay at z in the last two of them.
    """
    width, total = _WIDTH * count - 2, 2 * z.numel()
    # The moves are numbered at random, and each set is the range between two cuts.
    moves = torch.randperm(total, generator=generator, dtype=torch.int32, device=z.device).view(2, 1, -1)
    cuts = (torch.arange(width + 1, device=z.device) * total // width).int()
    # The longer moves reach the samples that are far from right.
    lengths = z.new_empty(total // 2).log_normal_(0, _LENGTHS, generator=generator)

    def changes_of(starts: Tensor, ends: Tensor) -> Tensor:
        up, down = ((moves >= starts[:, None]) & (moves < ends[:, None])).char()
        offsets = pad((up - down) * lengths, (0, 0, 0, 2)).view(-1, *z.shape)
        return (outputs_at(offsets, cuts[:1])[:-2] - own).view(len(starts), -1)

    changes = changes_of(cuts[:-1], cuts[1:])
    for _ in range(_ROUNDS - 1):
        noise = changes.float().square().sum(1).nan_to_num(0, 0) * (cuts.diff() - 1)  # In the gradient.
        largest, chosen = noise.topk(width)
        chosen = chosen[largest > 1e-8 * largest[0]]
        if not len(chosen):
            break
        middles = (cuts[chosen] + cuts[chosen + 1]) // 2
        found = changes_of(cuts[chosen], middles)
        rest = changes[chosen] - found  # The other half costs no call.
        changes[chosen] = found
        cuts, order = torch.cat([middles, cuts]).sort(stable=True)
        changes = torch.cat([rest, changes])[order[:-1]]
    changes = pad(
        changes, (0, 0, 0, _ROUNDS * width - len(changes))
    )  # Under vmap, all members need one shape.
    return own + changes.view(-1, *own.shape), torch.bucketize(moves, cuts, right=True).view(2, *z.shape) - 1


def read(losses: Losses) -> tuple[Reading, float]:
    """Gives what the losses say of σ, and a β of 0.

    The ratio is in its band when the moves do two to four times as much harm as good.
    """
    size = 2.5 * float(losses.gaps.abs().nanmean())
    ratio = float(losses.gaps.nanmean()) / size if size > 0 else None
    return Reading(losses.gaps.numel(), size, ratio, is_coarse=False), 0.0


def direction(shares: Tensor, sets: Tensor) -> Tensor:
    """Gives each entry half the difference between the changes that its two sets made."""
    up, down = shares[0][sets]
    return (up - down) * shares.numel() / 2
