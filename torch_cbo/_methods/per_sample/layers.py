"""The linear layers whose outputs get offsets, and how those are drawn."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.noise import generator_for

# Chosen on validation splits of MNIST (ReLU and sign networks, up to five layers), of two regressions, of a
# spiral and of a shortest-path regret. Wider offsets in hidden layers ruin small networks.
_SPREAD = {False: 0.5, True: 0.3}  # Of each output, by whether the layer is a last one.
_GAIN = {False: 15.0, True: 10.0}


@dataclass(frozen=True)
class Layer:
    """`weight` and `bias` are positions among the parameters."""

    weight: int
    bias: int | None
    width: int
    is_last: bool
    rate: float = 1.0  # Its lr over the default. The spread and the gain each take the square root.
    factor: float = 1.0  # The step-size rule's. The spread takes all of it, as it would a change of units.

    @property
    def tensors(self) -> list[int]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    @property
    def spread(self) -> float:
        return _SPREAD[self.is_last] * math.sqrt(self.rate) * self.factor

    @property
    def gain(self) -> float:
        return _GAIN[self.is_last] * math.sqrt(self.rate)


def guess(shapes: dict[int, torch.Size]) -> list[Layer]:
    """From the shapes, until a step has shown how the tensors are used."""
    layers = [
        Layer(index, index + 1 if shapes.get(index + 1) == shape[:1] else None, shape[0], False)
        for index, shape in shapes.items()
        if len(shape) == 2 and shape.numel()
    ]
    return [*layers[:-1], replace(layers[-1], is_last=True)] if layers else []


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
