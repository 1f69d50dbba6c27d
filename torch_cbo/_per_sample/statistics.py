"""What the step-size rule is told of offsets to outputs. The first call is their centre, so no probe is."""

import math

import torch
from torch import Tensor

from .._optim.settings import Settings
from .._step_size.rule import CLIP, SMOOTH, TIES, Statistics, StepSize
from .layers import Layer

_LOW, _HIGH = 0.04, 0.4  # The band for the curvature. Wider offsets train a model for them, not for its data.
_TIED = 0.3, 1.0  # The band if losses tie: a choice that no particle makes would never be learnt.


def of_samples(
    changes: Tensor, own: float, layers: list[Layer], size: StepSize, settings: Settings
) -> Statistics:
    """`changes`, (B, N), are those of each sample's loss. The loss at the current weights is `own`."""
    samples, pairs = changes.nan_to_num(0), changes.shape[1] // 2
    first, second = samples[:, 0 : 2 * pairs : 2], samples[:, 1::2]
    gaps, sums, count = first - second, first + second, samples.shape[0] * pairs
    rise, slope = size.counted(samples.mean().item()), _length(gaps) / math.sqrt(count) / 2
    deviation = _length(sums.sub_(sums.mean(1, keepdim=True))) / math.sqrt(max(count - len(sums), 1)) / 2
    if not settings.mirrored:  # Unrelated particles cannot tell a slope from a bump.
        slope, deviation = slope * math.sqrt(2), min(slope, abs(rise))
    slope, ties = max(slope, abs(rise) / CLIP) or math.inf, 1 - gaps.count_nonzero().item() / count
    rise = max(rise, deviation * _LOW / SMOOTH)  # Bumps show that the offsets are not too narrow either.
    is_last = all(layer.is_last for layer in layers)  # Width would ruin hidden units.
    low, high = _TIED if size.has_ties else (_LOW, _HIGH)
    if not size.steps and ties < TIES:  # The model may be a good one, and so many losses leave no doubt.
        high, deviation = high / 2, 0
    loss = -own if settings.maximize else own
    gains = samples.min().item() < 0
    return Statistics(
        loss, rise, slope, deviation, ties, ties == 1, gains, band=(low if is_last else _LOW, high)
    )


def _length(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values).item())
