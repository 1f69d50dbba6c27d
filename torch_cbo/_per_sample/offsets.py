"""The particles of one step: offsets to the layers' outputs."""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._core.swarm import Block, LowRank, Swarm, unfold
from .._core.update import generator_for
from .layers import Layer

_OUTPUTS = -1  # In the keys of random numbers.
_CPU = torch.device("cpu")
_FAR, _FAR_SHARE = (8, 2), 5  # One offset in five is so many times as wide, if a layer looks far.


def draw(layers: list[Layer], count: int, key: tuple[int, ...]) -> list[Tensor]:
    """`count` offsets to each layer's output, (count, rows × width), on the CPU.

    They are orthogonal, so no particle repeats what another has tried; and of one length in each layer, so
    the curvature of the loss favours none of them.
    """
    widths = [layer.rows * layer.width for layer in layers]
    shape = min(count, sum(widths)), max(count, sum(widths))
    normal = torch.randn(shape, generator=generator_for(key, _CPU), dtype=torch.float32, device=_CPU).double()
    factor = torch.linalg.cholesky_ex(normal @ normal.T)[0]  # Gram–Schmidt, several times faster than QR.
    basis = torch.linalg.solve_triangular(factor, normal, upper=False)
    parts = (basis.T if count > sum(widths) else basis).split_with_sizes(widths, 1)
    return [
        part.div(vector_norm(part, dim=1, keepdim=True).clamp_(min=1e-20)).mul_(
            layer.spread * math.sqrt(width)
        )
        for layer, width, part in zip(layers, widths, parts, strict=True)
    ]


class Offsets:
    """Those of some layers in one step. The swarm gives the step, and the dtypes and devices."""

    def __init__(self, layers: list[Layer], swarm: Swarm, mirrored: bool) -> None:
        self._mirrored, self._halves = mirrored, 2 if mirrored else 1
        count, key = swarm.n_particles // self._halves, (swarm.seed, swarm.steps, _OUTPUTS)
        drawn = draw(layers, count, key) if layers else []
        self._outputs = {
            layer: part.to(swarm.consensus[layer.weight]) for layer, part in zip(layers, drawn, strict=True)
        }

    def of(self, layer: Layer) -> Tensor:
        """Gives those to its output, (N, rows × width), without its `output_scale`."""
        return unfold(self._outputs[layer].new_zeros(()), self._outputs[layer], self._mirrored)

    def particles(self, share: range) -> dict[Layer, Block]:
        blocks = {}
        for layer, rows in self._outputs.items():
            rows = rows * layer.output_scale
            if layer.looks_far:  # A class that no particle chooses would never be learnt.
                far = rows[: len(rows) // _FAR_SHARE]
                far *= torch.linspace(*_FAR, len(far), dtype=far.dtype, device=far.device)[:, None]
            held = rows[share.start // self._halves : share.stop // self._halves]
            held = held.view(-1, layer.rows, layer.width)
            blocks[layer] = Block(held.new_zeros(held.shape[1:]), held, self._mirrored)
        return blocks

    def over(self, layers: list[Layer], swarm: Swarm) -> Swarm:
        """Gives the particles as weights, as far as biases can show them. `layers` are all that there are."""
        blocks, consensus, count = dict(swarm.blocks), swarm.consensus, len(swarm.share) // self._halves
        outputs = self.particles(swarm.share)
        for layer in layers:
            weight = consensus[layer.weight]
            none = weight.new_zeros(()).expand(count, 1, sum(weight.shape))
            blocks[layer.weight] = LowRank(weight, none, self._mirrored)
            if layer.bias is not None:
                bias, is_shown = consensus[layer.bias], layer.in_bias and layer in outputs
                rows = outputs[layer].rows if is_shown else bias.new_zeros(count, layer.width)
                blocks[layer.bias] = Block(bias, rows.view(count, *bias.shape), self._mirrored)
        return swarm.changed(
            {(i,): block for i, block in blocks.items()}, {(i,): center for i, center in consensus.items()}
        )
