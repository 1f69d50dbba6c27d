"""Decides, from the trace of one step, what its samples are and how each tensor trains."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._core.swarm import Block, working_dtype
from .._core.update import generator_for
from .._loop.loop import Particles
from .._optim.run import Run
from .._optim.settings import DEFAULT_LR, Settings
from .._step_size.rule import StepSize
from .._trace.program import Edit
from .._trace.recording import Recording
from .._trace.trace import constant, leading_to
from . import coupling, credit, rows
from .credit import Credits, NoCredit, giving_up
from .find import Found, find
from .layers import Layer
from .products import Uses
from .samples import Samples
from .terms import Extension, with_one_loss

_CHECK, _SIGNS = -2, -5  # In the keys of random numbers.

_NO_LAYER = "the closure runs no linear layer on a weight that this optimizer trains"
_NO_USE = "no layer has outputs that the samples can choose for themselves"
_COUPLED = (
    "row i of a linear layer does not belong to loss i alone. Either the rows are reordered after it, or the "
    "samples are coupled, as by batch norm in training mode or a contrastive loss"
)
_ONE_LOSS = (
    "CBO with per_sample=True got one loss, of shape (1,), although its layers ran on several rows. If that "
    "is the loss of a whole batch, the model will hardly learn: leave per_sample out, or return a loss for "
    'each sample, as with reduction="none". If the batch is a single sequence, all is well.'
)


def scaled(layers: list[Layer], settings: Settings, size: StepSize | None) -> list[Layer]:
    """A layer goes by its weight's lr."""
    return [
        replace(
            layer,
            bias=layer.bias if settings.move_together(layer.weight, layer.bias) else None,
            rate=settings.lr[layer.weight] / DEFAULT_LR,
            factor=size.factor if size else 1.0,
            adapts=size is not None and not settings.per_sample,
            looks_far=layer.is_last and bool(size and size.has_ties),
        )
        for layer in layers
        if layer.weight in settings.lr
    ]


def _has_many_rows(found: Found) -> bool:
    product = found.products[0]
    return product.input.shape[: 1 - product.weight.dim()].numel() > 1


class Plan:
    """It raises NoCredit if the samples cannot be told apart. The dicts are keyed by a layer's weight."""

    def __init__(self, run: Run, settings: Settings, recording: Recording) -> None:
        self._run, self._settings, self.recording = run, settings, recording
        self.positions = {index: position for position, index in enumerate(settings.params)}
        self.extension = Extension()
        self.credits: Credits | None = None  # Without them, the closure gives each sample's loss.
        self.signs: Tensor | None = None  # For each sample, if they must not all get the same offsets.
        self.uses = Uses(recording.ops, recording.trace.inputs, recording.value, recording.tracer.exits)
        if not self.uses.calls:
            raise NoCredit(_NO_LAYER)
        self._ops, self._loss, self._penalised = recording.ops, recording.value, 0
        try:
            giving_up(self._from_trace)
        except NoCredit:
            if not recording.is_vector:
                raise
            self._from_shapes()
        if not self.rows and not (settings.per_sample and self.layers):
            raise NoCredit("; ".join([_NO_USE, *dict.fromkeys(self.reasons.values())]))

    def generator(self, purpose: int) -> torch.Generator:
        swarm = self._run.state.swarm
        return generator_for((swarm.seed, swarm.steps, purpose), torch.device("cpu"))

    def _from_trace(self) -> None:
        recording, is_strict = self.recording, self._settings.per_sample
        if reason := recording.obstacle():
            raise NoCredit(f"the closure needs the loop, since {reason}")
        ops, self._loss = with_one_loss(self._ops, recording)
        self._ops, samples = ops, self._run.samples.of(ops, recording.trace.inputs, self.uses.calls)
        credit.check(ops, samples, self._loss, self.uses.calls)
        if is_strict and (samples.has_batch_norm or not _has_a_loss_each(samples, len(recording.ops))):
            raise NoCredit(_COUPLED)
        early = set(leading_to(ops, [product.input for product in self.uses.calls.values()]))
        shared = {value for position in samples.shared for value in ops[position].outputs}
        if samples.has_batch_norm or any(not shared.isdisjoint(op.inputs) for op in early):
            # A batch's mean would take away an offset that all its samples have.
            bits = torch.randint(2, (samples.count,), generator=self.generator(_SIGNS), device="cpu")
            self.signs = 2 * bits - 1
        if is_strict:
            return self._settle(samples)
        late = {op for op in ops if op not in early}
        tail = {ops[position] for position in samples.shared}
        self._penalised, added = self.uses.take_penalties(tail, late)
        self._late = late - self.uses.calls.keys()
        self._settle(samples)
        self.credits = Credits(
            ops, samples, self._loss, early, added, self.extension, len(self._settings.share)
        )

    def _from_shapes(self) -> None:
        recording, self.credits, self.signs = self.recording, None, None
        self.uses = Uses(recording.ops, recording.trace.inputs, recording.value, recording.tracer.exits)
        counts = [0 if part.loss is None else len(part.loss) for part in recording.parts]
        # A short batch may have as many samples as a layer has rows of some other kind.
        unrelated = {layer.weight for layer in self._run.state.layers or () if not layer.rows}
        for is_inner, left_out in ((False, set()), (True, set()), (False, unrelated)):
            self._settle(coupling.guessed(self._ops, self.uses.calls, counts, is_inner), left_out)
            if self._stays_apart():
                return
        raise NoCredit(_COUPLED)

    def _stays_apart(self) -> bool:
        generator, recording, blocks = self.generator(_CHECK), self.recording, {}
        has_offsets = torch.randperm(self.count, generator=generator, device="cpu") < self.count // 2
        for layer in (layer for layer in self.layers if layer.rows):
            like = self._settings.params[layer.weight]
            offsets = torch.randn(1, layer.rows, layer.width, generator=generator, device="cpu")
            offsets = offsets.to(like.device, working_dtype(like)) * layer.output_scale
            blocks[layer] = Block(offsets[0] * 0, torch.cat([offsets, offsets * 0]), False)
        if not blocks:
            return True
        particles = self.particles({}, blocks, has_offsets)
        moved, unmoved = self._run.scorer.score(recording, particles, None).losses
        share = coupling.WEAK if recording.obstacle() else coupling.NONE
        return coupling.stay_apart(moved - unmoved, has_offsets, share)

    def _settle(self, samples: Samples, left_out: set[int] | None = None) -> None:
        self.count = samples.count
        found, self.reasons = find(self._settings, self.uses)
        is_one_loss = self.recording.loss.shape == (1,) and not self._run.state.swarm.steps
        if is_one_loss and any(map(_has_many_rows, found)):
            self._run.warner.once("one loss", _ONE_LOSS)
        owners = {self._ops[position]: owner for position, owner in samples.rows.items()}
        self.products = {each.layer.weight: each.products for each in found}
        self.rows: dict[int, rows.Rows] = {}
        self.inputs: dict[int, Tensor] = {}  # (B, R, in).
        layers = []
        for layer, products, obstacle in found:
            index = layer.weight
            if index in (left_out or ()) or not all(product.op in owners for product in products):
                obstacle = obstacle or "its rows do not belong each to one sample's loss"
            if obstacle:
                self.reasons[index] = obstacle
                layers.append(replace(layer, rows=0))
                continue
            if index not in samples.arranged:
                samples.arranged[index] = rows.arranged(
                    products, [owners[p.op] for p in products], samples.count
                )
            self.rows[index] = samples.arranged[index]
            inputs = self.rows[index].by_sample([product.input.tensor.detach() for product in products])
            # Where a sample's rows are alike, as over time steps, their mean stands for them.
            self.inputs[index] = inputs = self.rows[index].mean(inputs) if rows.are_alike(inputs) else inputs
            layers.append(
                replace(layer, rows=inputs.shape[1], in_bias=layer.in_bias and inputs.shape[1] == 1)
            )
        self.layers = scaled(layers, self._settings, self._run.state.size)

    def particles(
        self, tensors: dict[int, Block], offsets: dict[Layer, Block], signs: Tensor | None
    ) -> Particles:
        """Gives particles that differ in these `tensors`, and by `offsets`, (R, out), to layers' outputs.

        All other tensors count as constants.
        """
        trace, particles, tensors, edits = self.recording.trace, Particles([], [], []), dict(tensors), {}
        for layer, block in offsets.items():
            # The loop is faster if a bias carries the offsets, since an edit makes it trace every call.
            if self.recording.obstacle() and layer.in_bias and layer.bias is not None and signs is None:
                bias = self.recording.weights()[self.positions[layer.bias]].detach().to(block.center)
                tensors[layer.bias] = Block(bias, block.rows.view(-1, *bias.shape), block.mirrored)
                continue
            particles.values.append(value := constant(block.center.clone()))
            particles.targets.append(value.tensor)
            particles.blocks.append(block)
            calls, (owners, slots, _) = self.products[layer.weight], self.rows[layer.weight]
            for product, owner, slot in zip(calls, owners, slots, strict=True):
                extras = [slot if layer.rows > 1 else slot.new_zeros([1] * slot.dim())]
                extras += [] if signs is None else [torch.cat([signs, signs[:1]])[owner]]
                edits[product.op] = Edit(rows.added, (value, *(constant(t.to(value.device)) for t in extras)))
        for index, block in sorted(tensors.items()):
            particles.values.append(trace.inputs[self.positions[index]])
            particles.targets.append(self._settings.params[index])
            particles.blocks.append(block)
        return particles._replace(editor=partial(rows.AddOffsets, edits, trace) if edits else None)

    def penalty_slopes(self) -> dict[int, Tensor]:
        """Gives the slope of a penalty in the loss, by each tensor of a layer that has one."""
        indices = [i for layer in self.layers if layer.rows for i in layer.tensors]
        indices = [index for index in indices if self._penalised >> self.positions[index] & 1]
        values = [self.recording.trace.inputs[self.positions[index]] for index in indices]
        activations = self.uses.origins.activations
        ops = [op for op in self._ops if values and (op in self._late or activations.isdisjoint(op.outputs))]
        return dict(zip(indices, credit.slopes_of(ops, self._loss, values, set(ops)), strict=True))


def _has_a_loss_each(samples: Samples, position: int) -> bool:
    return position in samples.sums and samples.sums[position].tolist() == list(range(samples.count))
