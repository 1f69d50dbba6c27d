"""Moves each layer toward its samples' consensus.

Each sample has its own Gibbs mean of the offsets to a linear layer's output, and the layer takes the least
change that gives each sample's input its own. Filters get offsets to their weights, and move by the samples'
mean weights.
"""

from collections import defaultdict

import torch
from torch import Tensor

from .._core.swarm import Swarm, product
from .._core.weighting import Weights, gibbs
from .._optim.settings import Settings
from .layers import Layer, Turn
from .offsets import Offsets
from .regression import least_change, toward_levels

Changes = list[tuple[int, Tensor]]


def changed_layers(
    swarm: Swarm,
    settings: Settings,
    losses: Tensor,
    weights: Weights,
    turns: list[tuple[Turn, int]],
    own: Offsets,
) -> dict[int, Tensor]:
    """Gives the next weight and bias of each layer whose turn it is.

    `losses` and `weights` are (B, N). The samples of several processes follow one another, as `turns` do.
    """
    consensus, changes, start = swarm.consensus, Changes(), 0
    seen: dict[int, list[tuple[Layer, Tensor, Tensor]]] = defaultdict(list)
    # Equal weights must ask for nothing, though offsets that are not mirrored have a mean.
    pulls = weights.values - 1 / swarm.n_particles
    for turn, count in turns:
        offsets = own if turn is own.turn else Offsets(turn, swarm, settings.mirrored)
        rows, start = slice(start, start + count), start + count
        for layer in turn.layers:
            like = consensus[layer.weight]
            if layer.rows:
                wanted = product(pulls[rows].to(like), offsets.of(layer)).view(-1, layer.width)
                seen[layer.weight].append((layer, turn.inputs[layer.weight].flatten(0, 1).to(like), wanted))
            else:
                changes += _by_weight_offsets(
                    layer, swarm, settings, offsets, losses[rows], weights.beta, count / len(pulls)
                )
    applied = {index: weight for turn, _ in turns for index, weight in turn.applied.items()}
    for index, parts in seen.items():
        layers, inputs, targets = zip(*parts, strict=True)
        decay = {i: weights.beta * settings.weight_decay[i] for i in layers[0].tensors}
        changes += _by_regression(
            layers[0], consensus, _joined(inputs), _joined(targets), applied.get(index), decay
        )
    changed: dict[int, Tensor] = {}
    for index, change in changes:
        changed[index] = changed.get(index, consensus[index]) + change.reshape(consensus[index].shape)
    return changed


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _by_regression(
    layer: Layer,
    consensus: dict[int, Tensor],
    inputs: Tensor,
    wanted: Tensor,
    applied: Tensor | None,
    rates: dict[int, float],
) -> Changes:
    """`rates` are β times the weight decay."""
    columns = {layer.weight: layer.matrix(consensus[layer.weight])}
    if layer.bias is not None:
        columns[layer.bias] = consensus[layer.bias].view(-1, 1)
    current, decay = columns[layer.weight], None
    if any(rates.values()):
        current = torch.cat(list(columns.values()), dim=1)
        decay = torch.cat([c.new_full(c.shape[1:], min(rates[i], 1e30)) for i, c in columns.items()])
    change = least_change(layer, inputs, wanted, current, decay)
    weight, *bias = change.split([column.shape[1] for column in columns.values()], dim=1)
    weight = weight if layer.weight_scale == 1 else weight * layer.weight_scale
    if applied is not None:
        weight = weight + toward_levels(layer, columns[layer.weight], applied.to(weight), len(inputs))
    return list(zip(columns, (weight.T if layer.transposed else weight, *bias), strict=True))


def _by_weight_offsets(
    layer: Layer,
    swarm: Swarm,
    settings: Settings,
    offsets: Offsets,
    losses: Tensor,
    beta: float,
    share: float,
) -> Changes:
    """`share` is the part of all samples that these are."""
    count, decay = swarm.n_particles, settings.weight_decay
    blocks = offsets.weight_blocks(layer, swarm.consensus, range(count))
    if penalties := [decay[i] / 2 * block.square_distances(0.0) for i, block in blocks.items() if decay[i]]:
        losses = losses + sum(penalties[1:], penalties[0]).cpu()
    pull = (gibbs(losses, beta).values.mean(0) - 1 / count) * (share * layer.gain)
    directions = offsets.shaped[layer][2]
    pull = (pull[0::2] - pull[1::2] if settings.mirrored else pull).to(directions) * directions
    return [(index, block.combine(pull.to(block.center))) for index, block in blocks.items()]
