"""The optimizer's settings. They live in its parameter groups, and are read and checked at each step."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._core.swarm import working_dtype
from .._methods.base import DEFAULT_LR, SwarmSettings
from .._values import address
from ..schemes import General, Scheme, _choose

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
        "noise": _checks.one_of("noise", group["noise"], "shared", "independent", "covariance"),
        "rank": None if rank is None else _checks.whole("rank", rank, 1),
        "chunk_size": None if chunk_size is None else _checks.whole("chunk_size", chunk_size, 1),
        "maximize": bool(_checks.one_of("maximize", group["maximize"], False, True)),
        "per_sample": bool(_checks.one_of("per_sample", group.get("per_sample", False), False, True)),
    }


@dataclass(frozen=True)
class Settings(SwarmSettings):
    """`params` are the trainable tensors, keyed by position among all."""

    params: dict[int, Tensor]
    chunk_size: int | None
    maximize: bool
    per_sample: bool

    @property
    def device(self) -> torch.device:
        return next(iter(self.params.values())).device

    def rank_of(self, shape: torch.Size) -> int | None:
        """With `per_sample` most matrices have no use for their offsets, so they get the cheapest."""
        is_cheap = self.per_sample and len(shape) == 2 and shape.numel() > 0
        return super().rank_of(shape) or (1 if is_cheap else None)

    def homes(self) -> dict[int, Tensor]:
        """The parameters in which a large low-rank swarm keeps its consensus, once they have been scored.

        So a step holds one copy of the weights, to go back to, and there is none between steps.
        """
        params = self.params.values()
        if self.rank is None or self.per_sample or sum(param.nbytes for param in params) < _LARGE_BYTES:
            return {}
        owners = Counter(map(address, params))
        return {
            index: param.detach()
            for index, param in self.params.items()
            if self.rank_of(param.shape)
            and param.dtype == working_dtype(param)
            and param.is_contiguous()
            and owners[address(param)] == 1
        }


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
    return Settings(
        **{name: first[name] for name in SWARM_WIDE if name not in ("gamma", "zeta")},
        scheme=scheme or General(first["gamma"], first["zeta"]),
        params={i: members[i][0] for i in kept},
        lr={i: members[i][1]["lr"] for i in kept},
        start_lr={i: members[i][1]["start_lr"] for i in kept},
        weight_decay={i: members[i][1]["weight_decay"] for i in kept},
    )
