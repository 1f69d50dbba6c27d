"""Tells the user how each tensor trains, and why."""

import weakref

from torch import Tensor, nn

from .layers import Layer

_NO_LAYER = "it is not the weight or the bias of a linear layer or a convolution"


def names_of(params: dict[int, Tensor], modules: list[nn.Module]) -> dict[int, str]:
    """Gives those in a module that holds all the tensors; or else their positions in the optimizer."""
    for module in modules:
        names = {id(param): name for name, param in module.named_parameters()}
        if all(id(param) in names for param in params.values()):
            return {index: names[id(param)] for index, param in params.items()}
    return {index: f"params[{index}]" for index in params}


class Report:
    """It is worded only when it is read, and it keeps no model alive. A `period` of 0 means whole copies."""

    def __init__(
        self,
        params: dict[int, Tensor],
        modules: list[nn.Module],
        layers: list[Layer],
        reasons: dict[int, str],
        period: int = 0,
        otherwise: str = _NO_LAYER,
    ) -> None:
        self._params, self._modules = params, list(map(weakref.ref, modules))
        self._layers, self._reasons, self._period, self._otherwise = layers, reasons, period, otherwise

    def __call__(self) -> dict[str, str]:
        layers = {index: layer for layer in self._layers for index in layer.tensors}
        modules = [module for reference in self._modules if (module := reference()) is not None]
        return {name: self._way(i, layers.get(i)) for i, name in names_of(self._params, modules).items()}

    def _way(self, index: int, layer: Layer | None) -> str:
        if layer is not None and layer.rows:
            rows = (
                ""
                if layer.rows == 1 or not self._period
                else f", with an offset for each of a sample's {layer.rows} rows"
            )
            return f"per sample{rows}"
        way = "ordinary swarm" if layer is None or not self._period else "weight offsets"
        turn = "" if self._period <= 1 else f", in one step of {self._period}"
        return f"{way}{turn}: {self._reasons.get(index if layer is None else layer.weight, self._otherwise)}"
