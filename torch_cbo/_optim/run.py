"""What an optimizer holds between steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._checks import Warner, scheduled
from .._closure.scorer import Scorer
from .._core.block import Block
from .._core.swarm import Swarm
from .._values import write
from ..diagnostics import Diagnostics
from ..schemes import Scheme
from ..theory import mean_square_rate
from ..variants import Variant
from . import adapt, move
from .admission import admit
from .layers import Role
from .outcome import Outcome
from .processes import Team
from .record import Record
from .settings import Settings

Rescore = Callable[[list[Block]], Tensor]  # The losses of other particles, on the batch of this step.


class Run:
    """All that changes during training. Lightning's wrappers forward reads to the optimizer but not writes,
    so the optimizer keeps its state in this one object and never rebinds it."""

    variant: Variant | None = None
    schedule: Callable[[int], float] | None = None  # Of β.

    def __init__(self, seed: int, n_particles: int, scheme: Scheme | None, distributed: str | None) -> None:
        self.scheme = scheme
        self.distributed = distributed
        self.swarm = Swarm(seed, 0, n_particles, range(n_particles), {}, {})
        self.asked = False
        self.per_sample: bool | None = None  # Fixed by the first check.
        self.last: Record | None = None
        self.inherited: Diagnostics | None = None  # The last step of the optimizer that this is a copy of.
        self.consolidated: Swarm | None = None
        self.warner = Warner()
        self.scorer = Scorer(self.warner)
        self.recorder: Callable[[], Any] = lambda: None  # A weak reference to a Trainer's, if there is one.
        self.roles: list[Role] = []  # With per_sample: the last step's layers,
        self.lined_up: frozenset[int] = frozenset()  # and the closures whose rows were found in order.
        self._agreed: Any = None

    def replace_swarm(self, swarm: Swarm) -> None:
        self.swarm, self.asked, self.consolidated = swarm, False, None

    def load(self, swarm: Swarm, scheme: Scheme | None, asked: bool) -> None:
        self.replace_swarm(swarm)
        self.asked = asked
        self.scheme, self.last, self.inherited, self._agreed = scheme, None, None, None

    def diagnostics(self) -> Diagnostics | None:
        return self.last.describe() if self.last else self.inherited

    def team(self) -> Team:
        return Team.current(self.distributed)

    def scheduled(self, settings: Settings) -> Settings:
        if self.swarm.size:
            settings = replace(settings, factor=self.swarm.factor)
        if self.schedule is None:
            return settings
        return replace(settings, beta=scheduled("beta", self.schedule, self.swarm.steps))

    def check_rule(self, settings: Settings) -> None:
        if not settings.rule.scheme.stable:
            self.warner.once(
                "diverge",
                f"CBO's settings let the swarm diverge in mean square: (1 − gamma)² + zeta² = "
                f"{mean_square_rate(settings.rule.scheme):.4g} is not below 1. It may still reach consensus "
                "almost surely; see torch_cbo.theory.log_growth_rate.",
            )

    def check(self, settings: Settings) -> None:
        self.check_rule(settings)
        if settings.rule.n_particles != self.swarm.n_particles:
            raise ValueError(
                f"n_particles was changed from {self.swarm.n_particles} to {settings.rule.n_particles}. "
                "Make a new optimizer for a swarm of another size."
            )
        if settings.rule.per_sample != self.per_sample and self.per_sample is not None:
            raise ValueError("per_sample was changed. Make a new optimizer for a swarm of another kind.")
        self.per_sample = settings.rule.per_sample
        if settings.params.keys() != self.swarm.blocks.keys():
            admit(settings, len(self.team().share(self.swarm.n_particles)))

    @torch.no_grad()
    def current(self, settings: Settings, weights: list[Tensor] | None = None) -> Swarm:
        """The swarm that a step would score now, or when the parameters held `weights`."""
        self.check(settings)
        if not settings.params:
            raise ValueError("CBO has nothing to train: every tensor in params has requires_grad=False.")
        if self.asked and settings.params.keys() == self.swarm.blocks.keys():
            return self.swarm  # The model may hold a particle that the user is trying.
        swarm = self.swarm.holding(self.team().share(self.swarm.n_particles))
        tensors = settings.params if weights is None else dict(zip(settings.params, weights, strict=True))
        return adapt.followed(swarm, swarm.following(tensors, settings.rule, settings.start_scale), settings)

    def storable(self, settings: Settings) -> Swarm:
        swarm = self.consolidated or self.swarm
        return swarm if swarm.blocks else swarm.holding(self.team().share(swarm.n_particles))

    def ask(self, settings: Settings) -> Tensor:
        self.agree(settings)
        self.replace_swarm(self.current(settings))
        self.asked = True
        return self.swarm.particles()

    def moved(
        self, settings: Settings, swarm: Swarm, outcome: Outcome, left: list[Tensor], rescore: Rescore | None
    ) -> Record:
        found = move.judged(self, settings, swarm, outcome, [])
        return move.moved(
            self, settings, swarm, found, adapt.verdict(swarm, settings, found.scores), left, []
        )

    def finish(self, settings: Settings, after: Swarm, record: Record) -> None:
        write(list(settings.params.values()), list(after.consensus.values()))
        if settings.is_large:
            record.settle(after := after.housed(move.homes(settings)))
        self.replace_swarm(after)
        self.last = record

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
                "per_sample": rule.per_sample,
                "lr": settings.lr,
                "adapt": self.swarm.size,
            }
            seed = team.agree(self.swarm.seed, description, list(settings.params.values()))
            self.swarm, self._agreed = replace(self.swarm, seed=seed), key
