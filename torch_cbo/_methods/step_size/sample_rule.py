"""The step-size rule for `per_sample=True`, which needs no probes: the ordinary call scores the centre."""

import math

import torch
from torch import Tensor

from ..per_sample.method import PerSample, SampleLosses
from .rule import Decision
from .state import Size

_LOW, _HIGH = 0.05, 1.0  # The band for the curvature ratio.
_TIED = 0.4  # Its lower end if losses tie: a choice that no particle makes would never be learnt.


def decide(size: Size, losses: SampleLosses, method: PerSample, pace: float) -> Decision:
    layers = [layer for layer in losses.turns[0][0].layers if layer.rows]
    if not layers and any(layer.rows for layer in method.layers or ()):  # It is the costly tensors' turn.
        return Decision(size)
    samples, pairs = losses.samples.nan_to_num(0), losses.samples.shape[1] // 2
    first, second = samples[:, 0 : 2 * pairs : 2], samples[:, 1::2]
    gaps, sums, count = first - second, first + second, samples.shape[0] * pairs
    excess, slope = samples.sum().item() / samples.numel(), _length(gaps) / math.sqrt(count) / 2
    freedom = count - samples.shape[0]
    deviation = (
        _length(sums.sub_(sums.mean(1, keepdim=True))) / math.sqrt(freedom) / 2 if freedom else math.nan
    )
    if not (pace and math.isfinite(excess + slope + deviation)):
        return Decision(size)
    if not method.settings.mirrored:  # Unrelated particles cannot tell a slope from a bump.
        slope, deviation = slope * math.sqrt(2), min(slope, abs(excess))
    slope = max(slope, abs(excess) / 30, deviation / 30)
    # The offsets of a layer's output go by the square root of lr.
    curvature, roughness = (excess / slope / math.sqrt(pace), deviation / slope) if slope else (0.0, 1.0)
    if not size.steps and curvature * min(math.sqrt(pace), 1) - roughness / 2 > 1.5 * _HIGH:
        return Decision(size.times(max(_HIGH / curvature / 1.5, 0.1)), stay=True)

    agreement = _agreement(samples, gaps, method)
    size = size._replace(
        steps=size.steps + 1,
        curvature=size.mean(size.curvature, curvature, 4),
        roughness=size.mean(size.roughness, roughness),
        trend=size.mean(size.trend, agreement * size.center),
        center=agreement,
        ties=size.mean(size.ties, 1 - gaps.count_nonzero().item() / count, 4),
    )
    if size.curvature > _HIGH or size.trend < -0.1:  # The samples agree on undoing each move.
        return Decision(size.times(0.85))
    is_tied = size.ties > 0.25 and all(layer.is_last for layer in layers)  # Width would ruin hidden units.
    if is_tied and size.curvature < _TIED and size.factor < 8 and size.trend >= -0.05:
        return Decision(size.times(1.1))
    if size.curvature >= _LOW or size.trend < -0.05:
        return Decision(size)
    return Decision(size.times(1.3 if size.roughness < 0.3 else 1.02 if size.factor < 8 else 1))


def _length(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values).item())


def _agreement(samples: Tensor, gaps: Tensor, method: PerSample) -> float:
    """From −1 to 1: how far the samples agree on the way in which the last layer's first output should go."""
    last = max(
        (layer for layer in method.offsets.layers if layer.rows), key=lambda x: x.is_last, default=None
    )
    if last is None:
        return 0.0
    moves = gaps if method.settings.mirrored else samples - samples.mean(1, keepdim=True)
    slopes = (moves @ method.offsets.drawn[last][:, 0]).tolist()
    return sum(slopes) / (math.hypot(*slopes) * math.sqrt(len(slopes)) or 1)
