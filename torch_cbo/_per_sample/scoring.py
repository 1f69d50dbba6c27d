"""Scores particles on each sample, and gives each sample its Gibbs weights."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core.weighting import SHARPNESS, Weights, by_spread, gibbs, spread_of, with_beta
from .._loop.loop import Particles
from .._optim.processes import ProcessGroup
from .._optim.run import Run
from .._optim.settings import Settings
from .._step_size import rule as step_size
from .._trace.program import Unbatchable
from .._trace.scorer import Further, Scores
from .._trace.trace import Value
from . import outliers
from .credit import NoCredit, giving_up
from .plan import Plan

T = TypeVar("T")
_RELAXATION = 1.9  # The ridge shortens a move. From 2 on, moves on a parabola would never die down.
_GAIN = 10.0  # The most, since on a noisy loss the rise says little.
_STEPPED, _STEPPED_GAIN = 0.8, 6.0  # If the loss has steps: a share of that move, and the most.
# β times the spread of one sample's losses, by whether those have steps. Chosen on MNIST's validation split.
_SHARPEST = {False: 0.5, True: 3.0}


class Credited(NamedTuple):
    """The tensors are for the samples and the particles of all processes, (B, N), in float64 on the CPU."""

    scores: Scores  # Of the particles held, with one loss each.
    changes: Tensor  # Of what is minimised; NaN where a loss is not finite.
    own: slice  # The samples of this process.
    weights: Weights
    pulls: Tensor  # Of this process's samples: their weights, less equal ones.
    slopes: dict[int, Tensor]  # Of the penalties in the loss.
    samples: Tensor  # Of this process: the losses if the closure gave them, or else their changes.
    longest: float  # The largest gain that does not overshoot.


def in_all(processes: ProcessGroup, work: Callable[[], T]) -> T:
    """Calls `work`. If the samples cannot be credited in one process, all raise NoCredit."""
    try:
        result, reason = work(), ""
    except NoCredit as error:
        reason = str(error)
    if reason := next(filter(None, processes.everyone(reason)), ""):
        raise NoCredit(reason)
    return result


def credited(
    run: Run, settings: Settings, plan: Plan, particles: Particles, outputs: list[Value]
) -> Credited:
    """The scores also have the stacks of `outputs`."""
    processes, recording, credits = settings.processes, plan.recording, plan.credits

    def score() -> tuple[Scores, Tensor, dict[int, Tensor]]:
        wanted = outputs + (credits.outputs if credits else [])
        try:
            further = Further(plan.extension.ops, wanted) if wanted else None
            scores = run.scorer.score(recording, particles, settings.chunk_size, further)
        except Unbatchable as reason:
            raise NoCredit(f"the closure needs the loop, since {reason}") from None
        if credits is None:
            return scores, outliers.changes(scores.losses.T.contiguous(), recording.own_loss), {}
        changes = giving_up(credits.of, scores.stacks[len(outputs) :]).T.contiguous()
        return scores, changes.nan_to_num_(math.nan, math.nan, math.nan), giving_up(plan.penalty_slopes)

    scores, changes, slopes = in_all(processes, score)
    samples, own = scores.losses.T if recording.is_vector else changes, slice(None)
    if recording.is_vector:
        scores = scores._replace(losses=scores.losses.nan_to_num(math.nan, math.nan, math.nan).nanmean(1))
    if processes.size > 1:
        changes, own = _of_all_processes(processes, changes, is_mean_of_means=credits is not None)
    changes, size = -changes if settings.maximize else changes, run.state.size
    if outputs:  # These are the swarm's own particles.
        changes = step_size.without_probes(changes, size)
    if settings.per_sample:
        changes = outliers.limited(changes) if settings.beta is None else changes
        weights = with_beta(settings.beta, by_spread)(changes)
        pulls = weights.values - 1 / changes.shape[1]
    else:
        weights, pulls = weighed(changes, bool(size and size.has_ties))
    longest = math.inf if settings.per_sample and not size else _longest(changes, weights.beta, settings)
    return Credited(scores, changes, own, weights, pulls[own], slopes, samples, longest)


def _of_all_processes(
    processes: ProcessGroup, changes: Tensor, is_mean_of_means: bool
) -> tuple[Tensor, slice]:
    """Gives the changes as if one process had scored them, and the place of this one's samples."""
    counts = list(map(len, parts := processes.everyone(changes)))
    if processes.splits_particles:
        if len(set(counts)) > 1:
            raise NoCredit("the processes have different batches")
        return torch.cat(parts, 1), slice(None)
    if is_mean_of_means:
        parts = [part * (sum(counts) / processes.size / len(part)) for part in parts]
    return torch.cat(parts), slice(sum(counts[: processes.rank]), sum(counts[: processes.rank + 1]))


def _longest(changes: Tensor, beta: float, settings: Settings) -> float:
    """The particles' mean loss rises with the curvature, and so shows the gain of Newton's method.

    With per_sample=True, that binds only as far as all pairs rise alike, as they do on a parabola.
    """
    rise = changes.nanmean().item()
    gain = _RELAXATION * 0.5 / (beta * rise) if beta * rise > 0 else math.inf
    if 2 * changes.count_nonzero() < changes.numel():
        return min(_STEPPED * gain, _STEPPED_GAIN)
    if not settings.per_sample:
        return min(gain, _GAIN)
    unevenness = spread_of(changes[:, 0::2] + changes[:, 1::2]) / rise if settings.mirrored and rise else 0
    return gain * (1 + 2 * unevenness * unevenness)


def weighed(changes: Tensor, has_ties: bool) -> tuple[Weights, Tensor]:
    """Equal weights must pull nowhere, though particles that are not mirrored have a mean.

    One particle would get all the weight of a sample whose losses differ far more than the others', and so
    that sample would count for less than it does in the loss. It gets a smaller β and a longer pull instead.
    """
    beta = SHARPNESS / spread if (spread := spread_of(changes)) else 0.0
    centred = (changes - changes.nanmean(1, keepdim=True)).nan_to_num_(0)
    spreads = torch.linalg.vector_norm(centred, dim=1, keepdim=True) / math.sqrt(changes.shape[1])
    excess = spreads.mul_(beta / _SHARPEST[has_ties]).clamp_(min=1)
    weights = gibbs(changes / excess, beta)
    return weights, (weights.values - 1 / changes.shape[1]).mul_(excess)
