"""The torch optimizer."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, TypeVar, cast

import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from .. import _checks, _process
from .._core.swarm import flatten, working_dtype
from .._core.update import choose_seed
from .._internals import never_compiled
from .._methods import covariance
from .._methods.points import PointConsensus
from .._methods.variant import method_of
from .._per_sample import step as per_sample_step
from .._step_size.rule import StepSize, is_wanted
from .._values import as_float64, as_loss
from ..diagnostics import Diagnostics
from ..schemes import General, Scheme
from ..variants import Variant
from . import admission, callers, flat, pooling, state, step, trainer
from . import settings as _settings
from .messages import reporting_faults
from .processes import ProcessGroup
from .run import Run, State
from .settings import DEFAULT_LR, Settings

T = TypeVar("T")
_PARTICLES = 100


class CBO(Optimizer):
    """Consensus-based optimization: trains with the loss's values alone.

    A swarm of N copies Xⁱ of the weights is scored on the loss, and drawn toward its Gibbs-weighted mean::

        w = softmax(−β L)        X* = Σ wⁱ Xⁱ
        Xⁱ ← Xⁱ − γ (Xⁱ − X*) − η ⊙ (Xⁱ − X*) + exploration        η has mean 0 and variance ζ²

    With `lr=0`, a number for `beta` and shared noise, this is the scheme of Ha, Jin and Kim, "Convergence
    and error estimates for time-discrete consensus-based optimization algorithms".

    Example::

        optimizer = CBO(model.parameters())
        for x, y in loader:
            loss = optimizer.step(lambda: F.cross_entropy(model(x), y))

    Args:
        params: Tensors, named parameters or groups. Frozen ones stay as they are.
        lr: The size of the exploration, scaled for each tensor; 0.06 if not given. With 0, the paper's
            scheme, the swarm still starts spread out.
        n_particles: N. An even number is faster. None means 100; or, in a deep or mostly frozen network, as
            many for each layer as its passes can afford.
        gamma: The drift γ; 0.9 if not given.
        zeta: The noise ζ, or a function from the steps taken to ζ; 0.3 if not given.
        beta: β; or a function from the steps taken to β; or None to choose it each step for an effective
            sample size of 0.4 N.
        noise: "shared" draws one η per coordinate for all particles, "independent" one for each. "isotropic"
            scales that by the particle's whole distance, and ζ is then 0.3/√d if not given. "covariance"
            replaces the update by CMA-ES, for up to a few hundred weights. lr is then 0.5 if not given.
        scheme: One of `torch_cbo.schemes`, in place of `gamma` and `zeta`.
        rank: Keep each particle as the consensus plus an offset of this rank. It implies γ = 1 and ζ = 0.
        chunk_size: Particles scored at once, or None to choose. It changes results only by rounding.
        weight_decay: Adds weight_decay/2 · |Xⁱ|² to each particle's loss.
        maximize: Seek the highest value of the closure.
        seed: Seeds the swarm's own random numbers. None takes one draw from torch's generator.
        distributed: What the processes of torch.distributed split between them: "data", "particles", or
            None to let each optimize by itself.
        per_sample: Whether each sample forms its own consensus in the linear layers, which is far faster but
            not the paper's method. None means wherever the loss allows it, unless a part of the method is
            given. True needs a loss for each sample, (B,), and refuses samples that affect each other.
        variant: One of `torch_cbo.variants`, which replaces a part of the step.
        adapt: Multiply lr by a factor that the optimizer finds from the losses. None means yes, unless an
            lr is given, here or in a group.
        compile: Compile the closure's traced operations with `torch.compile`. That takes up to a minute, and
            pays where many pointwise operations follow one another, as in a spiking network.
        batch_size: In each step, deal the particles into random batches of this size, each with its own
            consensus. The model gets that of the whole swarm.
        bounds: (low, high), numbers or tensors, here or in a group. The weights are clamped to them at once,
            and no particle leaves them.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        n_particles: int | None = None,
        gamma: float | None = None,
        zeta: float | Callable[[int], float] | None = None,
        beta: float | Callable[[int], float] | None = None,
        noise: Literal["shared", "independent", "isotropic", "covariance"] = "shared",
        scheme: Scheme | None = None,
        rank: int | None = None,
        chunk_size: int | None = None,
        weight_decay: float = 0,
        maximize: bool = False,
        seed: int | None = None,
        distributed: Literal["data", "particles"] | None = "data",
        per_sample: bool | None = None,
        variant: Variant | None = None,
        adapt: bool | None = None,
        compile: bool = False,
        batch_size: int | None = None,
        bounds: tuple[float | Tensor, float | Tensor] | None = None,
    ) -> None:
        if not isinstance(params, Tensor | set):  # torch has its own words for those.
            params = cast(ParamsT, list(params))
        has_lr = lr is not None or any(isinstance(group, dict) and "lr" in group for group in params)
        lr = (covariance.DEFAULT_LR if noise == "covariance" else DEFAULT_LR) if lr is None else lr
        rates = [group.get("lr", lr) if isinstance(group, dict) else lr for group in params] or [lr]
        parts = {"gamma": gamma, "zeta": zeta, "scheme": scheme, "variant": variant, "batch_size": batch_size}
        has_own_update = noise != "shared" or any(part is not None for part in parts.values())
        keeps_copies = has_own_update or all(isinstance(rate, Real) and rate == 0 for rate in rates)
        if per_sample is None and (keeps_copies or beta is not None):
            per_sample = False
        given = {
            "lr": lr,
            "n_particles": _PARTICLES if n_particles is None else n_particles,
            "gamma": gamma,
            "zeta": _checks.scheduled("zeta", zeta, 0) if callable(zeta) else zeta,
            "beta": None if callable(beta) else beta,
            "noise": noise,
            "rank": rank,
            "chunk_size": chunk_size,
            "weight_decay": weight_decay,
            "maximize": maximize,
            "per_sample": per_sample,
            "bounds": bounds,
        }
        defaults = _settings.tidy(given, scheme)
        _checks.number("lr", lr, 0)
        _checks.one_of("distributed", distributed, "data", "particles", None)
        _checks.one_of("compile", compile, False, True)
        if callable(zeta) and rank is not None:
            raise ValueError(f"rank={rank!r} implies zeta=0, so it takes no schedule for zeta.")
        method = _method(noise, defaults["n_particles"], parts, {"beta": beta, "adapt": adapt or None})
        n, schedule = defaults["n_particles"], beta if callable(beta) else None
        self._run = run = Run(
            choose_seed(seed),
            n,
            scheme,
            distributed,
            method,
            schedule,
            compile,
            chooses_count=n_particles is None,
            zeta_schedule=zeta if callable(zeta) else None,
            batch_size=batch_size and int(batch_size),
        )
        run.keeps_copies = keeps_copies
        super().__init__(params, defaults)
        if noise == "isotropic" and zeta is None and scheme is None:
            count = sum(param.numel() for param in self._read().params.values())
            for group in (self.defaults, *self.param_groups):
                group["zeta"] /= math.sqrt(max(count, 1))
        largest = max(float(group["lr"]) for group in self.param_groups)
        if is_wanted(adapt, has_lr, largest, n, method is not None):
            run.state = run.state._replace(size=StepSize(largest))
        self._read().clamp_weights()

    def _read(self) -> Settings:
        run = self._run
        settings = _settings.read(
            self.param_groups, run.scheme, self.defaults["lr"], run.distributed, run.settings
        ).for_swarm(run.state.swarm, run.keeps_copies)
        if run.schedule is not None:
            settings.beta = _checks.scheduled("beta", run.schedule, run.state.swarm.steps)
        if run.zeta_schedule is not None:
            zeta = _checks.scheduled("zeta", run.zeta_schedule, run.state.swarm.steps)
            settings.scheme = General(settings.scheme.gamma, zeta)
        settings.mirrored &= not settings.bounds or run.state.size is not None  # A reflection parts a pair.
        run.settings, settings.batch_size = settings, run.batch_size
        return settings

    def _together(self, work: Callable[[], T]) -> T:
        """Calls `work`. If it fails in one process it does so in all, and they agree anew on their swarm."""
        if (
            not (dist.is_available() and dist.is_initialized())
            or ProcessGroup.current(self._run.distributed).size == 1
        ):
            return _process.scoped(work)
        try:
            with reporting_faults():
                return _process.scoped(work)
        except BaseException:
            self._run.agreed = None
            raise

    def _read_shown(self) -> Settings:
        """A swarm that the user sees or sets before its first step is of whole copies."""
        kept, self._run.keeps_copies = self._run.keeps_copies, not self._run.state.swarm.buffers
        try:
            self._run.check(settings := self._read())
            kept |= self._run.keeps_copies
        finally:
            self._run.keeps_copies = kept
        return settings

    def _read_plain(self, action: str) -> Settings:
        if (settings := self._read_shown()).per_sample:
            raise ValueError(
                f"{action} is not possible with per_sample=True, whose particles are drawn within step, "
                "where the layers' inputs are seen. Use step, or leave per_sample out."
            )
        return settings

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "_strategy" and value is not None:
            # Lightning wraps an optimizer in a subclass of its class. Nothing else tells it of the Trainer.
            trainer.join(self._run, value)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add tensors to the swarm. They start spread about their values; the others keep their places."""
        if isinstance(param_group, dict) and self.param_groups:
            param_group = {
                **{name: self.param_groups[0][name] for name in _settings.SWARM_WIDE},
                **param_group,
            }
        super().add_param_group(param_group)
        try:
            for param in (param for param in param_group["params"] if param.requires_grad):
                admission.check_kind(param)
            param_group.update(_settings.tidy(param_group, self._run.scheme))
            self._run.check(self._read())
        except BaseException:
            self.param_groups.pop()
            raise
        swarm, size, *_ = self._run.state
        if size and not swarm.shapes:  # As if the constructor had been given it.
            size = size._replace(lr=max(size.lr, float(param_group["lr"])))
            self._run.state = self._run.state._replace(size=size)
        if len(self.param_groups) > 1:
            self._read().clamp_weights()
        self._mark_state()

    @never_compiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Score every particle on `closure`, move the swarm, and leave the consensus in the model.

        Returns the loss, detached, at the weights that the model had on entry. If it raises, the model and
        the swarm are as they were.
        """
        return self._together(lambda: step.with_closure(self._run, self._read(), closure))

    @never_compiled
    def ask(self) -> Tensor:
        """The particles, (N, d), to be scored elsewhere. Until `tell`, the model is free to try them in."""
        return self._together(self._ask)

    def _ask(self) -> Tensor:
        run, settings = self._run, self._read_plain("ask")
        if run.variant is not None:
            method_of(run.variant, ["ask"])
        pooling.agree(run, settings)
        run.state, run.asked, run.consolidated = step.current(run, settings), True, None
        return run.state.swarm.particles()

    @never_compiled
    def tell(self, losses: Any) -> None:
        """Take a step, given the N losses of the particles from `ask`. NaN or None marks one that failed."""
        self._together(lambda: self._tell(losses))
        self._opt_called = True  # Tells torch's schedulers that a step was taken.

    def _tell(self, losses: Any) -> None:
        pooling.agree(self._run, settings := self._read_plain("tell"))
        step.with_losses(self._run, settings, _as_losses(losses, len(settings.share)))

    @property
    def particles(self) -> Tensor:
        """A copy of the swarm, (N, d): the trainable tensors in order, each flattened. It can be assigned."""
        current = step.current(self._run, settings := self._read_shown())
        has_offsets = settings.per_sample or (current.layers and not self._run.asked)
        return (per_sample_step.particles(current, settings) if has_offsets else current.swarm).particles()

    @particles.setter
    def particles(self, value: Tensor) -> None:
        self._together(lambda: self._place(value))

    def _place(self, value: Tensor) -> None:
        settings = self._read_plain("Assigning particles")
        shape = (settings.n_particles, sum(param.numel() for param in settings.params.values()))
        if not isinstance(value, Tensor) or value.shape != shape:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"particles must be a tensor of shape {shape}, (n_particles, d); got {got}.")
        if value.is_complex() or not value.isfinite().all():
            raise ValueError("particles must be real and finite, got a complex, NaN or infinite value.")
        pooling.agree(run := self._run, settings)
        swarm, size, variant, *_ = step.current(run, settings)
        swarm = swarm.placed(settings.processes.from_first([value.detach()])[0])
        for index, (low, high) in settings.bounds.items():
            if (rows := swarm.blocks[index].rows).lt(low - 1e-6 * low.abs()).any() or rows.gt(
                high + 1e-6 * high.abs()
            ).any():
                raise ValueError(
                    f"particles must lie within the bounds, but those of params[{index}] do not."
                )
        size = size and size.without_probes()
        run.state = State(swarm, size, variant and variant._replace(steps=-1, tensors={}))
        run.asked, run.consolidated, run.keeps_copies = False, None, True
        for group in self.param_groups:
            group["per_sample"] = False

    @property
    def consensus(self) -> Tensor:
        """X* of the last step, (d,); before the first step, the model's weights."""
        if (settings := self._read()).params and not self._run.state.swarm.buffers:
            return flatten(param.detach().to(working_dtype(param)) for param in settings.params.values())
        return flatten(step.current(self._run, settings).swarm.consensus.values())

    @property
    def diagnostics(self) -> Diagnostics | None:
        """The record of the last step; None until one is taken."""
        return self._run.diagnostics()

    def consolidate_state_dict(self) -> None:
        """With distributed="particles", gather the swarm for rank 0's `state_dict`. Call it on every rank."""
        processes, swarm = self._read().processes, self._run.state.swarm
        if processes.splits_particles and (
            rows := processes.gather({k: b.rows for k, b in swarm.buffers.items()})
        ):
            buffers = {
                members: replace(buffer, rows=rows[members]) for members, buffer in swarm.buffers.items()
            }
            self._run.consolidated = replace(swarm, share=range(swarm.n_particles), buffers=buffers)

    def state_dict(self) -> dict[str, Any]:
        """The settings and the swarm, as plain values and tensors. Save the model's state dict beside it."""

        def complete(_: Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
            self._mark_state()
            completed = state.completed(state_dict, self._run, self.param_groups, self._read())
            for group, stored in zip(self.param_groups, completed["param_groups"], strict=True):
                for param, name in zip(group["params"], stored["params"], strict=True):
                    self.state[param] = {
                        **dict.fromkeys(completed["state"].get(name, ())),
                        **self.state[param],
                    }
            return completed

        with self.register_state_dict_post_hook(complete, prepend=True):  # The user's hooks see the swarm.
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. A state dict that does not fit is refused before anything changes."""
        if not isinstance(state_dict, dict):
            raise ValueError(
                f"state_dict must be the dict that state_dict() returns, got {state_dict!r:.80}."
            )
        callers.guard_accumulation()  # accelerate's prepare comes this way, before any step.
        restored: list[Any] = []

        def check(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            restored.extend(state.restore(given, self.param_groups, self._run))
            return state.for_torch(given, self.param_groups)

        # After the user's pre-hooks, and before their post-hooks.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(lambda _: self._run.load(*restored), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _mark_state(self) -> None:
        """Name the stored keys in `state`. If it is empty, torch.distributed.checkpoint takes a step."""
        count = self._run.state.swarm.n_particles
        keys = dict.fromkeys(flat.keys(ProcessGroup.current(self._run.distributed).share(count), count))
        for param in (param for group in self.param_groups for param in group["params"]):
            self.state[param] = {**flat.without(self.state.get(param, {})), **keys}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), state.KEY: state.pickled(self._run, self.param_groups)}

    def __setstate__(self, values: dict[str, Any]) -> None:
        values = dict(values)
        if "_run" in values:
            values[state.KEY] = values.pop("_run").pickled()
        if state.KEY in values:
            self._run = state.unpickled(values.pop(state.KEY), values["param_groups"])
        super().__setstate__(values)
        for group in (self.defaults, *self.param_groups):
            group.setdefault("per_sample", False)
        self._mark_state()


def _method(noise: str, n_particles: int, parts: dict[str, Any], others: dict[str, Any]) -> Any:
    """Gives the method that runs on written-out particles, if the arguments ask for one."""
    given = [name for name, value in parts.items() if value is not None]
    if noise == "covariance":
        covariance.refuse([*given, *(name for name, value in others.items() if value is not None)])
        return covariance.Covariance()
    if "batch_size" in given and n_particles % _checks.whole("batch_size", parts["batch_size"], 2):
        raise ValueError(f"batch_size={parts['batch_size']} must divide n_particles={n_particles}.")
    if "variant" in given:
        method_of(parts["variant"], ["CBO", *given, *["noise"] * (noise != "shared")])
        return parts["variant"]
    return PointConsensus() if noise == "isotropic" or "batch_size" in given else None


def _as_losses(losses: Any, count: int) -> Tensor:
    if not isinstance(losses, Tensor) and getattr(losses, "dtype", object) == object:  # noqa: E721
        try:
            losses = [math.nan if loss is None else as_loss(loss, "").tolist() for loss in losses]
        except (TypeError, ValueError):
            raise ValueError(
                f"losses must have shape ({count},): a number for each particle from ask(), or NaN or None "
                f"where its evaluation failed; got {losses!r:.200}."
            ) from None
    losses = as_float64(losses).clone()
    if losses.shape != (count,):
        raise ValueError(
            f"losses must have shape ({count},), one for each particle from ask(); got {tuple(losses.shape)}."
        )
    return losses
