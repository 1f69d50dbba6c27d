"""A consensus for each sample. It is not the paper's method, but a kind of node perturbation.

Particles differ in what they add to a linear layer's output. Each sample forms its own Gibbs mean of those
offsets, and the layer takes the least change that gives each sample's input its own. Nothing outlasts a step.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .gibbs import gibbs_weights
from .noise import generator_for
from .update import product

# Chosen on validation splits of MNIST (ReLU and sign networks, up to five layers), of two regressions, of a
# spiral and of a shortest-path regret. Wider offsets in hidden layers ruin small networks.
_SPREAD = {False: 0.5, True: 0.3}  # Of each output, by whether the layer is a last one.
_GAIN = {False: 15.0, True: 10.0}
_RIDGE = 4.0  # Times the inputs' mean square length.
_SHARPNESS = 0.5  # β times the root mean square of the losses about each sample's mean.
_LARGEST_SOLVE = 512


@dataclass(frozen=True)
class Layer:
    """`weight` and `bias` are positions among the parameters. With no `bias`, one is pretended."""

    weight: int
    bias: int | None
    width: int
    is_last: bool
    pace: float  # 1 at the default lr. The spread and the gain each take its square root.
    factor: float = 1.0  # The optimizer's own. The spread takes all of it, as it would a change of units.

    @property
    def spread(self) -> float:
        return _SPREAD[self.is_last] * math.sqrt(self.pace) * self.factor

    @property
    def gain(self) -> float:
        return _GAIN[self.is_last] * math.sqrt(self.pace)


def draw(layers: list[Layer], count: int, key: tuple[int, ...]) -> list[Tensor]:
    """`count` offsets for each layer, (count, width), on the CPU.

    They are orthogonal, so no particle repeats what another has tried; and of one length in each layer, so
    the curvature of the loss favours none of them.
    """
    widths, cpu = [layer.width for layer in layers], torch.device("cpu")
    shape = min(count, sum(widths)), max(count, sum(widths))
    normal = torch.randn(shape, generator=generator_for(key, cpu), dtype=torch.float32, device=cpu).double()
    factor = torch.linalg.cholesky_ex(normal @ normal.T)[0]  # Gram–Schmidt, several times faster than QR.
    basis = torch.linalg.solve_triangular(factor, normal, upper=False)
    parts = (basis.T if count > sum(widths) else basis).split(widths, dim=1)
    return [
        part * (layer.spread * math.sqrt(layer.width) / part.norm(dim=1, keepdim=True).clamp_(min=1e-20))
        for layer, part in zip(layers, parts, strict=True)
    ]


def weigh(losses: Tensor, beta: float | None) -> tuple[Tensor, float]:
    """Each sample's Gibbs weights, (B, N), from losses (B, N); and the one β that serves them all."""
    if beta is None:
        finite = losses.nan_to_num(math.nan, math.nan, math.nan)
        gaps = finite.sub_(finite.nanmean(1, keepdim=True))
        scale = gaps.square_().nanmean().sqrt().view(1).tolist()[0]
        beta = _SHARPNESS / scale if scale > 1e-300 else 0.0
    return gibbs_weights(losses, beta), beta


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
