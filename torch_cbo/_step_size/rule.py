"""The rule that sets the radius of the exploration, and the length of the move, from the losses alone.

Nothing here depends on the scale, the level or the sign of the loss. `python benchmarks/ablation.py` measures
what each part earns.
"""

import math
from typing import Any, NamedTuple

from .. import _checks

LAGS = 24  # Earlier losses that each is compared with.
FLAT_FACTOR = 64.0  # The most that ties alone can lead to.
_ROUGH_FACTOR = 16.0  # The most that a rough loss can lead to, unless it keeps falling.
_LIMIT = 1e8  # Of the factor and its inverse: a loss may fall, or converge, without end.
_MEMORY = 12  # Steps.
_PATIENCE = 40  # Steps with no progress, after which the move has fallen by √2.
_FASTEST_GROWTH, _FASTEST_FALL = 4.0, 0.7  # Of the radius, in one step.
_RECORD = 0.02  # A gain that counts, as a share of the rise,
_RECORD_GROWTH = 1.1  # and the growth that it earns.
_SMOOTH = 0.3  # The roughness below which the loss is close to a parabola.


class Statistics(NamedTuple):
    """What the losses of one step say. The slope is half the typical difference within a pair."""

    loss: float  # At the centre of the particles.
    rise: float = 0.0  # Of their mean loss over that.
    slope: float = math.inf
    deviation: float = 0.0  # Of the pairs' means.
    ties: float = 0.0  # The share of the losses that the particles do not change.
    is_flat: bool = False  # Whether too few of them change to show a way.
    gains: bool = True  # Whether any particle is better than the centre.
    all_fail: bool = False  # Whether some have no finite loss, and all others are worse.
    band: tuple[float, float] = 0.0, math.inf  # For the curvature.

    @property
    def curvature(self) -> float:
        """On a parabola it grows in proportion to the radius."""
        return self.rise / self.slope

    @property
    def roughness(self) -> float:
        return min(self.deviation / self.slope, 1)

    @property
    def is_too_wide(self) -> bool:
        """Whether the curvature is above its band beyond all doubt."""
        return self.curvature > 1.5 * (self.band[1] + self.roughness) and not self.is_flat


class StepSize(NamedTuple):
    """The names of the fields, and their order, are part of the stored format."""

    lr: float  # What a schedule is measured against.
    factor: float = 1.0  # On the radius.
    steps: float = 0  # Those that moved the consensus.
    rise: float = 0.0  # Before the first move: that of the last step,
    curvature: float = 0.0  # and its curvature.
    roughness: float = 0.0  # This and the next three are running means.
    ties: float = 0.0
    trend: float = 0.0  # From −1 to 1: how steadily the loss has fallen of late,
    progress: float = 0.0  # and throughout the run.
    has_center: float = 0  # These three say which probes the swarm has.
    has_path: float = 0
    probed: float = -1  # The tensor that has a probe of its own.
    losses: tuple[float, ...] = ()  # The last few at the centre.
    units: dict[int, float] = {}  # Factors on the radius of single tensors.

    @property
    def has_ties(self) -> bool:
        """Whether the loss has steps, as an error rate does."""
        return self.ties > 0.25

    @property
    def learning(self) -> float:
        """From 0 to 1: how sure it is that the run has been lowering the loss."""
        return min(max(4 * self.progress * min(self.steps / LAGS, 1) ** 2, 0), 1)

    @property
    def move(self) -> float:
        """The share of the way to the Gibbs mean that the weights go. It falls as 1/√t on a steady loss."""
        smoothness = 1 - 0.85 * self.roughness * min(self.steps / LAGS, 1)
        credit = smoothness * _PATIENCE / (_PATIENCE + self.steps)
        signal = max(2 * self.progress + credit, credit / 4)
        return math.sqrt(min(max(signal, 2 * self.trend - 1), 1))

    def without_probes(self) -> "StepSize":
        return self._replace(has_center=0, has_path=0, probed=-1)

    def times(self, growth: float) -> "StepSize":
        return self._replace(factor=max(1 / _LIMIT, min(self.factor * growth, _LIMIT)))

    def after(self, stats: Statistics) -> "StepSize":
        """Takes in the statistics of a step that moves."""
        steps = self.steps + 1
        signs = [(old > stats.loss) - (old < stats.loss) for old in self.losses]
        fall = sum(signs) / max(len(signs), 1)
        return self._replace(
            steps=steps,
            roughness=self.roughness + (stats.roughness - self.roughness) / min(steps, _MEMORY),
            ties=self.ties + (stats.ties - self.ties) / min(steps, _MEMORY),
            trend=self.trend + (fall - self.trend) / _MEMORY,
            progress=self.progress + (fall - self.progress) / steps,
        )


class Decision(NamedTuple):
    size: StepSize | None
    rejects_step: bool = False  # The particles show no way that the consensus should go.


def decide(size: StepSize | None, stats: Statistics | None, multiplier: float) -> Decision:
    """`multiplier` is a schedule's, on lr. It slows the rule, which would otherwise undo the schedule."""
    if size is None or stats is None or not multiplier:
        return Decision(size)
    if stats.all_fail:
        return Decision(size.times(0.5), rejects_step=True)
    if not math.isfinite(stats.loss + stats.curvature):
        return Decision(size)
    if stats.is_too_wide and not size.steps:
        return Decision(_before_first_move(size, stats), rejects_step=True)
    if stats.is_flat:  # On a plateau, or below the rounding of the weights, grow until the losses differ.
        after, growth = size._replace(ties=1.0), max(min(2, FLAT_FACTOR / size.factor), 1)
    else:
        growth = _growth(after := size.after(stats), stats, multiplier)
    pace = 1 if stats.is_too_wide and growth < 1 else min(multiplier, 1) ** 2
    after = after.times(growth**pace)._replace(losses=(*size.losses[1 - LAGS :], stats.loss))
    is_at_bottom = not stats.gains and size.losses[-_MEMORY:].count(stats.loss) == _MEMORY
    return Decision(after, rejects_step=is_at_bottom)


def _before_first_move(size: StepSize, stats: Statistics) -> StepSize:
    """Shrinks a radius that is far too wide, so that the search does not harm a good model."""
    high, curvature = stats.band[1], stats.curvature
    has_helped = curvature < 0.8 * size.curvature or (stats.rise < 0.8 * size.rise and size.factor > 1e-6)
    if has_helped or not size.curvature:
        return size.times(max(high / curvature, 0.1))._replace(curvature=curvature, rise=stats.rise)
    # No radius is narrow enough at a kink, or for an error rate about weights of 0.
    return size._replace(factor=1.0, steps=1)


def _growth(size: StepSize, stats: Statistics, multiplier: float) -> float:
    """Brings the curvature into its band. On a rough loss it is noisy, and counts for less and less."""
    low, high = (end * multiplier for end in stats.band)
    trust = 1 / (1 + size.roughness**2 * min(size.steps - 1, 2 * _MEMORY) / 4)
    if stats.curvature > high:
        # Weights that sit at a kink keep the curvature high, however far the others have to go.
        if stats.loss + _RECORD * stats.rise < min(size.losses, default=-math.inf):
            return _RECORD_GROWTH if stats.is_too_wide else 1
        return max(high / stats.curvature, _FASTEST_FALL) ** (trust**0.5 if stats.is_too_wide else trust)
    is_clear = size.steps < 8 or (stats.roughness < _SMOOTH and stats.loss < max(size.losses[-1:], default=0))
    growth = min(max(low / max(stats.curvature, 1e-9), 1), _FASTEST_GROWTH if is_clear else 1 / _FASTEST_FALL)
    if stats.roughness < _SMOOTH / 3 and size.roughness < _SMOOTH:
        return growth
    beyond = 0.99 + _SMOOTH * size.trend * abs(size.trend) * stats.gains
    return min(growth**trust, max(_ROUGH_FACTOR / size.factor, beyond))


def is_wanted(adapt: Any, has_lr: bool, lr: float, n_particles: int, has_variant: bool) -> bool:
    """Tells what the constructor's arguments ask for. `lr` is the largest of the groups'."""
    obstacles = {
        "lr=0, which is the paper's scheme and does not explore": not lr,
        "a variant, which places all the particles itself": has_variant,
        "fewer than 4 particles": n_particles < 4,
    }
    obstacle = next((name for name, found in obstacles.items() if found), None)
    if _checks.one_of("adapt", adapt, None, False, True) is None:
        adapt = not has_lr and not obstacle
    if adapt and obstacle:
        raise ValueError(f"adapt=True cannot go with {obstacle}.")
    return bool(adapt)
