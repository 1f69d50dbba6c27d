"""Runs a `PointMethod` in the optimizer, on the swarm written out as (1, N, d)."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.dense import start_dense
from .._core.noise import generator_for
from .._core.swarm import Swarm, flatten
from .._core.weighting import Weights, worst_if_not_finite
from .._host import Readback, all_to_host
from .base import SwarmMethod
from .points import Context, PointMethod

_START, _MOVE = -1, -2  # In the keys of random numbers, where a tensor's position would stand.


class _Context(Context):
    def mean(self, points: Tensor, losses: Tensor) -> Tensor:
        """Summed about the best point, so that a weight on which all agree is not changed by rounding."""
        best = points[:, int(worst_if_not_finite(losses).argmin()), None]
        return best + super().mean(points - best, losses)


class WrittenOut(SwarmMethod):
    """The method starts afresh whenever the tensors or their values were changed from outside."""

    def __init__(self, swarm: Swarm, method: PointMethod, name: str) -> None:
        super().__init__(swarm)
        self._method, self.name, self.separable = method, name, method.separable
        self._state: dict[str, Tensor] = {}
        self._steps = -1  # Since it started.
        self._is_safe = False  # Whether the next answer is known to be finite.

    @property
    def has_started(self) -> bool:
        return self._steps >= 0

    def follow(self, tensors: dict[int, Tensor]) -> None:
        last = self.swarm
        super().follow(tensors)
        lengths = [Readback(torch.linalg.vector_norm(part)) for part in self._inputs_of_answer()]
        is_new = not self.has_started or _has_moved(self.swarm, last, self._method.follows_weights)
        self._is_safe = not is_new and bool(lengths) and all(math.isfinite(x.get()) for x in lengths)
        if is_new:
            method = self._started(self.settings.start_lr)
            self.swarm, self._state, self._steps = self.swarm.placed(method.ask()[0]), method.state_dict(), 0

    def _inputs_of_answer(self) -> list[Tensor]:
        """If these are finite, so is the next answer. To know that now saves an accelerator a read later."""
        parts = [part for buffer in self.swarm.buffers.values() for part in (buffer.center, buffer.rows)]
        if parts[0].is_cpu or not self._method.stays_finite:
            return []
        return parts + [tensor for tensor in self._state.values() if not tensor.is_cpu]

    @torch.no_grad()
    def _started(self, lr: dict[int, float]) -> PointMethod:
        return self._method.started(self.swarm.particles()[None], self._context(_START, lr))

    def place(self, particles: Tensor) -> None:
        super().place(particles)
        self._state, self._steps, self._is_safe = {}, -1, False

    @torch.no_grad()
    def tell(self, losses: Tensor) -> None:
        swarm, method, used = self.swarm, copy.copy(self._method), []

        def weighting(losses: Tensor) -> Weights:
            used.append(self.weighting(losses))
            return used[-1]

        def evaluate(points: Tensor) -> Tensor:
            return self._evaluate(points[0], x[0], losses[0])[None]

        x, losses = swarm.particles()[None], worst_if_not_finite(losses)[None]
        method.x, method.context = (
            x,
            replace(
                self._context(_MOVE, self.settings.lr),
                index=self._steps,
                weighting=weighting,
                exploration=self._exploration,
                evaluate=evaluate if self.resources.scorer else _no_closure,
                new_batch=self.resources.scorer is not None,
            ),
        )
        method.load_state_dict(self._state)
        method.tell(losses)
        # The first weights that it asked for made its consensus. They need not be those of `losses`.
        self.weights = used[0] if used else self.weighting(losses)
        answer, is_safe, self._is_safe = method.answer(), self._is_safe, False
        if not (is_safe or method.checks_answer or answer.isfinite().all()):
            raise FloatingPointError(f"{self.name} gave weights that are not finite. Nothing was changed.")
        self.swarm = replace(
            swarm.placed(method.ask()[0], swarm.unflattened(answer[0, 0])), steps=swarm.steps + 1
        )
        self._state, self._steps = method.state_dict(), self._steps + 1

    def _context(self, key: int, lr: dict[int, float]) -> Context:
        swarm, settings = self.swarm, self.settings
        scale = flatten(torch.full_like(x, self.scale(lr[i], x.shape)) for i, x in swarm.consensus.items())
        return _Context(
            scheme=settings.scheme,
            noise=settings.noise,
            beta=settings.beta,
            weighting=self.weighting,
            index=0,
            total=None,
            scale=scale,
            low=scale.new_tensor(-math.inf).expand_as(scale),
            high=scale.new_tensor(math.inf).expand_as(scale),
            generator=generator_for((swarm.seed, swarm.steps, key), scale.device),
            evaluate=_no_closure,
            weights=flatten(swarm.consensus.values()) if self._method.follows_weights else None,
        )

    def _exploration(self) -> Tensor | None:
        """±scale in each weight, in mirrored pairs, as in the plain step."""
        lr, swarm = self.settings.lr, replace(self.swarm, steps=self.swarm.steps + 1)
        if not any(lr.values()):
            return None
        n = swarm.n_particles
        blocks = (
            start_dense(torch.zeros_like(x), self.scale(lr[i], x.shape), n % 2 == 0, swarm.draws(i))
            for i, x in self.swarm.consensus.items()
        )
        return flatten((block.write_out() for block in blocks), n)

    def _evaluate(self, points: Tensor, x: Tensor, losses: Tensor) -> Tensor:
        """With the best and worst particles beside them, a few equal losses do not look like a flat loss."""
        assert (scorer := self.resources.scorer) is not None
        ends, parts = x[[int(losses.argmin()), int(losses.argmax())]], []
        for some in points.split(self.swarm.n_particles):
            trial = replace(self.swarm, n_particles=len(some) + 2, share=range(len(some) + 2))
            parts.append(scorer(trial.placed(torch.cat([some, ends])))[:-2])
        return worst_if_not_finite(torch.cat(parts))

    def state_dict(self) -> dict[str, Any]:
        state = {name: tensor.clone() for name, tensor in self._state.items()}
        return {**super().state_dict(), "variant": {"name": self.name, "steps": self._steps, "state": state}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._state, self._steps = dict(state["variant"]["state"]), state["variant"]["steps"]

    def fit_state(self) -> None:
        """Check a loaded state against one that the method makes, and copy it to the same devices."""
        method, state = self._started(dict.fromkeys(self.swarm.shapes, 1.0)), self._state
        new = method.state_dict()
        if fits := {name: t.shape for name, t in state.items()} == {name: t.shape for name, t in new.items()}:
            self._state = {name: state[name].to(like.device, copy=True) for name, like in new.items()}
            method.load_state_dict(self._state)
        if not (fits and method.could_have_made(self.swarm.particles()[None])):
            raise ValueError(
                f"The state dict holds {sorted(self._state)} for its variant, which do not fit {self.name}. "
                "Pass the same variant, with the same settings, to CBO(…)."
            )


def _no_closure(points: Tensor) -> Tensor:
    raise ValueError("This variant evaluates points of its own, which takes CBO.step and a closure.")


def _has_moved(swarm: Swarm, last: Swarm, ignores_values: bool) -> bool:
    new, old = swarm.buffer_consensus, last.buffer_consensus
    new_kinds, old_kinds = ({k: (t.dtype, t.device) for k, t in each.items()} for each in (new, old))
    if swarm.shapes != last.shapes or new_kinds != old_kinds:
        return True
    return not ignores_values and any(all_to_host((new[k] != old[k]).any() for k in new))
