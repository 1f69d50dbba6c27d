"""Notes the calls of layers in the ordinary call, and which parameters also reach the loss in other ways."""

import weakref
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._values import tensors_in
from ..replay.functions import LAYOUT
from ..replay.lineage import Lineage
from .products import Origins, Product, opened_attention

_IMAGES = 8  # Of a convolution's batch: enough to show how its patches vary.
_SUMS = {torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__iadd__, Tensor.__radd__}
_SCALINGS = {"mul", "rmul", "imul", "div", "truediv", "itruediv"}


@dataclass
class Call:
    part: int  # The accumulated batch that it belongs to.
    product: Product  # With a copy of the input.
    bias: Tensor | None  # The parameter behind the product's bias.
    sources: int  # The parameters behind the input, as in `Lineage`.
    work: int  # Multiplications.


class Tracer:
    """A tensor is an activation if it comes from a layer's output, and otherwise it has the bits of the
    parameters that it was made from. A parameter whose bit meets an activation has another use."""

    def __init__(self, params: list[Tensor], lineage: Lineage) -> None:
        self.calls: defaultdict[int, list[Call]] = defaultdict(list)  # By the id of the weight's parameter.
        self.part = 0
        self._lineage, self._direct, self._origins = lineage, Lineage(params), Origins(params)
        self._activation = 1 << len(params)
        self._used = self._seen_by_python = 0
        self._outputs: dict[int, tuple[weakref.ref[Tensor], Call]] = {}  # Of the calls that have no bias yet.

    def has_other_use(self, param: Tensor, is_transformed: bool) -> bool:
        """A quantiser may turn its weight's range into a Python number, and that does not count."""
        return bool(self._direct.sources(param) & (self._used | self._seen_by_python * (not is_transformed)))

    def finish_part(self, loss: Any) -> None:
        self._used |= self._direct.sources(loss)
        if loss is None:
            for calls in self.calls.values():
                calls[:] = [call for call in calls if call.part != self.part]
        self.part += 1

    def run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, list[Call]]:
        """The result of a function, and the calls of layers in it."""
        found = self._origins.products(func, args, kwargs)
        if not found:
            return func(*args, **kwargs), []
        if func is F.multi_head_attention_forward and found[-1][1].entry:
            result, mixed = opened_attention(*args, **kwargs)
            self._lineage.add(mixed, self._lineage.of_inputs(tensors_in(args[:11])))
            found[-1] = found[-1][0], found[-1][1]._replace(input=mixed)
        else:
            result = func(*args, **kwargs)
        return result, [self._call(param, product, result) for param, product in found]

    def _call(self, param: Tensor, product: Product, result: Any) -> Call:
        input, weight = product.input.detach(), product.weight
        rows = result.numel() // len(weight) if product.patches else input.shape[:-1].numel()
        if product.patches and input.dim() == weight.dim():
            input = input[:: max(1, len(input) // _IMAGES)]
        bias, sources = self._origins.of(product.bias), self._lineage.sources(product.input)
        call = Call(self.part, product._replace(input=input.clone()), bias, sources, rows * weight.numel())
        self.calls[id(param)].append(call)
        if product.bias is None and isinstance(result, Tensor) and not product.patches:
            self._outputs[id(result)] = weakref.ref(result), call
        return call

    def follow(self, func: Any, inputs: list[Tensor], result: Any, calls: list[Call]) -> None:
        """After each function that read something which came from a parameter."""
        direct, activation = self._direct, self._activation
        bits = direct.of_inputs(inputs)
        if calls:
            own = [t for call in calls for t in call.product[1:3] if self._origins.of(t) is not None]
            for tensor in inputs:
                is_own = any(tensor is other for other in own)
                self._used |= direct.sources(tensor) & ~(is_own * direct.sources(self._origins.of(tensor)))
        elif not bits & activation:
            self._origins.follow(inputs, result)
            if result is not None and not tensors_in((result,)) and func not in LAYOUT:
                self._seen_by_python |= bits
        elif bits != activation and not (self._adds_bias(func, inputs) or self._scales(func, inputs, result)):
            self._used |= bits
        for output in tensors_in(inputs[:1] if result is None else (result,)):
            direct.add(output, activation if calls or bits & activation else bits)

    def _adds_bias(self, func: Any, inputs: list[Tensor]) -> bool:
        """As in `x @ w + b`."""
        for output, bias in (inputs, inputs[::-1]) if func in _SUMS and len(inputs) == 2 else ():
            entry, param = self._outputs.get(id(output)), self._origins.of(bias)
            if entry and entry[0]() is output and param is not None and bias.shape[-1:] == output.shape[-1:]:
                entry[1].product, entry[1].bias = entry[1].product._replace(bias=bias), param
                del self._outputs[id(output)]
                return True
        return False

    def _scales(self, func: Any, inputs: list[Tensor], result: Any) -> bool:
        """As in `F.linear(x, w.sign()) * w.abs().mean()`, where the factor is part of the quantiser."""
        factors = [t for t in inputs if self._direct.sources(t) & ~self._activation]
        return getattr(func, "__name__", "").strip("_") in _SCALINGS and all(
            self._origins.of(factor) is None and factor.numel() < result.numel() for factor in factors
        )
