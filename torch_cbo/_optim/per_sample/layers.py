"""Which parameters form layers in the ordinary call of the closure, and how those use their weights."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._closure.layers.offsets import Layout, layouts
from ..._closure.layers.tracer import Call
from ..._closure.replay.recording import Recording
from ..._host import Readback
from ..._methods.per_sample.layers import Layer
from ..settings import Settings
from .inputs import BySample

_RISES = 0.5  # The correlation with the parameter, from which a transformed weight is taken to follow it.


@dataclass(frozen=True)
class Found:
    """A layer and its calls. Its rows are not yet known to belong to the samples."""

    layer: Layer
    calls: list[Call]
    inputs: dict[Layout, BySample]  # For each layout that fits. Empty if its output cannot take offsets,
    obstacle: str  # and then this says why.
    is_plain: bool  # Whether it is applied once, as it is, to one row for each loss.

    @property
    def layouts(self) -> list[Layout]:
        return list(self.inputs)


def find(settings: Settings, recording: Recording) -> tuple[list[Found], dict[int, str]]:
    """The layers; and, for any weight of a layer that must move as an ordinary swarm, the reason."""
    tracer, position = recording.watcher.tracer, {id(p): i for i, p in settings.params.items()}
    assert tracer is not None
    used = {i: calls for i, param in settings.params.items() if (calls := tracer.calls.get(id(param)))}
    owners = Counter(bias for calls in used.values() for bias in {id(call.bias) for call in calls})
    lineage, feeding, found, reasons = recording.watcher.lineage, 0, [], {}
    for index, calls in used.items():
        feeding |= calls[0].sources & ~lineage.sources(settings.params[index])
    # All that must be read back from a device is asked for first, so that one read serves.
    applied = {i: applied_weight(settings.params[i], calls[0]) for i, calls in used.items()}
    slopes = {i: _Slope(settings.params[i], *pair) for i, pair in applied.items()}
    bias_slopes = {i: _Slope(calls[0].bias, calls[0].product.bias) for i, calls in used.items()}
    inputs = {i: _fitting(calls, recording.counts) for i, calls in used.items()}
    for index, calls in used.items():
        param, first, (matrix, transposed) = settings.params[index], calls[0].product, applied[index]
        if any(applied_weight(param, call)[1] != transposed for call in calls[1:]):
            reasons[index] = "it is applied both as it is and transposed"
            continue
        if (slope := slopes[index].get()) is None:
            reasons[index] = "the weight that its layer applies does not rise with it"
            continue
        bias, is_transformed = calls[0].bias, matrix.data_ptr() != param.data_ptr()
        has_bias = (
            bias is not None
            and owners[id(bias)] == 1
            and all(call.bias is bias for call in calls)
            and settings.move_together(index, position.get(id(bias)))
            and bias.shape[-1:] == (bias.numel(),) == matrix.shape[:1]
            and not tracer.has_other_use(bias, first.bias is not bias)
            and bias_slopes[index].get() is not None
        )
        layer = Layer(
            weight=index,
            bias=position[id(bias)] if has_bias else None,
            width=len(matrix),
            is_last=not lineage.sources(param) & feeding,
            in_bias=has_bias and all(call.product.bias is bias for call in calls),
            transposed=transposed,
            slope=slope,
        )
        has_other_use = tracer.has_other_use(param, is_transformed) or recording.watcher.reads_old_view
        found.append(_described(layer, calls, inputs[index], recording.counts, has_other_use, is_transformed))
    return found, reasons


def _fitting(calls: list[Call], counts: list[int]) -> dict[Layout, BySample]:
    if calls[0].product.entry is None:
        return {}
    shapes = {(call.product.input.shape, counts[call.part]) for call in calls}
    return {
        layout: BySample(calls, layout, counts)
        for layout in layouts(calls[0].product.input.shape, counts[calls[0].part])
        if all(layout.unflattened(*pair) for pair in shapes)
    }


def _described(
    layer: Layer,
    calls: list[Call],
    fitting: dict[Layout, BySample],
    counts: list[int],
    has_other_use: bool,
    is_transformed: bool,
) -> Found:
    obstacles = {
        "it is a convolution": calls[0].product.patches is not None,
        "its output lies inside an attention function": any(call.product.entry is None for call in calls),
        "it also reaches the loss in another way": has_other_use,
        "its input has no dimension for the samples": not fitting,
    }
    if obstacle := next((name for name, applies in obstacles.items() if applies), ""):
        return Found(replace(layer, rows=0), calls, {}, obstacle, False)
    is_once = [call.part for call in calls] == [part for part, count in enumerate(counts) if count]
    has_one_row = all(call.product.input.shape[:-1].numel() == counts[call.part] for call in calls)
    return Found(layer, calls, fitting, "", is_once and has_one_row and not is_transformed)


def applied_weight(param: Tensor, call: Call) -> tuple[Tensor, bool]:
    """The weight of a call, with the outputs first; and whether the parameter has them last."""
    matrix = (call.product.weight.T if call.product.transposed else call.product.weight).detach()
    if matrix.dim() > 2 or matrix.shape[0] != matrix.shape[1]:
        return matrix, matrix.shape != param.shape
    # Functions of each element keep the order in memory, so that shows a transposition of a square matrix.
    return matrix, (matrix.stride(0) < matrix.stride(1)) != (param.stride(0) < param.stride(1))


class _Slope:
    """How fast the applied values grow with the parameter's."""

    def __init__(self, param: Tensor | None, applied: Tensor | None, transposed: bool = False) -> None:
        self._moments: Readback | None = None
        if param is not None and applied is not None and applied.data_ptr() != param.data_ptr():
            x, y = (t.detach().reshape(-1).float() for t in (param.T if transposed else param, applied))
            x, centered = x - x.mean(), y - y.mean()
            self._moments = Readback(torch.stack([x @ x, x @ centered, centered @ centered]))
            self._of_nonzero = Readback(x, lambda x: (x * (y != 0)) @ x)

    def get(self) -> float | None:
        """None if they do not; 1 if it is unclear."""
        xx, xy, yy = self._moments.get().tolist() if self._moments else (0, 0, 0)
        if not 0 < xx * yy < math.inf:
            return 1.0
        if 0 < xy < _RISES * math.sqrt(xx * yy):  # Where pruning or a threshold leaves 0, the others decide.
            xx = float(self._of_nonzero.get())
        return yy / xy if xy > 0 and xy >= _RISES * math.sqrt(xx * yy) else None
