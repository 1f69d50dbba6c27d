"""Particles that differ in what they add to a linear layer's output.

Each sample forms its own Gibbs mean of those offsets, and the layer takes the least change that gives each
sample's input its own. Filters get offsets to their weights, and move by the samples' mean weights. The
offsets are drawn anew for each step. Other tensors move as an ordinary swarm, on the mean loss.
"""

import math
from collections import defaultdict
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.swarm import Swarm
from ..._core.update import product
from ..._core.weighting import Weighting, by_sample_size, by_spread, gibbs, with_beta
from ..._host import Readback
from ..base import DEFAULT_LR
from ..consensus import Consensus
from .layers import Layer, Turn, guess
from .offsets import Offsets
from .regression import least_change, toward_levels


class SampleLosses(NamedTuple):
    """What the scorer of this method gives. With several processes, their samples follow one another."""

    samples: Tensor  # (B, N): each loss, less that at the model's own weights. NaN marks one that failed.
    penalty: Tensor  # (N,): the weight decay of the tensors that move as an ordinary swarm.
    turns: list[tuple[Turn, int]]  # Of each process, with its number of samples.


class PerSample(Consensus):
    layers: list[Layer] | None = None  # As the closure's last ordinary call showed them.
    turn: Turn | None = None  # Within a step. Outside one, `ask` shows the layers that need no inputs.
    offsets: Offsets  # Of the last `ask`.

    @property
    def weighting(self) -> Weighting:
        return with_beta(self.settings.beta, by_spread)

    def follow(self, tensors: dict[int, Tensor]) -> None:
        super().follow(tensors)
        self.turn = None

    def scaled(self, layers: list[Layer]) -> list[Layer]:
        """A layer goes by its weight's lr."""
        lr = self.settings.lr
        return [
            replace(
                layer,
                bias=layer.bias if self.settings.move_together(layer.weight, layer.bias) else None,
                rate=lr[layer.weight] / DEFAULT_LR,
                factor=self.factor,
            )
            for layer in layers
            if layer.weight in lr
        ]

    def ask(self) -> Swarm:
        layers = self.scaled(self.layers or guess(self.swarm.shapes))
        turn = self.turn or Turn([layer for layer in layers if layer.rows], [])
        self.offsets = Offsets(turn, self.swarm, self.settings.mirrored)
        self._penalties = {layer: self._penalty(layer, self.offsets) for layer in self.offsets.shaped}
        return self.offsets.over(layers, self.swarm)

    def _penalty(self, layer: Layer, offsets: Offsets) -> Readback | None:
        """The weight decay of each particle, (N,), for a layer whose offsets go to its weight."""
        if not any(rates := [self.settings.weight_decay[index] for index in layer.tensors]):
            return None
        blocks = offsets.weight_blocks(layer, self.swarm.consensus, range(self.swarm.n_particles))
        parts = (
            rate / 2 * blocks[i].square_distances(0.0) for i, rate in zip(layer.tensors, rates, strict=True)
        )
        return Readback(reduce(torch.add, parts))

    def tell(self, losses: Any) -> None:
        self.weights, consensus = self.weighting(losses.samples), self.swarm.consensus
        changed, self.turn = self._changed(losses), None
        if others := {index for turn, _ in losses.turns for index in turn.others}:
            weights = with_beta(self.settings.beta, by_sample_size)(_means(losses.samples) + losses.penalty)
            self.move(weights.values, all_finite=bool(weights.values.all()))
            changed = {**{i: tensor for i, tensor in consensus.items() if i not in others}, **changed}
        else:
            self.swarm = replace(self.swarm, steps=self.swarm.steps + 1)
        self.swarm = self.swarm.shifted_to(changed)

    def _changed(self, losses: SampleLosses) -> dict[int, Tensor]:
        """The next weight and bias of each layer whose turn it is."""
        consensus, changes, start = self.swarm.consensus, list[tuple[int, Tensor]](), 0
        seen: dict[int, list[tuple[Layer, Tensor, Tensor]]] = defaultdict(list)
        # Equal weights must ask for nothing, though offsets that are not mirrored have a mean.
        pulls = self.weights.values - 1 / self.swarm.n_particles
        for turn, count in losses.turns:
            offsets = self.offsets if turn is self.turn else Offsets(turn, self.swarm, self.settings.mirrored)
            own, start = slice(start, start + count), start + count
            for layer in turn.layers:
                like = consensus[layer.weight]
                if layer.rows:
                    wanted = product(pulls[own].to(like), offsets.of(layer)).view(-1, layer.width)
                    seen[layer.weight].append(
                        (layer, turn.inputs[layer.weight].flatten(0, 1).to(like), wanted)
                    )
                else:
                    changes += self._weight_changes(layer, offsets, losses.samples[own], count / len(pulls))
        applied = {index: weight for turn, _ in losses.turns for index, weight in turn.applied.items()}
        for index, parts in seen.items():
            layers, inputs, targets = zip(*parts, strict=True)
            changes += self._output_changes(layers[0], _joined(inputs), _joined(targets), applied.get(index))
        changed: dict[int, Tensor] = {}
        for index, change in changes:
            changed[index] = changed.get(index, consensus[index]) + change.reshape(consensus[index].shape)
        return changed

    def _output_changes(
        self, layer: Layer, inputs: Tensor, wanted: Tensor, applied: Tensor | None
    ) -> list[tuple[int, Tensor]]:
        consensus, rates = self.swarm.consensus, self.settings.weight_decay
        columns = {layer.weight: layer.matrix(consensus[layer.weight])}
        if layer.bias is not None:
            columns[layer.bias] = consensus[layer.bias].view(-1, 1)
        current, decay = columns[layer.weight], None
        if any(rates[i] for i in columns):
            current, beta = torch.cat(list(columns.values()), dim=1), self.weights.beta
            decay = torch.cat(
                [c.new_full(c.shape[1:], min(beta * rates[i], 1e30)) for i, c in columns.items()]
            )
        change = least_change(layer, inputs, wanted, current, decay)
        weight, *bias = change.split([column.shape[1] for column in columns.values()], dim=1)
        weight = weight if layer.weight_scale == 1 else weight * layer.weight_scale
        if applied is not None:
            weight = weight + toward_levels(layer, columns[layer.weight], applied.to(weight), len(inputs))
        return list(zip(columns, (weight.T if layer.transposed else weight, *bias), strict=True))

    def _weight_changes(
        self, layer: Layer, offsets: Offsets, samples: Tensor, share: float
    ) -> list[tuple[int, Tensor]]:
        """`share` is the part of all samples that these are."""
        count = self.swarm.n_particles
        blocks = offsets.weight_blocks(layer, self.swarm.consensus, range(count))
        if penalty := self._penalties[layer] if offsets is self.offsets else self._penalty(layer, offsets):
            samples = samples + penalty.get()
        pull = (gibbs(samples, self.weights.beta).values.mean(0) - 1 / count) * (share * layer.gain)
        directions = offsets.shaped[layer][2]
        pull = (pull[0::2] - pull[1::2] if self.settings.mirrored else pull).to(directions) * directions
        return [(index, block.combine(pull.to(block.center), False)) for index, block in blocks.items()]


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _means(samples: Tensor) -> Tensor:
    """Of each particle. A loss that failed counts as that sample's worst."""
    worst = samples.nan_to_num(-math.inf).amax(1, keepdim=True).nan_to_num_(neginf=0)
    return torch.where(samples.isnan(), worst, samples).mean(0).masked_fill_(samples.isnan().all(0), math.nan)
