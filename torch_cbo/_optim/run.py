"""What an optimizer holds between steps, and the choice of its method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from .._checks import Warner, scheduled
from .._closure.scorer import Scorer
from .._core.swarm import Swarm
from .._methods.base import OptimizerMethod, SwarmMethod
from .._methods.consensus import Consensus
from .._methods.covariance import Covariance
from .._methods.per_sample.method import PerSample
from .._methods.variant import method_of
from .._methods.written_out import WrittenOut
from .._values import write
from ..diagnostics import Diagnostics
from ..schemes import Scheme
from ..theory import mean_square_rate
from . import checksums
from .admission import admit
from .messages import reporting_faults
from .per_sample.alignment import Alignment
from .processes import Team
from .record import Record
from .settings import Settings

T = TypeVar("T")


class Run:
    """All that changes during training. Lightning's wrappers forward reads to the optimizer but not writes,
    so the optimizer keeps its state in this one object and never rebinds it."""

    def __init__(
        self,
        seed: int,
        n_particles: int,
        scheme: Scheme | None,
        distributed: str | None,
        variant: Any = None,
        schedule: Callable[[int], float] | None = None,
    ) -> None:
        self.scheme, self.distributed, self.variant = scheme, distributed, variant
        self.schedule = schedule  # Of β.
        self.per_sample: bool | None = None  # Fixed by the first check.
        self.method: OptimizerMethod = self.new_method(Swarm(seed, 0, n_particles, range(n_particles)))
        self.asked = False
        self.last: Record | None = None
        self.inherited: Diagnostics | None = None  # The last step of the optimizer that this is a copy of.
        self.consolidated: Swarm | None = None
        self.warner = Warner()
        self.scorer = Scorer(self.warner)
        self.recorder: Callable[[], Any] = lambda: None  # A weak reference to a Trainer's, if there is one.
        self.alignment = Alignment()  # With per_sample: which layers' rows belong to the samples,
        self.resting: frozenset[int] = frozenset()  # and the tensors that are not expected to move next.
        self._agreed: Any = None

    def new_method(self, swarm: Swarm) -> SwarmMethod:
        if self.variant is not None:
            return WrittenOut(swarm, method_of(self.variant), type(self.variant).__name__)
        return (PerSample if self.per_sample else Consensus)(swarm)

    @property
    def swarm(self) -> Swarm:
        return self.method.unwrapped.swarm

    def team(self) -> Team:
        return Team.current(self.distributed)

    def commit(self, method: OptimizerMethod, record: Record | None = None, asked: bool = False) -> None:
        self.method, self.last, self.asked, self.consolidated = method, record or self.last, asked, None

    def load(self, method: OptimizerMethod, scheme: Scheme | None, asked: bool) -> None:
        self.commit(method, asked=asked)
        self.scheme, self.last, self.inherited, self._agreed = scheme, None, None, None

    def spare(self) -> Swarm | None:
        return self.last.release() if self.last else None

    def diagnostics(self) -> Diagnostics | None:
        return self.last.describe() if self.last else self.inherited

    def scheduled(self, settings: Settings) -> Settings:
        if self.schedule is None:
            return settings
        return replace(settings, beta=scheduled("beta", self.schedule, self.swarm.steps))

    def check(self, settings: Settings) -> None:
        if (settings.noise == "covariance") != isinstance(self.variant, Covariance):
            raise ValueError('noise="covariance" is an argument of CBO(…), and cannot be set or unset later.')
        if self.variant is not None:
            self._check_variant(settings)
        elif not settings.scheme.stable:  # The paper's condition is for the plain step.
            self.warner.once(
                "diverge",
                f"CBO's settings let the swarm diverge in mean square: (1 − gamma)² + zeta² = "
                f"{mean_square_rate(settings.scheme):.4g} is not below 1. It may still reach consensus "
                "almost surely; see torch_cbo.theory.log_growth_rate.",
            )
        if settings.n_particles != self.swarm.n_particles:
            raise ValueError(
                f"n_particles was changed from {self.swarm.n_particles} to {settings.n_particles}. "
                "Make a new optimizer for a swarm of another size."
            )
        if settings.per_sample != self.per_sample and self.per_sample is not None:
            raise ValueError("per_sample was changed. Make a new optimizer for a swarm of another kind.")
        self.per_sample = settings.per_sample
        if settings.params.keys() != self.swarm.shapes.keys():
            admit(settings, len(self.team().share(self.swarm.n_particles)))

    def _check_variant(self, settings: Settings) -> None:
        partial_swarms = {
            "rank": settings.rank is not None,
            "per_sample=True": settings.per_sample,
            'distributed="particles"': self.distributed == "particles",
        }
        for name in (name for name, given in partial_swarms.items() if given):
            method = 'noise="covariance"' if settings.noise == "covariance" else "variant"
            raise ValueError(f"{method} cannot go with {name}: it needs every particle, written out.")

    def current(self, settings: Settings, weights: list[Tensor] | None = None) -> OptimizerMethod:
        """A copy of the method as a step would find it now, or when the parameters held `weights`."""
        self.check(settings)
        if not settings.params:
            raise ValueError("CBO has nothing to train: every tensor in params has requires_grad=False.")
        method = self.method.copy()
        method.unwrapped.settings = settings
        # Between ask and tell, the model may hold a particle that the user is trying.
        if not (self.asked and settings.params.keys() == self.swarm.shapes.keys()):
            method.unwrapped.swarm = self.swarm.holding(self.team().share(self.swarm.n_particles))
            method.follow(dict(zip(settings.params, weights or settings.params.values(), strict=True)))
        return method

    def together(self, work: Callable[..., T], *args: Any) -> T:
        """Call `work`. If it fails in one process it does so in all, and they agree anew on their swarm."""
        if self.team().size == 1:
            return work(*args)
        try:
            with reporting_faults():
                return work(*args)
        except BaseException:
            self._agreed = None
            raise

    def agree(self, settings: Settings) -> None:
        """With several processes, start from rank 0's seed and weights; again if the tensors change."""
        team, swarm = self.team(), self.swarm
        if team.size == 1 or self._agreed == (key := (team, list(settings.params))):
            return
        scheme, method, weights = settings.scheme, self.method.copy(), list(settings.params.values())
        description = {
            "shapes": [tuple(param.shape) for param in weights],
            "steps taken": swarm.steps,
            "distributed": self.distributed,
            "n_particles": settings.n_particles,
            "settings": (scheme.gamma, scheme.zeta, settings.noise, settings.rank, settings.beta),
            "per_sample": settings.per_sample,
            "lr": settings.lr,
            "adapt": method is not method.unwrapped and method.unwrapped.factor,
        }
        # Processes that split the particles have only the centre in common.
        shared = (
            buffer.center - swarm.buffer_consensus[members] if team.splits_particles else buffer.rows
            for members, buffer in swarm.buffers.items()
        )
        everyone = team.agree(description, (swarm.seed, checksums.finish(checksums.begin(shared))))
        seed, first = everyone[0]
        if differing := [rank for rank, (_, other) in enumerate(everyone) if not first.matches(other)]:
            if swarm.steps:
                raise ValueError(
                    f"Ranks 0 and {differing[0]} hold different swarms. Load the same state dict on all, or "
                    "pass distributed=None to let each optimize by itself."
                )
            swarm = Swarm(seed, 0, swarm.n_particles, range(swarm.n_particles))
        write(weights, team.from_first(weights))
        method.unwrapped.swarm = replace(swarm, seed=seed)
        self.method, self._agreed = method, key
