"""Which parameters form layers in the trace, and how those use their weights."""

import math
from collections import Counter
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._optim.settings import Settings
from .._trace.trace import Value
from .layers import Layer
from .products import Product, Uses

_RISES = 0.5  # The correlation with the parameter, from which a transformed weight is taken to follow it.
_STRAIGHT = 0.999  # The square of that correlation, from which it counts as a mere multiple.


class Found(NamedTuple):
    layer: Layer
    products: list[Product]  # Its calls.
    obstacle: str  # Why its output cannot take offsets.


def find(settings: Settings, uses: Uses) -> tuple[list[Found], dict[int, str]]:
    """Gives the layers; and, for any weight of a layer that must move as an ordinary swarm, the reason."""
    indices, params, origins = list(settings.params), list(settings.params.values()), uses.origins.of
    used = dict(sorted(uses.products.items()))
    owners = Counter(bias for products in used.values() for bias in {origins.get(p.bias) for p in products})
    feeding, found, reasons = 0, [], {}
    for k, products in used.items():
        feeding |= uses.sources.get(products[0].input, 0) & ~(1 << k)
    for k, products in used.items():
        (matrix, transposed), bias = applied_weight(params[k], products[0]), origins.get(products[0].bias)
        if any(applied_weight(params[k], product)[1] != transposed for product in products[1:]):
            reasons[indices[k]] = "it is applied both as it is and transposed"
            continue
        if (fit := _fit(params[k].T if transposed else params[k], matrix)) is None:
            reasons[indices[k]] = "the weight that its layer applies does not rise with it"
            continue
        is_direct = bias is not None and all(
            product.bias is uses.origins.inputs[bias] for product in products
        )
        has_bias = (
            bias is not None
            and owners[bias] == 1
            and all(origins.get(product.bias) == bias for product in products)
            and settings.move_together(indices[k], indices[bias])
            and params[bias].shape[-1:] == (params[bias].numel(),) == matrix.shape[:1]
            and not uses.has_other_use(bias, not is_direct)
            and _fit(params[bias], cast(Value, products[0].bias).tensor) is not None
        )
        layer = Layer(
            weight=indices[k],
            bias=indices[bias] if bias is not None and has_bias else None,
            width=len(matrix),
            is_last=not feeding >> k & 1,
            in_bias=has_bias and is_direct,
            transposed=transposed,
            bends=fit.bends,
            slope=fit.slope,
        )
        obstacle = "it is a convolution" if products[0].patches else ""
        if uses.has_other_use(k, is_transformed=matrix.data_ptr() != params[k].data_ptr()):
            obstacle = obstacle or "it also reaches the loss in another way"
        found.append(Found(layer, products, obstacle))
    return found, reasons


def applied_weight(param: Tensor, product: Product) -> tuple[Tensor, bool]:
    """Gives the weight of a product, with the outputs first; and whether the parameter has them last."""
    matrix = (product.weight.tensor.T if product.transposed else product.weight.tensor).detach()
    if matrix.dim() > 2 or matrix.shape[0] != matrix.shape[1]:
        return matrix, matrix.shape != param.shape
    # Functions of each element keep the order in memory, so that shows a transposition of a square matrix.
    return matrix, (matrix.stride(0) < matrix.stride(1)) != (param.stride(0) < param.stride(1))


class _Fit(NamedTuple):
    slope: float = 1.0
    bends: bool = False


def _fit(param: Tensor, applied: Tensor) -> _Fit | None:
    """Finds how the applied values grow with the parameter's. It gives None if they do not."""
    if applied.data_ptr() == param.data_ptr():
        return _Fit()
    x, y = (tensor.detach().reshape(-1).float() for tensor in (param, applied))
    x, centered = x - x.mean(), y - y.mean()
    xx, xy, yy = torch.stack([x @ x, x @ centered, centered @ centered]).tolist()
    if not 0 < xx * yy < math.inf:
        return _Fit()
    bends = xy * xy < _STRAIGHT * xx * yy
    if 0 < xy < _RISES * math.sqrt(xx * yy):  # Where pruning or a threshold leaves 0, the others decide.
        xx = float((x * (y != 0)) @ x)
    return _Fit(yy / xy, bends) if xy > 0 and xy >= _RISES * math.sqrt(xx * yy) else None
