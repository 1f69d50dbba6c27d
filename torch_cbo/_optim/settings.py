"""The optimizer's settings. They live in its parameter groups, and are checked again when they change."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from operator import is_
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor

from .. import _checks
from .._core.bounds import Bounds, inward
from .._core.swarm import LowRank, Swarm, working_dtype
from .._core.update import Rule
from .._step_size.rule import StepSize
from ..schemes import General, Scheme, _choose
from .processes import ProcessGroup

if TYPE_CHECKING:
    from .run import Run

DEFAULT_LR = 0.06
SWARM_WIDE = ("n_particles", "gamma", "zeta", "beta", "noise", "rank", "chunk_size", "maximize", "per_sample")
_FIXED = "adapt", "batch_size", "compile", "distributed", "scheme", "seed", "variant"
_WATCHED = (*SWARM_WIDE, "weight_decay", "bounds")
_GAMMA, _ZETA = 0.9, 0.3
_BIAS = 0.25  # Its radius, as a share of its weight's.
_ROUNDING = 1e-8  # How far below 0 a schedule written by hand may land.
_LARGE_BYTES = 2**25
_MANY = 250_000  # Weights, from which particles of rank 1 achieve more in the same time.
_ALONE = ProcessGroup()

Group = dict[str, Any]


def exploration_scale(shape: torch.Size, n_particles: int) -> float:
    """Gives the exploration in each weight, for each unit of lr.

    A unit with more inputs sums more noise, so its weights get less; by the fourth root, since the square
    root trains no better. A short vector is taken for a bias, whose fan-in is 1.
    The consensus averages N offsets, so a larger swarm can explore more widely.
    """
    fan_in = shape[1:].numel() if len(shape) > 1 else shape.numel() / 16
    return (n_particles / 100 / max(fan_in, 1)) ** 0.25


@lru_cache(64)
def _scales(shapes: tuple[torch.Size, ...], n_particles: int, adapts: bool) -> list[float]:
    """A bias that adapts starts narrower than its weights, or it would drown the effect of small inputs."""
    scales = [exploration_scale(shape, n_particles) for shape in shapes]
    for k in range(1, len(shapes)) if adapts else ():
        if len(shapes[k - 1]) > 1 and shapes[k] == shapes[k - 1][:1]:
            scales[k] = _BIAS * scales[k - 1]
    return scales


def _lr(group: Group) -> float:
    """A schedule may end below 0, which counts as 0."""
    lr = group["lr"]
    if type(lr) is float and 0 <= lr < math.inf:
        return lr
    if isinstance(lr, Tensor) and lr.numel() != 1:
        raise ValueError(f"lr must be one number, got a tensor of shape {tuple(lr.shape)}.")
    if (value := _checks.number("lr", lr)) < -_ROUNDING and "initial_lr" not in group:
        _checks.number("lr", lr, 0)
    return value


def _tidy_bounds(group: Group) -> tuple[Tensor | float, Tensor | float]:
    bounds = group["bounds"]
    if not (
        isinstance(bounds, (tuple, list))
        and len(bounds) == 2
        and all(isinstance(b, (Real, Tensor)) for b in bounds)
    ):
        raise ValueError(f"bounds must be (low, high), each a number or a tensor; got {bounds!r}.")
    for name in (name for name in ("rank", "per_sample") if group.get(name)):
        raise ValueError(
            f"bounds cannot go with {name}={group[name]}: they need whole copies of the weights."
        )
    low, high = (end if isinstance(end, Tensor) else float(end) for end in bounds)
    for shape in (param.shape for param in group.get("params", ()) if isinstance(param, Tensor)):
        for own in (end.shape for end in (low, high) if isinstance(end, Tensor)):
            if len(own) > len(shape) or any(
                a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
            ):
                raise ValueError(
                    f"bounds of shape {tuple(own)} do not fit a parameter of shape {tuple(shape)}."
                )
    if not torch.as_tensor(low <= high).all():
        raise ValueError(f"bounds must have low ≤ high everywhere, got {bounds!r}.")
    return bounds if type(bounds) is tuple and bounds[0] is low and bounds[1] is high else (low, high)


def tidy(group: Group, scheme: Scheme | None) -> Group:
    """Gives a group's settings, checked, as plain values that `torch.load(weights_only=True)` accepts."""
    for name in (name for name in _FIXED if name in group):
        raise ValueError(
            f"{name} is an argument of CBO(…), not of a parameter group, and cannot change during a run."
            + " To cool the noise, give gamma and zeta in its place, which can." * (name == "scheme")
        )
    rank, beta, chunk_size, lr = group["rank"], group["beta"], group["chunk_size"], _lr(group)
    moves = _choose(scheme, group["gamma"], group["zeta"], (_GAMMA, _ZETA) if rank is None else (1, 0))
    if rank is not None and (scheme is not None or (moves.gamma, moves.zeta) != (1, 0)):
        raise ValueError(f"rank={rank!r} implies gamma=1, zeta=0 and no scheme, got {moves}. Leave them out.")
    per_sample = _checks.one_of("per_sample", group.get("per_sample", False), None, False, True)
    bounds = {} if group.get("bounds") is None else {"bounds": _tidy_bounds(group)}
    return bounds | {
        "lr": group["lr"] if isinstance(group["lr"], Tensor) else lr,  # Changes to a tensor are followed.
        "weight_decay": _checks.number("weight_decay", group["weight_decay"], 0),
        "n_particles": _checks.whole("n_particles", group["n_particles"], 2),
        "gamma": None if scheme else moves.gamma,
        "zeta": None if scheme else moves.zeta,
        "beta": None if beta is None else _checks.number("beta", beta, 0),
        "noise": _checks.one_of("noise", group["noise"], "shared", "independent", "isotropic", "covariance"),
        "rank": None if rank is None else _checks.whole("rank", rank, 1),
        "chunk_size": None if chunk_size is None else _checks.whole("chunk_size", chunk_size, 1),
        "maximize": bool(_checks.one_of("maximize", group["maximize"], False, True)),
        "per_sample": None if per_sample is None else bool(per_sample),
    }


@dataclass
class Settings:
    """Those of one step. The dicts have an entry for each trainable tensor, by its position among all."""

    given: list[Group]  # The groups' checked values. It is the same object for as long as they stay the same.
    scheme: Scheme
    params: dict[int, Tensor]
    lr: dict[int, float]
    start_lr: dict[int, float]  # What a tensor's particles are first spread by.
    weight_decay: dict[int, float]
    processes: ProcessGroup
    all_lr: dict[int, float]  # Of the frozen tensors too.
    bounds: dict[int, Bounds]  # Of those that have any.
    batch_size: int | None = None
    is_cheap: bool = False  # Whether the optimizer has chosen particles of rank 1, in place of whole copies.

    def __post_init__(self) -> None:
        first = self.given[0]
        self.n_particles: int = first["n_particles"]
        self.noise: str = first["noise"]
        self.rank: int | None = 1 if self.is_cheap else first["rank"]
        self.beta: float | None = first["beta"]
        self.chunk_size: int | None = first["chunk_size"]
        self.maximize: bool = first["maximize"]
        self.per_sample: bool | None = first["per_sample"]
        moves = (_GAMMA, _ZETA) if first["rank"] is None else (1, 0)
        self.has_own_update = (first["gamma"], first["zeta"]) != moves or self.noise != "shared"
        self.mirrored = self.n_particles % 2 == 0 and (self.noise == "shared" or self.rank is not None)
        self.is_split = self.processes.splits_particles
        self.share = self.processes.share(self.n_particles) if self.is_split else range(self.n_particles)
        self.ranks = {index: self.rank_of(param.shape) for index, param in self.params.items()}
        self.in_place = self._in_place() if self.rank and not self.per_sample else []

    @property
    def credits_samples(self) -> bool:
        """Whether each sample is to have its own consensus. A part of the method that is given is obeyed."""
        if self.per_sample is None:
            return any(self.lr.values()) and self.beta is None and not self.has_own_update
        return self.per_sample

    @property
    def may_be_cheap(self) -> bool:
        return self.rank is None and not (self.per_sample or self.has_own_update or self.bounds)

    def may_fine_tune(self, run: "Run") -> bool:
        """Tells whether the run has no swarm so far, and nothing asks for one."""
        if run.state.swarm.buffers or run.keeps_copies or run.scorer.compiler or self.is_split or self.bounds:
            return False
        is_free = self.per_sample is None and self.given[0]["rank"] is None
        return is_free and self.beta is None and not self.has_own_update

    def for_swarm(self, swarm: Swarm, keeps_copies: bool) -> "Settings":
        """Gives the settings with the form that the swarm has, or that its new tensors need by their size."""
        if not self.may_be_cheap:
            return self
        new = sum(p.numel() for i, p in self.params.items() if p.dim() > 1 and i not in swarm.shapes)
        is_low_rank = any(isinstance(buffer, LowRank) for buffer in swarm.buffers.values())
        return replace(self, is_cheap=True) if is_low_rank or (new > _MANY and not keeps_copies) else self

    def rank_of(self, shape: torch.Size) -> int | None:
        """With `per_sample` most matrices have no use for their offsets, so they get the cheapest."""
        if len(shape) < 2 or not shape.numel():
            return None
        return self.rank or (1 if self.per_sample and len(shape) == 2 else None)

    def _in_place(self) -> list[int]:
        """Finds the parameters in which a large low-rank swarm keeps its consensus.

        So a step holds one copy of the weights, for the next ones, and there is none between steps.
        """
        if sum(param.nbytes for param in self.params.values()) < _LARGE_BYTES:
            return []
        owners = Counter(param.untyped_storage() for param in self.params.values())
        return [
            index
            for index, param in self.params.items()
            if self.ranks[index]
            and param.dtype == working_dtype(param)
            and param.is_contiguous()
            and owners[param.untyped_storage()] == 1
        ]

    def multiplier(self, size: StepSize | None) -> float:
        """Gives what a schedule has multiplied lr by."""
        return max(self.lr.values()) / size.lr if size else 1.0

    def rule(self, size: StepSize | None, at_start: bool = False) -> Rule:
        factor, units, move = (size.factor, size.units, size.move) if size else (1.0, {}, 1.0)
        lr, shapes = self.start_lr if at_start else self.lr, tuple(p.shape for p in self.params.values())
        scales = zip(self.params, _scales(shapes, self.n_particles, size is not None), strict=True)
        exploration = {index: lr[index] * factor * units.get(index, 1) * scale for index, scale in scales}
        is_shared, keeps_gaps = self.noise == "shared", self.rank is None
        return Rule(self.scheme, is_shared, self.mirrored, keeps_gaps, self.ranks, exploration, move)

    def clamp_weights(self) -> None:
        """They may have been set from outside."""
        for index, (low, high) in self.bounds.items():
            self.params[index].detach().clamp_(low, high)

    def move_together(self, weight: int, bias: int | None) -> bool:
        """Tells whether a bias trains along with a weight. It does not if just one has an lr of 0."""
        return bias in self.lr and bool(self.lr[bias]) == bool(self.lr[weight])


def _start_lr(group: Group, any_explores: bool, given_lr: Any) -> float:
    """For lr=0. In a warm-up, or beside groups that explore, it means "stay". Otherwise it is the paper's
    scheme, whose swarm has nothing to go on but its first spread."""
    if any_explores or group.get("initial_lr", 0) > 0:
        return 0.0
    return min(max(float(given_lr), 0) or DEFAULT_LR, DEFAULT_LR)


def _is_unchanged(groups: list[Group], given: list[Group]) -> bool:
    return len(groups) == len(given) and all(
        group.keys().isdisjoint(_FIXED) and all(map(is_, map(group.get, _WATCHED), map(values.get, _WATCHED)))
        for group, values in zip(groups, given, strict=True)
    )


def _checked(groups: list[Group], scheme: Scheme | None) -> list[Group]:
    given = [tidy(group, scheme) for group in groups]
    for other in given[1:]:
        for name in (name for name in SWARM_WIDE if other[name] != given[0][name]):
            raise ValueError(
                f"{name} is one setting for the whole swarm, but parameter groups have {given[0][name]!r} "
                f"and {other[name]!r}. Only lr, weight_decay and bounds can differ by group."
            )
    return given


def read(
    groups: list[Group],
    scheme: Scheme | None,
    given_lr: Any = 0,
    distributed: str | None = None,
    last: Settings | None = None,
) -> Settings:
    """`given_lr` is the constructor's."""
    if last is not None and _is_unchanged(groups, last.given):
        given, scheme = last.given, last.scheme
    else:
        given = _checked(groups, scheme)
    rates = [max(_lr(group), 0.0) for group in groups]
    params, lr, start_lr, decay, seen, index = {}, {}, {}, {}, set(), 0
    all_lr, bounds = {}, {}
    for group, values, rate in zip(groups, given, rates, strict=True):
        start = rate or _start_lr(group, any(rates), given_lr)
        for param in group["params"]:
            if param.requires_grad and id(param) not in seen:  # A tied tensor counts once.
                params[index], lr[index], start_lr[index], decay[index] = (
                    param,
                    rate,
                    start,
                    values["weight_decay"],
                )
                if "bounds" in values:
                    bounds[index] = inward(values["bounds"], param)
            seen.add(id(param))
            all_lr[index] = rate
            index += 1
    processes = ProcessGroup.current(distributed) if dist.is_available() and dist.is_initialized() else _ALONE
    scheme = scheme or General(given[0]["gamma"], given[0]["zeta"])
    return Settings(given, scheme, params, lr, start_lr, decay, processes, all_lr, bounds)
