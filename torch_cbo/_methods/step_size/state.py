"""What the step-size rule remembers, and its stored form."""

import math
from typing import Any, NamedTuple

from .probes import Reading, curvature_unit

_LIMIT = 1e8  # Of the factor and its inverse: a loss may fall, or converge, without end.
_MEMORY = 12  # Steps.
_FORMAT_4 = 38  # Numbers, before one for each pair of particles.


class Size(NamedTuple):
    """The names of the fields, and their order, are part of the stored format."""

    lr: float  # What a schedule is measured against.
    factor: float = 1.0
    steps: float = 0  # Those that moved the consensus.
    curvature: float = 0.0  # This and the next two are running means of what a `Reading` has.
    roughness: float = 0.0
    ties: float = 0.0
    # The last loss at the centre. Before the first move it is the last rise; per sample, the last agreement.
    center: float = 0.0
    trend: float = 0.0  # A running mean of the slope.
    improved: float = 0  # 1 if the last loss at the centre was below the one before, and −1 if above.
    has_center: float = 0  # 1 if the last pair of particles is a probe at the centre.
    has_path: float = 0  # 1 if the pair before it is a probe along the path.

    def times(self, growth: float) -> "Size":
        factor = max(1 / _LIMIT, min(self.factor * growth, _LIMIT))
        return self._replace(factor=factor, curvature=self.curvature * factor / self.factor)

    def mean(self, old: float, new: float | None, memory: float = _MEMORY) -> float:
        return old if new is None else old + (new - old) / min(self.steps + 1, memory)

    def with_ties(self, reading: Reading) -> "Size":
        return self._replace(ties=self.mean(self.ties, reading.ties, 4))

    def with_reading(self, reading: Reading) -> "Size":
        size = self.with_ties(reading)._replace(
            steps=self.steps + 1,
            # The rougher the loss, the less a single measurement can be trusted.
            curvature=self.mean(self.curvature, reading.curvature, 1 + 2 * min(self.roughness, 1)),
            roughness=self.mean(self.roughness, reading.roughness),
            center=self.center if reading.center is None else reading.center,
        )
        if reading.center is None or not self.steps:
            return size
        return size._replace(improved=(reading.center < self.center) - (reading.center > self.center))


def named(numbers: list[float]) -> list[tuple[str, float]]:
    """Pairs, not a dict, which torch.distributed.checkpoint would turn into keys that format 4 lacks."""
    return [(name, float(value)) for name, value in zip(Size._fields, numbers, strict=False)]


def padded(pairs: list[tuple[str, float]], n_particles: int) -> list[float]:
    """As many numbers as format 4 has, since torch.distributed.checkpoint loads them in place."""
    return [value for _, value in pairs] + [0.0] * (_FORMAT_4 + n_particles // 2 - len(pairs))


def restored(stored: dict[str, Any], n_particles: int) -> Size | None:
    """None if the size is fixed, as it is in all formats before 4."""
    if stored["format"] < 4 or not any(values := stored["adapt"]):
        return None
    size = _from_format_4(values, n_particles) if stored["format"] == 4 else Size(**dict(values))
    if not (math.isfinite(sum(size)) and size.lr > 0 and size.factor > 0):
        raise ValueError("The state dict is damaged: its numbers for adapt do not fit.")
    return size


def _from_format_4(numbers: list[float], n_particles: int) -> Size:
    """Its numbers have no names. Its probes count as ordinary particles, unless they lie at the centre."""
    lr, factor, pace, steps, curvature, roughness, center = (numbers[k] for k in (0, 1, 3, 11, 12, 16, 20))
    has_center = numbers[_FORMAT_4 + n_particles // 2 - 1] and not numbers[36]
    curvature /= curvature_unit(n_particles, pace or 1)
    return Size(lr, factor, steps, curvature, roughness, center=center, has_center=float(has_center))
