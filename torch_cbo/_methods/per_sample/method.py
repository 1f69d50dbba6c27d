"""Particles that differ in what they add to a linear layer's output.

Each sample forms its own Gibbs mean of those offsets, and the layer takes the least change that gives each
sample's input its own. The offsets are drawn anew for each step. Other tensors move on the mean loss.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.block import Block, unfold
from ..._core.dense import Dense
from ..._core.low_rank import LowRank
from ..._core.swarm import Swarm
from ..._core.update import product
from ..._core.weighting import Weighting, by_sample_size, by_spread, with_beta
from ..base import DEFAULT_LR
from ..consensus import Consensus
from .layers import Layer, draw, guess
from .regression import least_change

_OFFSETS = -1  # In the key of random numbers, where a tensor's position would stand.


class SampleLosses(NamedTuple):
    """What the scorer of this method gives."""

    samples: Tensor  # (B, N).
    means: Tensor  # (N,), with the weight decay of the other tensors.
    excess: float  # The particles' mean loss, less the loss at the model's own weights.
    inputs: dict[int, Tensor]  # Of each layer, (B, in), by its weight.


class Offsets:
    """What the N particles add to each layer's output in one step."""

    def __init__(self, layers: list[Layer], swarm: Swarm, mirrored: bool) -> None:
        self.layers, self._mirrored, self._halves = layers, mirrored, 2 if mirrored else 1
        key = swarm.seed, swarm.steps, _OFFSETS
        drawn = draw(layers, swarm.n_particles // self._halves, key) if layers else []
        self._rows = {
            layer: part.to(swarm.consensus[layer.weight]) for layer, part in zip(layers, drawn, strict=True)
        }

    def of(self, layer: Layer) -> Tensor:
        """(N, width)."""
        return unfold(self._rows[layer].new_zeros(()), self._rows[layer], self._mirrored)

    def block(self, layer: Layer, center: Tensor, share: range) -> Block:
        held = self._rows[layer][share.start // self._halves : share.stop // self._halves]
        return Dense(center, held.to(center), self._mirrored)

    def over(self, swarm: Swarm) -> Swarm:
        """The particles as weights: they share each layer's matrix, and differ in its bias."""
        blocks = dict(swarm.blocks)
        for layer in self.layers:
            weight = swarm.consensus[layer.weight]
            none = weight.new_zeros(()).expand(len(swarm.share) // self._halves, 1, sum(weight.shape))
            blocks[layer.weight] = LowRank(weight, none, self._mirrored)
            if layer.bias is not None:
                blocks[layer.bias] = self.block(layer, swarm.consensus[layer.bias], swarm.share)
        return replace(
            swarm,
            buffers={(i,): block for i, block in blocks.items()},
            buffer_consensus={(i,): consensus for i, consensus in swarm.consensus.items()},
        )


class PerSample(Consensus):
    layers: list[Layer] | None = None  # As the closure's last ordinary call showed them.
    offsets: Offsets  # Of the last `ask`.

    @property
    def weighting(self) -> Weighting:
        return with_beta(self.settings.beta, by_spread)

    def ask(self) -> Swarm:
        lr = self.settings.lr
        layers = [
            # A layer goes by its weight's lr. If only one of the two is 0, the bias is left to itself.
            replace(
                layer,
                bias=layer.bias
                if layer.bias in lr and bool(lr[layer.bias]) == bool(lr[layer.weight])
                else None,
                rate=lr[layer.weight] / DEFAULT_LR,
                factor=self.factor,
            )
            for layer in self.layers or guess(self.swarm.shapes)
            if layer.weight in lr
        ]
        self.offsets = Offsets(layers, self.swarm, self.settings.mirrored)
        return self.offsets.over(self.swarm)

    def tell(self, losses: Any) -> None:
        self.weights, changed = self.weighting(losses.samples), {}
        for layer in self.offsets.layers:
            changed.update(self._changed(layer, losses.inputs[layer.weight]))
        if len(changed) < len(self.swarm.shapes):
            weights = with_beta(self.settings.beta, by_sample_size)(losses.means).values
            self.move(weights, all_finite=math.isfinite(sum(losses.means.tolist())))
        else:
            self.swarm = replace(self.swarm, steps=self.swarm.steps + 1)
        self.swarm = self.swarm.shifted_to(changed)

    def _changed(self, layer: Layer, inputs: Tensor) -> dict[int, Tensor]:
        """The layer's next weight and bias."""
        tensors = {i: self.swarm.consensus[i] for i in layer.tensors}
        weight, rates, (weights, beta) = tensors[layer.weight], self.settings.weight_decay, self.weights
        # Equal weights must ask for nothing, though offsets that are not mirrored have a mean.
        wanted = product((weights - 1 / weights.shape[1]).to(weight), self.offsets.of(layer))
        columns = {i: tensor.view(layer.width, -1) for i, tensor in tensors.items()}
        current = decay = None
        if any(rates[i] for i in tensors):
            current = torch.cat(list(columns.values()), dim=1)
            decay = torch.cat(
                [c.new_full(c.shape[1:], min(beta * rates[i], 1e30)) for i, c in columns.items()]
            )
        change = least_change(layer, inputs.to(weight), wanted, current, decay)
        parts = change.split([column.shape[1] for column in columns.values()], dim=1)
        return {i: tensors[i] + part.view(tensors[i].shape) for i, part in zip(tensors, parts, strict=True)}
