"""The least change to a linear layer that gives each sample the output that it asks for."""

from typing import Any, cast

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._core.swarm import product
from .._host import number
from .layers import Layer
from .outliers import shrinkage

_RIDGE = 4.0  # Times the size of the inputs, as `design` gives it, and the number of a sample's rows.
_CENTER = 0.9  # What all samples' inputs share is fitted whatever the ridge, so this much of it is left out.
_LARGEST_SOLVE = 512
_FAINT, _FAINT_MOVE = 0.1, 0.03  # A length of the inputs, and a share of the length of the weights.
_HOLD = 0.03  # See `toward_levels`.


def _solve(gram: Tensor, ridge: Tensor | float, right: Tensor) -> Tensor:
    gram.diagonal().add_(ridge)
    factor = torch.linalg.cholesky_ex(gram)[0]
    if right.shape[1] < len(gram) // 2:
        return torch.cholesky_solve(right, factor)
    return product(torch.cholesky_inverse(factor), right)  # Faster, and the ridge keeps it accurate.


def regress(inputs: Tensor, targets: Tensor, ridge: Tensor | float) -> Tensor:
    """The Δ, (out, in), that minimises |inputs Δᵀ − targets|² + ridge |Δ|², by the smaller of two systems.

    If both are large, one Gauss–Seidel sweep over blocks of samples stands in, whose cost is linear in B.
    """
    count, width = inputs.shape
    if width < count and width <= _LARGEST_SOLVE:
        return _solve(product(inputs.T, inputs), ridge, product(inputs.T, targets)).T
    change, size = None, _LARGEST_SOLVE // 2
    blocks = (
        zip(inputs.split(size), targets.split(size), strict=True) if count > 2 * size else [(inputs, targets)]
    )
    for rows, wanted in blocks:
        wanted = wanted if change is None else wanted - product(rows, change.T)
        part = product(_solve(product(rows, rows.T), ridge, wanted).T, rows)
        change = part if change is None else change.add_(part)
    assert change is not None
    return change


def design(layer: Layer, inputs: Tensor) -> tuple[Tensor, Any, Any]:
    """The rows of the regression, (M, in), with a column for the bias; the factor that each has been given,
    (M, 1) or just 1, which is less for an outlier; and their size, as `number` gives it: a mean square
    length, mostly about their mean."""
    has_bias, rows, factors = int(layer.bias is not None), inputs.flatten(0, -2), cast(Any, 1)
    if has_bias:
        rows = torch.cat([rows, rows.new_ones(rows.shape[0], 1)], 1)
    lengths, (count, width) = vector_norm(rows, dim=1), rows.shape
    if (shrunk := shrinkage(lengths)) is not None:
        lengths, factors = lengths.mul_(shrunk).nan_to_num_(0), shrunk.unsqueeze(1)
        rows = (rows * factors).nan_to_num_(0)
    each = layer.rows if layer.rows and not count % layer.rows else 1
    square = _square(lengths) / count
    common = _square(rows.reshape(-1, each * width).sum(0)) * (each / count**2)
    square = square - (common - has_bias) * (_CENTER * (1 - each / count))
    return rows, factors, square.clamp(min=1e-30) if isinstance(square, Tensor) else max(square, 1e-30)


def _square(vector: Tensor) -> Any:
    length = number(vector_norm(vector))
    return length * length


def least_change(
    layer: Layer, inputs: Tensor, wanted: Tensor, current: Tensor, slope: Tensor | None, longest: float
) -> Tensor:
    """Gives the change to the `current` layer, (out, in), with the bias as a last column if it has one.

    `wanted` is the change of each row of `inputs`, (M, out). With the `slope` of a penalty, the regression
    minimises 2⟨slope, change⟩ too. Its ridge is then widened, so that a decay never overshoots 0.
    """
    inputs, factors, square = design(layer, inputs)
    ridge = square * (_RIDGE * layer.rows)
    if isinstance(factors, Tensor):
        wanted = (wanted * factors).nan_to_num_(0)
    if slope is None:
        change = regress(inputs, wanted, ridge)
    else:
        reach = vector_norm(current) + vector_norm(wanted) / (len(inputs) * square) ** 0.5
        ridge = ridge + (vector_norm(slope) / reach).nan_to_num_(0, 0)
        shrink = slope / ridge
        change = regress(inputs, wanted + product(inputs, shrink.T), ridge) - shrink
    if longest < 1:  # A line search on the parabola that has its minimum there.
        fitted = product(inputs, change.T)
        gained = vector_norm(fitted).square() + ridge * vector_norm(change).square()
        change = change * (longest * gained / vector_norm(fitted).square()).nan_to_num_(1).clamp_(max=1)
    return change if layer.bias is not None else change * faint_limit(change, current, square)


def faint_limit(change: Tensor, current: Tensor, square: Tensor | float) -> Tensor:
    """Tiny inputs ask for a huge change. It is cut to a part of the weights' length, unless it is small
    once it has been scaled down with the inputs. With a bias no input is shorter than 1."""
    if isinstance(least := square / _FAINT**2, float) and least >= 1:
        return current.new_ones(())
    allowed = _FAINT_MOVE * vector_norm(current) / vector_norm(change)
    return allowed.nan_to_num_(1).clamp(min=cast(Any, least)).clamp_(max=1)


def toward_levels(layer: Layer, latent: Tensor, applied: Tensor, count: int) -> Tensor:
    """Draws a coarsely quantised weight toward the level that it has, as Bai, Wang and Liberty's ProxQuant.

    A weight whose best value lies between two levels would otherwise flip between them for ever. The pull
    goes by the share of a full step that `count` rows ask of one weight.
    """
    is_coarse = (applied[0].sort().values.diff() == 0).float().mean() > 0.25
    residual = (applied - applied.mean()) / layer.slope - (latent - latent.mean())
    share = count / (count + _RIDGE * layer.rows * latent.shape[1])
    return residual * (is_coarse * min(_HOLD * layer.rate * share, 0.5))
