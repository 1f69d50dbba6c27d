"""Finds the weights that have no way to the loss of this batch, such as rows that were not looked up.

It goes back through the trace with a *mask* for each value, which broadcasts to the value and is true where
that can change the loss. None stands for everywhere. An operation that has no rule here reaches all it takes.
"""

from collections.abc import Callable, Container
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _internals
from .kernels import linear, lookup
from .program import call
from .recording import Recording
from .trace import Op, Value

aten = torch.ops.aten
Mask = Tensor | None
Masks = dict[Value, Mask]

_MOVES = {"reshape", "permute", "t", "transpose", "expand", "squeeze", "unsqueeze", "cat", "stack"}
_MOVES |= {"sum", "mean", "clone", "_to_copy", "alias"}


def movable(
    params: dict[int, Tensor], recording: Recording | None, reads: Container[int], regressed: Container[int]
) -> dict[int, Tensor]:
    """Finds the weights that may move: those that can change this loss, and that no gradient hook masks."""
    masks = {}
    if recording and (recording.tracer.exits or not recording.obstacle()):
        inputs = dict(zip(params, recording.trace.inputs, strict=True))
        traced = {value for op in recording.ops for value in op.inputs}
        found = masks_of(
            recording.ops,
            list(inputs.values()),
            [recording.value, *recording.tracer.exits],
            {value for index, value in inputs.items() if index in regressed},
        )
        masks = {i: m for i, m in zip(inputs, found, strict=True) if m is not None and inputs[i] in traced}
    for index, param in params.items():
        if index in reads and (mask := hooked(param)) is not None:
            masks[index] = mask & masks.get(index, True)
    return masks


def hooked(param: Tensor) -> Mask:
    """Gives the mask that the parameter's gradient hooks would apply."""
    if not (hooks := _internals.gradient_hooks(param)):
        return None
    gradient = torch.ones_like(param)
    for hook in hooks:
        gradient = gradient if (result := hook(gradient)) is None else result
    return gradient != 0


def masks_of(
    ops: list[Op], inputs: list[Value], outputs: list[Value], regressed: Container[Value]
) -> list[Mask]:
    """Gives those of `inputs`. The `regressed` weights do not move where their input is 0 in any case."""
    masks: Masks = dict.fromkeys(outputs)
    shapes = {value.shape for value in inputs}
    for op in reversed(ops):
        reached = [value for value in op.outputs if value in masks and value.numel()]  # type: ignore[union-attr]
        if not (reached or op.is_check):
            continue
        mask, found = masks[reached[0]] if len(reached) == 1 else None, Masks()  # type: ignore[index]
        if op.func is linear.product:
            found = _product(mask, op.args[1] in regressed, *op.args)
        elif rule := _CUTS.get(op.func):
            found = rule(op, mask)
        elif mask is not None and op.is_pointwise:
            found = dict.fromkeys(op.inputs, mask)
        elif mask is not None and op.name in _MOVES:
            found = _moved(op, mask)
        for value in (value for value in op.inputs if value.varies):
            new = found.get(value) if op.inputs.count(value) == 1 else None
            new = None if new is None else _fitted(new, value, value.shape in shapes)
            old = masks.get(value, new)
            masks[value] = new if old is new else None if old is None or new is None else old | new
    nowhere = [value for value in inputs if value not in masks]
    masks |= {value: torch.zeros((), dtype=torch.bool, device=value.device) for value in nowhere}
    return [masks[value] for value in inputs]


def _fitted(mask: Tensor, value: Value, is_like_weights: bool) -> Mask:
    """Undoes broadcasting. To save time, a CPU drops a mask that spares no weight, such as dropout's."""
    while mask.dim() > value.dim():
        mask = mask.any(0)
    for dim in (dim for dim in range(-mask.dim(), 0) if value.shape[dim] == 1 < mask.shape[dim]):
        mask = mask.any(dim, keepdim=True)
    if not mask.is_cpu:
        return mask.to(value.device)
    slices = [mask] if is_like_weights or mask.dim() < 2 else (_along(mask, d) for d in range(mask.dim()))
    return None if all(each.all() for each in slices) else mask.to(value.device)


def _along(tensor: Tensor, dim: int) -> Tensor:
    """Tells for each index of one dimension whether it has an entry that is not 0."""
    return tensor.movedim(dim, -1).reshape(-1, tensor.shape[dim]).any(0).bool()


def _both(mask: Mask, other: Tensor) -> Tensor:
    return other if mask is None else mask & other.to(mask.device)


def _product(
    mask: Mask, is_regressed: bool, input: Value, weight: Value, bias: Value | None, transposed: bool
) -> Masks:
    masks: Masks = {}
    if mask is not None:
        mask = torch.atleast_1d(mask)
        masks = {
            input: mask.any(-1, keepdim=True),
            weight: _along(mask, -1).unsqueeze(0 if transposed else 1),
        }
        masks |= {bias: _along(mask, -1)} if bias else {}
    if is_regressed or not weight.varies or (x := input.tensor) is None:
        return masks
    if not (x.is_cpu and x[(0,) * (x.dim() - 1)].all()):  # One row that has no 0 settles it.
        masks[weight] = _both(masks.get(weight), _along(x, -1).unsqueeze(1 if transposed else 0))
    return masks


def _convolution(op: Op, mask: Mask) -> Masks:
    input, weight = op.inputs[:2]
    channels = 1 - weight.dim()
    if input.varies or input.shape[channels] != weight.shape[1]:
        return {}
    return {weight: _along(input.tensor, channels).view(-1, *[1] * (weight.dim() - 2))}


def _times(op: Op, mask: Mask) -> Masks:
    """A factor of 0 cuts the other off, unless both are 0 and could leave it together."""
    masks: Masks = dict.fromkeys(op.inputs, mask)
    for value, other in (op.inputs, op.inputs[::-1]) if len(op.inputs) == 2 else ():
        if value.varies and other.tensor is not None and not other.varies:
            masks[value] = _both(mask, other.tensor != 0)
        elif value.varies and other.tensor is not None and value.tensor is not None:
            masks[value] = _both(mask, (other.tensor != 0) | (value.tensor == 0))
    return masks


def _batched_product(op: Op, mask: Mask) -> Masks:
    """`einsum` weighs the outputs of experts with it."""
    left, right = op.inputs
    if left.tensor is None or right.tensor is None:
        return {}
    columns, rows = left.tensor.any(1).bool(), right.tensor.any(2).bool()
    return {left: (rows | ~columns).unsqueeze(1), right: (columns | ~rows).unsqueeze(2)}


def _where(op: Op, mask: Mask) -> Masks:
    condition, *choices = op.args
    if condition.tensor is None:
        return dict.fromkeys(op.inputs, mask)
    chosen = zip(choices, (condition.tensor, ~condition.tensor), strict=True)
    return {condition: mask} | {value: _both(mask, where) for value, where in chosen}


def _taken(table: Value, dim: int, index: Any) -> Masks:
    """Gives the mask of a table, of which `index` is taken along one dimension."""
    index = index.tensor if isinstance(index, Value) else index
    if index is None or not (table.varies and table.dim()):
        return {}
    mask = torch.zeros(table.shape[dim], dtype=torch.bool, device=table.device)
    if isinstance(index, Tensor):
        if index.dtype in (torch.bool, torch.uint8):
            return {table: index.bool().view(*index.shape, *[1] * (table.dim() - dim - index.dim()))}
        mask.index_fill_(0, index.reshape(-1).long().to(table.device), True)
    else:
        mask[index].fill_(True)
    return {table: mask.view(-1, *[1] * (table.dim() - 1 - dim % table.dim()))}


def _index(op: Op, mask: Mask) -> Masks:
    dim, index = next((dim, index) for dim, index in enumerate(op.args[1]) if index is not None)
    return _taken(op.args[0], dim, index)


def _slice(op: Op, mask: Mask) -> Masks:
    given = op.named()
    return _taken(op.args[0], given.get("dim", 0), slice(*map(given.get, ("start", "end", "step"))))


def _moved(op: Op, mask: Tensor) -> Masks:
    """For an operation that only moves or adds entries, autograd knows where each came from."""
    result: Any = op.outputs[0]
    if not all(value.dtype.is_floating_point for value in (*op.inputs, result)):
        return {}
    with torch.enable_grad(), torch.inference_mode(False):
        zeros = [torch.zeros(v.shape, dtype=v.dtype, device=v.device, requires_grad=True) for v in op.inputs]
        output = call(op, op.inputs, zeros)[0]
        slopes = torch.autograd.grad(output, zeros, mask.expand(result.shape).to(output), allow_unused=True)
    return {value: slope != 0 for value, slope in zip(op.inputs, slopes, strict=True) if slope is not None}


_CUTS: dict[Any, Callable[[Op, Mask], Masks]] = {
    **dict.fromkeys((F.conv1d, F.conv2d, F.conv3d), _convolution),
    **dict.fromkeys((aten.mul.Tensor, aten.mul_.Tensor), _times),
    **dict.fromkeys(
        (F.embedding, F.embedding_bag, lookup.pooled_rows), lambda op, _: _taken(op.args[1], 0, op.args[0])
    ),
    **dict.fromkeys(
        (aten.select.int, aten.index_select.default, aten.gather.default), lambda op, _: _taken(*op.args[:3])
    ),
    aten.bmm.default: _batched_product,
    aten.where.self: _where,
    aten.index.Tensor: _index,
    aten.slice.Tensor: _slice,
}
