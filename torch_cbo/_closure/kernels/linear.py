"""Linear layers. For a batch of vectors, results are laid out (particle, feature, sample), so that the long
axis is the last."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.block import Block, unfold
from ..._core.dense import Dense
from ..._core.low_rank import LowRank
from ..chunk import Chunk
from .affine import applied, is_worth_factoring

# Multiplications from which oneDNN's set-up pays. Its lead is small on a processor that has only AVX2.
_LARGE_PRODUCT = 2**27 if torch.backends.cpu.get_cpu_capability() == "AVX2" else 2**24


def linear(chunk: Chunk, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
    if weight.dim() != 2 or input.layout != torch.strided or not (input.numel() and weight.numel()):
        return None
    if bias is not None and bias.shape != weight.shape[:1]:
        return None
    if not chunk.any_varies(input, weight, bias):
        return None
    out, features = weight.shape
    block, inputs = chunk.block(weight), chunk.stack(input)
    if input.dim() > 2 or (inputs is not None and _is_one_product(chunk, inputs, weight, block)):
        return applied(chunk, input, weight, bias, transposed=False)
    input = chunk.swap(input)
    if inputs is not None:
        result = _own_inputs(chunk, inputs.reshape(chunk.size, -1, features).mT, weight, block)
    elif block is not None:
        biases = None if bias is None else chunk.block(bias)
        if isinstance(block, Dense) and biases is not None and biases.mirrored == block.mirrored:
            result, bias = _shared_input_and_bias(input.reshape(-1, features), block, biases), None
        else:
            result = _shared_input(input.reshape(-1, features), block)
    elif (weights := chunk.stack(weight)) is not None:
        result = _stacked_product(weights, input.reshape(-1, features))
    elif bias is not None and (stack := chunk.stack(bias)) is not None:  # Only the bias differs: one product.
        base = chunk.swap(weight) @ input.reshape(-1, features).T
        result, bias = base + stack.to(base.dtype).unsqueeze(-1), None
    else:
        return None
    if bias is not None:
        result.add_(chunk.each(bias).unsqueeze(-1))
    return chunk.wrap(
        result.mT if input.dim() == 2 else result.mT.reshape(chunk.size, *input.shape[:-1], out)
    )


def _is_one_product(chunk: Chunk, inputs: Tensor, weight: Tensor, block: Block | None) -> bool:
    """Whether the particles' inputs are rows in memory, and all meet the same matrix."""
    rows = inputs.shape[1:-1].numel()
    return inputs.stride(-1) == 1 and (is_worth_factoring(block, rows) or not chunk.any_varies(weight))


def _stacked_product(matrices: Tensor, x: Tensor) -> Tensor:
    """(m, out, in) with (B, in) to (m, out, B), as one matrix product."""
    rows = matrices.flatten(0, 1)
    if x.is_cpu and x.dtype == torch.float32 and rows.numel() * x.shape[0] >= _LARGE_PRODUCT:
        # A 1×1 convolution is the public way to oneDNN's product, which is faster than mm's.
        image = rows.contiguous().view(1, -1, 1, x.shape[1]).permute(0, 3, 1, 2)
        result = F.conv2d(image, x.view(*x.shape, 1, 1)).permute(0, 2, 3, 1)
    else:
        result = rows @ x.T
    return result.reshape(*matrices.shape[:2], x.shape[0])


def _shared_input(x: Tensor, block: Block) -> Tensor:
    """(C ± D)xᵀ = Cxᵀ ± Dxᵀ: one product serves a pair, and no weight is written out."""
    base = block.center @ x.T
    if not isinstance(block, LowRank):
        return unfold(base, _stacked_product(block.offsets(), x), block.mirrored)
    left, right = block.factors()
    projected = _stacked_product(right, x)
    if left.shape[1] > 1:
        return unfold(base, left.mT @ projected, block.mirrored)
    signed = unfold(projected.new_zeros(()), projected, block.mirrored)
    lefts = left.mT.to(base.dtype).repeat_interleave(2 if block.mirrored else 1, dim=0)
    return torch.addcmul(base, lefts, signed)


def _shared_input_and_bias(x: Tensor, block: Dense, biases: Block) -> Tensor:
    """The bias is split as the weight is, and added before the pairs are unfolded."""
    base = torch.addmm(biases.center.unsqueeze(-1), block.center, x.T)
    return unfold(base, _stacked_product(block.rows, x).add_(biases.offsets().unsqueeze(-1)), block.mirrored)


def _own_inputs(chunk: Chunk, xs: Tensor, weight: Tensor, block: Block | None) -> Tensor:
    """Each particle has its own input, (n, in, B)."""
    if isinstance(block, LowRank) and is_worth_factoring(block, xs.shape[-1]):
        left, right = block.unmirrored().factors()
        return torch.baddbmm(block.center.expand(chunk.size, -1, -1) @ xs, left.mT, right @ xs)
    return torch.bmm(chunk.each(weight), xs)
