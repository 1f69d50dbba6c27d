"""The stored form of a swarm. docs/contributing.md has the format; every later release must open it."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from .. import schemes
from .._core.swarm import Block, LowRank, Swarm, row_shape
from .._methods import written_out
from .._methods.covariance import Covariance
from .._methods.points import PointConsensus
from .._step_size import stored as size_state
from ..diagnostics import Diagnostics
from . import flat, step
from .processes import ProcessGroup
from .run import Run, State
from .settings import Settings, read, tidy

KEY = "cbo"
FORMAT = 8
_OWN = {"Covariance": Covariance, "PointConsensus": PointConsensus}  # Methods that settings stand for.
_BITS = " as bits"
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


def _store(run: Run, state: State, groups: Groups, is_portable: bool) -> dict[str, Any]:
    """It copies, since a later step reuses the swarm's memory."""
    swarm, size, variant, *_ = state
    stored = {
        "format": FORMAT,
        "asked": run.asked,
        "shapes": _shapes(groups),
        "scheme": _store_scheme(run.scheme),
        "adapt": size_state.named(size),
        "seed": swarm.seed,
        "steps": swarm.steps,
        "share": [swarm.share.start, swarm.share.stop],
        "tensors": {
            index: {
                "low_rank": isinstance(block, LowRank),
                "mirrored": block.mirrored,
                "center": block.center.clone(),
                "rows": block.rows.clone(memory_format=torch.contiguous_format),
                "consensus": swarm.consensus[index].clone(),
            }
            for index, block in swarm.blocks.items()
        },
    }
    if variant is not None:
        tensors = {name: tensor.clone() for name, tensor in variant.tensors.items()}
        if is_portable and all(buffer.center.dtype != torch.float64 for buffer in swarm.buffers.values()):
            tensors = _without_float64(tensors)
        stored["variant"] = {"name": variant.name, "steps": variant.steps, "state": tensors}
    return stored | {name: value for name, value in _passed_again(run).items() if value}


def _passed_again(run: Run) -> dict[str, Any]:
    schedules = {"beta_schedule": run.schedule is not None, "zeta_schedule": run.zeta_schedule is not None}
    return {**schedules, "batch_size": run.batch_size}


def _without_float64(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Some devices have none. If float32 cannot hold the values, their bits are stored beside them."""
    wide = {name: tensor for name, tensor in tensors.items() if tensor.dtype == torch.float64}
    bits = {name + _BITS: t.view(torch.int64) for name, t in wide.items() if (t.float() != t).any()}
    return tensors | {name: tensor.float() for name, tensor in wide.items()} | bits


def _restored(stored: dict[str, Any], run: Run) -> State:
    """It may share memory with `stored`."""
    count, tensors, variant = run.state.swarm.n_particles, stored["tensors"].items(), run.state.variant
    swarm = Swarm(stored["seed"], stored["steps"], count, range(*stored["share"]))
    swarm = swarm.of(
        {i: _block(tensor) for i, tensor in tensors}, {i: tensor["consensus"] for i, tensor in tensors}
    )
    if variant is not None:
        state = dict(stored["variant"]["state"])
        for name in [name for name in state if name.endswith(_BITS)]:
            state[name.removesuffix(_BITS)] = state.pop(name).cpu().view(torch.float64)
        variant = variant._replace(steps=stored["variant"]["steps"], tensors=state)
    return State(swarm, size_state.restored(stored), variant)


def _block(stored: dict[str, Any]) -> Block:
    return (LowRank if stored["low_rank"] else Block)(stored["center"], stored["rows"], stored["mirrored"])


def _storable(run: Run, settings: Settings) -> State:
    """A variant is started, so that a new optimizer's state dict has the keys and shapes of an old one's."""
    if run.state.variant is not None and run.state.variant.steps < 0 and settings.params:
        return step.current(run, settings)
    swarm = run.consolidated or run.state.swarm
    return run.state._replace(swarm=swarm if swarm.buffers else swarm.holding(settings.share))


def completed(state_dict: dict[str, Any], run: Run, groups: Groups, settings: Settings) -> dict[str, Any]:
    """torch's state dict, with the swarm in it."""
    for group in state_dict["param_groups"]:
        group.update(tidy(group, run.scheme))
    stored = _store(run, _storable(run, settings), groups, is_portable=True)
    names = [name for group in state_dict["param_groups"] for name in group["params"]]
    entries, blank = _others(state_dict), flat.as_new(settings)
    for index, param in settings.params.items():
        ours = flat.entry(stored, index, param, blank, range(*stored["share"]))
        entries[names[index]] = {**entries.get(names[index], {}), **ours}
    return {**state_dict, "state": entries, KEY: stored}


def _others(state_dict: dict[str, Any]) -> dict[Any, Any]:
    """What others keep in torch's `state`."""
    entries = state_dict.get("state", {}).items()
    kept = {key: flat.without(entry) if isinstance(entry, dict) else entry for key, entry in entries}
    return {key: entry for key, entry in kept.items() if not isinstance(entry, dict) or entry}


def for_torch(state_dict: dict[str, Any], groups: Groups) -> dict[str, Any]:
    """Leaves out the swarm, which torch would cast. A group keeps its bounds if none are stored."""
    bounds = [{"bounds": group["bounds"]} if "bounds" in group else {} for group in groups]
    stored = [own | group for own, group in zip(bounds, state_dict["param_groups"], strict=True)]
    return {"state": _others(state_dict), "param_groups": stored}


def restore(state_dict: Any, groups: Groups, run: Run) -> tuple[State, schemes.Scheme | None, bool]:
    """Gives a state dict's state, scheme and `asked`, checked against `groups`. It changes nothing."""
    try:
        if (stored := _find(state_dict, groups)) is None:
            raise ValueError("This state dict is not CBO's: it holds no swarm. Is it another optimizer's?")
        _refuse_newer(stored)
        _check_shapes(stored, state_dict["param_groups"], groups)
        scheme = _restore_scheme(stored["scheme"], run.scheme)
        params = [param for group in groups for param in group["params"]]
        read([{**group, "params": []} for group in state_dict["param_groups"]], scheme)
        for index, tensor in stored["tensors"].items():
            _check_block(tensor, params[index].shape, len(range(*stored["share"])))
        _check_code(stored, run)
        state = _restored(stored, run)
        share = ProcessGroup.current(run.distributed).share(state.swarm.n_particles)
        state = state._replace(swarm=_copied(state.swarm.holding(share), params))
        if state.variant is not None and state.variant.steps >= 0:
            state = _with_fitted_variant(state, read(groups, run.scheme))
        return state, scheme, stored["format"] > 1 and bool(stored["asked"])
    except (KeyError, IndexError, TypeError, AttributeError, StopIteration) as error:
        raise ValueError(f"The state dict is damaged: {type(error).__name__}: {error}.") from error


def _copied(swarm: Swarm, params: list[Tensor]) -> Swarm:
    """On the parameters' devices, and in memory of its own."""

    def copy(tensor: Tensor, index: int) -> Tensor:
        return tensor.to(params[index].device, memory_format=torch.contiguous_format, copy=True)

    blocks = {i: type(b)(copy(b.center, i), copy(b.rows, i), b.mirrored) for i, b in swarm.blocks.items()}
    return swarm.of(blocks, {i: copy(consensus, i) for i, consensus in swarm.consensus.items()})


def _with_fitted_variant(state: State, settings: Settings) -> State:
    """Checks a variant's tensors against those that it makes itself, and copies them to the same devices."""
    assert (variant := state.variant) is not None
    method = written_out.started(
        variant.method, state.swarm, settings, dict.fromkeys(state.swarm.shapes, 1.0)
    )
    new, tensors = method.state_dict(), variant.tensors
    if fits := {name: t.shape for name, t in tensors.items()} == {name: t.shape for name, t in new.items()}:
        tensors = {
            name: tensors[name].to(like.device).to(like.dtype, copy=True) for name, like in new.items()
        }
        method.load_state_dict(tensors)
    if not (fits and method.could_have_made(state.swarm.particles()[None])):
        raise ValueError(
            f"The state dict holds {sorted(tensors)} for its variant, which do not fit {variant.name}. "
            "Pass the same variant, with the same settings, to CBO(…)."
        )
    return state._replace(variant=variant._replace(tensors=tensors))


def _check_shapes(stored: dict[str, Any], stored_groups: Groups, groups: Groups) -> None:
    if stored["shapes"] != _shapes(groups):
        raise ValueError(
            f"The state dict is for parameters of shapes {stored['shapes']}, not {_shapes(groups)}."
        )
    for name in ("n_particles", "rank", "per_sample"):
        value = {"per_sample": False, **stored_groups[0]}[name]
        if (value or None) != (groups[0][name] or None):
            raise ValueError(
                f"The state dict holds a swarm of another shape: {name}={value}, not {groups[0][name]}. "
                f"Pass {name}={value} to CBO(…)."
            )


def _check_block(stored: dict[str, Any], shape: torch.Size, count: int) -> None:
    block = _block(stored)
    row = row_shape(shape, block.rows.shape[1] if stored["low_rank"] else None)
    found = len(block), block.rows.shape[1:], block.center.shape, stored["consensus"].shape
    if found != (count, row, shape, shape):
        raise ValueError(
            f"The state dict is damaged: its swarm does not fit a tensor of shape {tuple(shape)}."
        )


def _check_code(stored: dict[str, Any], run: Run) -> None:
    """Variants and schedules are code, and are not stored: the optimizer must have been given them again."""
    for name in ("beta", "zeta"):
        if stored.get(f"{name}_schedule") and not _passed_again(run)[f"{name}_schedule"]:
            raise ValueError(
                f"The state dict was saved with a schedule for {name}. Pass the same one to CBO(…)."
            )
    if (size := stored.get("batch_size", run.batch_size)) != run.batch_size:
        raise ValueError(f"The state dict was saved with batch_size={size}. Pass that to CBO(…).")
    saved = (stored.get("variant") or {"name": None})["name"]
    if saved != (own := run.state.variant and run.state.variant.name):
        if PointConsensus.__name__ in (saved, own):
            raise ValueError('The state dict and CBO(…) must agree on batch_size and on noise="isotropic".')
        if Covariance.__name__ in (saved, own):
            raise ValueError(
                'Either both the state dict and CBO(…) must have noise="covariance", or neither.'
            )
        raise ValueError(
            f"The state dict was saved with the variant {saved}, not {own}. Pass the same variant to CBO(…)."
        )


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


def pickled(run: Run, groups: Groups) -> dict[str, Any]:
    """The stored swarm, and what else a twin needs that a state dict leaves to the constructor."""
    record = run.diagnostics()
    return {
        **_store(run, run.state, groups, is_portable=False),
        "scheme": run.scheme,
        "n_particles": run.state.swarm.n_particles,
        "distributed": run.distributed,
        "keeps_copies": run.keeps_copies,
        "code": {
            "variant": None if type(run.variant) in _OWN.values() else run.variant,
            "schedule": run.schedule,
            "zeta_schedule": run.zeta_schedule,
            "batch_size": run.batch_size,
            "chooses_count": run.chooses_count,
            "compiles": run.scorer.compiler is not None,
        },
        "warned": sorted(run.warner),
        "diagnostics": record
        and {**record.as_dict(), "scoring": record.scoring, "training": record.training},
    }


def unpickled(stored: dict[str, Any], groups: Groups) -> Run:
    """Nothing is checked but the version: the parameters come in the same pickle."""
    _refuse_newer(stored)
    settings = (stored[name] for name in ("seed", "n_particles", "scheme", "distributed"))
    code = dict(stored.get("code", {}))
    if code.get("variant") is None and (name := stored.get("variant", {}).get("name")) in _OWN:
        code["variant"] = _OWN[name]()
    run = Run(*settings, **code)
    run.is_strict, run.keeps_copies = bool(groups[0].get("per_sample")), stored.get("keeps_copies", True)
    run.state = _restored(stored, run)
    run.asked = stored["asked"]
    run.described = stored["diagnostics"] and Diagnostics._from_dict(stored["diagnostics"])
    run.warner.update(stored["warned"])
    return run
