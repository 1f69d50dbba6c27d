"""A step whose particles are offsets to the layers' outputs: score them, weigh them, and regress."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.swarm import Swarm, product
from .._core.update import redrawn, shortened, updated, weighted_mean
from .._core.weighting import by_sample_size, gibbs, with_beta
from .._optim import pooling
from .._optim.run import Record, Run, Scored, State
from .._optim.settings import Settings
from .._step_size.rule import decide, with_explosions
from .layers import Layer, Turn, guess
from .offsets import Offsets
from .plan import Plan, scaled
from .report import Report
from .scoring import Credited, credited
from .statistics import of_samples
from .turns import turn_of
from .update import Changes, changed, fitted

_NO_LR = (
    "CBO with per_sample=True and lr=0 leaves its layers as they are, since their offsets are drawn anew "
    "for each step and lr sets their size. Leave lr out, or give one above 0."
)


def step(
    run: Run, settings: Settings, state: State, plan: Plan, objective: Callable[..., Scored]
) -> tuple[State, Record]:
    swarm, processes = state.swarm, settings.processes
    if any(settings.start_lr.values()) and not any(settings.lr.values()):
        run.warner.once("lr", _NO_LR)
    turn = turn_of(plan, settings, swarm.steps)
    offsets = Offsets(turn, swarm, settings.mirrored)
    tensors = {index: swarm.blocks[index] for index in turn.others} | offsets.weight_particles(swarm)
    particles = plan.particles(tensors, offsets.output_particles(swarm.share), plan.signs)

    credit = credited(run, settings, plan, particles, [])
    scored = objective(swarm, credit.scores, plan.recording, has_decay=False, regressed=plan.products)
    if not scored.losses.isfinite().any():
        raise scored.failure()
    size, stats, moving = state.size, None, [layer for layer in turn.layers if layer.rows]
    if size and (moving or not plan.rows):  # The other turns would only blur the statistics.
        stats = of_samples(credit.changes, float(plan.recording.own_loss.nanmean()), moving, size, settings)
        stats = with_explosions(stats, scored.objective)
    # The offsets of a layer's output go by the square root of lr.
    size, rejects_step = processes.everyone(decide(size, stats, math.sqrt(settings.multiplier(size))))[0]
    if rejects_step:
        swarm = redrawn(swarm, swarm.buffer_consensus, settings.rule(size, at_start=True))
    else:
        losses = _with_shared_terms(credit.changes, scored) if tensors and plan.credits else credit.changes
        changes = _layer_changes(swarm, settings, plan, offsets, credit, losses)
        layers = changed(swarm.consensus, changes, size.move if size else 1)
        others = set(processes.of_all_data(turn.others))
        swarm = _with_others_moved(swarm, settings, size, losses, others).shifted_to(layers)

    report = Report(settings.params, plan.recording.finder.modules, plan.layers, plan.reasons, turn.period)
    record = Record(
        scored,
        credit.weights,
        state.swarm,
        settings,
        credit.samples,
        report,
        partial(offsets.over, plan.layers),
    )
    return State(swarm, size and size.without_probes(), layers=plan.layers), record


def _with_shared_terms(changes: Tensor, scored: Scored) -> Tensor:
    """Terms that belong to no sample, such as a penalty on the weights, count for all."""
    return changes + (scored.objective - changes.nanmean(0)).sub_(scored.objective.nanmedian())


def _layer_changes(
    swarm: Swarm, settings: Settings, plan: Plan, offsets: Offsets, credit: Credited, losses: Tensor
) -> Changes:
    pulls, means, changes = credit.pulls if plan.signs is None else credit.pulls * plan.signs[:, None], {}, []
    for layer in offsets.turn.layers:
        if layer.rows:
            means[layer] = product(pulls.to(each := offsets.of(layer)), each).view(plan.count, layer.rows, -1)
        else:
            share = plan.count / len(losses)
            changes += _by_weight_offsets(
                layer, swarm, settings, offsets, losses[credit.own], credit.weights.beta, share
            )
    return settings.processes.of_all_data(changes) + fitted(plan, settings, credit, swarm.consensus, means)


def _by_weight_offsets(
    layer: Layer,
    swarm: Swarm,
    settings: Settings,
    offsets: Offsets,
    losses: Tensor,
    beta: float,
    share: float,
) -> Changes:
    """Filters move by the samples' mean weights. `losses` are (B, N), for this `share` of all samples."""
    count, decay = swarm.n_particles, settings.weight_decay
    blocks = offsets.weight_blocks(layer, swarm.consensus, range(count))
    if penalties := [decay[i] / 2 * block.square_distances(0.0) for i, block in blocks.items() if decay[i]]:
        losses = losses + sum(penalties[1:], penalties[0]).cpu()
    pull = (gibbs(losses, beta).values.mean(0) - 1 / count) * (share * layer.gain)
    directions = offsets.shaped[layer][2]
    pull = (pull[0::2] - pull[1::2] if settings.mirrored else pull).to(directions) * directions
    return [(index, block.combine(pull.to(block.center))) for index, block in blocks.items()]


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
        means += pooling.penalty(swarm, decay, settings.processes)
    weights = with_beta(settings.beta, by_sample_size)(means).values
    consensus = weighted_mean(swarm, weights, not weights.all(), settings.processes.total)
    rule = settings.rule(size)
    moved = updated(swarm, shortened(swarm, consensus, rule.move), rule, None)
    return moved.shifted_to({index: x for index, x in swarm.consensus.items() if index not in others})


def particles(state: State, settings: Settings) -> Swarm:
    """Shows the next step's particles, as far as they are weights and need no inputs."""
    layers = scaled(state.layers or guess(state.swarm.shapes), settings, state.size)
    turn = Turn([layer for layer in layers if layer.rows], [])
    return Offsets(turn, state.swarm, settings.mirrored).over(layers, state.swarm)
