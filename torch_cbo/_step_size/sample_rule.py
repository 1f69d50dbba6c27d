"""The step-size rule for offsets to outputs, which needs no probes: the first call scores the centre."""

import math

import torch
from torch import Tensor

from .._optim.settings import Settings
from .._per_sample.layers import Layer
from .._per_sample.offsets import Offsets
from .rule import Decision, StepSize

_LOW, _HIGH = 0.05, 1.0  # The band for the curvature ratio.
_TIED = 0.4  # Its lower end if losses tie: a choice that no particle makes would never be learnt.
_FIRST, _LAST, _HORIZON = 2.0, 0.4, 100  # Chosen on the validation split of MNIST.


def annealing(size: StepSize) -> float:
    """Moves start long and shrink as 1/√t, as in stochastic approximation, but not until they stall."""
    return max(_FIRST / math.sqrt(1 + size.steps / _HORIZON), _LAST)


def decide(
    size: StepSize | None,
    losses: Tensor,
    own: slice,
    signs: Tensor | None,
    offsets: Offsets,
    all_layers: list[Layer],
    settings: Settings,
) -> Decision:
    """`losses` are (B, N), less those at the current weights. The `own` samples had `offsets` × `signs`."""
    layers = [layer for layer in offsets.turn.layers if layer.rows]
    is_costly_turn = not layers and any(layer.rows for layer in all_layers)
    if size is None or is_costly_turn:
        return Decision(size)
    multiplier = max(settings.lr.values()) / size.lr
    samples, pairs = losses.nan_to_num(0), losses.shape[1] // 2
    first, second = samples[:, 0 : 2 * pairs : 2], samples[:, 1::2]
    gaps, sums, count = first - second, first + second, samples.shape[0] * pairs
    excess, slope = samples.sum().item() / samples.numel(), _length(gaps) / math.sqrt(count) / 2
    freedom = count - samples.shape[0]
    deviation = (
        _length(sums.sub_(sums.mean(1, keepdim=True))) / math.sqrt(freedom) / 2 if freedom else math.nan
    )
    if not (multiplier and math.isfinite(excess + slope + deviation)):
        return Decision(size)
    if not settings.mirrored:  # Unrelated particles cannot tell a slope from a bump.
        slope, deviation = slope * math.sqrt(2), min(slope, abs(excess))
    slope = max(slope, abs(excess) / 30, deviation / 30)
    # The offsets of a layer's output go by the square root of lr.
    curvature, roughness = (
        (excess / slope / math.sqrt(multiplier), deviation / slope) if slope else (0.0, 1.0)
    )
    if not size.steps and curvature * min(math.sqrt(multiplier), 1) - roughness / 2 > 1.5 * _HIGH:
        return Decision(size.times(max(_HIGH / curvature / 1.5, 0.1)), rejects_step=True)

    moves = gaps if settings.mirrored else samples - samples.mean(1, keepdim=True)
    agreement = _agreement(moves if signs is None else moves[own] * signs[:, None], offsets)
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
    is_tied = size.has_ties and all(layer.is_last for layer in layers)  # Width would ruin hidden units.
    if is_tied and size.curvature < _TIED and size.factor < 8 and size.trend >= -0.05:
        return Decision(size.times(1.1))
    if size.curvature >= _LOW or size.trend < -0.05:
        return Decision(size)
    return Decision(size.times(1.3 if size.roughness < 0.3 else 1.02 if size.factor < 8 else 1))


def _length(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values).item())


def _agreement(moves: Tensor, offsets: Offsets) -> float:
    """From −1 to 1: how far the samples agree on the way in which the last layer's first output should go."""
    last = max((layer for layer in offsets.turn.layers if layer.rows), key=lambda x: x.is_last, default=None)
    if last is None:
        return 0.0
    slopes = (moves @ offsets.drawn[last][:, 0]).tolist()
    return sum(slopes) / (math.hypot(*slopes) * math.sqrt(len(slopes)) or 1)
