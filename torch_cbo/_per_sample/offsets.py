"""The particles of one step: offsets to the layers' outputs, or to their weights."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._core.swarm import Block, LowRank, Swarm, product, unfold
from .._core.update import generator_for
from .layers import Layer, Turn
from .regression import design, regress

_OUTPUTS, _WEIGHTS = -1, -3  # In the keys of random numbers.
_CPU = torch.device("cpu")
_FAR, _FAR_SHARE = (8, 2), 5  # One offset in five is so many times as wide, if a layer looks far.
_RANK = 8  # Of an offset to a weight.
_RIDGE = 1 / 512  # Directions with less than this share of the inputs' variance get little of it.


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


def draw_shaped(
    layer: Layer, inputs: Tensor, count: int, key: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """`count` offsets to a layer's weight, as factors (count, rank, out) and (count, rank, in), with the bias
    as a last column; and the number of directions that they span in the inputs.

    Each is a regression of random targets on the inputs. So it moves the output about equally along all the
    directions in which the inputs vary much, and it wastes nothing on the others.
    """
    rank, generator = min(_RANK, layer.width), generator_for((*key, layer.weight), _CPU)
    rows, _, square = design(layer, inputs)
    left, targets = (
        torch.randn(shape, generator=generator, dtype=torch.float32, device=_CPU).to(rows)
        for shape in ((count, rank, layer.width), (len(rows), count * rank))
    )
    right = regress(rows, targets, square * (_RIDGE * len(rows)))
    squares = product(right, rows.T).square().sum(1).view(count, rank).mean(1)
    scale = layer.spread * (len(rows) / rank / squares.clamp(min=1e-20)).sqrt()
    return left.sign_(), right.reshape(count, rank, -1) * scale[:, None, None], squares.mean()


class Offsets:
    """Of the layers whose turn it is. The swarm gives the step, and the dtypes and devices."""

    def __init__(self, turn: Turn, swarm: Swarm, mirrored: bool) -> None:
        self.turn, self._mirrored, self._halves = turn, mirrored, 2 if mirrored else 1
        count, key = swarm.n_particles // self._halves, (swarm.seed, swarm.steps)
        layers = [layer for layer in turn.layers if layer.rows]
        drawn = draw(layers, count, (*key, _OUTPUTS)) if layers else []
        self._outputs = {
            layer: part.to(swarm.consensus[layer.weight]) for layer, part in zip(layers, drawn, strict=True)
        }
        self.shaped = {
            layer: draw_shaped(
                layer, turn.inputs[layer.weight].to(swarm.consensus[layer.weight]), count, (*key, _WEIGHTS)
            )
            for layer in turn.layers
            if not layer.rows
        }

    def of(self, layer: Layer) -> Tensor:
        """Those to its output, (N, rows × width), without its `output_scale`."""
        return unfold(self._outputs[layer].new_zeros(()), self._outputs[layer], self._mirrored)

    def output_particles(self, share: range) -> dict[Layer, Block]:
        blocks = {}
        for layer, rows in self._outputs.items():
            rows = rows * layer.output_scale
            if layer.looks_far:  # A class that no particle chooses would never be learnt.
                far = rows[: len(rows) // _FAR_SHARE]
                far *= torch.linspace(*_FAR, len(far), dtype=far.dtype, device=far.device)[:, None]
            held = self._held(rows, share)
            held = held.view(-1, layer.rows, layer.width)
            blocks[layer] = Block(held.new_zeros(held.shape[1:]), held, self._mirrored)
        return blocks

    def weight_particles(self, swarm: Swarm) -> dict[int, Block]:
        return {
            i: b
            for layer in self.shaped
            for i, b in self.weight_blocks(layer, swarm.consensus, swarm.share).items()
        }

    def weight_blocks(self, layer: Layer, consensus: dict[int, Tensor], share: range) -> dict[int, Block]:
        left, right = (self._held(factor, share) for factor in self.shaped[layer][:2])
        weight, blocks = consensus[layer.weight], dict[int, Block]()
        if layer.bias is not None:
            right, bias = right[..., :-1], (left * right[..., -1:]).sum(1)
            center = consensus[layer.bias]
            blocks[layer.bias] = Block(center, bias.to(center).view(-1, *center.shape), self._mirrored)
        factors = [left, right * layer.weight_scale][:: -1 if layer.transposed else 1]
        return {layer.weight: LowRank(weight, torch.cat(factors, -1), self._mirrored), **blocks}

    def _held(self, rows: Tensor, share: range) -> Tensor:
        return rows[share.start // self._halves : share.stop // self._halves]

    def over(self, layers: list[Layer], swarm: Swarm) -> Swarm:
        """The particles as weights, as far as weights can show them. `layers` are all that there are."""
        blocks, consensus, count = dict(swarm.blocks), swarm.consensus, len(swarm.share) // self._halves
        outputs = self.output_particles(swarm.share)
        for layer in layers:
            weight = consensus[layer.weight]
            none = weight.new_zeros(()).expand(count, 1, len(weight) + weight.shape[1:].numel())
            blocks[layer.weight] = LowRank(weight, none, self._mirrored)
            if layer.bias is not None:
                bias = consensus[layer.bias]
                rows = (
                    outputs[layer].rows
                    if layer.in_bias and layer in outputs
                    else bias.new_zeros(count, layer.width)
                )
                blocks[layer.bias] = Block(bias, rows.view(count, *bias.shape), self._mirrored)
        blocks |= self.weight_particles(swarm)
        return replace(
            swarm,
            buffers={(i,): block for i, block in blocks.items()},
            buffer_consensus={(i,): center for i, center in consensus.items()},
        )
