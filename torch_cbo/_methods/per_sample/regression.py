"""The least change to a linear layer that gives each sample the output that it asks for."""

import torch
from torch import Tensor

from ..._core.update import product
from .layers import Layer

_RIDGE = 4.0  # Times the inputs' mean square length.
_LARGEST_SOLVE = 512


def _solve(gram: Tensor, ridge: Tensor, right: Tensor) -> Tensor:
    gram.diagonal().add_(ridge)
    factor = torch.linalg.cholesky_ex(gram)[0]
    if right.shape[1] < len(gram) // 2:
        return torch.cholesky_solve(right, factor)
    return product(torch.cholesky_inverse(factor), right)  # Faster, and the ridge keeps it accurate.


def _regress(inputs: Tensor, targets: Tensor, ridge: Tensor) -> Tensor:
    """The Δ, (out, in), that minimises |inputs Δᵀ − targets|² + ridge |Δ|², by the smaller of two systems.

    If both are large, one Gauss–Seidel sweep over blocks of samples stands in, whose cost is linear in B.
    """
    count, width = inputs.shape
    if width < count and width <= _LARGEST_SOLVE:
        return _solve(product(inputs.T, inputs), ridge, product(inputs.T, targets)).T
    change, size = None, count if count <= _LARGEST_SOLVE else _LARGEST_SOLVE // 2
    for rows, wanted in zip(inputs.split(size), targets.split(size), strict=True):
        wanted = wanted if change is None else wanted - product(rows, change.T)
        part = product(_solve(product(rows, rows.T), ridge, wanted).T, rows)
        change = part if change is None else change.add_(part)
    assert change is not None
    return change


def least_change(
    layer: Layer, inputs: Tensor, wanted: Tensor, current: Tensor | None, decay: Tensor | None
) -> Tensor:
    """The change to a layer, (out, in), with the bias as a last column if it has one.

    `wanted` is each sample's consensus, (B, out). `decay`, (in,), is β × the weight decay of each column of
    the `current` layer: no particle differs in a weight, so its pull is worked out here.
    """
    # A sample that is not finite has no finite loss, and wants nothing.
    inputs = torch.nn.functional.pad(inputs, (0, int(layer.bias is not None)), value=1.0).nan_to_num_(0, 0, 0)
    wanted, flat = layer.gain * wanted, inputs.reshape(-1)
    ridge = (torch.dot(flat, flat) * (_RIDGE / len(inputs))).clamp_(min=1e-30)
    if current is None or decay is None:
        return _regress(inputs, wanted, ridge)
    rate = decay * (layer.gain * layer.spread**2 * len(inputs)) / ridge
    # The penalty is taken at the new weights, so that it never overshoots 0. That widens each column's ridge.
    shrink, scale = current * (1 - 1 / (1 + rate)), (1 + rate).rsqrt()
    return _regress(inputs * scale, wanted + product(inputs, shrink.T), ridge) * scale - shrink
