"""The second half of a step: losses → weights → moved swarm."""

import math
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._core.gibbs import choose_beta, gibbs_weights
from .._methods.step_size.rule import Verdict
from .._core.swarm import Swarm, working_dtype
from .._values import address
from . import adapt
from .outcome import Outcome
from .record import Record
from .settings import Settings

if TYPE_CHECKING:
    from .run import Run


class Judged(NamedTuple):
    outcome: Outcome  # Over all processes.
    scores: Tensor  # Lower is better.
    finite: list[float]  # Those of them that are.


@torch.no_grad()
def judged(run: "Run", settings: Settings, swarm: Swarm, outcome: Outcome, held: list[int]) -> Judged:
    """The tensors that are `held` take no part."""
    team = run.team()
    if team.size > 1:
        outcome = _pooled(run, swarm, outcome, next(iter(settings.params.values())).device)
    scores = -outcome.losses if settings.maximize else outcome.losses
    if decay := {i: rate for i, rate in settings.weight_decay.items() if rate and i not in held}:
        scores = scores + team.total([swarm.penalties(decay)])[0].cpu()
    finite = list(filter(math.isfinite, scores.tolist()))
    if not finite:
        raise FloatingPointError(
            f"No particle has a finite loss: all {len(scores)} are NaN or infinite. The weights and the "
            "swarm are as they were. Check the batch and the closure, or lower lr."
        )
    return Judged(outcome, scores, finite)


@torch.no_grad()
def moved(
    run: "Run",
    settings: Settings,
    swarm: Swarm,
    found: Judged,
    verdict: Verdict | None,
    left: list[Tensor],
    held: list[int],
) -> Record:
    """`left` are the weights as the ordinary call left them: if it set them, the swarm goes along."""
    outcome, scores, finite = found
    team, losses = run.team(), outcome.losses
    if outcome.set_weights and not run.asked:
        tensors = dict(zip(settings.params, team.mean(left), strict=True))
        swarm = swarm.following(tensors, settings.rule, settings.start_scale)
    sized, coming = swarm, settings
    if verdict:
        sized, coming = replace(swarm, size=verdict.size), replace(settings, factor=verdict.size.factor)
    if len(held) == len(settings.params):
        return Record(losses, losses, math.nan, settings, swarm, replace(sized, steps=swarm.steps + 1))
    beta = choose_beta(finite) if settings.beta is None else settings.beta
    weights = gibbs_weights(scores, beta)
    if verdict and verdict.stay:
        return Record(losses, weights, beta, settings, swarm, adapt.redrawn(sized, coming))
    pulls, all_finite = weights, len(finite) == len(scores)
    if verdict and verdict.stride and settings.beta is None and all_finite:
        # From the swarm's plain mean, twice the way to its Gibbs mean.
        pulls = 2 * weights - 1 / len(weights)
    means = team.total(swarm.mean_offsets(pulls, not all_finite, homes(settings)))
    spare, kept = run.last.release() if run.last else None, outcome.kept(settings) | dict.fromkeys(held)
    after = sized.moved(means, settings.rule, coming.scale, spare, kept)
    after = adapt.scouted(swarm, after, coming, means, scores, pulls, kept)
    return Record(losses, weights, beta, settings, swarm, after)


def homes(settings: Settings) -> dict[int, Tensor]:
    """A large low-rank swarm keeps its consensus in the parameters themselves, which scoring has overwritten.

    So a step holds one copy of the weights, to go back to, and there is none between steps.
    """
    if not settings.is_large:
        return {}
    owners = Counter(map(address, settings.params.values()))
    return {
        index: param.detach()
        for index, param in settings.params.items()
        if param.dtype == working_dtype(param) and param.is_contiguous() and owners[address(param)] == 1
    }


def _pooled(run: "Run", swarm: Swarm, outcome: Outcome, device: torch.device) -> Outcome:
    team = run.team()
    pooled = outcome.pooled(team, swarm, device)
    is_same = math.isclose(outcome.own, pooled.own, rel_tol=1e-3, abs_tol=1e-9)
    if team.splits_particles and math.isfinite(outcome.own) and not is_same:
        run.warner.once(
            "data",
            'CBO with distributed="particles" needs the same batch on every rank, but the ranks have '
            "different losses at the same weights. Drop the DistributedSampler, and seed them alike.",
        )
    return pooled
