"""The stored form of a swarm. docs/resuming.md describes the format; every later release must open it."""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from .. import schemes
from .._core.block import Block
from .._core.dense import Dense
from .._core.low_rank import LowRank, row_size
from .._core.swarm import Notes, Swarm
from ..diagnostics import Diagnostics
from . import adapt, flat
from .run import Run
from .settings import Settings, read, tidy
from .varied import VariedRun, new_run

KEY = "cbo"
FORMAT = 4
_MODELS = {
    "Euler": schemes.Euler,
    "PredictorCorrector": schemes.PredictorCorrector,
    "Exponential": schemes.Exponential,
}

Groups = list[dict[str, Any]]


def _shapes(groups: Groups) -> list[list[list[int]]]:
    return [[list(param.shape) for param in group["params"]] for group in groups]


def _store_scheme(scheme: Any) -> dict[str, Any] | None:
    if scheme is None:
        return None
    if type(scheme) in _MODELS.values():
        return {"name": type(scheme).__name__, **asdict(scheme)}
    gaussian = type(scheme) is schemes.General and scheme.law is None
    return {
        "name": "General" if gaussian else "custom",
        "gamma": float(scheme.gamma),
        "zeta": float(scheme.zeta),
    }


def _restore_scheme(stored: dict[str, Any] | None, own: schemes.Scheme | None) -> schemes.Scheme | None:
    if stored is None:
        return None
    values = dict(stored)
    if (name := values.pop("name")) != "custom":
        return {**_MODELS, "General": schemes.General}[name](**values)
    if _store_scheme(own) != stored:
        raise ValueError(
            f"The state dict was saved with a scheme of your own ({values}), whose law is code and is not "
            "stored. Pass the same scheme to CBO(…) before loading."
        )
    return own


def _store(run: Run, swarm: Swarm, groups: Groups) -> dict[str, Any]:
    """Copies, since the optimizer reuses the swarm's memory."""
    tensors = {
        index: {
            "low_rank": isinstance(block, LowRank),
            "mirrored": block.mirrored,
            "center": block.center.clone(),
            "rows": block.rows.clone(),
            "consensus": swarm.consensus[index].clone(),
        }
        for index, block in swarm.blocks.items()
    }
    stored = {
        "format": FORMAT,
        "seed": swarm.seed,
        "steps": swarm.steps,
        "asked": run.asked,
        "share": [swarm.share.start, swarm.share.stop],
        "shapes": _shapes(groups),
        "scheme": _store_scheme(run.scheme),
        "tensors": tensors,
        "adapt": adapt.stored(swarm),
    }
    if run.schedule is not None:
        stored.update(beta_schedule=True)
    if run.variant is not None:
        steps, notes = swarm.notes or (-1, {})
        state = {name: tensor.clone() for name, tensor in notes.items()}
        stored.update(variant={"name": _name(run), "steps": steps, "state": state})
    return stored


def _name(run: Run) -> str | None:
    return None if run.variant is None else type(run.variant).__name__


def completed(state_dict: dict[str, Any], run: Run, groups: Groups, settings: Settings) -> dict[str, Any]:
    """torch's state dict, with the swarm in it."""
    for group in state_dict["param_groups"]:
        group.update(tidy(group, run.scheme))
    stored = _store(run, swarm := run.storable(settings), groups)
    names = [name for group in state_dict["param_groups"] for name in group["params"]]
    entries = _others(state_dict)
    for index, param in settings.params.items():
        ours = flat.entry(stored, index, param, settings.rule, swarm.share)
        entries[names[index]] = {**entries.get(names[index], {}), **ours}
    return {**state_dict, "state": entries, KEY: stored}


def _others(state_dict: dict[str, Any]) -> dict[Any, Any]:
    """What others keep in torch's `state`."""
    entries = state_dict.get("state", {}).items()
    kept = {key: flat.without(entry) if isinstance(entry, dict) else entry for key, entry in entries}
    return {key: entry for key, entry in kept.items() if not isinstance(entry, dict) or entry}


def for_torch(state_dict: dict[str, Any]) -> dict[str, Any]:
    """Without the swarm, which torch would cast to the weights' dtype."""
    return {"state": _others(state_dict), "param_groups": state_dict["param_groups"]}


def _block(stored: dict[str, Any]) -> Block:
    return (LowRank if stored["low_rank"] else Dense)(stored["center"], stored["rows"], stored["mirrored"])


def _restore_block(stored: dict[str, Any], shape: torch.Size, rank: int | None, count: int) -> Block:
    block = _block(stored)
    row = (rank, row_size(shape, 1)) if stored["low_rank"] else shape
    found = len(block), block.rows.shape[1:], block.center.shape, stored["consensus"].shape
    if found != (count, row, shape, shape):
        raise ValueError(
            f"The state dict is damaged: its swarm does not fit a tensor of shape {tuple(shape)}."
        )
    return block


def _copy(tensor: Tensor, param: Tensor) -> Tensor:
    return tensor.to(param.device, memory_format=torch.contiguous_format, copy=True)


def restore(state_dict: Any, groups: Groups, run: Run) -> tuple[Swarm, schemes.Scheme | None, bool]:
    """A state dict's swarm, scheme and `asked`, checked against `groups`. It changes nothing."""
    try:
        if (stored := _find(state_dict, groups)) is None:
            raise ValueError("This state dict is not CBO's: it holds no swarm. Is it another optimizer's?")
        share = run.team().share(run.swarm.n_particles)
        swarm, scheme = _restore(stored, state_dict["param_groups"], groups, run.scheme, share)
        swarm = replace(swarm, notes=_restore_notes(stored, swarm, run, read(groups, run.scheme)))
        return (
            adapt.restored(swarm, stored),
            scheme,
            stored["format"] > 1 and bool(stored["asked"]),
        )
    except (KeyError, IndexError, TypeError, AttributeError, StopIteration) as error:
        raise ValueError(f"The state dict is damaged: {type(error).__name__}: {error}.") from error


def _restore_notes(stored: dict[str, Any], swarm: Swarm, run: Run, settings: Settings) -> Notes | None:
    """Variants and schedules are code, and are not stored: the optimizer must have been given them again."""
    if stored.get("beta_schedule") and run.schedule is None:
        raise ValueError("The state dict was saved with a schedule for beta. Pass the same one to CBO(…).")
    variant = stored.get("variant") or {"name": None}
    if variant["name"] != _name(run):
        raise ValueError(
            f"The state dict was saved with the variant {variant['name']}, not {_name(run)}. Pass the same "
            "variant to CBO(…)."
        )
    if not isinstance(run, VariedRun) or variant["steps"] < 0:
        return None
    blank, state = run.blank(swarm, settings), variant["state"]
    if {name: t.shape for name, t in state.items()} != {name: t.shape for name, t in blank.items()}:
        raise ValueError(
            f"The state dict holds {sorted(state)} for its variant, which do not fit {run.variant}. Pass the "
            "same variant, with the same settings, to CBO(…)."
        )
    return Notes(variant["steps"], {name: _copy(state[name], like) for name, like in blank.items()})


def _find(state_dict: dict[str, Any], groups: Groups) -> dict[str, Any] | None:
    """A checkpoint that was loaded in place fills only the keys that a new optimizer has."""
    stored = state_dict.get(KEY)
    if stored is not None:
        _refuse_newer(stored)
        if stored["tensors"]:  # Such a load also repeats the numbers, under names that are strings.
            return {**stored, "tensors": {i: t for i, t in stored["tensors"].items() if isinstance(i, int)}}
    if "param_groups" not in state_dict:
        return stored
    gathered = flat.gathered(state_dict, _shapes(groups))
    return gathered if stored is None else {**stored, "tensors": gathered["tensors"] if gathered else {}}


def _refuse_newer(stored: dict[str, Any]) -> None:
    if stored["format"] > FORMAT:
        raise ValueError(
            f"The state dict has format version {stored['format']}, newer than this release's {FORMAT}. "
            "Upgrade torch_cbo."
        )


def _restore(
    stored: dict[str, Any], stored_groups: Groups, groups: Groups, scheme: schemes.Scheme | None, share: range
) -> tuple[Swarm, schemes.Scheme | None]:
    _refuse_newer(stored)
    if stored["shapes"] != _shapes(groups):
        raise ValueError(
            f"The state dict is for parameters of shapes {stored['shapes']}, not {_shapes(groups)}."
        )
    for name in ("n_particles", "rank", "per_sample"):
        if (value := {"per_sample": False, **stored_groups[0]}[name]) != groups[0][name]:
            raise ValueError(
                f"The state dict holds a swarm of another shape: {name}={value}, not {groups[0][name]}. "
                f"Pass {name}={value} to CBO(…)."
            )
    scheme = _restore_scheme(stored["scheme"], scheme)
    rule = read([{**group, "params": []} for group in stored_groups], scheme).rule
    saved = range(*stored["share"])
    params, tensors = [param for group in groups for param in group["params"]], stored["tensors"].items()
    blocks = {
        i: _restore_block(tensor, params[i].shape, rule.rank_of(params[i].shape), len(saved))
        for i, tensor in tensors
    }
    consensus = {i: _copy(tensor["consensus"], params[i]) for i, tensor in tensors}
    swarm = Swarm(stored["seed"], stored["steps"], rule.n_particles, saved, blocks, consensus).holding(share)
    blocks = {
        i: replace(block, center=_copy(block.center, params[i]), rows=_copy(block.rows, params[i]))
        for i, block in swarm.blocks.items()
    }
    return replace(swarm, blocks=blocks), scheme


def pickled(run: Run, groups: Groups) -> dict[str, Any]:
    """The stored swarm, and what else a twin needs that a state dict leaves to the constructor."""
    record = run.diagnostics()
    return {
        **_store(run, run.swarm, groups),
        "scheme": run.scheme,
        "n_particles": run.swarm.n_particles,
        "distributed": run.distributed,
        "code": {"variant": run.variant, "schedule": run.schedule},
        "warned": sorted(run.warner),
        "diagnostics": record and record.as_dict(),
    }


def unpickled(stored: dict[str, Any]) -> Run:
    """Nothing is checked but the version: the parameters come in the same pickle."""
    _refuse_newer(stored)
    tensors, code, variant = stored["tensors"], stored.get("code", {}), stored.get("variant")
    run = new_run(
        stored["seed"], stored["n_particles"], stored["scheme"], stored["distributed"], code.get("variant")
    )
    run.schedule = code.get("schedule")
    run.swarm = replace(
        run.swarm,
        steps=stored["steps"],
        share=range(*stored["share"]),
        blocks={index: _block(tensor) for index, tensor in tensors.items()},
        consensus={index: tensor["consensus"] for index, tensor in tensors.items()},
        notes=Notes(variant["steps"], variant["state"]) if variant and variant["steps"] >= 0 else None,
    )
    run.swarm = adapt.restored(run.swarm, stored)
    run.asked = stored["asked"]
    run.inherited = stored["diagnostics"] and Diagnostics._from_dict(stored["diagnostics"])
    run.warner.update(stored["warned"])
    return run
