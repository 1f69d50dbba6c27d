"""Adds offsets to the outputs of layers, in a replay of the closure."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..replay.functions import METADATA
from .products import PRODUCTS, Origins, Product


class Layout(NamedTuple):
    """Which dimension of a layer's input counts the samples. It may be flattened together with another."""

    dim: int
    is_inner: bool = False  # As the samples are in (T·B, in), and are not in (B·T, in).

    def unflattened(self, shape: Sequence[int], count: int) -> tuple[list[int], int] | None:
        """A shape (..., width) with a dimension for the `count` samples alone, and where that is."""
        if self.dim >= len(shape) - 1 or not (count and shape[self.dim]) or shape[self.dim] % count:
            return None
        pair = (count, shape[self.dim] // count)[:: -1 if self.is_inner else 1]
        return [*shape[: self.dim], *pair, *shape[self.dim + 1 :]], self.dim + self.is_inner

    def by_sample(self, input: Tensor, count: int) -> Tensor:
        """As (B, R, in), with the R rows of each sample."""
        found = self.unflattened(input.shape, count)
        assert found is not None
        return input.reshape(found[0]).movedim(found[1], 0).flatten(1, -2)


def layouts(shape: Sequence[int], count: int) -> list[Layout]:
    """All that an input of this shape may have, the likeliest first."""
    exact = [Layout(dim) for dim, size in enumerate(shape[:-1]) if size == count]
    multiples = [dim for dim, size in enumerate(shape[:-1]) if size > count and not size % count]
    return exact + [Layout(dim, is_inner) for dim in multiples for is_inner in (False, True)]


class LayerMode(TorchFunctionMode):
    """Finds the calls of some layers in one part of a replay, which has `count` samples."""

    def __init__(self, layers: list[tuple[Tensor, Layout]], count: int) -> None:
        super().__init__()
        self._origins, self._count = Origins(weight for weight, _ in layers), count
        self._layouts = {id(weight): layout for weight, layout in layers}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in PRODUCTS and (found := self._origins.products(func, args, kwargs)):
            return self.call(func, args, kwargs, [(id(weight), product) for weight, product in found])
        result = func(*args, **kwargs)
        if func not in METADATA and func not in PRODUCTS:
            self._origins.follow((*args, *kwargs.values()), result)
        return result

    def call(self, func: Any, args: Any, kwargs: dict[str, Any], found: list[tuple[int, Product]]) -> Any:
        raise NotImplementedError


def first_of(result: Any) -> Tensor:
    return result if isinstance(result, Tensor) else result[0]


def with_first(result: Any, first: Tensor) -> Any:
    return first if isinstance(result, Tensor) else (first, *result[1:])


class Offsets(LayerMode):
    """`values` has (R, out) for each layer: a row for each of a sample's rows, through all the layer's calls.
    With R = 1, all its rows share that one."""

    def __init__(self, layers: list[tuple[Tensor, Layout]], count: int, values: list[Tensor]) -> None:
        super().__init__(layers, count)
        self._values, self._taken = dict(zip(self._layouts, values, strict=True)), Counter[int]()

    def call(self, func: Any, args: Any, kwargs: dict[str, Any], found: list[tuple[int, Product]]) -> Any:
        for key, product in found:
            if isinstance(product.entry, int) and (rows := self._next(key, 1)) is not None:
                args = [*args, *[None] * (product.entry + 1 - len(args))]
                args[product.entry] = rows[0] if product.bias is None else product.bias + rows[0]
        result = func(*args, **kwargs)
        for key, product in found:
            if product.entry == "result":
                result = with_first(result, self._added(key, first_of(result)))
        return result

    def _next(self, key: int, count: int) -> Tensor | None:
        """None if a particle makes more calls than the model's own weights did."""
        values, start = self._values[key], self._taken[key]
        self._taken[key] += count
        if len(values) == 1:
            return values
        return values[start : start + count] if start + count <= len(values) else None

    def _added(self, key: int, output: Tensor) -> Tensor:
        if len(values := self._values[key]) == 1:
            return output + values[0].to(output.dtype)
        if (found := self._layouts[key].unflattened(output.shape, self._count)) is None:
            return output
        shape, axis = found
        each = torch.Size((*shape[:axis], 1, *shape[axis + 1 :]))
        if (rows := self._next(key, each[:-1].numel())) is None:
            return output
        return (output.reshape(shape) + rows.to(output.dtype).view(each)).reshape(output.shape)
