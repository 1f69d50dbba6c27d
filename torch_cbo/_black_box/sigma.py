"""The rule that sets σ from the losses alone. docs/contributing.md explains it.

Nothing here depends on the scale of z, or on the scale, the level or the sign of the loss.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._values import resolution

_START = 2.0  # σ at the first call, in deviations of z.
_LOW, _HIGH = 0.125, 0.25  # The band for the rise over the spread.
_WIDE = 60.0  # How much wider a search for rare successes starts.
_SEARCH = 40  # Steps in one round of the search for a σ at which anything changes.


class Reading(NamedTuple):
    """What one call's losses say. A sample whose incoming gradient is 0 is left out."""

    samples: int
    spread: float  # The root mean square of the losses about each sample's mean.
    rise: float  # How far a sample's mean loss lies above the loss at z, on average.
    ties: float  # The share of the losses that equal another of their sample.
    failures: float  # The share of the particles that fail where z does not.
    is_final: bool  # If not, the next three are measured.
    bend: float  # The median over the samples, of the size of that rise over their own spread.
    moved: float  # The share of the particles whose output is not z's.
    level: float  # In the entries of the output that vary at all, the share of values that equal z's.


class State(NamedTuple):
    """The order of the fields is part of the stored format."""

    sigma: float
    steps: float = 0  # Those that showed anything.
    ratio: float = 0.0  # A running mean of `_ratio`.
    flat_steps: float = 0  # In a row.
    narrow_spread: float = 0.0  # The spread before the wide start, until that has been checked.


def scales(z: Tensor) -> Tensor:
    """The deviation and the mean of its finite entries."""
    values = z.float().nan_to_num(math.nan, math.nan, math.nan)
    mean = values.nanmean()
    return torch.stack([(values - mean).square().nanmean().sqrt().nan_to_num(0, 0, 0), mean.nan_to_num()])


def usable(sigma: float, z: Tensor, deviation: float, size: float) -> float:
    """The σ for this call, given the stored one, which is 0 at first. It stays above the rounding of z."""
    sigma = sigma or _START * (deviation if deviation > 1e-3 * size else size) or 1.0
    return max(sigma, resolution(z.dtype) * size)


def _ratio(reading: Reading) -> float:
    """It grows with σ. Below the band the gradient is noisy, and above it the smoothing misleads."""
    if reading.failures > 0.5 or not reading.spread:
        return 2.0
    ratio = reading.rise / reading.spread
    if not reading.is_final and reading.level < 0.35:
        # The later layers may punish a bend in either direction. They see fn's own output and so correct
        # most of what the smoothing gets wrong, which allows twice as much of it.
        ratio = reading.bend / 2
    elif not reading.is_final:  # A discrete output is wide enough if some particles change it.
        ratio = max(ratio, min(_LOW * reading.moved / 0.3, (_LOW + _HIGH) / 2))
    return max(-2.0, min(ratio, 2.0))


def _searched(state: State, rate: float) -> State:
    """σ goes to twice its value, then to half, four times, a quarter and so on."""

    def doublings(steps: int) -> int:
        return (steps + 1) // 2 * (1 if steps % 2 else -1)

    before, after = int(state.flat_steps), int(state.flat_steps + 1) % _SEARCH
    growth = 2 ** (min(10 * rate, 1) * (doublings(after) - doublings(before)))
    return state._replace(sigma=state.sigma * growth, flat_steps=after)


def updated(state: State, reading: Reading, size: float) -> State:
    """`size` is the root mean square of z. σ does not grow beyond it while the losses differ."""
    if state.narrow_spread and not 0.6 < reading.spread / state.narrow_spread < 1.6:
        return state._replace(sigma=state.sigma / _WIDE, narrow_spread=0.0)  # fn has a scale of its own.
    rate = max(1 / (state.steps + 1), min(reading.samples / 100, 0.1), 0.02)
    if not reading.spread and reading.rise <= 0 and reading.failures <= 0.5:
        return _searched(state, rate)
    ratio = state.ratio + rate * (_ratio(reading) - state.ratio)
    if not state.steps and reading.is_final and reading.ties > 0.5 and ratio < 0.6:
        # z is no better than chance among a few outcomes, so its first preferences must count for nothing.
        return State(state.sigma * _WIDE, 1, narrow_spread=reading.spread)
    growth = 1.0
    if ratio > _HIGH:
        growth = math.exp(-min(rate, 0.4) * min(ratio / _HIGH - 1, 2))
    elif ratio < _LOW and state.sigma < size:
        growth = math.exp(min(rate, 0.1) * min(1 - ratio / _LOW, 1))
    return State(state.sigma * growth, state.steps + 1, ratio)
