"""Linear layers, however they are written, and the reshapes around them."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.swarm import Block, LowRank, unfold
from ..program import Chunk
from ..trace import Op, Value, values_in

aten = torch.ops.aten

TRANSPOSES = aten.t.default, aten.permute.default, aten.transpose.int
_WRITING = 8  # What writing a weight out costs, against the factors' work on one number of input or output.
# Multiplications from which oneDNN's set-up pays. Its lead is small on a processor that has only AVX2.
_LARGE_PRODUCT = 2**27 if torch.backends.cpu.get_cpu_capability() == "AVX2" else 2**24


def as_reshape(op: Op) -> None:
    """A kernel may have chosen another layout, and then a view needs a copy."""
    op.func = aten.reshape.default


def reshape(chunk: Chunk, input: Value, shape: list[int]) -> Tensor:
    output = chunk.op.outputs[0]
    assert output is not None
    return chunk.each(input).reshape(chunk.size, *output.shape)


def product(input: Tensor, weight: Tensor, bias: Tensor | None, transposed: bool) -> Tensor:
    """Stands for every product with a matrix. A `transposed` weight is (in, out)."""
    return F.linear(input, weight.T if transposed else weight, bias)


def as_product(op: Op) -> None:
    if op.func is F.linear:
        given = dict(zip(("input", "weight", "bias"), op.args, strict=False), **op.kwargs)
        input, weight, bias = given["input"], given["weight"], given.get("bias")
    elif op.kwargs:
        return
    else:
        bias, input, weight = (None, *op.args)[-3:]
    if weight.dim() != 2 or not (input.dim() and input.numel() and weight.numel()):
        return
    transposed = op.func is not F.linear
    if bias is not None and bias.shape != (weight.shape[transposed],):
        return
    while weight.origin[0] in TRANSPOSES:
        weight, transposed = weight.origin[1][0], not transposed
    op.func, op.args, op.kwargs = product, (input, weight, bias, transposed), {}
    op.inputs = values_in(op.args)


def linear(chunk: Chunk, input: Value, weight: Value, bias: Value | None, transposed: bool) -> Tensor:
    """For a batch of vectors, results are laid out (particle, feature, sample), with the long axis last."""
    x, block = chunk.shared_or_each(input), chunk.block(weight)
    if input.dim() == 2 and not transposed:
        if x.dim() == 2:
            return _shared_input(chunk, x, weight, bias).mT
        is_factored = _is_worth_factoring(block, input.shape[0])
        if x.stride(-1) != 1 or (chunk.varies(weight) and not is_factored):
            return _own_inputs(chunk, x.mT, weight, bias, block if is_factored else None).mT
    rows = x.reshape(*x.shape[: x.dim() - input.dim()], -1, input.shape[-1])
    return Affine(chunk, weight, bias, rows.shape[-2], transposed)(rows).view(
        chunk.size, *input.shape[:-1], -1
    )


def _stacked_product(matrices: Tensor, x: Tensor) -> Tensor:
    """From (m, out, in) and (B, in) to (m, out, B), as one matrix product."""
    rows = matrices.flatten(0, 1)
    if x.is_cpu and x.dtype == torch.float32 and rows.numel() * x.shape[0] >= _LARGE_PRODUCT:
        # A 1×1 convolution is the public way to oneDNN's product, which is faster than mm's.
        image = rows.contiguous().view(1, -1, 1, x.shape[1]).permute(0, 3, 1, 2)
        result = F.conv2d(image, x.view(*x.shape, 1, 1)).permute(0, 2, 3, 1)
    else:
        result = rows @ x.T
    return result.reshape(*matrices.shape[:2], x.shape[0])


def _shared_input(chunk: Chunk, x: Tensor, weight: Value, bias: Value | None) -> Tensor:
    """(C ± D)xᵀ = Cxᵀ ± Dxᵀ: one product serves a pair, and no weight is written out."""
    block, biases = chunk.block(weight), chunk.block(bias)
    if isinstance(block, LowRank):
        base, (left, right) = block.center @ x.T, block.factors()
        projected = _stacked_product(right, x)
        if left.shape[1] > 1:
            result = unfold(base, left.mT @ projected, block.mirrored)
        else:
            signed = unfold(projected.new_zeros(()), projected, block.mirrored)
            lefts = left.mT.to(base.dtype).repeat_interleave(2 if block.mirrored else 1, dim=0)
            result = torch.addcmul(base, lefts, signed)
    elif block is not None and biases is not None and biases.mirrored == block.mirrored:
        base = torch.addmm(biases.center.unsqueeze(-1), block.center, x.T)
        return unfold(base, _stacked_product(block.rows, x).add_(biases.rows.unsqueeze(-1)), block.mirrored)
    elif block is not None:
        result = unfold(block.center @ x.T, _stacked_product(block.rows, x), block.mirrored)
    elif chunk.varies(weight):
        result = _stacked_product(chunk.each(weight), x)
    else:
        assert bias is not None
        base = weight.tensor @ x.T
        return base + chunk.each(bias).to(base.dtype).unsqueeze(-1)
    return result if bias is None else result.add_(chunk.each(bias).unsqueeze(-1))


def _own_inputs(
    chunk: Chunk, xs: Tensor, weight: Value, bias: Value | None, factored: Block | None
) -> Tensor:
    """Each particle has its own input, (n, in, B)."""
    if isinstance(factored, LowRank):
        left, right = factored.unmirrored().factors()
        result = torch.baddbmm(factored.center.expand(chunk.size, -1, -1) @ xs, left.mT, right @ xs)
    else:
        result = torch.bmm(chunk.each(weight), xs)
    return result if bias is None else result.add_(chunk.each(bias).unsqueeze(-1))


def _is_worth_factoring(block: Block | None, rows: int, recurs: bool = False) -> bool:
    """Tells whether low-rank weights are better not written out, for so many rows at a time.

    Those of a layer that `recurs` would be written once for all its calls, so only their size counts.
    """
    if not isinstance(block, LowRank):
        return False
    return block.center.numel() * (1 if recurs else _WRITING) > rows * block.rows.shape[-1]


class Affine:
    """x ↦ x Wᵀ + b, with results laid out (particle, row, feature) as a plain layer's would be.

    `rows` is how many it is given at a time, for each particle.
    """

    def __init__(
        self,
        chunk: Chunk,
        weight: Value,
        bias: Value | None,
        rows: int,
        transposed: bool,
        recurs: bool = False,
    ) -> None:
        self._chunk, self._weight, self._transposed = chunk, weight, transposed
        self._block = chunk.block(weight)
        self._factored = _is_worth_factoring(self._block, rows, recurs)
        self._factors: tuple[Tensor, Tensor] | None = None
        self._bias = None if bias is None else chunk.shared_or_each(bias)

    def __call__(self, x: Tensor) -> Tensor:
        """Takes (R, in), if the particles share it, or (n, R, in), to (n, R, out) in new memory."""
        block, bias, n = self._block, self._bias, self._chunk.size
        if isinstance(block, LowRank) and (self._factored or x.dim() == 2):
            return self._corrected(x, block)
        if block is not None and x.dim() == 2 and block.mirrored:
            result = unfold(x @ self._right(block.center), x @ self._right(block.rows), True)
        elif (weights := self._right(self._chunk.shared_or_each(self._weight))).dim() == 3:
            xs = x.expand(n, -1, -1)
            return xs @ weights if bias is None else torch.baddbmm(bias.unsqueeze(-2), xs, weights)
        elif bias is not None and bias.dim() == 1:
            result, bias = torch.addmm(bias, x.flatten(0, -2), weights).unflatten(0, x.shape[:-1]), None
        else:
            result = (x.flatten(0, -2) @ weights).unflatten(0, x.shape[:-1])
        if result.dim() == 2:
            result = result.repeat(n, 1, 1)
        return result if bias is None else result.add_(bias.unsqueeze(-2))

    def _right(self, weights: Tensor) -> Tensor:
        """Gives them as the right factor of the product, (..., in, out)."""
        return weights if self._transposed else weights.mT

    def _corrected(self, x: Tensor, block: LowRank) -> Tensor:
        """Applies each particle's offset and bias, and then the centre in one product for all."""
        if self._factors is None:
            outward, inward = block.unmirrored().factors()[:: -1 if self._transposed else 1]
            self._factors = inward.mT, outward
        inward, outward = self._factors
        amounts = x.expand(self._chunk.size, -1, -1) @ inward
        dtype, center = amounts.dtype, self._right(block.center)  # Autocast may have chosen the type.
        bias = amounts.new_zeros(()) if self._bias is None else self._bias.unsqueeze(-2).to(dtype)
        if outward.shape[1] == 1:
            result = torch.addcmul(bias, amounts, outward.to(dtype))
        else:
            result = torch.baddbmm(bias, amounts, outward)
        if x.dim() == 2:
            return result.add_(x @ center)
        return result.flatten(0, 1).addmm_(x.flatten(0, 1).to(dtype), center.to(dtype)).view(result.shape)
