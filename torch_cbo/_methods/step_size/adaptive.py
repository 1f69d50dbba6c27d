"""A method that sets its own step size. It wraps a method, and reads that method's losses."""

import copy
import math
from typing import Any

from torch import Tensor

from ... import _checks
from ..._core.swarm import Swarm
from ..._host import all_to_host
from ..base import OptimizerMethod, SwarmMethod
from ..consensus import Consensus
from ..per_sample.method import PerSample, SampleLosses
from . import probes, rule, sample_rule
from .state import Size, named

_CENTER_EVERY = 4  # Steps. In a wide swarm the centre has the best loss, and so holds the consensus back.


def is_wanted(adapt: Any, has_lr: bool, lr: float, n_particles: int, has_variant: bool) -> bool:
    """What the constructor's arguments ask for. `lr` is the largest of the groups'."""
    obstacles = {
        "lr=0, which is the paper's scheme and does not explore": not lr,
        "a variant, which places all the particles itself": has_variant,
        "fewer than 4 particles": n_particles < 4,
    }
    obstacle = next((name for name, found in obstacles.items() if found), None)
    if _checks.one_of("adapt", adapt, None, False, True) is None:
        adapt = not has_lr and not obstacle
    if adapt and obstacle:
        raise ValueError(f"adapt=True cannot go with {obstacle}.")
    return bool(adapt)


def adaptive(method: SwarmMethod, size: Size) -> OptimizerMethod:
    assert isinstance(method, Consensus)
    return (AdaptivePerSample if isinstance(method, PerSample) else AdaptiveConsensus)(method, size)


class Adaptive:
    """What both kinds share. As the method that it wraps, it only ever rebinds its attributes."""

    def __init__(self, method: Consensus, size: Size) -> None:
        self.unwrapped, self.size, method.factor = method, size, size.factor

    def copy(self) -> Any:
        return type(self)(copy.copy(self.unwrapped), self.size)

    def follow(self, tensors: dict[int, Tensor]) -> None:
        self.unwrapped.follow(tensors)

    def place(self, particles: Tensor) -> None:
        self.unwrapped.place(particles)
        self.size = self.size._replace(has_center=0, has_path=0)

    def ask(self) -> Swarm:
        return self.unwrapped.ask()

    @property
    def _pace(self) -> float:
        """How far a schedule has taken lr."""
        return max(self.unwrapped.settings.lr.values()) / self.size.lr

    def _carry_out(self, decision: rule.Decision, losses: Any, scores: Tensor) -> None:
        method, self.size = self.unwrapped, decision.size._replace(has_center=0, has_path=0)
        method.factor = self.size.factor
        if decision.stay:
            method.weights = method.weighting(scores)
            method.redraw(method.swarm.consensus, method.settings.start_lr)
        else:
            method.tell(losses)

    def state_dict(self) -> dict[str, Any]:
        return {**self.unwrapped.state_dict(), "adapt": named(list(self.size))}


class AdaptivePerSample(Adaptive):
    unwrapped: PerSample

    def tell(self, losses: SampleLosses) -> None:
        decision = sample_rule.decide(self.size, losses, self.unwrapped, self._pace)
        self._carry_out(decision, losses, losses.samples)


class AdaptiveConsensus(Adaptive):
    def follow(self, tensors: dict[int, Tensor]) -> None:
        """A new swarm gets a probe at its centre; an old one that tensors join goes a step without probes."""
        shapes = self.unwrapped.swarm.shapes
        super().follow(tensors)
        if new := [index for index, tensor in tensors.items() if shapes.get(index) != tensor.shape]:
            self.size = self.size._replace(has_center=0, has_path=0)
            if len(new) == len(tensors) and self._pace:
                self._probe_center()

    def tell(self, losses: Tensor) -> None:
        before, size = self.unwrapped.swarm, self.size
        if not self._pace:
            return self._carry_out(rule.Decision(size), losses, losses)
        mirrored = next(iter(before.buffers.values())).mirrored
        reading = probes.read(
            losses.tolist(), bool(size.has_center), bool(size.has_path), mirrored, self._pace
        )._replace(is_low_rank=self.unwrapped.settings.rank is not None)
        if not before.steps:
            is_zero = not any(all_to_host(map(Tensor.any, before.buffer_consensus.values())))
            reading = reading._replace(starts_at_zero=is_zero)
        self._carry_out(decision := rule.decide(size, reading), losses, losses)

        pair, is_flat = before.n_particles // 2 - 2, (reading.ties or 0) > 0.5
        if not reading.finite:
            self._look_inside_domain()
        elif is_flat and round(size.factor) >= rule.PLATEAU_FACTOR:
            self._look_past_plateau(2 ** (before.steps % 8))
        if not decision.stay and pair > 0 and not reading.is_low_rank:  # A move has full rank.
            self._probe_path(pair, probes.offsets_of(before, pair) if size.has_path else [])
        if decision.stay or self.size.steps % _CENTER_EVERY == 0 or is_flat or reading.finite < 0.5:
            self._probe_center()

    def _full_length(self) -> float:
        """Of the exploration of one particle."""
        method, shapes = self.unwrapped, self.unwrapped.swarm.shapes
        return math.hypot(*(method.exploration(i) * math.sqrt(shape.numel()) for i, shape in shapes.items()))

    def _look_inside_domain(self) -> None:
        """The first pair moves all weights the same way. At the edge of w ≥ 0, nothing else leads inside."""
        swarm = self.unwrapped.swarm
        probes.put(swarm, 0, [offset.abs() for offset in probes.offsets_of(swarm, 0)])

    def _look_past_plateau(self, times: float) -> None:
        """The first pair goes so many times as far. A low-rank offset is the product of its two factors."""
        swarm, is_dense = self.unwrapped.swarm, self.unwrapped.settings.rank is None
        if offsets := probes.offsets_of(swarm, 0):
            dense = probes.scaled(offsets, times * self._full_length())
            probes.put(swarm, 0, dense if is_dense else [math.sqrt(times) * offset for offset in offsets])

    def _probe_center(self) -> None:
        swarm = self.unwrapped.swarm
        probes.put(swarm, swarm.n_particles // 2 - 1, [b.rows.new_zeros(()) for b in swarm.buffers.values()])
        self.size = self.size._replace(has_center=1)

    def _probe_path(self, pair: int, path: list[Tensor]) -> None:
        """The probe also acts as momentum, which pays where the path is more than noise: with few weights.

        On a rough loss it must be long enough to see past the bumps.
        """
        swarm, move = self.unwrapped.swarm, list(self.unwrapped.means.values())
        few = math.sqrt(swarm.n_particles / max(sum(map(Tensor.numel, move)), swarm.n_particles))
        length = self._full_length() * max(few, min(self.size.roughness, 0.7), 0.2)
        probes.put(swarm, pair, probes.next_path(path, move, length))
        self.size = self.size._replace(has_path=1)
