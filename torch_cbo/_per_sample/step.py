"""A step with per_sample=True: find the layers, score their offsets, weigh them for each sample, regress."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.swarm import Swarm
from .._core.update import redrawn, updated, weighted_mean
from .._core.weighting import by_sample_size, by_spread, with_beta
from .._optim import pooling
from .._optim.run import Record, Run, Scored, State
from .._optim.settings import Settings
from .._step_size import sample_rule
from .._trace.recording import Recording
from . import outliers
from .layers import Turn, guess
from .offsets import Offsets
from .plan import Plan, scaled
from .report import Report
from .update import changed_layers

_NO_LR = (
    "CBO with per_sample=True and lr=0 leaves its layers as they are, since their offsets are drawn anew "
    "for each step and lr sets their size. Leave lr out, or give one above 0."
)


def step(
    run: Run, settings: Settings, state: State, recording: Recording, objective: Callable[..., Scored]
) -> tuple[State, Record]:
    swarm, team = state.swarm, settings.team
    if any(settings.start_lr.values()) and not any(settings.lr.values()):
        run.warner.once("lr", _NO_LR)
    plan = Plan(run, settings, state, recording)
    turn = plan.turn()
    offsets = Offsets(turn, swarm, settings.mirrored)

    scores = run.scorer.score(recording, plan.particles(turn, offsets), settings.chunk_size)
    means = scores.losses.mean(1)
    if not math.isfinite(means.sum()):
        means = scores.losses.nan_to_num(math.nan, math.nan, math.nan).nanmean(1)
    scored = objective(swarm, scores._replace(losses=means), recording)
    if not scored.losses.isfinite().any():
        raise scored.failure()
    samples, own_losses = scores.losses.T.contiguous(), recording.own_loss
    turns = [(turn, len(own_losses))]
    if team.size > 1:
        samples, own_losses, turns = _of_all_processes(settings, samples, own_losses, turn)

    changes = outliers.changes(samples, own_losses).mul_(-1 if settings.maximize else 1)
    changes = outliers.limited(changes) if settings.beta is None else changes
    weights = with_beta(settings.beta, by_spread)(changes)
    size, rejects_step = sample_rule.decide(state.size, changes, turns[0][0], plan.layers, offsets, settings)
    if rejects_step:
        swarm = redrawn(swarm, swarm.buffer_consensus, settings.rule(size, at_start=True))
    else:
        layers = changed_layers(swarm, settings, changes, weights, turns, offsets)
        others = {index for each, _ in turns for index in each.others}
        swarm = _with_others_moved(swarm, settings, size, changes, others).shifted_to(layers)

    report = Report(settings.params, recording.finder.modules, plan.layers, plan.reasons, plan.period)
    record = Record(
        scored, weights, state.swarm, settings, samples, report, partial(offsets.over, plan.layers)
    )
    return State(swarm, size, layers=plan.layers, alignment=plan.alignment), record


def _with_others_moved(
    swarm: Swarm, settings: Settings, size: Any, changes: Tensor, others: set[int]
) -> Swarm:
    """The tensors of no layer move as an ordinary swarm, on the mean loss. A failure counts as the worst."""
    if not others:
        return swarm.changed(swarm.buffers, swarm.buffer_consensus, steps=1)
    worst = changes.nan_to_num(-math.inf).amax(1, keepdim=True).nan_to_num_(neginf=0)
    means = (
        torch.where(changes.isnan(), worst, changes).mean(0).masked_fill_(changes.isnan().all(0), math.nan)
    )
    if any((decay := {index: settings.weight_decay[index] for index in sorted(others)}).values()):
        means += pooling.penalty(swarm, decay, settings.team)
    weights = with_beta(settings.beta, by_sample_size)(means).values
    consensus = weighted_mean(swarm, weights, not weights.all(), settings.team.total)
    moved = updated(swarm, consensus, settings.rule(size), None)
    return moved.shifted_to({index: x for index, x in swarm.consensus.items() if index not in others})


def _of_all_processes(
    settings: Settings, samples: Tensor, own: Tensor, turn: Turn
) -> tuple[Tensor, Tensor, list[tuple[Turn, int]]]:
    """Gives the losses, (B, N), as if one process had scored them; and each turn with its sample count."""
    team = settings.team
    is_sent = not (team.splits_particles and team.rank)
    inputs, applied = (
        {i: t.cpu() for i, t in part.items() if is_sent} for part in (turn.inputs, turn.applied)
    )
    parts, *rest = zip(
        *team.everyone((samples, own, replace(turn, inputs=inputs, applied=applied))), strict=True
    )
    owns, turns = (values[: 1 if team.splits_particles else None] for values in rest)
    counted = list(zip(turns, map(len, owns), strict=True))
    return torch.cat(parts, int(team.splits_particles)), torch.cat(owns), counted


def particles(state: State, settings: Settings) -> Swarm:
    """Shows the next step's particles, as far as they are weights and need no inputs."""
    layers = scaled(state.layers or guess(state.swarm.shapes), settings, state.size)
    turn = Turn([layer for layer in layers if layer.rows], [])
    return Offsets(turn, state.swarm, settings.mirrored).over(layers, state.swarm)
