"""The rule that sets the step size from the losses alone. docs/contributing.md explains its terms.

Nothing here depends on the scale, the level or the sign of the loss. `python benchmarks/ablation.py` takes
out each function in `OVERRIDES` and `TERMS` in turn.
"""

import math
from typing import Any, NamedTuple

from .. import _checks

_LOW, _HIGH = 0.6, 1.3  # The widest band for the curvature ratio, in units of √N / 8.
_ROUGH = 0.6  # Above this roughness, the curvature ratio says little,
_ROUGH_HIGH, _ROUGH_FACTOR = 3.0, 8.0  # so the size may grow up to this ratio, but not beyond this factor.
_SLOW = 0.03  # Growth in one step, where the evidence is weak.
PLATEAU_FACTOR = 64.0
_LIMIT = 1e8  # Of the factor and its inverse: a loss may fall, or converge, without end.
_MEMORY = 12  # Steps.


class Statistics(NamedTuple):
    """What the losses of one step say. None stands for what they do not show."""

    n_particles: int
    finite: float  # The share of the ordinary particles whose loss is finite.
    ties: float | None  # The share of those whose loss equals the centre's.
    center: float | None  # The loss there.
    beats_center: bool
    rise: float  # Of the particles' mean loss over the centre's.
    curvature: float | None  # That rise, divided by their slope.
    roughness: float | None  # The deviation of the pairs' means, divided by their slope.
    has_path: bool
    slope: int | None  # 1 if the loss still falls along the path, and −1 if it rises.
    starts_at_zero: bool = False
    is_low_rank: bool = False

    def slope_or(self, size: "StepSize") -> float:
        """Without a path, the loss at the centre stands in. A probe that failed leaves the trend as it is."""
        return size.improved if not self.has_path else size.trend if self.slope is None else self.slope


def curvature_unit(n_particles: int, multiplier: float = 1) -> float:
    """More particles average out more noise. `multiplier` is a schedule's, on lr."""
    return math.sqrt(n_particles) / 8 * multiplier


class StepSize(NamedTuple):
    """The names of the fields, and their order, are part of the stored format."""

    lr: float  # What a schedule is measured against.
    factor: float = 1.0
    steps: float = 0  # Those that moved the consensus.
    curvature: float = 0.0  # This and the next two are running means of what a `Statistics` has.
    roughness: float = 0.0
    ties: float = 0.0
    # The last loss at the centre. Before the first move it is the last rise; per sample, the last agreement.
    center: float = 0.0
    trend: float = 0.0  # A running mean of the slope.
    improved: float = 0  # 1 if the last loss at the centre was below the one before, and −1 if above.
    has_center: float = 0  # 1 if the last pair of particles is a probe at the centre.
    has_path: float = 0  # 1 if the pair before it is a probe along the path.

    @property
    def has_ties(self) -> bool:
        """Whether the loss has steps, as an error rate does."""
        return self.ties > 0.25

    def times(self, growth: float) -> "StepSize":
        factor = max(1 / _LIMIT, min(self.factor * growth, _LIMIT))
        return self._replace(factor=factor, curvature=self.curvature * factor / self.factor)

    def mean(self, old: float, new: float | None, memory: float = _MEMORY) -> float:
        return old if new is None else old + (new - old) / min(self.steps + 1, memory)

    def with_ties(self, stats: Statistics) -> "StepSize":
        return self._replace(ties=self.mean(self.ties, stats.ties, 4))

    def with_stats(self, stats: Statistics) -> "StepSize":
        size = self.with_ties(stats)._replace(
            steps=self.steps + 1,
            # The rougher the loss, the less a single measurement can be trusted.
            curvature=self.mean(self.curvature, stats.curvature, 1 + 2 * min(self.roughness, 1)),
            roughness=self.mean(self.roughness, stats.roughness),
            center=self.center if stats.center is None else stats.center,
        )
        if stats.center is None or not self.steps:
            return size
        return size._replace(improved=(stats.center < self.center) - (stats.center > self.center))


class Decision(NamedTuple):
    size: StepSize | None
    rejects_step: bool = False  # The particles were too far out to say where the consensus should go.


def _low(stats: Statistics) -> float:
    """A low-rank swarm has no path to show when it has grown too wide, so it stops growing earlier."""
    return _LOW / 2 if stats.is_low_rank else _LOW


def _high(stats: Statistics) -> float:
    """A small swarm averages out little of its batch's noise, and so has a narrower band."""
    return min(max(curvature_unit(stats.n_particles), _LOW), _HIGH)


def _gains_on_bumps(stats: Statistics) -> bool:
    return stats.beats_center and (stats.roughness or 0) > _ROUGH / 2


def when_all_fail(size: StepSize, stats: Statistics) -> Decision | None:
    return None if stats.finite else Decision(size.times(0.5), rejects_step=True)


def when_too_wide_at_first(size: StepSize, stats: Statistics) -> Decision | None:
    """Shrink before the first move, so that the search does not harm a good model."""
    ratio, high = stats.curvature, _high(stats)
    if size.steps or ratio is None or ratio <= 1.5 * high or _gains_on_bumps(stats):
        return None
    has_helped = ratio < 0.8 * size.curvature or (stats.rise < 0.8 * size.center and size.factor > 1e-6)
    if has_helped or not size.curvature:
        size = size.times(max(high / ratio, 0.1))._replace(curvature=ratio, center=stats.rise)
        return Decision(size, rejects_step=True)
    # If no particle gains at any size, as on an error rate about weights of 0, shrinking was of no use.
    return (
        None
        if stats.beats_center
        else Decision(size._replace(factor=1.0, steps=1, center=0.0), rejects_step=True)
    )


def when_losses_tie(size: StepSize, stats: Statistics) -> Decision | None:
    """On a plateau, or below the rounding of the weights, grow until the losses differ."""
    size = size.with_ties(stats)
    if min(stats.ties or 0, size.ties) <= 0.5:
        return None
    growth = max(min(4 ** (size.ties - 0.5), PLATEAU_FACTOR / size.factor), 1)
    return Decision(size.times(growth)._replace(steps=size.steps + 1, curvature=0.0))


def when_rough_at_zero(size: StepSize, stats: Statistics) -> Decision | None:
    """Weights of 0 are no model to harm, and a narrow swarm would settle in the nearest local minimum."""
    if stats.starts_at_zero and _gains_on_bumps(stats):
        return Decision(size.with_stats(stats).times(3))
    return None


def _is_rough(size: StepSize) -> bool:
    return size.roughness > _ROUGH and size.curvature < _ROUGH_HIGH


def follow_the_trend(size: StepSize, stats: Statistics) -> float:
    """Toward the band, as fast as the trend is clear. On a rough loss the path decides by itself."""
    growth = 0.4 * size.trend**2 * stats.slope_or(size)
    is_free, low = stats.has_path and _is_rough(size), _low(stats)
    if size.trend <= 0:
        return growth * (stats.has_path and (size.curvature > _high(stats) or (is_free and size.factor > 1)))
    if is_free and size.factor < _ROUGH_FACTOR:
        return min(growth, math.log(_ROUGH_FACTOR / size.factor))
    return min(growth, math.log(low / max(size.curvature, 1e-9))) if size.curvature < low else 0.0


def grow_on_a_plane(size: StepSize, stats: Statistics) -> float:
    return 0.3 * (abs(size.curvature) + size.roughness + size.ties < 0.1)


def grow_out_of_noise(size: StepSize, stats: Statistics) -> float:
    """A swarm that sees more bumps than slope cannot show a trend either."""
    is_narrow = size.curvature < _low(stats) and size.factor < _ROUGH_FACTOR
    return _SLOW * (_is_rough(size) and is_narrow and size.trend > -0.1)


def shrink_without_progress(size: StepSize, stats: Statistics) -> float:
    """A wide swarm that makes no steady progress only adds noise to the weights."""
    has_progress = size.trend >= 0.5 and (stats.has_path or size.improved > 0)
    if size.curvature <= _high(stats) or has_progress or _is_rough(size):
        return 0.0
    return -0.1 * min(math.log(size.curvature / _high(stats)), 1)


def grow_along_kinks(size: StepSize, stats: Statistics) -> float:
    """Weights that sit at a kink keep the curvature ratio high, however far the others have to go."""
    return _SLOW * size.improved * (stats.has_path and size.trend > 0.9 and size.curvature > 2)


OVERRIDES = [when_all_fail, when_too_wide_at_first, when_losses_tie, when_rough_at_zero]
TERMS = [follow_the_trend, grow_on_a_plane, grow_out_of_noise, shrink_without_progress, grow_along_kinks]


def decide(size: StepSize | None, stats: Statistics | None) -> Decision:
    """The first override that applies decides. Otherwise the terms add up to the logarithm of the growth."""
    if size is None or stats is None:
        return Decision(size and size._replace(has_center=0, has_path=0))
    for override in OVERRIDES:
        if decision := override(size, stats):
            return decision
    size = size.with_stats(stats)
    growth = math.exp(sum(term(size, stats) for term in TERMS))
    # The trend is updated last. It would otherwise agree with the slope even where that is pure noise.
    return Decision(size.times(growth)._replace(trend=size.mean(size.trend, stats.slope_or(size))))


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
