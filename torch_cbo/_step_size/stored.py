"""The stored form of what the step-size rule remembers."""

import math
from typing import Any

from .rule import LAGS, StepSize

Pairs = list[tuple[str, float]]

_NUMBERS = StepSize._fields[:-2]
_FORMAT_4 = 38  # Numbers, before one for each pair of particles.
_LOSS, _UNIT = "loss", "unit "


def named(size: StepSize | None) -> Pairs:
    """Pairs, not a dict, which torch.distributed.checkpoint would turn into keys that format 4 lacks."""
    if size is None:
        return []
    numbers = [(name, float(value)) for name, value in zip(_NUMBERS, size, strict=False)]  # type: ignore[arg-type]
    units = [(f"{_UNIT}{index}", unit) for index, unit in sorted(size.units.items()) if unit != 1]
    return numbers + [(_LOSS, loss) for loss in size.losses] + units


def padded(pairs: Pairs, index: int, n_particles: int) -> list[float]:
    """Gives one tensor's entry: as many numbers as format 4 has, since checkpoints are loaded in place."""
    numbers = [value for name, value in pairs if not name.startswith(_UNIT)]
    numbers += [math.nan] * (len(_NUMBERS) + LAGS - len(numbers)) + [dict(pairs).get(f"{_UNIT}{index}", 1.0)]
    return (numbers * bool(pairs) + [0.0] * (size := _FORMAT_4 + n_particles // 2))[:size]


def gathered(entries: dict[int, list[float]]) -> Pairs:
    """Undoes `padded`, from the entries of all tensors."""
    first, end = next(iter(entries.values())), len(_NUMBERS) + LAGS
    pairs = [*zip(_NUMBERS, first, strict=False), *((_LOSS, loss) for loss in first[len(_NUMBERS) : end])]
    pairs += [(f"{_UNIT}{index}", entry[end]) for index, entry in entries.items() if entry[end] != 1]
    return [(name, value) for name, value in pairs if name != _LOSS or not math.isnan(value)]


def restored(stored: dict[str, Any]) -> StepSize | None:
    """None if the size is fixed, as it is in all formats before 4."""
    if stored["format"] < 4 or not any(values := stored["adapt"]):
        return None
    if stored["format"] < 8:  # Their rules had other statistics, which are found again within a few steps.
        lr, factor = (value if isinstance(value, (int, float)) else value[1] for value in values[:2])
        size = StepSize(lr, factor, steps=1, progress=1.0)
    else:
        size = StepSize(
            **{name: dict(values)[name] for name in _NUMBERS},
            losses=tuple(value for name, value in values if name == _LOSS),
            units={int(name.removeprefix(_UNIT)): value for name, value in values if name.startswith(_UNIT)},
        )
    if not (all(math.isfinite(value) for _, value in named(size)) and size.lr > 0 and size.factor > 0):
        raise ValueError("The state dict is damaged: its numbers for adapt do not fit.")
    return size
