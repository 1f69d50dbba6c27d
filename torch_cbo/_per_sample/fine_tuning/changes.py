"""The least change of each parameter that gives the samples their consensus, and how it is written.

A matrix's change is kept as two thin factors and added in place, so that no copy of the model is made.
"""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vector_norm

from ..._core.swarm import product
from ..._core.update import generator_for
from ..._trace.reach import hooked
from .sites import Kind, Site

_RIDGE = 2.0  # Times the mean square length of the inputs, mostly about their mean.
_CENTER = 0.9
_SLAB = 2**20  # Weights that are rounded at once.


class Change(NamedTuple):
    """It is leftᵀ right; or `right` for the rows in `left`, if that is an index; or else just `right`."""

    param: int
    left: Tensor | None
    right: Tensor
    kept: Tensor | None = None  # The share of the weights that a decay leaves.

    def length(self) -> Tensor:
        left, right = self.left, self.right
        if left is None or not left.is_floating_point():
            return vector_norm(right)
        if len(left) > min(left.shape[1], right.shape[1]):
            return vector_norm(product(left.T, right))
        return (product(left, left.T) * product(right, right.T)).sum().clamp(min=0).sqrt()


def changes_of(site: Site, wanted: Tensor, owner: Tensor) -> list[tuple[Change, Tensor | float]]:
    """`wanted`, (M, width), is for the samples 0 to M − 1. The `owner` of each row is M if it has none.

    With each change it gives what a slope of 1 in the weights would lead to, if `wanted` were such slopes.
    """
    count = len(wanted)
    if site.kind in (Kind.GAIN, Kind.SHIFT):
        unit = site.value.tensor.detach().flatten().to(wanted) if site.kind is Kind.GAIN else 1.0
        for slope in site.slopes:
            unit = (unit / slope.tensor.detach().flatten().to(wanted)).nan_to_num_(0, 0, 0)
        return [(Change(site.param, None, wanted.sum(0) * (unit / (count + _RIDGE))), unit * unit)]
    input = site.op.inputs[0].tensor.detach()
    if site.kind is Kind.TABLE:
        return [(_of_table(site, input.flatten().repeat(len(owner) // input.numel()), wanted, owner), 0.0)]
    solved, ridge = _solved(_mean_inputs(site, input.to(wanted.dtype), owner, count))
    changes = []
    if site.bias is not None:
        solved, last = solved[:, :-1], solved[:, -1]
        changes.append(Change(site.bias, None, product(last, wanted)))
    factors = (solved, wanted) if site.op.args[3:] == (True,) else (wanted, solved)
    return [(change, count / ridge) for change in (Change(site.param, *factors), *changes)]


def _mean_inputs(site: Site, input: Tensor, owner: Tensor, count: int) -> Tensor:
    """Gives (M, in), with a column for a bias. All of a filter is taken to see its image's mean."""
    rows = input.reshape(-1, input.shape[-1]) if site.dim == -1 else input.flatten(site.dim + 1).mean(-1)
    rows = rows.view(-1, rows.shape[-1])
    rows = rows if len(rows) == len(owner) else rows.repeat(len(owner) // len(rows), 1)
    means = rows.new_zeros(count + 1, rows.shape[1]).index_add_(0, owner, rows)
    means = (means / _counts(owner, count + 1, means)[:, None])[:count].nan_to_num_(0, 0, 0)
    means = means if site.dim == -1 else means.repeat_interleave(site.value.shape[2:].numel(), 1)
    return means if site.bias is None else torch.cat([means, means.new_ones(count, 1)], 1)


def _counts(index: Tensor, size: int, like: Tensor) -> Tensor:
    return like.new_zeros(size).index_add_(0, index, like.new_ones(len(index)))


def _of_table(site: Site, tokens: Tensor, wanted: Tensor, owner: Tensor) -> Change:
    """A row moves by the mean of what its tokens want, and less if it has few."""
    is_used = owner < len(wanted)
    if (padding := site.op.kwargs.get("padding_idx")) is not None:
        is_used &= tokens != padding % site.value.shape[0]
    tokens, owner = tokens[is_used].long(), owner[is_used]
    used, places = tokens.unique(return_inverse=True)
    sums = wanted.new_zeros(len(used), wanted.shape[1]).index_add_(0, places, wanted[owner])
    return Change(site.param, used, sums / (_counts(places, len(used), sums)[:, None] + _RIDGE))


def _solved(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Gives (X Xᵀ + ridge)⁻¹ X, by the smaller of two systems; and the ridge."""
    count, width = inputs.shape
    square = inputs.square().sum() / count - inputs.mean(0).square().sum() * (_CENTER * (1 - 1 / count))
    ridge = (_RIDGE * square).clamp(min=1e-20)
    x = inputs if count <= width else inputs.T
    (gram := product(x, x.T)).diagonal().add_(ridge)
    solved = torch.cholesky_solve(x, torch.linalg.cholesky_ex(gram)[0]).nan_to_num_(0, 0, 0)
    return solved if count <= width else solved.T, ridge


def write(param: Tensor, change: Change, key: tuple[int, ...]) -> None:
    """Adds a change in place. `key` seeds its rounding."""
    left, right, kept = (part if part is None else part.to(param.device) for part in change[1:])
    assert right is not None
    target, mask = param.detach(), hooked(param)
    generator = generator_for(key, param.device) if param.dtype != right.dtype else None

    def moved(rows: Any, moves: Tensor) -> Tensor:
        old = target[rows]
        start = old if kept is None else old.to(kept.dtype) * (kept.view(old.shape) if kept.dim() else kept)
        new = _rounded(start + moves.view(old.shape), old.dtype, generator)
        return new if mask is None else new.where(mask.expand(target.shape)[rows], old)

    if left is None or not left.is_floating_point():
        rows = ... if left is None else left
        target[rows] = moved(rows, right)
    elif mask is None and generator is None and param.dim() == 2:
        (target if kept is None else target.mul_(kept)).addmm_(left.T, right)
    else:
        size = max(_SLAB // right.shape[1], 1)
        for part in (slice(start, start + size) for start in range(0, len(target), size)):
            target[part] = moved(part, product(left[:, part].T, right))


def _rounded(exact: Tensor, dtype: torch.dtype, generator: Generator | None) -> Tensor:
    """Rounds up or down at random, without bias. Rounding to the nearest would lose every small move."""
    nearest = exact.to(dtype)
    if generator is None:
        return nearest
    error = exact - nearest
    other = nearest.nextafter(torch.where(error > 0, torch.inf, -torch.inf).to(dtype))
    chance = torch.rand(exact.shape, generator=generator, device=exact.device, dtype=exact.dtype)
    return other.where(chance * (other.to(exact.dtype) - nearest).abs() < error.abs(), nearest)
