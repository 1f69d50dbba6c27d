"""Decides, from the trace of one step, how each tensor trains and whether it is its turn."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.noise import generator_for
from .._loop.loop import Particles
from .._optim.run import Run, State
from .._optim.settings import DEFAULT_LR, Settings
from .._step_size.rule import Size
from .._trace.recording import Recording
from .._trace.trace import leading_to
from . import rows
from .alignment import Alignment, Layouts
from .coupling import RowCheck
from .find import Found, applied_weight, find
from .layers import Layer, Turn
from .offsets import Offsets
from .products import Uses

_CHECK, _ROWS = -2, -4  # In the keys of random numbers.
# Work is counted in bytes written.
_PRODUCT = 8  # Multiplications in a matrix product that take as long as writing a byte.
_FIXED = 2**24  # What a step costs whatever its size.
_TOGETHER = 1.5  # If a step with all tensors costs at most so many cheap ones, there are no turns.
_LONGEST = 256  # Steps from one turn to the next.

_NO_LAYER = (
    "per_sample=True needs a linear layer or a convolution, but the closure ran none on a weight that this "
    "optimizer trains. Leave per_sample out, and return the mean loss."
)
_ONE_LOSS = (
    "CBO with per_sample=True got one loss, of shape (1,), although its layers ran on several rows. If that "
    "is the loss of a whole batch, the model will hardly learn: return a loss for each sample, as with "
    'reduction="none". If the batch is a single sequence, all is well.'
)


def scaled(layers: list[Layer], settings: Settings, size: Size | None) -> list[Layer]:
    """A layer goes by its weight's lr."""
    return [
        replace(
            layer,
            bias=layer.bias if settings.move_together(layer.weight, layer.bias) else None,
            rate=settings.lr[layer.weight] / DEFAULT_LR,
            factor=size.factor if size else 1.0,
        )
        for layer in layers
        if layer.weight in settings.lr
    ]


def _has_many_rows(found: Found) -> bool:
    product = found.products[0]
    sample_dims = 1 if product.patches is None else product.weight.dim() - 1
    return product.input.shape[:-sample_dims].numel() > 1


class Plan:
    def __init__(self, run: Run, settings: Settings, state: State, recording: Recording) -> None:
        self._settings, self._recording, self._swarm = settings, recording, state.swarm
        self._positions = {index: position for position, index in enumerate(settings.params)}
        self._counts = [0 if part.loss is None else len(part.loss) for part in recording.parts]
        self._ops = leading_to(recording.trace.ops, [recording.value, *recording.tracer.exits])
        self._uses = Uses(self._ops, recording.trace.inputs, recording.value, recording.tracer.exits)
        found, self.reasons = find(settings, self._uses, self._counts)
        if not found:
            raise ValueError(" ".join([_NO_LAYER, *self._why_not()]))
        if not self._swarm.steps and max(self._counts) == 1 and any(map(_has_many_rows, found)):
            run.warner.once("one loss", _ONE_LOSS)

        signature = hash(
            (*[op.func for op in self._ops], *[(each.layer.weight, *each.layouts) for each in found])
        )
        self.alignment: Alignment = state.alignment or Alignment()
        self._layouts: Layouts
        if self.alignment.needs_check(signature, self._swarm.steps):
            check = RowCheck(
                run.scorer, recording, self._ops, self._counts, self._positions, self._generator(_CHECK)
            )
            is_resumed = bool(self._swarm.steps) and state.alignment is None
            self.alignment, self._layouts = self.alignment.checked(signature, found, check, is_resumed)
        else:
            self._layouts = self.alignment.known[signature]

        self._inputs: dict[int, Tensor] = {}
        self._products = {each.layer.weight: each.products for each in found}
        self.layers = scaled([self._settled(each) for each in found], settings, state.size)
        in_layers = {index for layer in self.layers for index in layer.tensors}
        self._others = [index for index in settings.params if index not in in_layers]
        self.period = self._period()

    def _why_not(self) -> list[str]:
        return [
            f"The weight of shape {tuple(self._settings.params[i].shape)} does not count, since {reason}."
            for i, reason in self.reasons.items()
        ]

    def _generator(self, purpose: int) -> torch.Generator:
        return generator_for((self._swarm.seed, self._swarm.steps, purpose), torch.device("cpu"))

    def _settled(self, found: Found) -> Layer:
        layer, index = found.layer, found.layer.weight
        if (layout := self._layouts.get(index)) is None:
            self.reasons[index] = found.obstacle or "its rows do not belong each to one sample's loss"
            return replace(layer, rows=0)
        self._inputs[index] = rows.by_sample(found.products, layout, self._counts)
        count = self._inputs[index].shape[1]
        return replace(layer, rows=count, in_bias=layer.in_bias and count == 1)

    def _period(self) -> int:
        """One step in so many is for the tensors whose particles cost most, so that they get half the time.

        They get less if they learn less. With a period of 1, all tensors move in every step. It follows from
        sizes, never timings.
        """
        cheap = [layer.weight for layer in self.layers if layer.rows]
        signals = {layer.weight: layer.signal for layer in self.layers if not layer.rows}
        if not (cheap and (costly := [*self._others, *signals])):
            return 1
        little, much = self._work(cheap, []), self._work([], costly)
        if self._work(cheap, costly) <= _TOGETHER * little:
            return 1
        return min(1 + max(round(much / little / max(signals.values(), default=1)), 1), _LONGEST)

    def _work(self, cheap: list[int], costly: list[int]) -> float:
        sources, varied = self._uses.sources, sum(1 << self._positions[index] for index in (*cheap, *costly))

        def times(varies: object) -> int:
            return 2 + self._settings.n_particles * bool(varies)  # The first call counts twice.

        outputs = (value for op in self._ops if not op.is_view for value in op.outputs if value)
        written = sum(value.nbytes * times(sources[value] & varied) for value in outputs)
        products = sum(
            product.work * times(sources.get(product.input, 0) & varied or index in costly)
            for index, products in self._products.items()
            for product in products
        )
        return _FIXED + written + products / _PRODUCT

    def turn(self) -> Turn:
        is_costly = self._swarm.steps % self.period == self.period - 1
        layers = [layer for layer in self.layers if self.period == 1 or bool(layer.rows) != is_costly]
        inputs, applied = {}, {}
        for layer in layers:
            index, products = layer.weight, self._products[layer.weight]
            inputs[index] = self._inputs[index] if layer.rows else rows.some(products, self._generator(_ROWS))
            if layer.is_last and layer.rows and layer.slope != 1:
                applied[index] = applied_weight(self._settings.params[index], products[0])[0]
        return Turn(layers, self._others if is_costly else [], inputs, applied)

    def particles(self, turn: Turn, offsets: Offsets) -> Particles:
        """Gives the tensors in which this step's particles differ. All others count as constants."""
        recording, swarm, added = self._recording, self._swarm, dict[int, Any]()
        blocks, indices = offsets.over(self.layers, swarm).blocks, list(turn.others)
        particles = Particles([], [], [])
        for layer in turn.layers:
            if not layer.rows:
                indices += layer.tensors
            elif layer.in_bias:
                indices += layer.tensors[1:]
            else:  # A tensor of zeros takes the offsets, and is added to the output.
                zeros = swarm.consensus[layer.weight].new_zeros(layer.rows, layer.width)
                particles.values.append(value := recording.trace.value(zeros.clone()))
                particles.targets.append(value.tensor)
                particles.blocks.append(offsets.output_block(layer, zeros, swarm.share))
                added[self._positions[layer.weight]] = self._layouts[layer.weight], value
        for index in sorted(indices):
            particles.values.append(recording.trace.inputs[self._positions[index]])
            particles.targets.append(self._settings.params[index])
            particles.blocks.append(blocks[index])
        return particles._replace(editor=partial(rows.AddOffsets, added, self._counts) if added else None)
