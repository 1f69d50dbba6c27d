"""The layers that get offsets, and which of them do so in one step."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

# Chosen on validation splits of MNIST (ReLU and sign networks, up to five layers), of two regressions, of a
# spiral and of a shortest-path regret. Wider offsets in hidden layers ruin small networks.
_SPREAD = {False: 0.5, True: 0.3}  # Of each output, by whether the layer is a last one.
_GAIN = {False: 15.0, True: 10.0}
# Offsets to a weight get one mean loss each, so they must be narrower and gain less. Chosen on MNIST's
# validation split, with 4 to 64 filters in a layer.
_WEIGHT_SPREAD, _WEIGHT_GAIN, _NARROW = 0.25, 0.15, 8


@dataclass(frozen=True)
class Layer:
    """`weight` and `bias` are positions among the parameters."""

    weight: int
    bias: int | None
    width: int
    is_last: bool
    rate: float = 1.0  # Its lr over the default. The spread and the gain each take the square root.
    factor: float = 1.0  # The step-size rule's. The spread takes all of it, as it would a change of units.
    adapts: bool = False  # If so its gain is doubled, since a line search cuts the move back.
    rows: int = 1  # How many offsets to its output a particle has; 0 if the offsets go to its weight.
    in_bias: bool = True  # Whether the bias can carry an offset to the output.
    transposed: bool = False  # Whether the parameter is (in, out).
    slope: float = 1.0  # How fast the weight that the layer applies grows with the parameter,
    bends: bool = False  # and whether that is far from linear, as a sign is.
    looks_far: bool = False  # Whether some of its offsets are far wider than the others.

    @property
    def tensors(self) -> list[int]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    @property
    def spread(self) -> float:
        return (
            _SPREAD[self.is_last] * (1 if self.rows else _WEIGHT_SPREAD) * math.sqrt(self.rate) * self.factor
        )

    @property
    def gain(self) -> float:
        return (
            _GAIN[self.is_last]
            * (1 + self.adapts if self.rows else _WEIGHT_GAIN * self.signal)
            * math.sqrt(self.rate)
        )

    @property
    def signal(self) -> float:
        """With weight offsets, all outputs share one loss, so each output of a wide layer learns less."""
        return min(_NARROW / self.width, 1)

    @property
    def output_scale(self) -> float:
        """Weights of ±1 give far larger outputs than their latent weights would, and need larger offsets."""
        return max(self.slope, 1)

    @property
    def weight_scale(self) -> float:
        """Latent weights that are larger than those applied need larger changes. A sign's slope falls as they
        grow, so dividing by more of it would keep the steps from shrinking beside them."""
        return min(self.slope, 1) ** -0.25

    def matrix(self, weight: Tensor) -> Tensor:
        """As (out, in)."""
        return weight.T if self.transposed else weight.reshape(self.width, -1)


@dataclass(frozen=True)
class Turn:
    """The tensors in which the particles differ in one step."""

    layers: list[Layer]
    others: list[int]  # They move as an ordinary swarm.
    inputs: dict[int, Tensor] = field(
        default_factory=dict
    )  # Some rows, (M, in), of layers with weight offsets.
    period: int = 1  # The costly tensors move in one step of so many.


def guess(shapes: dict[int, torch.Size]) -> list[Layer]:
    """From the shapes, until a step has shown how the tensors are used."""
    layers = [
        Layer(index, index + 1 if shapes.get(index + 1) == shape[:1] else None, shape[0], False)
        for index, shape in shapes.items()
        if len(shape) == 2 and shape.numel()
    ]
    return [*layers[:-1], replace(layers[-1], is_last=True)] if layers else []
