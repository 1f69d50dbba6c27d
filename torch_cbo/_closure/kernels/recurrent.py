"""LSTM, GRU and plain recurrent layers, which vmap refuses. A time step serves all particles at once."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..chunk import Chunk
from .affine import Affine

State = tuple[Tensor, ...]
# From the input's product, the state's product and the state, to the next state. It may overwrite a product.
Cell = Callable[[Tensor, Tensor, State], State]


def quick_tanh(x: Tensor) -> Tensor:
    """Twice as fast on a CPU. Near 0 its error is that of a number near 1."""
    return (x * 2).sigmoid_().mul_(2).sub_(1) if x.is_cpu and x.dtype == torch.float32 else x.tanh()


def lstm(
    fed: Tensor, recalled: Tensor, state: State, squash: Callable[[Tensor], Tensor] = torch.tanh
) -> State:
    gates, width = recalled.add_(fed), recalled.shape[-1] // 4
    news = squash(gates[..., 2 * width : 3 * width])
    keep, forget, _, show = gates.sigmoid_().chunk(4, -1)
    memory = news.mul_(keep).addcmul_(forget, state[1])
    return squash(memory).mul_(show), memory


def gru(fed: Tensor, recalled: Tensor, state: State) -> State:
    width = 2 * recalled.shape[-1] // 3
    reset, update = (fed[..., :width] + recalled[..., :width]).sigmoid_().chunk(2, -1)
    news = torch.addcmul(fed[..., width:], reset, recalled[..., width:]).tanh_()
    return (news.lerp_(state[0], update),)


def tanh(fed: Tensor, recalled: Tensor, state: State) -> State:
    return (recalled.add_(fed).tanh_(),)


def relu(fed: Tensor, recalled: Tensor, state: State) -> State:
    return (recalled.add_(fed).relu_(),)


def _suits(chunk: Chunk, input: Tensor, hidden: Any, weights: Sequence[Tensor | None]) -> bool:
    if torch.is_autocast_enabled(input.device.type) or not input.numel():
        return False
    return chunk.any_varies(input, *_parts(hidden), *weights)


def _parts(hidden: Any) -> State:
    return (hidden,) if isinstance(hidden, Tensor) else tuple(hidden)


def one_step(cell: Cell, chunk: Chunk, input: Tensor, hidden: Any, *weights: Any, **options: Any) -> Any:
    """`nn.LSTMCell` and its kin."""
    if options or len(weights) != 4 or input.dim() != 2 or not _suits(chunk, input, hidden, weights):
        return None
    state = tuple(map(chunk.each, _parts(hidden)))
    feed, recall = (Affine(chunk, weights[k], weights[k + 2], len(input), recurs=True) for k in (0, 1))
    results = tuple(map(chunk.wrap, cell(feed(chunk.shared_or_each(input)), recall(state[0]), state)))
    return results[0] if isinstance(hidden, Tensor) else results


def _swept(
    cell: Cell, chunk: Chunk, inputs: list[Tensor], first: State, weights: Sequence[Tensor], has_biases: bool
) -> tuple[list[Tensor], State]:
    """One direction of one layer. A time step's input has a row for each sequence that reaches that far."""
    rows, outputs, state = first[0].shape[1], [], first
    feed, recall = (
        Affine(chunk, weights[k], weights[k + 2] if has_biases else None, rows, recurs=True) for k in (0, 1)
    )
    project = Affine(chunk, weights[-1], None, rows, recurs=True) if len(weights) % 2 else None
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
    """`nn.LSTM` and its kin, on a padded or a packed batch."""
    if options or len(args) != 9:
        return None
    if is_packed := not isinstance(args[3], bool):
        input, sizes, hidden, weights, has_biases, depth, dropout, training, both_ways = args
        batch_first = False
    else:
        input, hidden, weights, has_biases, depth, dropout, training, both_ways, batch_first = args
    dropout *= training and depth > 1
    if not _suits(chunk, input, hidden, weights) or (dropout and not input.is_cpu):  # cuDNN draws its own.
        return None
    values, ways = chunk.shared_or_each(input), 1 + both_ways
    steps = list(values.split(sizes.tolist(), -2) if is_packed else values.unbind(-2 if batch_first else -3))
    each, firsts, lasts = len(weights) // (depth * ways), list(map(chunk.each, _parts(hidden))), list[State]()
    for layer in range(depth):
        if layer and dropout:
            steps = _dropped(steps, dropout)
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
    return tuple(map(chunk.wrap, (output.transpose(1, 2) if batch_first else output, *states)))


def _dropped(steps: list[Tensor], rate: float) -> list[Tensor]:
    """With the plain call's draws, which are made for all time steps at once."""
    ends = list(accumulate(step.shape[1] for step in steps))
    masks = F.dropout(steps[0].new_ones(ends[-1], steps[0].shape[-1]), rate).tensor_split(ends[:-1])
    return [step * mask for step, mask in zip(steps, masks, strict=True)]


def repacked(function: Callable[..., Any], chunk: Chunk, input: Tensor, *args: Any) -> Any:
    """Packing sequences, or padding them again: the particles ride along as a last dimension."""
    if (values := chunk.stack(input)) is None or chunk.any_varies(*args):
        return None
    data, sizes = function(values.movedim(0, -1), *args)
    return chunk.wrap(data.movedim(-1, 0).contiguous()), sizes
