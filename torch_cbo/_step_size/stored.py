"""The stored form of what the step-size rule remembers."""

import math
from typing import Any

from .rule import StepSize, curvature_unit

_FORMAT_4 = 38  # Numbers, before one for each pair of particles.


def named(numbers: list[float]) -> list[tuple[str, float]]:
    """Pairs, not a dict, which torch.distributed.checkpoint would turn into keys that format 4 lacks."""
    return [(name, float(value)) for name, value in zip(StepSize._fields, numbers, strict=False)]


def padded(pairs: list[tuple[str, float]], n_particles: int) -> list[float]:
    """As many numbers as format 4 has, since torch.distributed.checkpoint loads them in place."""
    return [value for _, value in pairs] + [0.0] * (_FORMAT_4 + n_particles // 2 - len(pairs))


def restored(stored: dict[str, Any], n_particles: int) -> StepSize | None:
    """None if the size is fixed, as it is in all formats before 4."""
    if stored["format"] < 4 or not any(values := stored["adapt"]):
        return None
    size = _from_format_4(values, n_particles) if stored["format"] == 4 else StepSize(**dict(values))
    if not (math.isfinite(sum(size)) and size.lr > 0 and size.factor > 0):
        raise ValueError("The state dict is damaged: its numbers for adapt do not fit.")
    return size


def _from_format_4(numbers: list[float], n_particles: int) -> StepSize:
    """Its numbers have no names. Its probes count as ordinary particles, unless they lie at the centre."""
    lr, factor, pace, steps, curvature, roughness, center = (numbers[k] for k in (0, 1, 3, 11, 12, 16, 20))
    has_center = numbers[_FORMAT_4 + n_particles // 2 - 1] and not numbers[36]
    curvature /= curvature_unit(n_particles, pace or 1)
    return StepSize(lr, factor, steps, curvature, roughness, center=center, has_center=float(has_center))
