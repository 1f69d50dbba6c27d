"""Decides, from the ordinary call of one step, how each tensor trains and whether it is its turn."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._closure.layers.rows import RowCheck
from ..._closure.losses import Own
from ..._closure.replay.recording import Recording
from ..._core.noise import generator_for
from ..._methods.per_sample.layers import Layer, Turn
from ..._methods.per_sample.method import PerSample
from ..settings import Settings
from . import inputs, turns
from .alignment import Layouts
from .layers import Found, applied_weight, find

if TYPE_CHECKING:
    from ..run import Run

_CHECK, _ROWS = -2, -4  # In the key of random numbers, where a tensor's position would stand.
_NO_LAYER = (
    "per_sample=True needs a linear layer or a convolution, but the closure ran none on a weight that this "
    "optimizer trains. Leave per_sample out, and return the mean loss."
)
_ONE_LOSS = (
    "CBO with per_sample=True got one loss, of shape (1,), although its layers ran on several rows. If that "
    "is the loss of a whole batch, the model will hardly learn: return a loss for each sample, as with "
    'reduction="none". If the batch is a single sequence, all is well.'
)


def _has_many_rows(found: Found) -> bool:
    product = found.calls[0].product
    sample_dims = 1 if product.patches is None else product.weight.dim() - 1
    return product.input.shape[:-sample_dims].numel() > 1


class Plan:
    """`own` are the losses of the ordinary call, (B,)."""

    def __init__(
        self, run: "Run", settings: Settings, recording: Recording, own: Own, method: PerSample
    ) -> None:
        self._settings, self._recording, self._swarm = settings, recording, method.swarm
        found, self.reasons = find(settings, recording)
        if not found:
            raise ValueError(" ".join([_NO_LAYER, *self._why_not()]))
        if not self._swarm.steps and max(recording.counts) == 1 and any(map(_has_many_rows, found)):
            run.warner.once("one loss", _ONE_LOSS)
        self.layouts = self._aligned(run, found, own)
        self._inputs: dict[int, Tensor] = {}
        self.layers = method.scaled([self._settled(each) for each in found])
        self._calls = {each.layer.weight: each.calls for each in found}
        in_layers = {index for layer in self.layers for index in layer.tensors}
        self.others = [index for index in settings.params if index not in in_layers]
        cheap = [settings.params[layer.weight] for layer in self.layers if layer.rows]
        signals = {layer.weight: layer.signal for layer in self.layers if not layer.rows}
        costly, signal = (
            [settings.params[i] for i in (*self.others, *signals)],
            max(signals.values(), default=1),
        )
        self.period = turns.period(recording, cheap, costly, settings.n_particles, signal)

    def _why_not(self) -> list[str]:
        return [
            f"The weight of shape {tuple(self._settings.params[i].shape)} does not count, since {reason}."
            for i, reason in self.reasons.items()
        ]

    def _generator(self, purpose: int) -> torch.Generator:
        return generator_for((self._swarm.seed, self._swarm.steps, purpose), torch.device("cpu"))

    def _aligned(self, run: "Run", found: list[Found], own: Own) -> Layouts:
        recording, steps = self._recording, self._swarm.steps
        candidates = ((each.layer.weight, *each.layouts) for each in found)
        signature = hash(
            (*recording.watcher.functions, *candidates, *(m.training for m in recording.modules))
        )
        if not run.alignment.needs_check(signature, steps):
            return run.alignment.known[signature]
        with recording.replaying():
            check, is_resumed = (
                RowCheck(recording, own.get(), self._generator(_CHECK)),
                bool(steps) and not run.last,
            )
            run.alignment, layouts = run.alignment.checked(
                signature, found, self._settings.params, check, is_resumed
            )
        return layouts

    def _settled(self, found: Found) -> Layer:
        layer, index = found.layer, found.layer.weight
        if (layout := self.layouts.get(index)) is None:
            self.reasons[index] = found.obstacle or "its rows do not belong each to one sample's loss"
            return replace(layer, rows=0)
        self._inputs[index] = found.inputs[layout].rows()
        rows = self._inputs[index].shape[1]
        return replace(layer, rows=rows, in_bias=layer.in_bias and rows == 1)

    def _is_costly(self, step: int) -> bool:
        return step % self.period == self.period - 1

    def resting_next(self) -> frozenset[int]:
        """The tensors that the next step's particles will share, if its closure is like this one."""
        costly = (index for layer in self.layers if not layer.rows for index in layer.tensors)
        return frozenset(() if self._is_costly(self._swarm.steps + 1) else (*costly, *self.others))

    def turn(self) -> Turn:
        is_costly = self._is_costly(self._swarm.steps)
        layers = [layer for layer in self.layers if self.period == 1 or bool(layer.rows) != is_costly]
        given = {
            layer.weight: self._inputs[layer.weight]
            if layer.rows
            else inputs.some_rows(self._calls[layer.weight], self._generator(_ROWS))
            for layer in layers
        }
        applied = {
            layer.weight: applied_weight(self._settings.params[layer.weight], self._calls[layer.weight][0])[0]
            for layer in layers
            if layer.is_last and layer.rows and layer.slope != 1
        }
        return Turn(layers, self.others if is_costly else [], given, applied)
