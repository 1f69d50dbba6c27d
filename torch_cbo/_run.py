"""A swarm's life: scored, weighed, moved and written to the model, all or nothing."""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ._admission import admit
from ._checks import Warner
from ._distributed import Team
from ._evaluate.call import Closure, as_loss, write
from ._evaluate.quiet import eager_and_silent
from ._evaluate.scorer import Scorer
from ._settings import Settings
from ._swarm.gibbs import choose_beta, gibbs_weights
from ._swarm.swarm import Swarm
from .diagnostics import Diagnostics, _Motion
from .schemes import Scheme
from .theory import mean_square_rate


@dataclass
class _Step:
    """What is kept of the last step to describe it. `before` is also the next move's memory."""

    losses: Tensor
    weights: Tensor
    beta: float
    settings: Settings
    before: Swarm
    after: Swarm
    before_is_whole: bool = True
    record: Diagnostics | None = None

    def describe(self) -> Diagnostics:
        if self.record is None:
            finite = self.losses.isfinite()
            losses = self.losses[finite]
            self.record = Diagnostics(
                step=self.after.steps,
                best_loss=float(losses.max() if self.settings.maximize else losses.min()),
                mean_loss=float(losses.mean()),
                weighted_loss=float(losses @ self.weights[finite]),
                beta=self.beta,
                effective_sample_size=1 / float(self.weights.square().sum()),
                non_finite=len(finite) - len(losses),
                predicted_contraction=mean_square_rate(self.settings.rule.scheme),
                exploring=any(self.settings.lr.values()),
                _motion=_Motion(self.before, self.after, self.before_is_whole),
            )
        return self.record

    def release(self) -> Swarm:
        """Give up `before`, after completing the record if the user still holds it."""
        if self.record is not None:
            reference, self.record = weakref.ref(self.record), None
            if (record := reference()) is not None:
                record.as_dict()
        self.before_is_whole = False
        return self.before


class Run:
    """All that changes during training. Lightning's wrappers forward reads to the optimizer but not writes,
    so the optimizer keeps its state in this one object and never rebinds it."""

    def __init__(self, seed: int, n_particles: int, scheme: Scheme | None, distributed: str | None) -> None:
        self.scheme = scheme
        self.distributed = distributed
        self.swarm = Swarm(seed, 0, n_particles, range(n_particles), {}, {})
        self.asked = False
        self.last: _Step | None = None
        self.consolidated: Swarm | None = None
        self._warner = Warner()
        self.scorer = Scorer(self._warner)
        self._agreed: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_agreed": None}

    def replace_swarm(self, swarm: Swarm) -> None:
        self.swarm, self.asked, self.consolidated = swarm, False, None

    def load(self, swarm: Swarm, scheme: Scheme | None) -> None:
        self.replace_swarm(swarm)
        self.scheme, self.last, self._agreed = scheme, None, None

    def team(self) -> Team:
        return Team.current(self.distributed)

    def check(self, settings: Settings) -> None:
        if not settings.rule.scheme.stable:
            self._warner.once(
                "diverge",
                f"CBO's settings let the swarm diverge in mean square: (1 − gamma)² + zeta² = "
                f"{mean_square_rate(settings.rule.scheme):.4g} is not below 1. It may still reach consensus "
                "almost surely; see torch_cbo.theory.log_growth_rate.",
            )
        if settings.rule.n_particles != self.swarm.n_particles:
            raise ValueError(
                f"n_particles was changed from {self.swarm.n_particles} to {settings.rule.n_particles}. "
                "Make a new optimizer for a swarm of another size."
            )
        if settings.params.keys() != self.swarm.blocks.keys():
            admit(settings, len(self.team().share(self.swarm.n_particles)))

    @torch.no_grad()
    def current(self, settings: Settings) -> Swarm:
        """The swarm that a step would score now."""
        self.check(settings)
        if not settings.params:
            raise ValueError("CBO has nothing to train: every tensor in params has requires_grad=False.")
        if self.asked and settings.params.keys() == self.swarm.blocks.keys():
            return self.swarm  # The model may hold a particle that the user is trying.
        swarm = self.swarm.holding(self.team().share(self.swarm.n_particles))
        return swarm.following(settings.params, settings.rule, settings.start_scale)

    def agree(self, settings: Settings) -> None:
        """With several processes, start from rank 0's seed and weights; again if the tensors change."""
        team = self.team()
        if team.size > 1 and self._agreed != (key := (team, list(settings.params))):
            rule = settings.rule
            description = {
                "shapes": [tuple(param.shape) for param in settings.params.values()],
                "steps taken": self.swarm.steps,
                "distributed": self.distributed,
                "n_particles": rule.n_particles,
                "settings": (rule.scheme.gamma, rule.scheme.zeta, rule.shared, rule.rank, settings.beta),
                "lr": settings.lr,
            }
            seed = team.agree(self.swarm.seed, description, list(settings.params.values()))
            self.swarm, self._agreed = replace(self.swarm, seed=seed), key

    def step(
        self, settings: Settings, swarm: Swarm, closure: Closure, replayed: Closure, is_empty: Closure | None
    ) -> Any:
        """With `is_empty`, the closure may return None, and a step with no batch is skipped."""
        params = list(settings.params.values())
        call = self.scorer.begin(replayed, params)
        with self._all_or_nothing(params, call.modules.roll_back):
            with self.reporting_faults(settings), eager_and_silent():
                result = call.ordinary(closure)
                if is_empty and is_empty():
                    return None
                loss = None if is_empty and result is None else as_loss(result)
                result = result.detach().clone() if isinstance(result, Tensor) else result
                losses = self.scorer.score(call, list(swarm.blocks.values()), settings.chunk_size)
            self._move(settings, swarm, losses, loss)
        return result

    def tell(self, settings: Settings, losses: Any) -> None:
        self.agree(settings)
        swarm, params = self.current(settings), list(settings.params.values())
        with self._all_or_nothing(params, lambda: None):
            with self.reporting_faults(settings):
                losses = torch.as_tensor(losses, dtype=torch.float64).detach().to("cpu", copy=True)
                if losses.shape != (len(swarm.share),):
                    raise ValueError(
                        f"losses must have shape ({len(swarm.share)},), one for each particle from ask(); "
                        f"got {tuple(losses.shape)}."
                    )
            self._move(settings, swarm, losses, None)

    @contextmanager
    def _all_or_nothing(self, params: list[Tensor], undo: Closure) -> Iterator[None]:
        weights, state = [param.detach().clone() for param in params], dict(vars(self))
        try:
            yield
        except BaseException:
            undo()
            write(params, weights)
            vars(self).update(state)
            raise

    @contextmanager
    def reporting_faults(self, settings: Settings) -> Iterator[None]:
        try:
            yield
        except BaseException:
            if settings.params:
                device = next(iter(settings.params.values())).device
                self.team().report_fault(self.swarm.n_particles + 1, device)
            raise

    @torch.no_grad()
    def _move(self, settings: Settings, swarm: Swarm, losses: Tensor, own_loss: Tensor | None) -> None:
        team, params = self.team(), list(settings.params.values())
        if team.size > 1:
            losses = self._pooled(swarm, losses, own_loss, params[0].device)
        scores = -losses if settings.maximize else losses
        if any(settings.weight_decay.values()):
            scores = scores + team.total([swarm.penalties(settings.weight_decay)])[0].cpu()
        finite = list(filter(math.isfinite, scores.tolist()))
        if not finite:
            raise FloatingPointError(
                f"No particle has a finite loss: all {len(scores)} are NaN or infinite. The weights and the "
                "swarm are as they were. Check the batch and the closure, or lower lr."
            )
        beta = choose_beta(finite) if settings.beta is None else settings.beta
        weights = gibbs_weights(scores, beta)
        means = team.total(swarm.mean_offsets(weights, guard=len(finite) < len(scores)))
        spare = self.last.release() if self.last else None
        moved = swarm.moved(means, settings.rule, settings.scale, spare)
        write(params, list(moved.consensus.values()))
        self.replace_swarm(moved)
        self.last = _Step(losses, weights, beta, settings, swarm, moved)

    def _pooled(self, swarm: Swarm, held: Tensor, own_loss: Tensor | None, device: torch.device) -> Tensor:
        """The losses of all N particles, from this process's."""
        team, own = self.team(), 0.0 if own_loss is None else float(own_loss)
        pooled = team.pool(torch.cat([swarm.among_all(held), held.new_tensor([own])]), device)
        if not team.splits_particles:
            return pooled[:-1] / team.size
        if math.isfinite(own) and not math.isclose(own, pooled[-1] / team.size, rel_tol=1e-3, abs_tol=1e-9):
            self._warner.once(
                "data",
                'CBO with distributed="particles" needs the same batch on every rank, but the ranks have '
                "different losses at the same weights. Drop the DistributedSampler, and seed them alike.",
            )
        return pooled[:-1]
