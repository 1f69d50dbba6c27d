"""The rules that set σ from the losses, and each entry's unit from z.

Nothing here depends on the scale of z, or on the scale, the level or the sign of the loss.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

SLOTS = 256  # The most entries of a sample that are told apart. The stored format depends on it.
LOW, HIGH = 0.125, 0.25  # The band for a reading's ratio.
_WIDE = 60.0  # How much wider a search for rare successes starts.
_SEARCH = 40  # Steps in one round of the search for a σ at which anything changes.
_ALIKE = 4.0  # Entries within this factor of the widest have its unit.


def finite(values: Tensor) -> Tensor:
    """Gives NaN in place of any infinity."""
    return values + 0 * values


def _moments(values: Tensor) -> Tensor:
    """Gives the deviation and the root mean square of each column, without its NaNs."""
    deviation = (values - values.nanmean(0)).square().nanmean(0).sqrt()
    size = values.square().nanmean(0).sqrt()
    # Equal values may have a deviation from rounding.
    return torch.stack([deviation * (deviation > 1e-5 * size), size]).nan_to_num(0, 0, 0)


def measure(z: Tensor, batch_dims: int, before: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Gives the new extents; the entries' units, which are at most 1; and the `_moments` of z in those units.

    The extents, (2, SLOTS), are each entry's largest `_moments` so far. Its unit follows from its deviation,
    or from its size as long as all batches have had one row.
    """
    shape = z.shape[batch_dims:]
    while (count := shape.numel()) > SLOTS:
        shape = shape[1:]
    rows = finite(z.float()).reshape(-1, count)
    now = torch.nn.functional.pad(_moments(rows), (0, SLOTS - count))
    extents = now.clamp(before, 2 * before).where(before > 0, now)  # An outlier must not set a unit for good.
    deviations, sizes = extents[:, :count]
    widths = deviations.where(deviations.any(), sizes)
    units = (_ALIKE * widths / widths.max()).clamp(max=1).where(widths > 0, 1)
    return extents, units.view(shape), _moments((rows / units).flatten())


class Reading(NamedTuple):
    """What one call's losses say. A sample whose incoming gradient is 0 is left out."""

    samples: int
    spread: float  # The root mean square of the losses about each sample's mean.
    # It grows with σ: below the band the gradient is noisy, and above it the smoothing misleads. It is None
    # if the losses show nothing.
    ratio: float | None
    is_coarse: bool  # Whether fn gives the loss itself, and most losses equal another of their sample.


class State(NamedTuple):
    """The order of the fields is part of the stored format."""

    sigma: float
    steps: float = 0  # Those that showed anything.
    ratio: float = 0.0  # A running mean of the readings' ratio.
    flat_steps: float = 0  # In a row.
    narrow_spread: float = 0.0  # The spread before the wide start, until that has been checked.


def _searched(state: State, rate: float) -> State:
    """σ goes to twice its value, then to half, four times, a quarter and so on."""

    def doublings(steps: int) -> int:
        return (steps + 1) // 2 * (1 if steps % 2 else -1)

    before, after = int(state.flat_steps), int(state.flat_steps + 1) % _SEARCH
    growth = 2 ** (min(10 * rate, 1) * (doublings(after) - doublings(before)))
    return state._replace(sigma=state.sigma * growth, flat_steps=after)


def updated(state: State, reading: Reading, size: float) -> State:
    """Gives the next state. `size` is the root mean square of z. σ passes it only in a search."""
    if state.narrow_spread and not 0.6 < reading.spread / state.narrow_spread < 1.6:
        return state._replace(sigma=state.sigma / _WIDE, narrow_spread=0.0)  # fn has a scale of its own.
    rate = max(1 / (state.steps + 1), min(reading.samples / 100, 0.1), 0.02)
    if reading.ratio is None:
        return _searched(state, rate)
    ratio = state.ratio + rate * (max(-2.0, min(reading.ratio, 2.0)) - state.ratio)
    if not state.steps and reading.is_coarse and ratio < 0.6:
        # z is no better than chance among a few outcomes, so its first preferences must count for nothing.
        return State(state.sigma * _WIDE, 1, narrow_spread=reading.spread)
    growth = 1.0
    if ratio > HIGH:
        growth = math.exp(-min(rate, 0.4) * min(ratio / HIGH - 1, 2))
    elif ratio < LOW and state.sigma < size:
        growth = math.exp(min(rate, 0.1) * min(1 - ratio / LOW, 1))
    return State(state.sigma * growth, state.steps + 1, ratio)
