"""A swarm for each sample: its particles, its Gibbs mean, and the gradient that points away from that."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._core.swarm import working_dtype
from .._core.update import product
from .._core.weighting import SHARPNESS, Weights, gibbs, spread_of
from .._host import Readback, all_to_host
from .sigma import Reading

_HELD = 4  # At most so many samples stay at z in the last pair of particles, for the scorer's check.
_HELD_EVERY = 16  # Calls, in a batch of fewer than 8, which cannot spare one each time.
# Where all losses tie with another, β is this much over their spread more. Sharp weights then raise the
# logarithm of the chance of success, and not the chance itself, which neglects the hard samples.
_SHARPNESS_OF_TIES = 1.5


def draw(z: Tensor, samples: int, count: int, generator: Generator, call: int) -> tuple[Tensor, Tensor]:
    """The offsets ε, (N, *z.shape), in mirrored pairs; and the samples whose last pair is 0.

    They are Gaussian, since only then is the result the gradient of a smoothed loss.
    """
    shape = (count + 1) // 2, samples, z.numel() // samples
    half = torch.randn(shape, generator=generator, dtype=torch.float32, device=z.device).to(working_dtype(z))
    number = min(samples // 8, _HELD) or int(call % _HELD_EVERY == 0)
    held = torch.randperm(samples, generator=generator, device=z.device)[: number * (count > 3)]
    half[-1, held] = 0
    return torch.stack([half, -half], 1).view(-1, *z.shape)[-count:], held


class Losses(NamedTuple):
    """Of B samples, in float64 on the CPU."""

    gaps: Tensor  # (B, N): each particle's loss above the sample's best. NaN where it failed.
    own: Tensor  # (B,): that of z, on the same scale.
    scale: Tensor  # (B,): what each sample's gradient is multiplied by. 0 if the sample does not count.
    is_final: bool  # Whether the output is the loss itself, and no input of later layers.


def losses_of(outputs: Tensor, own: Tensor, incoming: Tensor, samples: int) -> Losses:
    """One number for each sample is the loss itself, so β is in its unit whatever mean or scaling follows.

    Otherwise a particle's loss is its output's product with the incoming gradient.
    """
    incoming = incoming.reshape(samples, -1).to(working_dtype(outputs))
    outputs = torch.cat([outputs, own[None]]).reshape(-1, *incoming.shape).to(incoming.dtype)
    if is_number := incoming.shape[1] == 1:
        losses, slopes = (part.double() for part in all_to_host([outputs[..., 0].T, incoming[:, 0]]))
        slopes = slopes.nan_to_num(0, 0, 0)
        losses, scale = losses * slopes.sign()[:, None], slopes.abs()
    else:  # Differences come first, so that the level of the outputs costs no digits.
        losses = ((outputs - outputs[-1].nan_to_num(0, 0, 0)) * incoming).sum(-1).T
        counts = incoming.any(-1) & incoming.isfinite().all(-1)
        losses, scale = (part.double() for part in all_to_host([losses, counts]))
    losses = losses.contiguous().nan_to_num(math.nan, math.nan, math.nan)
    losses -= losses[:, :-1].nan_to_num(math.inf).amin(-1, keepdim=True).nan_to_num(posinf=0)
    is_final = is_number and not (slopes.min() < 0 < slopes.max())
    return Losses(losses[:, :-1], losses[:, -1], scale, is_final)


def changes(outputs: Tensor, own: Tensor, samples: int) -> Tensor:
    """`moved` and `level` of a `Reading`."""
    differs = (outputs != own).reshape(len(outputs), samples, -1)
    level = 1 - differs.sum() / (len(outputs) * differs.any(0).sum()).clamp(min=1)
    return torch.stack([differs.any(-1).float().mean(), level.float()])


def read(losses: Losses, changes: Readback) -> Reading:
    gaps, center = losses.gaps[counted := losses.scale > 0], losses.own[counted]
    rises = gaps.nanmean(-1) - center
    bend = moved = level = 0.0
    if not losses.is_final:
        bend = float((rises.abs() / gaps.std(-1)).nanmedian().nan_to_num())
        moved, level = changes.get().tolist()
    return Reading(
        samples=len(gaps),
        spread=spread_of(gaps),
        rise=float(rises.nanmean().nan_to_num()),
        bend=bend,
        ties=float((gaps.sort().values.diff() == 0).double().mean()),
        failures=float(gaps[center.isfinite()].isnan().double().mean().nan_to_num()),
        is_final=losses.is_final,
        moved=moved,
        level=level,
    )


def weigh(losses: Losses, reading: Reading, beta: float | None) -> Weights:
    if beta is None:
        beta = (SHARPNESS + _SHARPNESS_OF_TIES * reading.ties) / reading.spread if reading.spread else 0.0
    return gibbs(losses.gaps.where(losses.scale[:, None] > 0, math.nan), beta)


def gradient(offsets: Tensor, sigma: float, losses: Losses, weights: Weights) -> Tensor:
    """(z − z*) / (βσ²), with z* the Gibbs mean of a sample's particles."""
    if weights.beta:  # An unpaired particle would otherwise pull by itself, and without limit as β falls.
        shares = (1 / len(offsets) - weights.values) / weights.beta
    else:  # The limit, which is the gradient of the smoothed loss.
        shares = (losses.gaps - losses.gaps.nanmean(-1, keepdim=True)).nan_to_num() / len(offsets)
    shares = (shares * losses.scale[:, None] / sigma).to(offsets.dtype).to(offsets.device)
    rows = offsets.view(len(offsets), len(shares), -1).transpose(0, 1)
    return product(shares[:, None], rows).view(offsets.shape[1:])
