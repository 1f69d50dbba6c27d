"""The torch functions that multiply an input by a weight, and the parameter that such a weight comes from."""

import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Product(NamedTuple):
    input: Tensor  # (..., in); or, for a convolution, images.
    weight: Tensor
    bias: Tensor | None
    # Where an offset to the product can be added: to the result, to the argument at a position, or nowhere.
    entry: Literal["result"] | int | None = "result"
    transposed: bool = False  # Whether the weight is (in, out).
    patches: Callable[[Tensor], Tensor] | None = None  # From a convolution's images to its rows, (M, in).


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> list[Product]:
    return [Product(input, weight, bias)]


def _matmul(*args: Tensor, **options: Any) -> list[Product]:
    return [] if options else [Product(args[0], args[1], None, transposed=True)]


def _addmm(*args: Tensor, **options: Any) -> list[Product]:
    return [] if options else [Product(args[1], args[2], args[0], transposed=True)]


def _cell(
    input: Tensor, hx: Any, w_ih: Tensor, w_hh: Tensor, b_ih: Any = None, b_hh: Any = None
) -> list[Product]:
    return [Product(input, w_ih, b_ih, 4), Product(hx if isinstance(hx, Tensor) else hx[0], w_hh, b_hh, 5)]


def _convolution(
    function: Callable[..., Tensor],
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> list[Product]:
    def patches(images: Tensor) -> Tensor:
        """Each channel goes through filters that pick one pixel each."""
        window = weight.shape[2:]
        picks = torch.eye(window.numel(), dtype=images.dtype, device=images.device).view(-1, 1, *window)
        channels = images.reshape(-1, 1, *images.shape[-len(window) :])
        pixels = function(channels, picks, None, stride, padding, dilation).flatten(2)
        return pixels.reshape(-1, weight.shape[1:].numel(), pixels.shape[-1]).mT.flatten(0, 1)

    return [Product(input, weight, bias, None, patches=patches)]


def _attention(*args: Any, **options: Any) -> list[Product]:
    """The query stands for the input of the last projection, until `opened_attention` has shown that."""
    first = [] if args[5] is None else [Product(args[0], args[5], args[6], None)]
    return [*first, Product(args[0], args[11], args[12])]


def opened_attention(*args: Any, **options: Any) -> tuple[Any, Tensor]:
    """The result of `F.multi_head_attention_forward`, and the input of its last projection."""
    weight, bias = args[11:13]
    identity = torch.eye(len(weight), dtype=weight.dtype, device=weight.device)
    arguments: Any = (*args[:11], identity, None, *args[13:])
    mixed, attention = F.multi_head_attention_forward(*arguments, **options)
    return (F.linear(mixed, weight, bias), attention), mixed


_CELLS = torch.rnn_tanh_cell, torch.rnn_relu_cell, torch.gru_cell, torch.lstm_cell
PRODUCTS: dict[Any, Callable[..., list[Product]]] = {
    F.linear: _linear,
    **dict.fromkeys((torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm), _matmul),
    torch.addmm: _addmm,
    **dict.fromkeys(_CELLS, _cell),
    **{function: partial(_convolution, function) for function in (F.conv1d, F.conv2d, F.conv3d)},
    F.multi_head_attention_forward: _attention,
}


class Origins:
    """Follows parameters through the functions that keep their size, as a sign or a transposition does."""

    def __init__(self, params: Iterable[Tensor]) -> None:
        self._known = {id(param): (weakref.ref(param), param) for param in params}

    def of(self, tensor: object) -> Tensor | None:
        entry = self._known.get(id(tensor))
        return entry[1] if entry is not None and entry[0]() is tensor else None

    def follow(self, inputs: Iterable[Any], result: Any) -> None:
        if isinstance(result, Tensor) and self.of(result) is None:
            for param in map(self.of, inputs):
                if param is not None and param.numel() == result.numel():
                    self._known[id(result)] = weakref.ref(result), param
                    return

    def products(self, func: Any, args: Any, kwargs: dict[str, Any]) -> list[tuple[Tensor, Product]]:
        """Those in one call whose weights come from a parameter, each with that parameter."""
        return [
            (param, product)
            for product in (PRODUCTS[func](*args, **kwargs) if func in PRODUCTS else ())
            if (param := self.of(product.weight)) is not None and _is_layer(param, product)
        ]


def _is_layer(param: Tensor, product: Product) -> bool:
    shape, input = product.weight.shape, product.input
    if not shape.numel() or input.layout != torch.strided or input.is_nested:
        return False
    return (
        shape == param.shape if product.patches else len(shape) == 2 and param.shape in (shape, shape[::-1])
    )
