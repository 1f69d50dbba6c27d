"""Finds, in a trace, the products of layers with their weights, and every other use of a parameter."""

from collections import defaultdict
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import partial, reduce
from operator import or_
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._trace.kernels import linear
from .._trace.trace import Op, Value

aten = torch.ops.aten
_IMAGES = 8  # Of a convolution's batch: enough to show how its patches vary.
_SUMS = aten.add.Tensor, aten.add_.Tensor
_SCALINGS = aten.mul.Tensor, aten.mul_.Tensor, aten.div.Tensor, aten.div_.Tensor
_STEPS = "sign", "sgn", "round", "floor", "ceil", "trunc"


@dataclass
class Product:
    op: Op
    input: Value  # (..., in); or, for a convolution, images.
    weight: Value
    bias: Value | None
    transposed: bool = False  # Whether the weight is (in, out).
    patches: Callable[[Tensor], Tensor] | None = None  # From a convolution's images to some rows, (M, in).

    @property
    def work(self) -> int:
        """Counts its multiplications."""
        assert (output := self.op.outputs[0]) is not None
        return output.numel() * self.weight.numel() // self.weight.shape[self.transposed]


def _convolution(
    op: Op,
    input: Value,
    weight: Value,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Product:
    convolve = partial(op.func, stride=stride, padding=padding, dilation=dilation)
    return Product(op, input, weight, bias, patches=partial(_patches, convolve, weight.shape))


def _patches(convolve: Callable[..., Tensor], filters: torch.Size, images: Tensor) -> Tensor:
    """Each channel goes through filters that pick one pixel each."""
    window = filters[2:]
    if images.dim() == len(filters):
        images = images[:: max(1, len(images) // _IMAGES)]
    picks = torch.eye(window.numel(), dtype=images.dtype, device=images.device).view(-1, 1, *window)
    pixels = convolve(images.reshape(-1, 1, *images.shape[-len(window) :]), picks).flatten(2)
    return pixels.reshape(-1, filters[1:].numel(), pixels.shape[-1]).mT.flatten(0, 1)


class Origins:
    """Follows parameters through operations that keep their size, as a sign or a transposition does.

    Parameters are named by their positions among the trace's `inputs`.
    """

    def __init__(self, inputs: list[Value]) -> None:
        self.inputs = inputs
        self.of: dict[Value | None, int] = {value: position for position, value in enumerate(inputs)}
        self.activations: set[Value | None] = set()  # All that follows from the output of a layer.

    def see(self, op: Op) -> Product | None:
        """Takes the operations in order, and gives each that is a product with a parameter's weight."""
        product = None if op.is_inner else self._product(op)
        if product or not self.activations.isdisjoint(op.inputs):
            self.activations.update(op.outputs)
        elif op.outputs and (output := op.outputs[0]):
            for value in op.inputs:
                if value in self.of and value.numel() == output.numel():
                    self.of.setdefault(output, self.of[value])
        return product

    def _product(self, op: Op) -> Product | None:
        if op.func is linear.product:
            product = Product(op, *op.args)
        elif op.func in (F.conv1d, F.conv2d, F.conv3d):
            product = _convolution(op, *op.args, **op.kwargs)
        else:
            return None
        if product.weight not in self.of:
            return None
        shape, own = product.weight.shape, self.inputs[self.of[product.weight]].shape
        return product if own == shape or (not product.patches and own == shape[::-1]) else None


class Uses:
    """How each parameter reaches the loss. A set of parameters is a number, with a bit for each position."""

    def __init__(self, ops: list[Op], inputs: list[Value], loss: Value, exits: list[Value]) -> None:
        self.calls: dict[Op, Product] = {}
        # The operations that join activations with parameters, other than layers, each with those parameters.
        self._meetings: dict[Op, int] = {}
        self._stepped: set[Value | None] = set()  # The values of parameters alone that have no useful slope.
        self.origins = origins = Origins(inputs)
        self.products: defaultdict[int, list[Product]] = defaultdict(list)  # By the parameter of the weight.
        # The parameters behind each value; and, of a value that is no activation, those in plain sight.
        self.sources: dict[Value | None, int] = {
            value: 1 << position for position, value in enumerate(inputs)
        }
        self._direct, self._used = dict(self.sources), 0
        self._unbiased: dict[Value | None, Product] = {}  # By their outputs.
        for op in ops:
            product, direct = origins.see(op), _union(self._direct, op.inputs)
            self.sources.update(dict.fromkeys(op.outputs, _union(self.sources, op.inputs)))
            if product:
                self._add(product)
            elif origins.activations.isdisjoint(op.inputs):
                self._direct.update(dict.fromkeys(op.outputs, direct))
                if _has_steps(op) or not self._stepped.isdisjoint(op.inputs):
                    self._stepped.update(op.outputs)
            elif direct and not (self._adds_bias(op) or self._scales(op)):
                if self._stepped.isdisjoint(op.inputs):
                    self._meetings[op] = direct
                else:
                    self._used |= direct
        self._used |= self._direct.get(loss, 0)
        self._seen_by_python = _union(self._direct, exits)

    def take_penalties(self, tail: Container[Op], late: Container[Op]) -> tuple[int, list[Value]]:
        """Finds the parameters in penalties, which then count as no other use, and the penalties on samples.

        A penalty meets the activations in the `tail`, after they are summed over the samples. Or it is one
        number that is added to each sample's loss, by an operation that comes `late`, after all layers.
        """
        penalised, added = 0, list[Value]()
        for op in list(self._meetings):
            terms = [value for value in op.inputs if value in self._direct]
            is_added = op in late and op.func in _SUMS and all(term.numel() == 1 for term in terms)
            if op in tail or is_added:
                penalised |= self._meetings.pop(op)
                added += [] if op in tail else terms
        return penalised, added

    def has_other_use(self, position: int, is_transformed: bool) -> bool:
        """A quantiser may turn its weight's range into a Python number, and that does not count."""
        used = reduce(or_, self._meetings.values(), self._used)
        return bool(1 << position & (used if is_transformed else used | self._seen_by_python))

    def _add(self, product: Product) -> None:
        of = self.origins.of
        self.products[of[product.weight]].append(product)
        self.calls[product.op] = product
        self._used |= self._direct.get(product.input, 0)
        for value in filter(None, (product.weight, product.bias)):
            self._used |= self._direct.get(value, 0) & ~(1 << of[value] if value in of else 0)
        if product.bias is None and not product.patches:
            self._unbiased[product.op.outputs[0]] = product

    def _adds_bias(self, op: Op) -> bool:
        """Finds the bias in `x @ w + b`."""
        for output, bias in (op.inputs, op.inputs[::-1]) if op.func in _SUMS and len(op.inputs) == 2 else ():
            if output in self._unbiased and bias in self.origins.of and bias.shape[-1:] == output.shape[-1:]:
                self._unbiased.pop(output).bias = bias
                return not op.kwargs
        return False

    def _scales(self, op: Op) -> bool:
        """In `F.linear(x, w.sign()) * w.abs().mean()`, the factor is part of the quantiser."""
        factors, output = [value for value in op.inputs if value in self._direct], op.outputs[-1]
        is_scaling = op.func in _SCALINGS and output is not None
        return is_scaling and all(f not in self.origins.of and f.numel() < output.numel() for f in factors)  # type: ignore[union-attr]


def _has_steps(op: Op) -> bool:
    is_whole = any(value and not value.dtype.is_floating_point for value in op.outputs[:1])
    return is_whole or op.name in _STEPS or op.named().get("ord") == 0


def _union(bits: dict[Value | None, int], values: list[Value]) -> int:
    union = 0
    for value in values:
        union |= bits.get(value, 0)
    return union
