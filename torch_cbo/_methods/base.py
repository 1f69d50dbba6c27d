"""What `CBO` needs of a method beside `ask` and `tell`: a swarm that follows the model, and a state dict."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Protocol

import torch
from torch import Tensor

from .._core.block import Block
from .._core.dense import start_dense
from .._core.low_rank import row_size, start_low_rank
from .._core.step import Method
from .._core.swarm import Swarm, working_dtype
from .._core.weighting import Weighting, Weights, by_sample_size, with_beta
from ..schemes import Scheme

DEFAULT_LR = 0.06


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
class SwarmSettings:
    """The settings of one step. The dicts have an entry for each trainable tensor."""

    n_particles: int
    scheme: Scheme
    noise: str
    rank: int | None
    beta: float | None
    lr: dict[int, float]
    start_lr: dict[int, float]  # What a tensor's particles are first spread by.
    weight_decay: dict[int, float]

    @property
    def mirrored(self) -> bool:
        return self.n_particles % 2 == 0 and (self.noise == "shared" or self.rank is not None)

    def move_together(self, weight: int, bias: int | None) -> bool:
        """Whether a bias is trained along with a weight. If only one has an lr of 0, it is left to itself."""
        return bias in self.lr and bool(self.lr[bias]) == bool(self.lr[weight])

    def rank_of(self, shape: torch.Size) -> int | None:
        """The rank of a tensor's offsets; None if they are dense."""
        return self.rank if row_size(shape, self.rank) else None


@dataclass(frozen=True)
class Resources:
    """What the optimizer lends a method for one step."""

    total: Callable[[list[Tensor]], list[Tensor]] = list  # Sums over the processes' shares of the swarm.
    spare: Callable[[], Swarm | None] = lambda: None  # An earlier swarm, whose memory may be overwritten.
    homes: dict[int, Tensor] = field(default_factory=dict)  # Memory for some tensors' next consensus.
    scorer: Callable[[Swarm], Tensor] | None = None  # For other particles, on the batch of this step.


class OptimizerMethod(Method[Swarm, Any], Protocol):
    """A `SwarmMethod`, or a wrapper round one. A step changes a `copy`, so that it can be given up."""

    @property
    def unwrapped(self) -> "SwarmMethod": ...

    def copy(self) -> "OptimizerMethod": ...

    def follow(self, tensors: dict[int, Tensor]) -> None:
        """Carry the swarm along with whatever happened to the weights since they were given the consensus."""

    def place(self, particles: Tensor) -> None:
        """Put the particles at (N, d)."""

    def state_dict(self) -> dict[str, Any]: ...


class SwarmMethod(ABC):
    """Holds a swarm. It rebinds its attributes and never changes their values, so a copy is cheap."""

    settings: SwarmSettings  # The optimizer sets them before each step.
    resources = Resources()
    factor = 1.0  # On every lr.
    separable = True  # Whether a tensor can be put back after a move without harm to the others.
    weights: Weights  # Of the last `tell`.

    def __init__(self, swarm: Swarm) -> None:
        self.swarm = swarm

    @property
    def unwrapped(self) -> "SwarmMethod":
        return self

    def copy(self) -> "SwarmMethod":
        return copy.copy(self)

    @property
    def weighting(self) -> Weighting:
        return with_beta(self.settings.beta, by_sample_size)

    def ask(self) -> Swarm:
        return self.swarm

    @abstractmethod
    def tell(self, losses: Any) -> None: ...

    def scale(self, lr: float, shape: torch.Size) -> float:
        """The size of the exploration in each weight of a tensor."""
        return lr * (self.factor * exploration_scale(shape, self.swarm.n_particles))

    def drawn(self, swarm: Swarm, index: int, center: Tensor, lr: float) -> Block:
        """New particles for one tensor of `swarm`."""
        scale, mirrored = self.scale(lr, center.shape), self.settings.mirrored
        if (rank := self.settings.rank_of(center.shape)) is None:
            return start_dense(center, scale, mirrored, swarm.draws(index))
        return start_low_rank(center, scale, rank, mirrored, swarm.draws(index))

    def redraw(self, consensus: dict[int, Tensor], lr: dict[int, float]) -> None:
        """Go one step on, with new particles about `consensus`."""
        swarm = replace(self.swarm, steps=self.swarm.steps + 1)
        self.swarm = swarm.of({i: self.drawn(swarm, i, c, lr[i]) for i, c in consensus.items()}, consensus)

    def follow(self, tensors: dict[int, Tensor]) -> None:
        """It shifts the swarm even if nothing happened, since a test for that would wait for the device."""
        last = self.swarm.consensus
        if [(i, t.shape, working_dtype(t), t.device) for i, t in tensors.items()] != [
            (i, t.shape, t.dtype, t.device) for i, t in last.items()
        ]:
            self._refit(tensors)
        self.swarm = self.swarm.shifted_to(
            {i: _followed(self.swarm.consensus[i], tensor) for i, tensor in tensors.items()}
        )

    def _refit(self, tensors: dict[int, Tensor]) -> None:
        """Give new tensors their particles, and convert those whose dtype or device has changed."""
        swarm, blocks, consensus = self.swarm, {}, {}
        for index, tensor in tensors.items():
            if swarm.shapes.get(index) == tensor.shape:
                block, kind = swarm.blocks[index], (tensor.device, working_dtype(tensor))
                blocks[index] = replace(
                    block, center=block.center.to(*kind), rows=block.rows.to(*kind).contiguous()
                )
                consensus[index] = swarm.consensus[index].to(*kind)
            else:
                consensus[index] = _kept(tensor)
                blocks[index] = self.drawn(swarm, index, consensus[index], self.settings.start_lr[index])
        self.swarm = swarm.of(blocks, consensus)

    def place(self, particles: Tensor) -> None:
        self.swarm = self.swarm.placed(particles)

    def state_dict(self) -> dict[str, Any]:
        return self.swarm.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.swarm = Swarm.from_state_dict(state, self.swarm.n_particles)


def _kept(tensor: Tensor) -> Tensor:
    """A tensor that requires no gradient is a copy of the weights already, and may be kept."""
    copies = tensor.requires_grad or not tensor.is_contiguous()
    return tensor.detach().to(working_dtype(tensor), memory_format=torch.contiguous_format, copy=copies)


def _followed(consensus: Tensor, tensor: Tensor) -> Tensor:
    """Weights in half precision hold the consensus rounded, so only their difference from that counts."""
    if tensor.dtype == consensus.dtype:
        return _kept(tensor)
    return consensus + (tensor.detach().to(consensus.dtype) - consensus.to(tensor.dtype))
