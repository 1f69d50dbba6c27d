"""LSTM, GRU and plain recurrent layers, which vmap refuses. A time step serves all particles at once."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..program import Chunk
from ..trace import Value
from .linear import Affine

State = tuple[Tensor, ...]
# From the input's product, the state's product and the state, to the next state. It may overwrite a product.
Cell = Callable[[Tensor, Tensor, State], State]


def _quick_tanh(x: Tensor) -> Tensor:
    """Twice as fast on a CPU. Near 0 its error is that of a number near 1."""
    return (x * 2).sigmoid_().mul_(2).sub_(1) if x.is_cpu and x.dtype == torch.float32 else x.tanh()


def lstm(fed: Tensor, recalled: Tensor, state: State) -> State:
    gates, width = recalled.add_(fed), recalled.shape[-1] // 4
    news = _quick_tanh(gates[..., 2 * width : 3 * width])
    keep, forget, _, show = gates.sigmoid_().chunk(4, -1)
    memory = news.mul_(keep).addcmul_(forget, state[1])
    return _quick_tanh(memory).mul_(show), memory


def gru(fed: Tensor, recalled: Tensor, state: State) -> State:
    width = 2 * recalled.shape[-1] // 3
    reset, update = (fed[..., :width] + recalled[..., :width]).sigmoid_().chunk(2, -1)
    news = torch.addcmul(fed[..., width:], reset, recalled[..., width:]).tanh_()
    return (news.lerp_(state[0], update),)


def tanh(fed: Tensor, recalled: Tensor, state: State) -> State:
    return (recalled.add_(fed).tanh_(),)


def relu(fed: Tensor, recalled: Tensor, state: State) -> State:
    return (recalled.add_(fed).relu_(),)


def _swept(
    cell: Cell, chunk: Chunk, inputs: list[Tensor], first: State, weights: Sequence[Value], has_biases: bool
) -> tuple[list[Tensor], State]:
    """One direction of one layer. A time step's input has a row for each sequence that reaches that far."""
    rows, outputs, state = first[0].shape[1], [], first
    feed, recall = (
        Affine(chunk, weights[k], weights[k + 2] if has_biases else None, rows, False, recurs=True)
        for k in (0, 1)
    )
    project = Affine(chunk, weights[-1], None, rows, False, recurs=True) if len(weights) % 2 else None
    for x in inputs:
        count = x.shape[-2]
        running = tuple(part[:, :count] for part in state)
        new = cell(feed(x), recall(running[0]), running)
        new = (project(new[0]), new[1]) if project else new
        outputs.append(new[0])
        if count < state[0].shape[1]:
            new = tuple(torch.cat([a, b[:, count:]], 1) for a, b in zip(new, state, strict=True))
        state = new
    return outputs, state


def layers(cell: Cell, chunk: Chunk, *args: Any, **options: Any) -> Any:
    """Serves `nn.LSTM` and its kin, on a padded or a packed batch."""
    if options or len(args) != 9:
        return None
    if is_packed := not isinstance(args[3], bool):
        input, sizes, hidden, weights, has_biases, depth, _, _, both_ways = args
        batch_first = False
    else:
        input, hidden, weights, has_biases, depth, _, _, both_ways, batch_first = args
    if chunk.op.autocast or not input.numel():
        return None
    values, ways = chunk.shared_or_each(input), 1 + both_ways
    steps = list(
        values.split(sizes.tensor.tolist(), -2) if is_packed else values.unbind(-2 if batch_first else -3)
    )
    firsts = list(map(chunk.each, [hidden] if isinstance(hidden, Value) else hidden))
    each, lasts = len(weights) // (depth * ways), list[State]()
    for layer in range(depth):
        if layer and chunk.op.masks:
            masks = chunk.op.masks[layer - 1].flatten(0, -2).split([step.shape[1] for step in steps])
            steps = [step * mask for step, mask in zip(steps, masks, strict=True)]
        sweeps = []
        for order in (1, -1)[:ways]:
            place = len(lasts)
            first, own = tuple(part[:, place] for part in firsts), weights[place * each :][:each]
            outputs, last = _swept(cell, chunk, steps[::order], first, own, has_biases)
            sweeps.append(outputs[::order])
            lasts.append(last)
        steps = [torch.cat(pair, -1) for pair in zip(*sweeps, strict=True)] if both_ways else sweeps[0]
    output = torch.cat(steps, 1) if is_packed else torch.stack(steps, 1)
    states = (torch.stack(parts, 1) for parts in zip(*lasts, strict=True))
    return output.transpose(1, 2) if batch_first else output, *states


def repacked(function: Callable[..., Any], chunk: Chunk, input: Value, sizes: Value, *args: Any) -> Any:
    """Packs sequences, or pads them again. The particles ride along as a last dimension."""
    if chunk.varies(sizes):
        return None
    return function(chunk.each(input).movedim(0, -1), sizes.tensor, *args)[0].movedim(-1, 0).contiguous()
