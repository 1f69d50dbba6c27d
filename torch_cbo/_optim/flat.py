"""The stored swarm once more, parameter by parameter, as tensors and numbers in torch's `state`.

torch.distributed.checkpoint keeps nothing else of a state dict. It loads into the state dict of a new
optimizer, so a swarm that has not started must have the same keys and shapes as one that has.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.swarm import row_shape, working_dtype
from .._step_size import stored as size_state
from .settings import Settings

_PREFIX = "cbo_"
_MOST = 2**29  # Numbers in all particles.
_SCHEMES: dict[Any, tuple[str, ...]] = {
    None: (),
    "General": ("gamma", "zeta"),
    "custom": ("gamma", "zeta"),
    **dict.fromkeys(("Euler", "PredictorCorrector", "Exponential"), ("lam", "sigma", "h")),
}
_SWARM = ("format", "seed", "steps", "asked", "scheme", "scheme_0", "scheme_1", "scheme_2", "adapt")
_TENSOR = ("started", "low_rank", "mirrored", "center", "consensus")
_VARIANT, _STATE = "variant_", "state_"  # Each is followed by a name, in one parameter's entry.

Entry = dict[Any, Any]


def _rows_key(share: range, n_particles: int) -> str:
    """A checkpoint takes tensors of one name for copies of each other, so each share has its own."""
    return "rows" if len(share) == n_particles else f"rows_{share.start}_{share.stop}"


def keys(share: range, n_particles: int) -> list[str]:
    return [_PREFIX + name for name in (*_SWARM, *_TENSOR, _rows_key(share, n_particles))]


def without(entry: Entry) -> Entry:
    """What others keep in a parameter's state."""
    return {key: value for key, value in entry.items() if not str(key).startswith(_PREFIX)}


def as_new(settings: Settings) -> Settings:
    """Gives the form of a new optimizer's entries. They are whole copies, so that older ones fit them."""
    weights = sum(param.numel() for param in settings.params.values())
    return settings if weights * settings.n_particles > _MOST else replace(settings, is_cheap=False)


def _rows_shape(param: Tensor, settings: Settings, share: range) -> tuple[int, ...]:
    """Gives that of a new optimizer."""
    return len(share) // (2 if settings.mirrored else 1), *row_shape(
        param.shape, settings.rank_of(param.shape)
    )


def _blank(param: Tensor, settings: Settings, share: range, is_new: bool) -> dict[str, Any]:
    """Only a new optimizer's need memory, to be loaded into."""
    low_rank = settings.rank_of(param.shape) is not None
    shapes = {"center": param.shape, "consensus": param.shape, "rows": _rows_shape(param, settings, share)}
    zeros = {
        name: torch.zeros(shape if is_new else (), dtype=working_dtype(param), device=param.device).expand(
            shape
        )
        for name, shape in shapes.items()
    }
    return {"low_rank": low_rank, "mirrored": settings.mirrored, **zeros}


def entry(stored: dict[str, Any], index: int, param: Tensor, settings: Settings, share: range) -> Entry:
    """It shares its tensors with `stored`."""
    scheme = stored["scheme"] or {"name": None}
    arguments = [scheme[name] for name in _SCHEMES[scheme["name"]]] + [0.0] * 3
    adapt = size_state.padded(stored["adapt"], index, settings.n_particles)
    values = {
        **stored,
        "scheme": list(_SCHEMES).index(scheme["name"]),
        **{f"scheme_{k}": arguments[k] for k in range(3)},
        # As bits, since libraries cast the floats in a state, or move them to devices that have no float64.
        "adapt": torch.tensor(adapt, dtype=torch.float64, device="cpu").view(torch.int64),
        "started": torch.tensor(index in stored["tensors"], device="cpu"),  # A tensor is loaded in place.
        **(
            stored["tensors"].get(index)
            or _blank(param, settings, share, bool(stored["tensors"]) or not stored["steps"])
        ),
    }
    if "variant" not in stored and values["rows"].shape != _rows_shape(param, settings, share):
        values["rows"] = (values["rows"],)  # A tuple is not loaded in place, and so may have any shape.
    ours = dict(
        zip(keys(share, settings.n_particles), map(values.get, (*_SWARM, *_TENSOR, "rows")), strict=True)
    )
    if (variant := stored.get("variant")) and index == min(stored["tensors"], default=index):
        ours[f"{_PREFIX}{_VARIANT}{variant['name']}"] = variant["steps"]
        ours.update({f"{_PREFIX}{_STATE}{name}": tensor for name, tensor in variant["state"].items()})
    return ours


def unwrapped(value: Any) -> Tensor:
    return value[0] if isinstance(value, (tuple, list)) else value


def _named(values: Entry, kind: str) -> Entry:
    return {key.removeprefix(kind): value for key, value in values.items() if key.startswith(kind)}


def gathered(state_dict: dict[str, Any], shapes: list[list[list[int]]]) -> dict[str, Any] | None:
    """The stored swarm that the entries spell out, if there are any. `shapes` are the optimizer's own."""
    groups = state_dict["param_groups"]
    names = [name for group in groups for name in group["params"]]
    state = state_dict.get(
        "state", {}
    )  # A load in place puts all but the tensors under names that are strings.
    entries = {k: state[name] | state.get(str(name), {}) for k, name in enumerate(names) if name in state}
    ours = {i: {k[len(_PREFIX) :]: e[k] for k in e.keys() - without(e).keys()} for i, e in entries.items()}
    ours = {index: values for index, values in ours.items() if values}
    if not ours:
        return None
    first = next(iter(ours.values()))
    rows, name = next(key for key in first if key.startswith("rows")), list(_SCHEMES)[first["scheme"]]
    every = {key: value for values in ours.values() for key, value in values.items()}
    variants, state = _named(every, _VARIANT), _named(every, _STATE)
    numbers = {
        i: each["adapt"].cpu().view(torch.float64).tolist() for i, each in ours.items() if "adapt" in each
    }
    adapt: list[float] = next(iter(numbers.values()), [])
    own = iter(enumerate(shape for group in shapes for shape in group))
    return {
        **{key: first[key] for key in ("format", "seed", "steps", "asked")},
        "adapt": size_state.gathered(numbers) if first["format"] > 7 and any(adapt) else adapt,
        "variant": next(({"name": n, "steps": k, "state": state} for n, k in variants.items()), None),
        "share": [int(end) for end in rows.split("_")[1:]] or [0, groups[0]["n_particles"]],
        "shapes": [
            [
                list(ours[i]["center"].shape) if i in ours else shape
                for _, (i, shape) in zip(group, own, strict=False)
            ]
            for group in shapes
        ],
        "scheme": name
        and {"name": name, **{key: first[f"scheme_{k}"] for k, key in enumerate(_SCHEMES[name])}},
        "tensors": {
            index: {**values, "rows": unwrapped(values[rows])}
            for index, values in ours.items()
            if values["started"]
        },
    }
