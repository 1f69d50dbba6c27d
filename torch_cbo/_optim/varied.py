"""An optimizer whose move is made of a variant's parts, on the particles written out as (1, N, d)."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._core.dense import start_dense
from .._core.gibbs import choose_beta, gibbs_weights
from .._core.noise import Draws, generator_for
from .._core.parts import admit, advanced, started
from .._core.points import Search
from .._core.swarm import Kept, Notes, Swarm, flatten
from .._core.update import weighted_sum
from ..schemes import Scheme
from ..variants import Step, Variant
from . import move
from .outcome import Outcome
from .record import Record
from .run import Rescore, Run
from .settings import Settings


def new_run(
    seed: int, n_particles: int, scheme: Scheme | None, distributed: str | None, variant: Variant | None
) -> Run:
    run = (Run if variant is None else VariedRun)(seed, n_particles, scheme, distributed)
    run.variant = variant
    return run


class VariedRun(Run):
    variant: Variant

    def check_rule(self, settings: Settings) -> None:
        """There is no warning of divergence: the paper's condition is for the plain step."""
        partial_swarms = {
            "rank": settings.rule.rank is not None,
            "per_sample=True": settings.rule.per_sample,
            'distributed="particles"': self.distributed == "particles",
        }
        for name in (name for name, given in partial_swarms.items() if given):
            raise ValueError(f"variant cannot go with {name}: a variant needs every particle, written out.")

    def ask(self, settings: Settings) -> Tensor:
        admit(self.variant, ["ask"])
        return super().ask(settings)

    @torch.no_grad()
    def current(self, settings: Settings, weights: list[Tensor] | None = None) -> Swarm:
        """The variant starts afresh if the tensors or their values were changed from outside."""
        swarm, last = super().current(settings, weights), self.swarm
        return swarm if swarm.notes and _is_unmoved(swarm, last) else self._started(swarm, settings)

    def storable(self, settings: Settings) -> Swarm:
        """Started, so that a new optimizer's state dict has the keys and shapes of an old one's."""
        return self.swarm if self.swarm.notes or not settings.params else self.current(settings)

    @torch.no_grad()
    def blank(self, swarm: Swarm, settings: Settings) -> dict[str, Tensor]:
        """The variant's tensors as it would make them for this swarm: their names, shapes and devices."""
        step = _step(swarm, settings, Notes(0, {}), None, _each_weight(swarm, lambda _: 1.0))
        started(self.variant, step)
        return step.state

    def _started(self, swarm: Swarm, settings: Settings) -> Swarm:
        scale = _each_weight(swarm, settings.start_scale)
        step = _step(swarm, settings, Notes(0, {}), None, scale)
        return replace(swarm.placed(started(self.variant, step)[0]), notes=Notes(0, step.state))

    @torch.no_grad()
    def moved(
        self, settings: Settings, swarm: Swarm, outcome: Outcome, left: list[Tensor], rescore: Rescore | None
    ) -> Record:
        outcome, scores, finite = move.judged(self, settings, swarm, outcome, [])
        assert (notes := swarm.notes) is not None
        step = _step(swarm, settings, notes, scores, _each_weight(swarm, settings.scale))
        if rescore is not None:
            step = replace(
                step, evaluate=partial(self._evaluate, settings, swarm, step, rescore), new_batch=True
            )
        _, answered, x = advanced(self.variant, step, _exploration(swarm, settings))
        if not (answer := answered()).isfinite().all():
            raise FloatingPointError(f"{self.variant} gave weights that are not finite. Nothing was changed.")
        after = _with_kept(swarm.placed(x[0]), swarm, answer[0, 0], outcome.kept(settings))
        after = replace(after, steps=swarm.steps + 1, notes=Notes(notes.steps + 1, step.state))
        if outcome.set_weights and not self.asked:
            after = self._carried(after, swarm, settings, left)
        if self.last:
            self.last.release()
        beta = choose_beta(finite) if settings.beta is None else settings.beta
        return Record(outcome.losses, gibbs_weights(scores, beta), beta, settings, swarm, after)

    def _carried(self, after: Swarm, before: Swarm, settings: Settings, left: list[Tensor]) -> Swarm:
        """Along with what the closure itself did to the weights."""
        tensors = dict(zip(settings.params, self.team().mean(left), strict=True))
        followed = before.following(tensors, settings.rule, settings.start_scale)
        if _is_unmoved(followed, before):
            return after
        changes = {i: followed.consensus[i] - before.consensus[i] for i in tensors}
        carried = {i: after.consensus[i] + change for i, change in changes.items()}
        return self._started(after.following(carried, settings.rule, settings.start_scale), settings)

    def _evaluate(
        self, settings: Settings, swarm: Swarm, step: Step, rescore: Rescore, points: Tensor
    ) -> Tensor:
        # With the best and worst particles beside them, a few equal losses are not taken for a flat closure.
        ends, parts = step.x[0, [int(step.values.argmin()), int(step.values.argmax())]], []
        for some in points[0].split(swarm.n_particles):
            trial = replace(swarm, share=range(len(some) + 2)).placed(torch.cat([some, ends]))
            losses = rescore(list(trial.blocks.values()))[:-2]
            if self.team().size > 1:  # In a message of the usual length.
                padded = torch.nn.functional.pad(losses, (0, swarm.n_particles - len(some)))
                losses = (
                    Outcome.of(settings, padded).pooled(self.team(), swarm, some.device).losses[: len(some)]
                )
            scores = -losses if settings.maximize else losses
            if any(settings.weight_decay.values()):
                scores = (
                    scores
                    + (some.square() @ _each_weight(swarm, settings.weight_decay.__getitem__)).cpu() / 2
                )
            parts.append(scores)
        return torch.cat(parts).nan_to_num(math.inf, math.inf, math.inf)[None]


def _is_unmoved(swarm: Swarm, last: Swarm) -> bool:
    def is_same(new: Tensor, old: Tensor) -> bool:
        return (new.dtype, new.device) == (old.dtype, old.device) and torch.equal(new, old)

    same_tensors = swarm.consensus.keys() == last.consensus.keys()
    return same_tensors and all(map(is_same, swarm.consensus.values(), last.consensus.values()))


def _each_weight(swarm: Swarm, of: Callable[[int], float]) -> Tensor:
    return flatten([torch.full_like(like, of(index)) for index, like in swarm.consensus.items()])


def _step(swarm: Swarm, settings: Settings, notes: Notes, scores: Tensor | None, scale: Tensor) -> Step:
    """There are no `scores` at the start."""
    x, rule = swarm.particles()[None], settings.rule
    generator = generator_for((swarm.seed, swarm.steps, -1 if scores is None else -2), x.device)
    if scores is None:
        scores = torch.full((swarm.n_particles,), math.inf, dtype=torch.float64, device="cpu")
    search = Search(rule.scheme, settings.beta, "shared" if rule.shared else "independent", None)
    return Step(
        x=x,
        values=scores.nan_to_num(math.inf, math.inf, math.inf)[None],
        state=dict(notes.tensors),
        index=notes.steps,
        total=None,
        gamma=rule.scheme.gamma,
        beta=settings.beta,
        scale=scale,
        low=x.new_tensor(-math.inf).expand_as(scale),
        high=x.new_tensor(math.inf).expand_as(scale),
        generator=generator,
        mean=partial(_mean, settings.beta),
        noise=partial(search.jolt, generator=generator),
        evaluate=_no_closure,
    )


def _no_closure(points: Tensor) -> Tensor:
    raise ValueError("This variant evaluates points of its own, which takes CBO.step and a closure.")


def _mean(beta: float | None, points: Tensor, values: Tensor) -> Tensor:
    """Taken about the best point, so that a weight on which all agree is not changed by rounding."""
    finite = values[values.isfinite()].tolist()
    weights = gibbs_weights(values, choose_beta(finite or [0.0]) if beta is None else beta)
    best = points[:, int(weights.argmax()), None]
    return best + weighted_sum(weights.to(points), points - best, guard=len(finite) < values.numel())


def _exploration(swarm: Swarm, settings: Settings) -> Tensor | None:
    """±scale in each weight, in mirrored pairs, as in the plain step."""
    if not any(settings.lr.values()):
        return None
    n, parts = swarm.n_particles, []
    for index, like in swarm.consensus.items():
        draws = Draws((swarm.seed, swarm.steps + 1, index), swarm.share, n)
        parts.append(
            start_dense(torch.zeros_like(like), settings.scale(index), n % 2 == 0, draws).write_out()
        )
    return flatten(parts, n)


def _with_kept(moved: Swarm, before: Swarm, answer: Tensor, kept: Kept) -> Swarm:
    """With `answer` as its consensus, and what has no part in the loss as it was."""
    blocks, consensus = dict(moved.blocks), {}
    parts = answer.split([like.numel() for like in before.consensus.values()])
    for (index, last), part in zip(before.consensus.items(), parts, strict=True):
        consensus[index] = part.view(last.shape).to(last, copy=True)
        if (row := kept.get(index, -1)) is None:
            blocks[index], consensus[index] = before.blocks[index], last
        elif row >= 0:
            consensus[index][row] = last[row]
            blocks[index].pin(row, last[row])
    return replace(moved, blocks=blocks, consensus=consensus)
