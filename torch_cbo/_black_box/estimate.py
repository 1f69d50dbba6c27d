"""One gradient: the forward pass chooses σ and scores the particles, and the backward pass weighs them."""

from typing import Any

import torch
from torch import Tensor

from .._core.swarm import working_dtype
from .._core.update import generator_for
from .._core.weighting import gibbs
from .._host import all_to_host
from .._optim.processes import ProcessGroup
from .._values import resolution
from . import halving, swarm
from .sigma import Reading, State, measure, updated

_START, _HALVING_START = 2.0, 0.2  # σ at the first call, in deviations of z.
_OUTGROWN = 10.0  # If the first step makes z so many times larger, σ starts anew.
_FLAT_STEPS = 30


class Estimate:
    """Serves one call of a box. `buffers` are those that the box had then."""

    def __init__(self, box: Any, buffers: dict[str, Tensor]) -> None:
        self.box, self.buffers, self.settings = box, buffers, box._settings
        self.factor = 0.0  # On the gradient. It is 0 until σ has learnt from this call, which it does once.

    def forward(self, replays: Any) -> tuple[Tensor, ...]:
        """Gives the tensors that `backward` takes."""
        count, dims, given = self.settings["n_particles"], self.settings["batch_dims"], self.settings["sigma"]
        buffers, z, own, self.samples = self.buffers, replays.z, replays.own, replays.samples
        halves = not dims and own.numel() <= count < z.numel()
        self.method = halving if halves else swarm
        before = buffers["_extents"].to(z.device)
        extents, units, moments = measure(z, dims or z.dim() > 1 or z.numel() > count, before)
        read: Any = all_to_host(
            [buffers["_counters"], buffers["sigma"], buffers["_rule"], moments, before.max()]
        )
        (seed, calls), sigma, rule, (deviation, self.size), earlier = (part.tolist() for part in read)
        state = State(sigma, *rule)
        if not sigma or state.steps == 1 and self.size > _OUTGROWN * earlier:
            state = State((_HALVING_START if halves else _START) * (deviation or self.size) or 1.0)
        self.state = state._replace(sigma=given or max(state.sigma, resolution(z.dtype) * self.size))
        center = z.to(working_dtype(z))
        scale = self.state.sigma * (units.fill_(1) if given else units).to(center)

        def outputs_at(offsets: Tensor, held: Tensor) -> Tensor:
            return self.box._scorer.score(replays, torch.addcmul(center, offsets, scale).to(z.dtype), held)

        generator = generator_for((seed, calls, ProcessGroup.current("data").rank), z.device)
        if halves:
            outputs, offsets = halving.search(outputs_at, center, own, count, generator)
        else:
            offsets, held = swarm.draw(center, self.samples, count, generator, calls)
            outputs = outputs_at(offsets, held)
        buffers["_counters"][1] += 1
        buffers["_extents"].copy_(extents)
        return own, outputs, offsets, scale

    def backward(
        self, incoming: Tensor, own: Tensor, outputs: Tensor, offsets: Tensor, scale: Tensor
    ) -> Tensor:
        """Gives (z − z*) / (βσ²), with z* the Gibbs mean of a sample's particles."""
        losses = swarm.losses_of(outputs, own, incoming, self.samples)
        if not (counted := losses.scale > 0).any():
            return scale.new_zeros(offsets.shape[1:])
        cut = swarm.without_penalties(losses)
        reading, beta = self.method.read(cut)
        if (given := self.settings["beta"]) is None:
            losses = cut
        else:
            beta = given
        weights = gibbs(losses.gaps.where(counted[:, None], torch.nan), beta).values
        centered = (losses.gaps - losses.gaps.nanmean(-1, keepdim=True)).nan_to_num()
        if not self.factor:
            self.box.diagnostics = {
                "sigma": self.state.sigma,
                "beta": beta,
                "effective_sample_size": float(weights[counted].square().sum(-1).reciprocal().mean()),
                "non_finite": float(losses.gaps[counted].isnan().double().mean()),
                "flat": 1 - float(centered[counted].any(-1).double().mean()),
            }
            self._learn(reading, beta)
        # An unpaired particle would pull by itself without the 1 / N. The limit at β = 0 is the gradient of
        # the smoothed loss.
        shares = (1 / len(outputs) - weights) / beta if beta else centered / len(outputs)
        shares = (shares * losses.scale[:, None] * self.factor).to(scale.dtype).to(scale.device)
        return self.method.direction(shares, offsets) / scale

    def _learn(self, reading: Reading, beta: float) -> None:
        """It goes on from this call's state, so that several calls before one backward pass do not add up."""
        state = self.state if self.settings["sigma"] else updated(self.state, reading, self.size)
        for name, value in (("sigma", state.sigma), ("beta", beta), ("_rule", state[1:])):
            self.buffers[name].copy_(torch.tensor(value, dtype=torch.float32, device="cpu"))
        # Gradients go by 1 / σ. The one before a wide start would otherwise rule Adam's momentum for long.
        self.factor = self.state.sigma / state.sigma if state.narrow_spread else 1.0
        if state.flat_steps == _FLAT_STEPS:
            self.box._scorer.warner.once(
                "flat",
                f"CBO's BlackBox has given no gradient for {_FLAT_STEPS} steps: at no sigma that it tried "
                "did the particles' losses differ. Check that fn's output depends on z, and is finite.",
            )
