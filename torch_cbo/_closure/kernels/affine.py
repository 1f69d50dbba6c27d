"""x ↦ x Wᵀ + b for a chunk, with results laid out (particle, row, feature) as a plain layer's would be."""

import torch
from torch import Tensor

from ..._core.block import Block, unfold
from ..._core.low_rank import LowRank
from ..chunk import Chunk

_WRITING = 8  # What writing a weight out costs, against the factors' work on one number of input or output.


def is_worth_factoring(block: Block | None, rows: int, recurs: bool = False) -> bool:
    """Whether low-rank weights are better not written out, for so many rows at a time.

    Those of a layer that `recurs` would be written once for all its calls, so only their size counts.
    """
    if not isinstance(block, LowRank):
        return False
    return block.center.numel() * (1 if recurs else _WRITING) > rows * block.rows.shape[-1]


class Affine:
    """`rows` is how many it is given at a time, for each particle.

    A `transposed` weight is (in, out). `part` takes some of the outputs, of the weight and the bias alike.
    """

    def __init__(
        self,
        chunk: Chunk,
        weight: Tensor,
        bias: Tensor | None,
        rows: int,
        transposed: bool = False,
        part: slice = slice(None),
        recurs: bool = False,
    ) -> None:
        self._chunk, self._weight, self._transposed, self._part = chunk, weight, transposed, part
        self._block = chunk.block(weight)
        self._factored = is_worth_factoring(self._block, rows, recurs)
        self._factors: tuple[Tensor, Tensor] | None = None
        self._bias = None if bias is None else chunk.shared_or_each(bias)[..., part]

    def __call__(self, x: Tensor) -> Tensor:
        """From (R, in), if the particles share it, or (n, R, in), to (n, R, out) in new memory."""
        block, bias, n = self._block, self._bias, self._chunk.size
        if isinstance(block, LowRank) and (self._factored or x.dim() == 2):
            return self._corrected(x, block)
        if block is not None and x.dim() == 2 and block.mirrored:
            result = unfold(x @ self._right(block.center), x @ self._right(block.offsets()), True)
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
        """As the right factor of the product, (..., in, out)."""
        return (weights if self._transposed else weights.mT)[..., self._part]

    def _corrected(self, x: Tensor, block: LowRank) -> Tensor:
        """Each particle's offset and bias, and then one product with the centre for all."""
        if self._factors is None:
            outward, inward = block.unmirrored().factors()[:: -1 if self._transposed else 1]
            self._factors = inward.mT, outward[..., self._part]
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


def rows_of(chunk: Chunk, input: Tensor) -> Tensor:
    """An input (..., in) in the form that `Affine` takes."""
    values = chunk.shared_or_each(input)
    return values.reshape(*values.shape[: values.dim() - input.dim()], -1, input.shape[-1])


def applied(chunk: Chunk, input: Tensor, weight: Tensor, bias: Tensor | None, transposed: bool) -> Tensor:
    rows = rows_of(chunk, input)
    result = Affine(chunk, weight, bias, rows.shape[-2], transposed)(rows)
    return chunk.wrap(result.view(chunk.size, *input.shape[:-1], -1))
