"""Moves each linear layer toward its samples' consensus.

Each sample has its own Gibbs mean of what the particles add to the layer's output, and the layer takes the
least change that gives each sample's input its own.
"""

from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._core.swarm import product
from .._optim.settings import Settings
from .find import applied_weight
from .layers import Layer
from .plan import Plan
from .regression import least_change, toward_levels
from .scoring import Credited

Changes = list[tuple[int, Tensor]]
_LAGGING = 0.9  # A slope below which the applied weights follow only a part of their change.


def changed(consensus: dict[int, Tensor], changes: Changes, share: float = 1) -> dict[int, Tensor]:
    """Gives the next value of each tensor that has changes, of which it takes a `share`."""
    result: dict[int, Tensor] = {}
    for index, change in changes:
        old = result.get(index, consensus[index])
        result[index] = old.add(change.to(old).reshape(old.shape), alpha=share)
    return result


def fitted(
    plan: Plan,
    settings: Settings,
    credit: Credited,
    consensus: dict[int, Tensor],
    means: dict[Layer, Tensor],
    sizes: dict[int, float] | None = None,
) -> Changes:
    """`means`, (B, R, out), are of offsets to the outputs; or to the weights, if those have `sizes`."""
    own = []
    for layer, mean in means.items():
        index, weight = layer.weight, None
        if layer.bends and layer.is_last:
            weight = applied_weight(settings.params[index], plan.products[index][0])[0]
        own.append((layer, weight, plan.inputs[index].flatten(0, 1), mean.flatten(0, 1), credit.slopes))
    everyones, changes = settings.processes.of_all_data(own), Changes()
    for index in dict.fromkeys(layer.weight for layer, *_ in everyones):
        layers, applied, *rows, penalties = zip(
            *(each for each in everyones if each[0].weight == index), strict=True
        )
        layer, (inputs, wanted) = layers[0], (_joined(parts, consensus[index]) for parts in rows)
        variance: Any = layer.spread**2
        if sizes:
            wanted, variance = _evened(layer, inputs, wanted, sizes)
        response = layer.gain * credit.weights.beta * variance * len(credit.changes)
        slope = _penalty(layer, settings, consensus, penalties, response)
        current = layer.matrix(consensus[index]) if slope is None else _as_matrix(layer, consensus)
        longest = credit.longest / layer.gain if layer.gain else 1
        change = least_change(layer, inputs, wanted * layer.gain, current, slope, longest)
        change, bias = change.tensor_split([inputs.shape[1]], 1)
        if layer.slope < _LAGGING:  # The bias must not make up for a change that never comes.
            withheld = 1 - layer.slope * layer.weight_scale
            bias = bias + withheld * product(change, inputs.nanmean(0, keepdim=True).T).nan_to_num_(0, 0, 0)
            change = change * layer.weight_scale
        if applied[0] is not None:
            change += toward_levels(layer, layer.matrix(consensus[index]), applied[0].to(change), len(inputs))
        changes += zip(layer.tensors, (change.T if layer.transposed else change, bias), strict=False)
    return changes


def _joined(parts: tuple[Tensor, ...], like: Tensor) -> Tensor:
    return parts[0].to(like) if len(parts) == 1 else torch.cat([part.to(like) for part in parts])


def _as_matrix(layer: Layer, tensors: dict[int, Tensor]) -> Tensor:
    return torch.cat(
        [layer.matrix(tensors[layer.weight]), *(tensors[i].view(-1, 1) for i in layer.tensors[1:])], 1
    )


def _evened(layer: Layer, inputs: Tensor, means: Tensor, sizes: dict[int, float]) -> tuple[Tensor, Tensor]:
    """An offset to the weight moves the output of a longer input further, but that must not count for more.

    It gives the means as if all offsets to the outputs had one variance, and that variance.
    """
    variances = (
        vector_norm(inputs, dim=1, keepdim=True).mul_(sizes[layer.weight] * min(layer.slope, 1)).square_()
    )
    variances += 0 if layer.bias is None else sizes[layer.bias] ** 2
    variance = variances.nanmean()
    return means * (variance / layer.output_scale / variances).nan_to_num_(0, 0, 0), variance


def _penalty(
    layer: Layer, settings: Settings, consensus: dict[int, Tensor], penalties: Any, response: Any
) -> Tensor | None:
    """Gives the slope of the weight decay and of the `penalties`, which each process has found in its loss.

    No sample can show it, so it is scaled by the `response` of the samples' means to a slope of their own.
    """
    if not any(settings.weight_decay[index] or index in penalties[0] for index in layer.tensors):
        return None
    slopes = {index: consensus[index] * settings.weight_decay[index] for index in layer.tensors}
    for index, slope in (item for each in penalties for item in each.items() if item[0] in slopes):
        slopes[index].add_(slope.to(slopes[index]), alpha=(-1 if settings.maximize else 1) / len(penalties))
    limited = response.clamp(max=1e30) if isinstance(response, Tensor) else min(response, 1e30)
    return _as_matrix(layer, slopes) * limited
