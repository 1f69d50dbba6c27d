"""Runs a `PointMethod` in the optimizer, on the swarm written out as (1, N, d)."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.bounds import reflected
from .._core.swarm import Swarm, flatten
from .._core.update import Noise, generator_for
from .._core.weighting import Weights, by_sample_size, with_beta, worst_if_not_finite
from .._host import all_to_host
from .points import Context, PointMethod

if TYPE_CHECKING:
    from .._optim.run import Scored, State, VariantState
    from .._optim.settings import Settings

_OPEN = -math.inf, math.inf
_START, _MOVE = -1, -2  # In the keys of random numbers.


class _Context(Context):
    def mean(self, points: Tensor, losses: Tensor) -> Tensor:
        """Sums about the best point, so that a weight on which all agree is not changed by rounding."""
        places = worst_if_not_finite(losses).argmin(-1).to(points.device)
        best = points.take_along_dim(places[..., None, None], dim=-2)
        return best + super().mean(points - best, losses)


def _context(
    method: PointMethod, swarm: Swarm, settings: "Settings", key: int, sizes: dict[int, float]
) -> Context:
    scale = flatten(torch.full_like(x, sizes[index]) for index, x in swarm.consensus.items())
    low, high = (
        flatten(
            torch.as_tensor(settings.bounds.get(i, _OPEN)[end]).to(x).expand_as(x)
            for i, x in swarm.consensus.items()
        )
        for end in (0, 1)
    )
    return _Context(
        scheme=settings.scheme,
        noise=settings.noise,
        beta=settings.beta,
        weighting=with_beta(settings.beta, by_sample_size),
        index=0,
        total=None,
        scale=scale,
        low=low,
        high=high,
        generator=generator_for((swarm.seed, swarm.steps, key), scale.device),
        evaluate=_no_closure,
        group=settings.batch_size,
        weights=flatten(swarm.consensus.values()) if method.follows_weights else None,
    )


@torch.no_grad()
def started(method: PointMethod, swarm: Swarm, settings: "Settings", sizes: dict[int, float]) -> PointMethod:
    return method.started(swarm.particles()[None], _context(method, swarm, settings, _START, sizes))


def followed(state: "State", swarm: Swarm, settings: "Settings") -> "State":
    """Takes a swarm that has followed the weights. If others changed those, the method starts anew."""
    assert (variant := state.variant) is not None
    if variant.steps >= 0 and not _has_moved(swarm, state.swarm, variant.method.follows_weights):
        return state._replace(swarm=swarm)
    method = started(variant.method, swarm, settings, settings.rule(None, at_start=True).exploration)
    return state._replace(
        swarm=swarm.placed(method.ask()[0]), variant=variant._replace(steps=0, tensors=method.state_dict())
    )


def _has_moved(swarm: Swarm, last: Swarm, ignores_values: bool) -> bool:
    new, old = swarm.buffer_consensus, last.buffer_consensus
    new_kinds, old_kinds = ({k: (t.dtype, t.device) for k, t in each.items()} for each in (new, old))
    if swarm.shapes != last.shapes or new_kinds != old_kinds:
        return True
    return not ignores_values and any(all_to_host((new[k] != old[k]).any() for k in new))


def moved(
    state: "State", settings: "Settings", scored: "Scored", score: Callable[[Swarm], "Scored"]
) -> tuple[Swarm, "VariantState", Weights]:
    """Also gives the first weights that the method asked for, which need not be those of these losses."""
    assert (variant := state.variant) is not None
    swarm, method, sizes, used = state.swarm, copy.copy(variant.method), settings.rule(None).exploration, []
    context = _context(method, swarm, settings, _MOVE, sizes)
    x, losses = swarm.particles(), worst_if_not_finite(scored.objective)

    def weighting(losses: Tensor) -> Weights:
        used.append(context.weighting(losses))
        return used[-1]

    def evaluate(points: Tensor) -> Tensor:
        """With the best and worst particles beside them, a few equal losses do not look like a flat loss."""
        ends, parts = x[[int(losses.argmin()), int(losses.argmax())]], []
        for some in reflected(points[0], context.low, context.high).split(swarm.n_particles):
            trial = replace(swarm, n_particles=len(some) + 2, share=range(len(some) + 2))
            parts.append(score(trial.placed(torch.cat([some, ends]))).objective[:-2])
        return worst_if_not_finite(torch.cat(parts))[None]

    method.x = x[None]
    method.context = replace(
        context,
        index=variant.steps,
        weighting=weighting,
        exploration=partial(_exploration, swarm, sizes),
        evaluate=evaluate if scored.has_closure else _no_closure,
        new_batch=scored.has_closure,
        last_seed=generator_for((swarm.seed, swarm.steps - 1, _MOVE), x.device).initial_seed(),
    )
    method.load_state_dict(variant.tensors)
    method.tell(losses[None])
    answer = method.answer()
    if not (method.checks_answer or answer.isfinite().all()):
        raise FloatingPointError(f"{variant.name} gave weights that are not finite. Nothing was changed.")
    after = replace(swarm.placed(method.ask()[0], swarm.unflattened(answer[0, 0])), steps=swarm.steps + 1)
    weights = used[0] if used else context.weighting(losses)
    return after, variant._replace(steps=variant.steps + 1, tensors=method.state_dict()), weights


def _exploration(swarm: Swarm, sizes: dict[int, float]) -> Tensor | None:
    """Gives ±size in each weight, in mirrored pairs, as in the plain step."""
    if not any(sizes.values()):
        return None
    noise, n = Noise(swarm), swarm.n_particles
    blocks = (
        noise.particles(torch.zeros_like(x), sizes[i], None, n % 2 == 0) for i, x in swarm.consensus.items()
    )
    return flatten((block.write_out() for block in blocks), n)


def _no_closure(points: Tensor) -> Tensor:
    raise ValueError("This variant evaluates points of its own, which takes CBO.step and a closure.")
