"""Finds the layers that need no particles of their own, because they only add to a later value.

In a residual network, many layers reach the last sum of the stream by linear operations alone. That sum gets
the offsets, which costs little. The shift that a sample wants of it is then handed back to those layers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.swarm import product
from ..._trace.kernels import linear
from ..._trace.trace import Op, Value
from .sites import Kind, Site, carries

aten = torch.ops.aten


@dataclass(eq=False)
class Route:
    """The way from a sum back to a value, as the linear maps that a shift passes."""

    width: int
    later: "Route | None" = None
    transpose: Callable[[Tensor], Tensor] = lambda shifts: shifts
    sequences: int = 0  # Their number, if the way leads through attention.

    def shifts(self, known: dict["Route", Tensor], of_sum: Tensor) -> Tensor:
        """Gives the value's shifts, (M, width), for those of the sum. They have the same size."""
        if self.later is None:
            return of_sum
        if self not in known:
            shifts = self.transpose(later := self.later.shifts(known, of_sum))
            known[self] = (shifts * (later.square().mean() / shifts.square().mean()).sqrt()).nan_to_num_(
                0, 0, 0
            )
        return known[self]


def joined(ops: list[Op], sites: list[Site]) -> list[Site]:
    """Gives the sites that need particles, in order. The others have become followers of sums."""
    free = [site for site in sites if site.kind is not Kind.GAIN and site.dim == -1]
    leaders, passed = [], set[Value]()
    for position in reversed(range(len(ops))):
        if not (free and _is_sum(op := ops[position])) or (total := next(filter(None, op.outputs))) in passed:
            continue
        routes = _routes(ops[: position + 1], total, passed)
        passed.update(routes)
        followers = {
            site: route
            for site in free
            if (route := routes.get(site.output))
            and route.width == site.width
            and not _rows(total) % _rows(site.output)
        }
        if followers:
            leaders.append(
                Site(Kind.SUM, op, next(iter(followers)).param, -1, total, followers=followers, total=total)
            )
            free = [site for site in free if site not in followers]
    positions = {op: position for position, op in enumerate(ops)}
    alone = [site for site in sites if not any(site in leader.followers for leader in leaders)]
    return sorted(alone + leaders, key=lambda site: positions[site.op])


def _rows(value: Value) -> int:
    return value.shape[:-1].numel()


def _is_sum(op: Op) -> bool:
    is_pair = op.name in ("add", "add_") and len(op.inputs) == 2 and op.inputs[0].shape == op.inputs[1].shape
    return is_pair and op.inputs[0].dim() in (2, 3) and any(op.outputs) and not op.kwargs


def _routes(ops: list[Op], total: Value, passed: set[Value]) -> dict[Value, Route]:
    """A value keeps the first route that is found, which is the one along the stream."""
    routes = {total: Route(total.shape[-1])}
    for op in reversed(ops):
        for output in (output for output in op.outputs if output in routes):
            for value, route in _back(op, output, routes[output]):  # type: ignore[arg-type,index]
                if value not in passed:
                    routes.setdefault(value, route)
    return routes


def _back(op: Op, output: Value, route: Route) -> list[tuple[Value, Route]]:
    input = op.inputs[0]
    if carries(op) or (op.name in ("transpose", "permute") and input.dim() == 4):  # That parts the heads.
        return [(value, route) for value in op.inputs]
    if op.func is F.layer_norm:  # It only rescales a small shift.
        return [(input, route)]
    if op.func is F.scaled_dot_product_attention:
        return [(op.inputs[2], Route(route.width, route, sequences=input.shape[0]))]
    if output.shape[-1:] != (route.width,):
        return []
    if op.func is linear.product:
        transpose = partial(_through, op.args[1], op.args[3])
    elif op.name in ("split", "split_with_sizes") and output.shape[:-1] == input.shape[:-1]:
        start = (output.view.offset - input.view.offset) // input.view.stride[-1]
        transpose = partial(F.pad, pad=(start, input.shape[-1] - start - route.width))
    else:
        return []
    return [(input, Route(input.shape[-1], route, transpose, route.sequences))]


def _through(weight: Value, transposed: bool, shifts: Tensor) -> Tensor:
    matrix = weight.tensor.detach()
    return product(shifts.to(matrix), matrix.T if transposed else matrix).to(shifts.dtype)


def handed_back(site: Site, shifts: Tensor, owner: Tensor) -> Iterator[tuple[Site, Tensor, Tensor]]:
    """Yields a site or else its followers, each with its samples' shifts and the owner of its rows."""
    known: dict[Route, Tensor] = {}
    if not site.followers:
        yield site, shifts, owner
    for follower, route in site.followers.items():
        yield follower, route.shifts(known, shifts), _across(owner, len(shifts), route.sequences)


def _across(owner: Tensor, count: int, sequences: int) -> Tensor:
    """A token that stands for its sequence attends to those before it, or to all if it is the first."""
    if not sequences or len(owner) % sequences:
        return owner
    owner = owner.view(sequences, -1)
    sample, place = owner.min(1, keepdim=True)
    is_seen = (torch.arange(owner.shape[1], device=owner.device) <= place) | (place == 0)
    return sample.where(is_seen & ((owner < count).sum(1, keepdim=True) == 1), owner).flatten()
