"""The stored form of a swarm. docs/contributing.md has the format; every later release must open it."""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from .. import schemes
from .._core.low_rank import row_size
from .._core.swarm import Swarm, stored_block
from .._methods.base import OptimizerMethod
from .._methods.covariance import Covariance
from .._methods.step_size import state as size_state
from .._methods.step_size.adaptive import adaptive
from .._methods.written_out import WrittenOut
from ..diagnostics import Diagnostics
from . import flat
from .run import Run
from .settings import Settings, read, tidy

KEY = "cbo"
FORMAT = 5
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


def _store(run: Run, method: OptimizerMethod, groups: Groups) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "asked": run.asked,
        "shapes": _shapes(groups),
        "scheme": _store_scheme(run.scheme),
        "adapt": [],
        **method.state_dict(),
        **({} if run.schedule is None else {"beta_schedule": True}),
    }


def _storable(run: Run, settings: Settings) -> OptimizerMethod:
    """A variant is started, so that a new optimizer's state dict has the keys and shapes of an old one's."""
    if isinstance(run.method, WrittenOut) and not run.method.has_started and settings.params:
        return run.current(settings)
    method, swarm = run.method.copy(), run.consolidated or run.swarm
    method.unwrapped.swarm = swarm if swarm.buffers else swarm.holding(run.team().share(swarm.n_particles))
    return method


def _method_of(stored: dict[str, Any], run: Run) -> OptimizerMethod:
    method = run.new_method(run.swarm)
    method.load_state_dict(stored)
    size = size_state.restored(stored, run.swarm.n_particles)
    return method if size is None else adaptive(method, size)


def completed(state_dict: dict[str, Any], run: Run, groups: Groups, settings: Settings) -> dict[str, Any]:
    """torch's state dict, with the swarm in it."""
    for group in state_dict["param_groups"]:
        group.update(tidy(group, run.scheme))
    stored = _store(run, _storable(run, settings), groups)
    names = [name for group in state_dict["param_groups"] for name in group["params"]]
    entries = _others(state_dict)
    for index, param in settings.params.items():
        ours = flat.entry(stored, index, param, settings, range(*stored["share"]))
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


def restore(state_dict: Any, groups: Groups, run: Run) -> tuple[OptimizerMethod, schemes.Scheme | None, bool]:
    """A state dict's method, scheme and `asked`, checked against `groups`. It changes nothing."""
    try:
        if (stored := _find(state_dict, groups)) is None:
            raise ValueError("This state dict is not CBO's: it holds no swarm. Is it another optimizer's?")
        _refuse_newer(stored)
        _check_shapes(stored, state_dict["param_groups"], groups)
        scheme = _restore_scheme(stored["scheme"], run.scheme)
        params = [param for group in groups for param in group["params"]]
        settings = read([{**group, "params": []} for group in state_dict["param_groups"]], scheme)
        for index, tensor in stored["tensors"].items():
            _check_block(tensor, params[index].shape, settings, len(range(*stored["share"])))
        _check_code(stored, run)
        method = _method_of(stored, run)
        swarm = method.unwrapped.swarm.holding(run.team().share(run.swarm.n_particles))
        method.unwrapped.swarm = _copied(swarm, params)
        if isinstance(method, WrittenOut) and method.has_started:
            method.settings = read(groups, run.scheme)
            method.fit_state()
        return method, scheme, stored["format"] > 1 and bool(stored["asked"])
    except (KeyError, IndexError, TypeError, AttributeError, StopIteration) as error:
        raise ValueError(f"The state dict is damaged: {type(error).__name__}: {error}.") from error


def _copied(swarm: Swarm, params: list[Tensor]) -> Swarm:
    """On the parameters' devices, and in memory of its own."""

    def copy(tensor: Tensor, index: int) -> Tensor:
        return tensor.to(params[index].device, memory_format=torch.contiguous_format, copy=True)

    blocks = {i: replace(b, center=copy(b.center, i), rows=copy(b.rows, i)) for i, b in swarm.blocks.items()}
    return swarm.of(blocks, {i: copy(consensus, i) for i, consensus in swarm.consensus.items()})


def _check_shapes(stored: dict[str, Any], stored_groups: Groups, groups: Groups) -> None:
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


def _check_block(stored: dict[str, Any], shape: torch.Size, settings: Settings, count: int) -> None:
    block = stored_block(stored)
    row = (settings.rank_of(shape), row_size(shape, 1)) if stored["low_rank"] else shape
    found = len(block), block.rows.shape[1:], block.center.shape, stored["consensus"].shape
    if found != (count, row, shape, shape):
        raise ValueError(
            f"The state dict is damaged: its swarm does not fit a tensor of shape {tuple(shape)}."
        )


def _check_code(stored: dict[str, Any], run: Run) -> None:
    """Variants and schedules are code, and are not stored: the optimizer must have been given them again."""
    if stored.get("beta_schedule") and run.schedule is None:
        raise ValueError("The state dict was saved with a schedule for beta. Pass the same one to CBO(…).")
    saved = (stored.get("variant") or {"name": None})["name"]
    if saved != (own := run.method.name if isinstance(run.method, WrittenOut) else None):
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
        **_store(run, run.method, groups),
        "scheme": run.scheme,
        "n_particles": run.swarm.n_particles,
        "distributed": run.distributed,
        "code": {
            "variant": None if isinstance(run.variant, Covariance) else run.variant,
            "schedule": run.schedule,
        },
        "warned": sorted(run.warner),
        "diagnostics": record
        and {**record.as_dict(), "scoring": record.scoring, "training": record.training},
    }


def unpickled(stored: dict[str, Any], groups: Groups) -> Run:
    """Nothing is checked but the version: the parameters come in the same pickle."""
    _refuse_newer(stored)
    settings = (stored[name] for name in ("seed", "n_particles", "scheme", "distributed"))
    run = Run(*settings, **stored.get("code", {}))
    run.variant = Covariance() if groups[0]["noise"] == "covariance" else run.variant
    run.per_sample = groups[0].get("per_sample", False)
    run.method = _method_of(stored, run)
    run.asked = stored["asked"]
    run.inherited = stored["diagnostics"] and Diagnostics._from_dict(stored["diagnostics"])
    run.warner.update(stored["warned"])
    return run
