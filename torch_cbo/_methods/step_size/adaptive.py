"""A method whose exploration sets its own size. It wraps a method, and reads that method's losses."""

import copy
import math
from typing import Any

from torch import Tensor

from ... import _checks
from ..._core.swarm import Swarm, join
from ..._core.weighting import Weights
from ..base import OptimizerMethod, SwarmMethod
from ..consensus import Consensus
from ..per_sample.method import PerSample, SampleLosses
from . import probes, rule
from .state import NUMBERS, Size


def is_wanted(adapt: Any, has_lr: bool, lr: float, n_particles: int, has_variant: bool) -> bool:
    """What the constructor's arguments ask for. `lr` is the largest of the groups'."""
    obstacles = {
        "lr=0, which is the paper's scheme and does not explore": not lr,
        "a variant, whose swarm has no scouts": has_variant,
        f"fewer than {rule.LEAST_PARTICLES} particles": n_particles < rule.LEAST_PARTICLES,
    }
    obstacle = next((name for name, found in obstacles.items() if found), None)
    if _checks.one_of("adapt", adapt, None, False, True) is None:
        adapt = not has_lr and not obstacle
    if adapt and obstacle:
        raise ValueError(f"adapt=True cannot go with {obstacle}.")
    return bool(adapt)


def adaptive(method: SwarmMethod, lr: float) -> OptimizerMethod:
    """`lr` is what a schedule is measured against."""
    assert isinstance(method, Consensus)
    return (AdaptivePerSample if isinstance(method, PerSample) else AdaptiveConsensus)(method, Size(lr))


def stored_when_off(n_particles: int) -> list[float]:
    """A state dict has the same keys and shapes whether or not the size adapts."""
    return [0.0] * (NUMBERS + 3 + n_particles // 2)


def was_on(state: dict[str, Any]) -> bool:
    """The formats before 4 keep their lr as it is."""
    return state["format"] >= 4 and any(state["adapt"])


class Adaptive:
    """What both kinds share. As the method that it wraps, it only ever rebinds its attributes."""

    def __init__(self, method: Consensus, size: Size) -> None:
        self.unwrapped, self.size = method, size
        self.probes: probes.Scouts | None = None

    def copy(self) -> Any:
        twin = copy.copy(self)
        twin.unwrapped = copy.copy(self.unwrapped)
        return twin

    def follow(self, tensors: dict[int, Tensor]) -> None:
        self.unwrapped.follow(tensors)

    def place(self, particles: Tensor) -> None:
        self.unwrapped.place(particles)
        self.probes = None

    def ask(self) -> Swarm:
        return self.unwrapped.ask()

    @property
    def _pace(self) -> float:
        """How far a schedule has taken lr."""
        return max(self.unwrapped.settings.lr.values()) / self.size.reference

    def _resize(self, size: Size) -> None:
        self.size, self.unwrapped.factor = size, size.factor

    def _stay(self, losses: Tensor) -> None:
        method = self.unwrapped
        method.weights = method.weighting(losses)
        method.redraw(method.swarm.consensus, method.settings.start_lr)

    def state_dict(self) -> dict[str, Any]:
        """The size, the probes' three numbers, and 1 for each pair of probes."""
        pairs, *known = self.probes or probes.Scouts(())
        marks = (float(k in pairs) for k in range(self.unwrapped.swarm.n_particles // 2))
        return {**self.unwrapped.state_dict(), "adapt": [*self.size.numbers(), *known, *marks]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.unwrapped.load_state_dict(state)
        numbers = state["adapt"]
        own, known, marks = numbers[:NUMBERS], numbers[NUMBERS:][:3], numbers[NUMBERS + 3 :]
        if len(marks) != self.unwrapped.swarm.n_particles // 2 or not min(own[:4]) > 0:
            raise ValueError("The state dict is damaged: its numbers for adapt do not fit.")
        pairs = tuple(k for k, mark in enumerate(marks) if mark)
        self._resize(Size.of(own))
        self.probes = probes.Scouts(pairs, *known) if pairs else None


class AdaptiveConsensus(Adaptive):
    def follow(self, tensors: dict[int, Tensor]) -> None:
        """A new swarm gets probes; an old one that tensors join goes a step without."""
        shapes = self.unwrapped.swarm.shapes
        super().follow(tensors)
        if new := [index for index, tensor in tensors.items() if shapes.get(index) != tensor.shape]:
            self.probes = self._at_center() if len(new) == len(tensors) and self._pace else None

    def _at_center(self) -> probes.Scouts:
        swarm: Any = self.unwrapped.swarm
        return probes.at_center(swarm.buffers, swarm.share, swarm.n_particles)

    def tell(self, losses: Tensor) -> None:
        method, before, factor = self.unwrapped, self.unwrapped.swarm, self.size.factor
        values = losses.tolist()
        verdict, all_finite = self._verdict(values), math.isfinite(sum(values))
        if verdict:
            self._resize(verdict.size)
        if verdict and verdict.stay:
            self._stay(losses)
            self.probes = self._at_center()
            return
        pulls, beta = method.weighting(losses)
        method.weights = Weights(pulls, beta)
        if verdict and verdict.stride and method.settings.beta is None and all_finite:
            pulls = 2 * pulls - 1 / len(
                pulls
            )  # From the swarm's plain mean, twice the way to its Gibbs mean.
        method.move(pulls, all_finite)
        growth = self.size.factor / factor
        self.probes = self._placed(before, values, pulls.tolist(), growth) if self._pace else None

    def _verdict(self, losses: list[float]) -> rule.Verdict | None:
        swarm = self.unwrapped.swarm
        if not (self.probes and self._pace):
            return None
        if (reading := probes.read(losses, self.probes, next(iter(swarm.blocks.values())).mirrored)) is None:
            return None
        tensors = swarm.buffer_consensus.values()
        sizes = swarm.n_particles, sum(map(Tensor.numel, tensors)), self._pace
        is_blank = not self.size.reach.seen and not any(map(Tensor.any, tensors))
        first = rule.leap(self.size, reading, *sizes) if is_blank else None
        return first or rule.judge(self.size, reading, self.probes, *sizes)

    def _placed(
        self, before: Swarm, losses: list[float], weights: list[float], growth: float
    ) -> probes.Scouts:
        """In the new buffers, which nothing else holds yet."""
        method = self.unwrapped
        after, old = method.swarm, before.buffers
        buffers: Any = after.buffers
        if method.settings.rank is not None:
            if old.keys() != buffers.keys():
                return self._at_center()
            return probes.veterans(buffers, after.share, old, losses, weights, self.probes, growth)  # type: ignore[arg-type]
        moves: Any = {
            members: method.means[members]
            if buffer.mirrored
            else after.buffer_consensus[members] - join([before.consensus[i] for i in members])
            for members, buffer in after.buffers.items()
        }
        return probes.along_move(buffers, after.share, moves, losses, weights, growth)


class AdaptivePerSample(Adaptive):
    """It has no probes."""

    unwrapped: PerSample

    def tell(self, losses: SampleLosses) -> None:
        if verdict := self._verdict(losses.samples, losses.excess):
            self._resize(verdict.size)
        if verdict and verdict.stay:
            self._stay(losses.samples)
        else:
            self.unwrapped.tell(losses)

    def _verdict(self, samples: Tensor, excess: float) -> rule.Verdict | None:
        if not self._pace:
            return None
        method, pairs = self.unwrapped, samples.shape[1] // 2
        ahead, behind = samples[:, 0 : 2 * pairs : 2], samples[:, 1::2]
        odd = float((ahead - behind).square().mean().sqrt()) / 2
        even = float((ahead + behind).var(1).mean().sqrt()) / 2
        if not math.isfinite(excess + odd + even):
            return None
        if not method.settings.mirrored:
            odd, even = odd * math.sqrt(2), min(odd, abs(excess))
        offsets = method.offsets.of(max(method.offsets.layers, key=lambda layer: layer.is_last))[:, 0]
        slopes = (samples - samples.mean(1, keepdim=True)) @ offsets.to(samples)
        agreement = float(slopes.mean()) / (float(slopes.square().mean().sqrt()) or 1)
        reading = probes.Reading(agreement, excess, odd, even, pairs * len(samples))
        return rule.judge_samples(self.size, reading, self._pace)
