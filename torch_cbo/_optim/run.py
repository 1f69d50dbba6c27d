"""What an optimizer holds between steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from .._checks import Warner
from .._core.swarm import Swarm
from .._core.weighting import Weights, gibbs
from .._methods.covariance import Covariance
from .._methods.points import PointConsensus, PointMethod
from .._methods.variant import method_of
from .._per_sample.samples import KnownSamples
from .._step_size.rule import StepSize
from .._trace.scorer import Scorer
from ..diagnostics import Diagnostics, _Motion
from ..schemes import Scheme
from ..theory import mean_square_rate
from .admission import admit
from .settings import Settings

NO_FINITE_LOSS = (
    "No particle has a finite loss: all {} are NaN or infinite. The weights and the swarm are as they were. "
    "Check the batch and the closure, or lower lr."
)


class VariantState(NamedTuple):
    method: PointMethod
    name: str
    steps: int = -1  # Since it started.
    tensors: dict[str, Tensor] = {}


class State(NamedTuple):
    """All that a step takes and gives."""

    swarm: Swarm
    size: StepSize | None = None  # The step-size rule's, unless the size is fixed.
    variant: VariantState | None = None
    layers: Any = None  # Those that the last step found, if its particles were offsets to their outputs.


class Scored(NamedTuple):
    """The particles of all processes. The tensors are (N,), in float64 on the CPU."""

    losses: Tensor  # The closure's own,
    objective: Tensor  # and what is minimised.
    reads: dict[int, int | None]  # The tensors that the losses depend on, as in the scorer's `Reads`.
    sets_weights: bool  # Whether the closure may have changed the weights.
    way: str
    has_closure: bool
    masks: dict[int, Tensor] = {}  # Of the tensors of which only some weights may move.

    def failure(self) -> FloatingPointError:
        return FloatingPointError(NO_FINITE_LOSS.format(len(self.losses)))


@dataclass
class Record:
    """What is kept of the last step, to describe it when asked."""

    scored: Scored
    weights: Weights
    before: Swarm
    settings: Settings
    samples: Tensor | None = None  # If each sample had a consensus: its losses or credits, (B, N);
    training: Callable[[], dict[str, str]] = dict  # how each tensor trains;
    as_scored: Callable[[Swarm], Swarm] = lambda swarm: swarm  # and the particles that a swarm stands for.
    after: Any = None
    factor: float = 1.0
    before_is_whole: bool = True  # Whether its offsets are still there.

    def describe(self) -> Diagnostics:
        (weights, beta), settings = self.weights, self.settings
        is_finite = self.scored.losses.isfinite()
        shares = gibbs(self.scored.objective, beta).values if weights.dim() == 1 else weights.mean(0)
        losses, shares = self.scored.losses[is_finite], shares[is_finite]
        weighted = (shares @ losses / shares.sum()).clamp(losses.min(), losses.max())
        return Diagnostics(
            step=self.after.steps,
            best_loss=float(losses.max() if settings.maximize else losses.min()),
            mean_loss=float(losses.mean()),
            weighted_loss=float(weighted),
            beta=beta,
            effective_sample_size=float(weights.square().sum(-1).reciprocal().mean()),
            non_finite=len(is_finite) - len(losses),
            predicted_contraction=mean_square_rate(settings.scheme),
            exploring=any(settings.lr.values()),
            factor=self.factor,
            scoring=self.scored.way,
            training=self.training(),
            _motion=_Motion((self.as_scored(self.before), self.as_scored(self.after), self.before_is_whole)),
        )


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
        compiles: bool = False,
        chooses_count: bool = False,
        zeta_schedule: Callable[[int], float] | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.scheme, self.distributed, self.variant = scheme, distributed, variant
        self.schedule = schedule  # Of β.
        self.zeta_schedule, self.batch_size = zeta_schedule, batch_size
        started = None if variant is None else VariantState(method_of(variant), type(variant).__name__)
        self.state = State(Swarm(seed, 0, n_particles, range(n_particles)), variant=started)
        self.chooses_count = chooses_count  # Whether n_particles was left out.
        self.asked = False
        self.last: Record | None = None
        self.described: Diagnostics | None = None  # The last step, once that has been asked for.
        self.consolidated: Swarm | None = None
        self.first_losses: list[float] = []
        self.warner = Warner()
        self.scorer = Scorer(self.warner, compiles)
        self.recorder: Callable[[], Any] | None = None  # A weak reference to a Trainer's, if there is one.
        self.is_strict: bool | None = None  # Whether per_sample is True. The first check fixes it.
        self.keeps_copies = False  # Whether a new swarm must be of whole copies.
        self.samples = KnownSamples()
        self.settings: Settings | None = None  # The last that were read,
        self.checked: Any = None  # the values last checked,
        self.code: Any = None  # the code of the last closure,
        self.agreed: Any = None  # and what the processes have agreed on.

    def load(self, state: State, scheme: Scheme | None, asked: bool) -> None:
        self.state, self.scheme, self.asked = state, scheme, asked
        self.last = self.described = self.consolidated = self.settings = self.agreed = None

    def diagnostics(self) -> Diagnostics | None:
        if self.described is None and self.last is not None:
            self.described = self.last.describe()
        return self.described

    def check(self, settings: Settings) -> None:
        swarm = self.state.swarm
        if (settings.noise == "covariance") != isinstance(self.variant, Covariance):
            raise ValueError('noise="covariance" is an argument of CBO(…), and cannot be set or unset later.')
        if settings.noise == "isotropic" and self.variant is None:
            raise ValueError('noise="isotropic" is an argument of CBO(…), and cannot be set later.')
        if self.variant is not None:
            self._check_variant(settings)
        elif not settings.scheme.stable:  # The paper's condition is for the plain step.
            self.warner.once(
                "diverge",
                f"CBO's settings let the swarm diverge in mean square: (1 − gamma)² + zeta² = "
                f"{mean_square_rate(settings.scheme):.4g} is not below 1. It may still reach consensus "
                "almost surely; see torch_cbo.theory.log_growth_rate.",
            )
        if settings.n_particles != swarm.n_particles:
            raise ValueError(
                f"n_particles was changed from {swarm.n_particles} to {settings.n_particles}. "
                "Make a new optimizer for a swarm of another size."
            )
        if self.is_strict not in (None, bool(settings.per_sample)):
            raise ValueError("per_sample was changed. Make a new optimizer for a swarm of another kind.")
        if settings.given is not self.checked or settings.params.keys() != swarm.shapes.keys():
            admit(settings)
        self.is_strict, self.checked = bool(settings.per_sample), settings.given

    def _check_variant(self, settings: Settings) -> None:
        partial_swarms = {
            "rank": settings.rank is not None,
            "per_sample=True": settings.per_sample,
            'distributed="particles"': self.distributed == "particles",
        }
        for name in (name for name, given in partial_swarms.items() if given):
            method = 'noise="covariance"' if settings.noise == "covariance" else "variant"
            method = 'batch_size or noise="isotropic"' if type(self.variant) is PointConsensus else method
            raise ValueError(f"{method} cannot go with {name}: it needs every particle, written out.")
