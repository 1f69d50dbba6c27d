"""Writes each operation that sums over the samples as the terms of its samples."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._calling import widened
from .._trace.program import call
from .._trace.recording import Recording
from .._trace.trace import Op, Value, constant, values_in

MATRIX_PRODUCTS = "product", "matmul", "__matmul__", "mm", "bmm", "mv", "dot"
_COUNTS = "bincount", "scatter_add", "scatter_add_", "index_add", "index_add_"
# What each result of a reduction is.
_REDUCTIONS = {name: [name] for name in ("sum", "nansum", "mean", "count_nonzero", "var", "std")}
_REDUCTIONS |= {"var_mean": ["var", "mean"], "std_mean": ["std", "mean"], "linalg_vector_norm": ["norm"]}


def is_sum(op: Op) -> bool:
    named = op.named()
    if op.name in _REDUCTIONS:
        return 0 < named.get("ord", 1) < math.inf
    if op.name in _COUNTS:
        return op.args[0].dim() == 1
    return op.name in MATRIX_PRODUCTS or named.get("reduction") in ("mean", "sum", 1, 2)


class Sum(NamedTuple):
    """`result` to the `power` is the sum of `terms`, (samples, *shape), but for a constant."""

    result: Value
    terms: Value
    power: float = 1


class Extension:
    """Operations that are run on the particles beside those of the trace."""

    def __init__(self) -> None:
        self.ops: list[Op] = []

    def add(self, op: Op) -> list[Any]:
        """Runs the operation at the model's own weights too, and gives its new outputs."""
        op = replace(op, inputs=values_in((*op.args, *op.kwargs.values())))
        with torch.autocast(*op.autocast) if op.autocast else torch.no_grad():
            results = call(op, op.written, [value.tensor.clone() for value in op.written])
        is_used = [output is not None for output in op.outputs] or [True]
        op.outputs = [
            constant(r, varies=True) if used else None for r, used in zip(results, is_used, strict=False)
        ]
        self.ops.append(op)
        return op.outputs

    def apply(self, function: Any, *args: Any) -> Value:
        return self.add(Op(function, args))[0]

    def repeat(self, op: Op, stand_ins: dict[Value, Value]) -> list[Any]:
        return self.add(with_inputs(op, stand_ins))


def with_one_loss(ops: list[Op], recording: Recording) -> tuple[list[Op], Value]:
    """Gives the operations and their loss. If the closure gave one for each sample, it adds their mean."""
    if not recording.is_vector:
        return ops, recording.value
    added = Extension()
    total = added.apply(torch.ops.aten.sum.default, recording.value)
    mean = added.apply(torch.ops.aten.div.Scalar, total, len(recording.loss))
    return ops + added.ops, mean


def with_inputs(op: Op, stand_ins: dict[Value, Value]) -> Op:
    def replaced(argument: Any) -> Any:
        if type(argument) in (list, tuple):
            return type(argument)(map(replaced, argument))
        return stand_ins.get(argument, argument) if type(argument) is Value else argument

    kwargs = {name: replaced(argument) for name, argument in op.kwargs.items()}
    return replace(op, args=replaced(op.args), kwargs=kwargs, written=replaced(op.written))


def sums_of(op: Op, owner: Tensor, count: int, extension: Extension) -> list[Sum]:
    """`owner` has the sample of each element that `op` adds up, out of `count`."""
    named, result = op.named(), next(filter(None, op.outputs))
    is_in_order = owner.numel() == count and torch.equal(owner.flatten(), torch.arange(count, device="cpu"))
    samples = None if is_in_order else constant(owner.to(result.device))
    place = _Place(owner.shape, samples, count, result.shape)
    if op.name in _COUNTS:
        index, weights = (op.args[0], named["weights"]) if op.name == "bincount" else op.args[2:4]
        return [
            Sum(
                result,
                extension.apply(
                    _counts, index, weights, constant(owner.to(result.device)), count, *result.shape
                ),
            )
        ]
    if op.name in MATRIX_PRODUCTS:
        flips = op.args[3:] == (False,)
        return [Sum(result, extension.apply(_products, *op.args[:2], flips, *place))]
    if op.name not in _REDUCTIONS:
        return [Sum(result, _of_loss(op, result, place, extension))]
    input, sums = op.args[0], []
    dims = (
        [named["dim"]] if isinstance(named.get("dim"), int) else list(named.get("dim") or range(input.dim()))
    )
    size = input.numel() // result.numel()
    for kind, output in zip(_REDUCTIONS[op.name], op.outputs, strict=True):
        assert output is not None
        power, scale, center = (
            named.get("ord", 2 if kind == "std" else 1),
            1 / size if kind == "mean" else 1,
            None,
        )
        if kind in ("var", "std"):  # A small change of the mean does not change the variance.
            center = constant(input.tensor.mean(dims, keepdim=True))
            scale = 1 / (size - (1 if named["correction"] is None else named["correction"]))
        terms = extension.apply(_reduced, input, kind, center, power, scale, dims, *place)
        sums.append(Sum(output, terms, power))
    return sums


class _Place(NamedTuple):
    """The last arguments of `_by_sample`."""

    lead: tuple[int, ...]
    owner: Value | None
    samples: int
    shape: tuple[int, ...]


def _of_loss(op: Op, result: Value, place: _Place, extension: Extension) -> Value:
    named = op.named()
    is_mean = named["reduction"] in ("mean", 1)
    if "reduction" in op.kwargs and isinstance(named["reduction"], str):
        each = extension.add(replace(op, kwargs=op.kwargs | {"reduction": "none"}))[0]
    else:
        each = extension.add(replace(op, args=(), kwargs=named | {"reduction": 0}, func=op.func))[0]
    scale = None
    if is_mean:  # Its divisor may depend on class weights and on ignored labels, but never on the model.
        ratio = widened(result.tensor) / widened(each.tensor).sum()
        scale = constant(torch.where(ratio.isfinite() & (ratio > 0), ratio, 1 / each.numel()))
    lead = place.lead if len(place.lead) <= each.dim() else place.lead[:1] + place.lead[2:]  # No classes.
    return extension.apply(_reduced, each, "sum", None, 1, scale, list(range(each.dim())), lead, *place[1:])


def _reduced(
    x: Tensor, kind: str, center: Any, power: float, scale: Any, dims: list[int], *place: Any
) -> Tensor:
    x = widened(x)
    if center is not None:
        x = (x - center).square()
    elif kind == "norm":
        x = x.abs() ** power
    elif kind == "nansum":
        x = x.nan_to_num(0)
    elif kind == "count_nonzero":
        x = x != 0
    terms = _by_sample(x if x.is_floating_point() else x.long(), dims, *place)
    return terms if scale is None or type(scale) is int else terms * scale


def _products(a: Tensor, b: Tensor, flips: bool, lead: tuple[int, ...], *place: Any) -> Tensor:
    a, b = a[None] if a.dim() == 1 else a, b[:, None] if b.dim() == 1 else b.mT if flips else b
    each = widened(a).unsqueeze(-1) * widened(b).unsqueeze(-3)
    return _by_sample(each, [-2], (*[1] * (each.dim() - 2), math.prod(lead), 1), *place)


def _counts(index: Tensor, weights: Tensor | None, owner: Tensor, count: int, bins: int) -> Tensor:
    weights = torch.ones_like(index, dtype=torch.int32) if weights is None else widened(weights)
    table = weights.new_zeros((count + 1) * bins).scatter_add(0, owner * bins + index, weights)
    return table.view(count + 1, bins)[:count]


def _by_sample(
    x: Tensor,
    dims: list[int],
    lead: tuple[int, ...],
    owner: Tensor | None,
    count: int,
    shape: tuple[int, ...],
) -> Tensor:
    """Sums `x` over `dims` within each sample. `lead` is the shape of the `owner`, which is None if plain."""
    lead = (*[1] * (x.dim() - len(lead)), *lead)
    if within := [dim for dim in dims if x.dim() and lead[dim] == 1 and x.shape[dim] > 1]:
        x = x.sum(within, keepdim=True)
    apart = [dim for dim, size in enumerate(lead) if size > 1]
    rows = x.movedim(apart, list(range(len(apart)))).reshape(math.prod(lead), *shape)
    return (
        rows
        if owner is None
        else rows.new_zeros(count + 1, *shape).index_add(0, owner.flatten(), rows)[:count]
    )
