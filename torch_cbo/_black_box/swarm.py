"""A swarm for each sample: its particles, their losses, and what those say of σ and β."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._core.swarm import working_dtype
from .._core.weighting import SHARPNESS, spread_of
from .._host import all_to_host
from .._values import resolution
from .sigma import HIGH, LOW, Reading, finite

_HELD = 4  # At most so many samples stay at z in the last pair of particles, for the scorer's check.
_HELD_EVERY = 16  # Calls, in a batch of fewer than 8, which cannot spare one each time.
# Where all losses tie with another, β is this much over their spread more. Sharp weights then raise the
# logarithm of the chance of success, and not the chance itself, which neglects the hard samples.
_SHARPNESS_OF_TIES = 1.5
_WORST = 30.0  # How many times its sample's lower quartile a gap may be.
_NOISE = 2e-5  # A smaller step may be the rounding of a difference, as in a regret.
_COSTS = 11  # Octaves, over which real costs may differ.
_JUMP = 3  # Penalties lie more than so many octaves above the ordinary steps.
_ORDINARY = 0.05  # At least this share of the steps lies below such a jump.


def draw(z: Tensor, samples: int, count: int, generator: Generator, call: int) -> tuple[Tensor, Tensor]:
    """Gives the offsets ε, (N, *z.shape), in mirrored pairs; and the samples whose last pair is 0.

    They are Gaussian, since only then is the result the gradient of a smoothed loss.
    """
    shape = (count + 1) // 2, samples, z.numel() // samples
    half = torch.randn(shape, generator=generator, dtype=z.dtype, device=z.device)
    number = min(samples // 8, _HELD) or int(call % _HELD_EVERY == 0)
    held = torch.randperm(samples, generator=generator, device=z.device)[: number * (count > 3)]
    half[-1, held] = 0
    return torch.stack([half, -half], 1).view(-1, *z.shape)[-count:], held


class Losses(NamedTuple):
    """Describes the particles of B samples, in float64 on the CPU."""

    gaps: Tensor  # (B, N): each particle's loss above that of z, or as it is if z fails. NaN where it failed.
    own: Tensor  # (B,): the loss of z.
    scale: Tensor  # (B,): what each sample's gradient is multiplied by. 0 if the sample does not count.
    is_final: bool  # Whether the output is the loss itself, and no input of later layers.
    changed: Tensor  # The share of outputs that are not z's: of the particles, and in the entries that vary.
    is_cut: bool = False  # Whether penalties were cut down. Their ties do not make the loss a coarse one.


def losses_of(outputs: Tensor, own: Tensor, incoming: Tensor, samples: int) -> Losses:
    """One number for each sample is the loss itself, so β is in its unit whatever mean or scaling follows.

    Otherwise a particle's loss is its output's product with the incoming gradient.
    """
    incoming = incoming.reshape(samples, -1).to(working_dtype(outputs))
    outputs = torch.cat([outputs, own[None]]).reshape(-1, *incoming.shape).to(incoming.dtype)
    differs = outputs[:-1] != outputs[-1]
    changed = torch.stack(
        [differs.any(-1).float().mean(), differs.float().mean(0).sum() / differs.any(0).sum()]
    )
    if is_number := incoming.shape[1] == 1:
        slopes = incoming[:, 0].nan_to_num(0, 0, 0)
        losses = outputs[..., 0] * slopes.sign()
    else:  # Differences come first, so that the level of the outputs costs no digits.
        slopes = incoming.any(-1) & incoming.isfinite().all(-1)
        losses = ((outputs - outputs[-1].nan_to_num(0, 0, 0)) * incoming).sum(-1)
    losses, slopes, changed = (part.double() for part in all_to_host([losses.T, slopes, changed]))
    losses = finite(losses.contiguous())
    is_final = is_number and not slopes.min() < 0 < slopes.max()
    return Losses(
        losses[:, :-1] - losses[:, -1:].nan_to_num(), losses[:, -1], slopes.abs(), is_final, changed
    )


def without_penalties(losses: Losses) -> Losses:
    """Cuts huge gaps down. They would set σ and β alone, and fill Adam's second moment for a long time."""
    # Steps between sorted losses that far exceed all others are penalties, unless they could be real costs.
    ranked = (losses.own.nan_to_num()[:, None] + pad(losses.gaps, (0, 1))).sort().values
    steps = ranked.diff()
    rounding = resolution(torch.float32) * ranked[:, :-1].abs()
    octaves, counts = steps[steps > rounding + _NOISE].log2().ceil().unique(return_counts=True)
    is_jump = (octaves.diff() > _JUMP) & (octaves[1:] > octaves[:1] + _COSTS)
    is_jump &= counts.cumsum(0)[:-1] > _ORDINARY * counts.sum()
    limit = 4 * 2 ** min(octaves[:-1][is_jump].tolist(), default=math.inf)
    # Where the loss is not stepped, a particle may also stand out from those of its own sample.
    quartile = losses.gaps.abs().sort().values[:, steps.shape[1] // 4, None]
    worst = _WORST * quartile.where(quartile > rounding[:, :1], math.inf)
    return losses._replace(gaps=losses.gaps.clamp(-limit, limit).clamp(max=worst), is_cut=limit < math.inf)


def read(losses: Losses) -> tuple[Reading, float]:
    """Gives what the losses say of σ, and the β that suits them."""
    counted = losses.scale > 0
    gaps = losses.gaps[counted]
    spread, ties = spread_of(gaps), float((gaps.sort().values.diff() == 0).double().mean())
    beta = (SHARPNESS + _SHARPNESS_OF_TIES * ties) / spread if spread else 0.0
    ratio = _ratio(losses.gaps[counted & losses.own.isfinite()], spread, losses)
    return Reading(len(gaps), spread, ratio, losses.is_final and ties > 0.5 and not losses.is_cut), beta


def _ratio(gaps: Tensor, spread: float, losses: Losses) -> float | None:
    """For a loss, it is how far the particles' mean loss lies above that of z, divided by their spread."""
    rises = gaps.nanmean(-1)
    rise = float(rises.nanmean().nan_to_num())
    if gaps.isnan().double().mean() > 0.5 or not spread and rise > 0:
        return 2.0
    if not spread:
        return None
    if losses.is_final:
        return rise / spread
    particles, entries = losses.changed.tolist()
    if entries > 0.65:
        # The output is smooth, and the later layers may punish a bend in either direction. They see fn's own
        # output and so correct most of what the smoothing gets wrong, which allows twice as much of it.
        return float((rises.abs() / gaps.std(-1)).nanmedian().nan_to_num()) / 2
    # A discrete output is wide enough if some particles change it.
    return max(rise / spread, min(LOW * particles / 0.3, (LOW + HIGH) / 2))


def direction(shares: Tensor, offsets: Tensor) -> Tensor:
    """Sums each sample's offsets by their shares, (B, N)."""
    terms = shares.T[..., None] * offsets.view(*shares.T.shape, -1)
    return terms.sum(0).view_as(offsets[0])
