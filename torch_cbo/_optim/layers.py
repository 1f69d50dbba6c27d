"""With per_sample=True: which tensors form linear layers that have one row for each loss."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from .._closure.replay.linears import LinearCall
from .._closure.replay.recording import Recording
from .._methods.per_sample.layers import Layer
from .settings import Settings


def _has_rows(call: LinearCall, count: int) -> bool:
    return call.input.dim() > 1 and len(call.input) == call.input.shape[:-1].numel() == count


def observe(settings: Settings, recording: Recording) -> tuple[list[Layer], dict[int, Tensor]]:
    """The layers that the ordinary call showed, and the inputs of each, (B, in), by its weight."""
    position = {id(param): index for index, param in settings.params.items()}
    counts = [len(loss) for loss in recording.losses if loss is not None]
    calls: dict[int, list[LinearCall]] = defaultdict(list)
    for call in recording.linears:
        if id(call.weight) in position:
            calls[position[id(call.weight)]].append(call)
    found, uses = {}, recording.watcher.reads.counts
    for index, made in sorted(calls.items()):
        tensors = [t for t in (made[0].weight, made[0].bias) if id(t) in position]
        is_alone = all(call.bias is made[0].bias for call in made) and all(
            uses[id(t)] == len(made) for t in tensors
        )
        if is_alone and len(made) == len(counts) and all(map(_has_rows, made, counts)):
            found[index] = made
    if not found:
        raise ValueError(_why_none(list(calls.values()), counts))
    lineage, feeding = recording.watcher.lineage, 0
    for made in found.values():
        feeding |= made[0].sources & ~lineage.sources(made[0].weight)
    layers = []
    for index, (call, *_) in found.items():
        is_last = not lineage.sources(call.weight) & feeding
        layers.append(Layer(index, position.get(id(call.bias)), len(call.weight), is_last))
    rows = {index: [call.input.flatten(1) for call in made] for index, made in found.items()}
    return layers, {index: torch.cat(parts) if len(parts) > 1 else parts[0] for index, parts in rows.items()}


def _why_none(calls: list[list[LinearCall]], counts: list[int]) -> str:
    if not calls:
        return (
            "per_sample=True needs a linear layer, but the closure ran no nn.Linear or F.linear on a weight "
            "that this optimizer trains. Leave per_sample out, and return the mean loss."
        )
    shapes: Any = [tuple(call.input.shape) for call in calls[-1][:4]]
    return (
        f"per_sample=True needs a linear layer whose rows line up with the losses: one that is applied "
        f"once, to {counts[0]} rows, one for each loss, whose weights nothing else reads. The last was given "
        f"{' and '.join(map(str, shapes))}. Return one loss for each row, or leave per_sample out."
    )
