"""The optimizer's settings. They live in its parameter groups, and are read and checked at each step."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._core.swarm import Rule
from ..schemes import General, Scheme, _choose

DEFAULT_LR = 0.06
_GAMMA, _ZETA = 0.9, 0.3
_ROUNDING = 1e-8  # How far below 0 a schedule written by hand may land.
_LARGE_BYTES = 2**25
SWARM_WIDE = ("n_particles", "gamma", "zeta", "beta", "noise", "rank", "chunk_size", "maximize", "per_sample")


def _lr(group: dict[str, Any]) -> Any:
    """A tensor is kept, so that changes to it are followed. A schedule may end below 0, which counts as 0."""
    lr = group["lr"]
    value = _checks.number("lr", lr)
    if value < -_ROUNDING and "initial_lr" not in group:
        _checks.number("lr", lr, 0)
    return lr if isinstance(lr, Tensor) else value


def tidy(group: dict[str, Any], scheme: Scheme | None) -> dict[str, Any]:
    """A group's settings, checked, as plain values that `torch.load(weights_only=True)` accepts."""
    rank, beta, chunk_size = group["rank"], group["beta"], group["chunk_size"]
    moves = _choose(scheme, group["gamma"], group["zeta"], (_GAMMA, _ZETA) if rank is None else (1, 0))
    if rank is not None and (scheme is not None or (moves.gamma, moves.zeta) != (1, 0)):
        raise ValueError(f"rank={rank!r} implies gamma=1, zeta=0 and no scheme, got {moves}. Leave them out.")
    return {
        "lr": _lr(group),
        "weight_decay": _checks.number("weight_decay", group["weight_decay"], 0),
        "n_particles": _checks.whole("n_particles", group["n_particles"], 2),
        "gamma": None if scheme else moves.gamma,
        "zeta": None if scheme else moves.zeta,
        "beta": None if beta is None else _checks.number("beta", beta, 0),
        "noise": _checks.one_of("noise", group["noise"], "shared", "independent"),
        "rank": None if rank is None else _checks.whole("rank", rank, 1),
        "chunk_size": None if chunk_size is None else _checks.whole("chunk_size", chunk_size, 1),
        "maximize": bool(_checks.one_of("maximize", group["maximize"], False, True)),
        "per_sample": bool(_checks.one_of("per_sample", group.get("per_sample", False), False, True)),
    }


@lru_cache(4096)
def exploration_scale(shape: torch.Size, n_particles: int) -> float:
    """Exploration per unit of lr, in each weight.

    A unit with more inputs sums more noise, so its weights get less; by the fourth root, since the square
    root trains no better. A short vector is taken for a bias, whose fan-in is 1.
    The consensus averages N offsets, so a larger swarm can explore more widely.
    """
    fan_in = shape[1:].numel() if len(shape) > 1 else shape.numel() / 16
    return (n_particles / 100 / max(fan_in, 1)) ** 0.25


@dataclass(frozen=True)
class Settings:
    """`params`, `lr` and `weight_decay` cover the trainable tensors, keyed by position among all."""

    rule: Rule
    beta: float | None
    chunk_size: int | None
    maximize: bool
    params: dict[int, Tensor]
    lr: dict[int, float]
    start_lr: dict[int, float]  # What a tensor's particles are first spread by.
    weight_decay: dict[int, float]
    factor: float = 1.0  # The optimizer's own, on every lr.

    @property
    def is_large(self) -> bool:
        """Whether this is a low-rank swarm in which a copy of the weights is worth saving."""
        if self.rule.rank is None or self.rule.per_sample:
            return False
        return sum(param.nbytes for param in self.params.values()) >= _LARGE_BYTES

    def scale(self, index: int) -> float:
        return self.lr[index] * self._unit(index)

    def start_scale(self, index: int) -> float:
        return self.start_lr[index] * self._unit(index)

    def _unit(self, index: int) -> float:
        return self.factor * exploration_scale(self.params[index].shape, self.rule.n_particles)


def _start_lr(group: dict[str, Any], any_explores: bool, given_lr: Any) -> float:
    """For lr=0. In a warm-up, or beside groups that explore, it means "stay". Otherwise it is the paper's
    scheme, whose swarm has nothing to go on but its first spread."""
    if any_explores or group.get("initial_lr", 0) > 0:
        return 0.0
    return min(max(float(given_lr), 0) or DEFAULT_LR, DEFAULT_LR)


def read(groups: list[dict[str, Any]], scheme: Scheme | None, given_lr: Any = 0) -> Settings:
    """`given_lr` is the constructor's."""
    tidied = [tidy(group, scheme) for group in groups]
    rates = [max(float(values["lr"]), 0.0) for values in tidied]
    for group, values, lr in zip(groups, tidied, rates, strict=True):
        values.update(lr=lr, start_lr=lr or _start_lr(group, any(rates), given_lr))
    first = tidied[0]
    for other in tidied[1:]:
        for name in SWARM_WIDE:
            if other[name] != first[name]:
                raise ValueError(
                    f"{name} is one setting for the whole swarm, but parameter groups have {first[name]!r} "
                    f"and {other[name]!r}. Only lr and weight_decay can differ by group."
                )
    members = [(p, values) for group, values in zip(groups, tidied, strict=True) for p in group["params"]]
    first_place = {id(p): i for i, (p, _) in reversed(list(enumerate(members)))}  # A tied tensor counts once.
    kept = [i for i in sorted(first_place.values()) if members[i][0].requires_grad]
    moves = scheme or General(first["gamma"], first["zeta"])
    return Settings(
        Rule(first["n_particles"], moves, first["noise"] == "shared", first["rank"], first["per_sample"]),
        first["beta"],
        first["chunk_size"],
        first["maximize"],
        params={i: members[i][0] for i in kept},
        lr={i: members[i][1]["lr"] for i in kept},
        start_lr={i: members[i][1]["start_lr"] for i in kept},
        weight_decay={i: members[i][1]["weight_decay"] for i in kept},
    )
