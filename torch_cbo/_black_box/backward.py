"""The backward pass of one call."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._host import Readback
from . import swarm
from .sigma import Reading

Report = Callable[[Reading, dict[str, float]], float]  # It returns the factor on the gradient.


@dataclass
class Pass:
    """The report is told of the first backward pass alone, so that a second one does not change σ again."""

    samples: int
    sigma: float
    beta: float | None
    begin_report: Callable[[], Report] | None
    factor: float = 1.0  # On the gradient.

    def gradient(self, incoming: Tensor, own: Tensor, outputs: Tensor, offsets: Tensor) -> Tensor:
        report = self.begin_report and self.begin_report()
        changes = Readback(outputs, partial(swarm.changes, own=own, samples=self.samples))
        losses = swarm.losses_of(outputs, own, incoming, self.samples)
        if not (counted := losses.scale > 0).any():
            return torch.zeros_like(offsets[0])
        reading = swarm.read(losses, changes)
        weights, gaps = swarm.weigh(losses, reading, self.beta), losses.gaps[counted]
        self.begin_report = None
        if report is not None:
            diagnostics = {
                "sigma": self.sigma,
                "beta": weights.beta,
                "effective_sample_size": float(weights.values[counted].square().sum(-1).reciprocal().mean()),
                "non_finite": float(gaps.isnan().double().mean()),
                "flat": float((gaps.nan_to_num().amax(-1) == 0).double().mean()),
            }
            self.factor = report(reading, diagnostics)
        return swarm.gradient(offsets, self.sigma / self.factor, losses, weights)


class WithGradient(torch.autograd.Function):
    """Gives `own`, which is fn's output at z, a backward pass."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, backward: Pass, own: Tensor, outputs: Tensor, offsets: Tensor) -> Tensor:
        ctx.backward_pass = backward
        ctx.save_for_backward(own, outputs, offsets)
        return own.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.backward_pass.gradient(incoming, *ctx.saved_tensors), None, None, None, None
