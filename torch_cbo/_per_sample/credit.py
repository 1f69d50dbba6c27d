"""Credits each sample with its part of a loss that is a function of sums over the samples.

Sample b's loss for particle n is the one that the batch would have if that sample alone had that particle's
terms: tail(sums − terms[own, b] + terms[n, b]). The *tail* is all that leads from the sums to the loss.
"""

from collections.abc import Callable, Container
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._calling import widened
from .._core.swarm import Block
from .._trace.program import Program, call
from .._trace.trace import Op, Value, assembled, constant, leading_to
from .samples import Samples
from .terms import Extension, Sum, sums_of, with_inputs

T = TypeVar("T")
_MEMORY_BYTES = 2**27
_MOST_TERMS = 2**25  # Of all particles and samples. More would cost more time than the credits save.


class NoCredit(Exception):
    """The samples cannot be credited. The message says why."""


def giving_up(work: Callable[..., T], *args: Any) -> T:
    """Calls `work`. The batch's consensus serves every closure, so an error here only leads there."""
    try:
        return work(*args)
    except NoCredit:
        raise
    except Exception as error:
        raise NoCredit(f"following the samples raised {type(error).__name__}: {str(error):.100}") from error


def tail_of(ops: list[Op], samples: Samples, outputs: list[Value]) -> list[tuple[int, Op]]:
    """Gives the shared operations that lead to `outputs`, back to those that take the samples in."""
    needed: set[Value | None] = set(outputs)
    tail = []
    for position in sorted(samples.shared, reverse=True):
        if not needed.isdisjoint((op := ops[position]).outputs):
            tail.append((position, op))
            if position not in samples.sums and position not in samples.mixers:
                needed.update(op.inputs)
    return tail[::-1]


def check(ops: list[Op], samples: Samples, loss: Value, layers: Container[Op]) -> None:
    """Raises NoCredit unless the loss is a function of sums."""
    tail = tail_of(ops, samples, [loss])
    for position, op in tail:
        if position in samples.mixers:
            raise NoCredit(f"the samples affect each other in `{op.name}`, which is no sum over them")
        if op in layers:
            raise NoCredit("a layer takes in a sum over the samples")
    if not tail or not samples.count:
        raise NoCredit("the loss is no function of sums over the samples")


class Credits:
    """It adds the terms of the sums to a program, as `outputs`, and then turns their stacks into credits.

    A statistic of the batch may act on the samples again, as the means in a correlation do. Their terms are
    then found with it held fixed, and its own part in the loss is added to first order.
    """

    def __init__(
        self,
        ops: list[Op],
        samples: Samples,
        loss: Value,
        early: Container[Op],
        penalties: list[Value],
        extension: Extension,
        n: int,
    ) -> None:
        """`early` are the operations that lead to a layer. `penalties` on the samples stay fixed too."""
        self._ops, self._loss, self._count = ops, loss, samples.count
        shared = {value for position in samples.shared for value in ops[position].outputs}
        self._late = [op for position, op in enumerate(ops) if position in samples.owned and op not in early]
        self._statistics = list(dict.fromkeys(v for op in self._late for v in op.inputs if v in shared))
        stand_ins = {value: constant(value.tensor) for value in self._statistics + penalties}
        for op in self._late if stand_ins else ():
            if not stand_ins.keys().isdisjoint(op.inputs):
                if op.draw:
                    raise NoCredit("a random draw depends on a statistic of the batch")
                pairs = zip(op.outputs, extension.repeat(op, stand_ins), strict=False)
                stand_ins.update({old: new for old, new in pairs if old})

        self._tail, self._sums = [], list[Sum]()
        for position, op in tail_of(ops, samples, [loss, *self._statistics]):
            if position in samples.sums:
                if n * samples.count * next(filter(None, op.outputs)).numel() > _MOST_TERMS:
                    raise NoCredit("the sums over the samples have too many entries")
                op = with_inputs(op, stand_ins) if stand_ins else op
                self._sums += sums_of(op, samples.sums[position], samples.count, extension)
            elif position not in samples.mixers:
                self._tail.append(op)
        self.outputs = [each.terms for each in self._sums]

    def of(self, stacks: list[Tensor]) -> Tensor:
        """Gives each sample's change of the loss, times the number of samples, as (n, samples)."""
        shape = stacks[0].shape[:2]
        changes = [
            (stack - each.terms.tensor).flatten(0, 1) for stack, each in zip(stacks, self._sums, strict=True)
        ]
        if len(self._sums) == 1 and self._sums[0].result is self._loss and self._sums[0].power == 1:
            return changes[0].view(shape).cpu().double() * self._count
        places: Tensor | slice = slice(None)
        if not any(change.is_floating_point() for change in changes):  # Few particles change a count.
            differs = torch.stack([change.reshape(len(change), -1).any(1) for change in changes]).any(0)
            places = differs.nonzero()[:, 0]
        slopes = slopes_of(self._ops, self._loss, self._statistics, set(self._late))
        blocks = [_block(each, change[places]) for each, change in zip(self._sums, changes, strict=True)]
        for value in (*(each.result for each in self._sums), *(v for op in self._tail for v in op.outputs)):
            if value and value.dtype in (torch.float16, torch.bfloat16):  # It would round one sample away.
                value.dtype = torch.float32
        program = Program(self._tail, [each.result for each in self._sums], [self._loss, *self._statistics])
        losses, *statistics = program.run(blocks, program.chunk_size(blocks, _MEMORY_BYTES, ()), {})
        losses = losses.reshape(-1) if losses.is_floating_point() else losses.reshape(-1).float()
        for stack, slope in zip(statistics, slopes, strict=True):
            losses = losses + ((stack - stack[0]) * slope).reshape(len(stack), -1).sum(1)
        credits = losses.new_zeros(shape.numel())
        credits[places] = losses[1:] - losses[0]
        return credits.view(shape).cpu().double() * self._count


def _block(each: Sum, changes: Tensor) -> Block:
    """Gives the sum as it is, and then with each change."""
    own = widened(each.result.tensor.detach())
    changes = torch.cat([changes.new_zeros(1, *own.shape), changes])
    if each.power != 1:
        changes = (own**each.power + changes).clamp_(min=0) ** (1 / each.power) - own
    return Block(own, changes, False)


def slopes_of(ops: list[Op], loss: Value, values: list[Value], users: Container[Op]) -> list[Tensor]:
    """Differentiates the loss by each of `values`, as far as the operations in `users` take it in.

    It serves only for what no particle can show sample by sample: a penalty on the weights, and a statistic.
    """
    if not values:
        return []
    with torch.enable_grad():
        nudges = {
            v: torch.zeros_like(v.tensor, requires_grad=True) for v in values if v.dtype.is_floating_point
        }
        known: dict[Value | None, Tensor] = {}
        for op in leading_to(ops, [loss]):
            nudged = nudges.keys() & op.inputs if op in users else set()
            if not any(op.outputs) or (not nudged and known.keys().isdisjoint(op.inputs)):
                continue
            if op.func is assembled:
                raise NoCredit("the loss writes in place to a part of a tensor")
            given = {value: known.get(value, value.tensor.detach()) for value in op.inputs}
            given |= {value: given[value] + nudges[value] for value in nudged}
            given |= {value: given[value].clone() for value in op.written}
            known.update(zip(op.outputs, call(op, given, given.values()), strict=False))
        if loss in known and known[loss].requires_grad:
            found = torch.autograd.grad(known[loss].sum(), list(nudges.values()), materialize_grads=True)
            nudges = dict(zip(nudges, found, strict=True))
    return [nudges.get(value, value.tensor * 0).detach() for value in values]
