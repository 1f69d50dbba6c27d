"""A step that keeps no swarm: each stage whose turn it is tries its particles, and gives its changes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.update import generator_for
from ..._optim.run import NO_FINITE_LOSS, Run, State
from ..._optim.settings import Settings
from ..._step_size.rule import Statistics
from ..._trace.program import Unbatchable
from ..._trace.recording import Recording
from ...diagnostics import Diagnostics, _Motion
from ..credit import NoCredit
from ..report import names_of
from ..scoring import in_all
from . import streams
from .changes import Change, write
from .moves import Trial, Tried, next_unit
from .sites import Sites
from .stages import Stage, is_fine_tuning, stages_of

_OFFSETS, _ROUNDING = -6, -7  # In the keys of random numbers.


class Tuned(NamedTuple):
    state: State
    record: Diagnostics
    writes: list[Callable[[], None]]  # They move the weights.


def step(run: Run, settings: Settings, recording: Recording) -> Tuned | None:
    """Gives None if the network is not of the kind, or if its trace does not hold for the particles."""
    (swarm, size, *_), processes, sign = run.state, settings.processes, -1 if settings.maximize else 1
    try:
        sites = in_all(processes, partial(_sites, run, recording))
        leaders = streams.joined(recording.ops, sites.found)
        stages = stages_of(
            recording.ops, leaders, bool(sites.others), None if run.chooses_count else swarm.n_particles
        )
        tried, units = in_all(
            processes, partial(_tried, Trial(run, settings, recording), stages, sorted(sites.others))
        )
    except NoCredit:
        return None
    own = float(recording.own_loss.nanmean())
    losses = own + sign * torch.cat([each.losses.nanmean(0) for each in tried])
    if not losses.isfinite().any():
        raise FloatingPointError(NO_FINITE_LOSS.format(len(losses)))

    if size:
        size = size.having_seen(Statistics(sign * sum(processes.everyone(own)) / processes.size))
        size = size._replace(units=size.units | processes.everyone(units)[0])
    sent = [tuple(change) for each in tried for change in each.changes]
    changes, writes = [Change(*fields) for fields in processes.of_all_data(sent)], []
    for k, change in enumerate(changes):
        key = swarm.seed, swarm.steps, _ROUNDING, k
        writes.append(partial(write, recording.params[change.param], change, key))
    ways = _ways(stages, sites, tried)
    names = names_of(settings.params, recording.finder.modules).values()
    training = {name: ways.get(k, "it has no effect on the loss") for k, name in enumerate(names)}
    record = _described(swarm.steps + 1, settings, tried, losses, changes, training)
    return Tuned(State(swarm.changed({}, {}, steps=1), size), record, list(writes))


def _sites(run: Run, recording: Recording) -> Sites:
    ops, inputs = recording.ops, recording.trace.inputs
    if recording.obstacle() or not (run.state.swarm.steps or is_fine_tuning(ops, inputs, run.chooses_count)):
        raise NoCredit("it is not fine-tuning")
    sites = Sites(ops, inputs)
    if not sites.found or 2 * sum(inputs[k].numel() for k in sites.others) > sum(v.numel() for v in inputs):
        raise NoCredit("most weights have no site")
    return sites


def _tried(trial: Trial, stages: list[Stage], others: list[int]) -> tuple[list[Tried], dict[int, float]]:
    """Also gives each stage's next unit, under the index of one of its parameters."""
    (swarm, size, *_), settings = trial.run.state, trial.settings
    due = [stage for k, stage in enumerate(stages) if not (swarm.steps + k) % stage.period]
    tried, units = [], {}
    for k, stage in enumerate(due or [min(stages, key=lambda stage: stage.period)]):
        index = list(settings.params)[stage.sites[0].param if stage.sites else others[0]]
        unit, key = size.units.get(index, 1.0) if size else 1.0, (swarm.seed, swarm.steps, _OFFSETS, k)
        generator = generator_for((*key, settings.processes.rank), settings.params[index].device)
        try:
            tried.append(
                trial.of_sites(stage, unit, generator)
                if stage.sites
                else trial.of_others(stage, unit, others)
            )
        except Unbatchable as reason:
            raise NoCredit(str(reason)) from None
        units[index] = next_unit(stage, unit, tried[-1].losses)
    return tried, units


def _ways(stages: list[Stage], sites: Sites, tried: list[Tried]) -> dict[int | None, str]:
    """Says how each parameter trains, by its position."""
    reason, ways = next((each.reason for each in tried if each.reason), ""), dict[int | None, str]()
    for stage in reversed(stages):
        turn = f", in one step of {stage.period}" if stage.period > 1 else ""
        way = (
            f"output offsets{turn}: {reason}"
            if reason
            else f"per sample, with {2 * stage.pairs} particles{turn}"
        )
        for site in (each for leader in stage.sites for each in leader.followers or [leader]):
            ways[site.param] = ways[site.bias] = way
        if not stage.sites:
            ways |= dict.fromkeys(sites.others, f"weight offsets{turn}: it is in no layer of a known kind")
    return ways


def _described(
    step: int,
    settings: Settings,
    tried: list[Tried],
    losses: Tensor,
    changes: list[Change],
    training: dict[str, str],
) -> Diagnostics:
    """The Gibbs weights are those of the first stage."""
    finite, (weights, beta) = losses[losses.isfinite()], tried[0].weights
    weighted = weights.mean(0) @ losses[: weights.shape[1]].nan_to_num(0, 0, 0)
    return Diagnostics(
        step=step,
        best_loss=float(finite.max() if settings.maximize else finite.min()),
        mean_loss=float(finite.mean()),
        weighted_loss=float(weighted.clamp(finite.min(), finite.max())),
        beta=beta,
        effective_sample_size=float(weights.square().sum(-1).reciprocal().mean()),
        non_finite=len(losses) - len(finite),
        predicted_contraction=0.0,
        exploring=any(settings.lr.values()),
        scoring="batched",
        training=training,
        _motion=_Motion.of_parts([each.square for each in tried], [change.length() for change in changes]),
    )
