"""A step with per_sample=True, from the ordinary call on.

The linear layers' particles are drawn for each step and laid over the run's swarm, which keeps those layers'
weights at full precision, and moves the other tensors on the mean loss as ever.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._closure import rows
from .._closure.replay.linears import Amended
from .._closure.replay.recording import Recording
from .._core import per_sample
from .._core.block import Block, unfold
from .._core.dense import Dense
from .._core.low_rank import LowRank
from .._core.noise import generator_for
from .._core.per_sample import Layer
from .._core.swarm import Swarm
from .._core.update import product
from . import adapt
from . import layers as _layers
from .move import judged, moved
from .outcome import Outcome
from .processes import Team
from .record import Record
from .run import Run
from .settings import Settings

_PROBE_EVERY = 16
_OFFSETS, _PROBE = -1, -2  # In the keys of random numbers, where a tensor's position would stand.


@dataclass
class _Record(Record):
    """`losses` are the particles' means, and `weights` and `samples` are (B, N)."""

    samples: Any = None

    def _summary(self) -> dict[str, Any]:
        terms = (self.weights * self.samples.nan_to_num(0, 0, 0)).sum(1)
        return {
            "weighted_loss": float(terms[self.samples.isfinite().any(1)].mean()),
            "effective_sample_size": float(self.weights.square().sum(1).reciprocal().mean()),
        }


class Overlay:
    """The offsets of each layer's output, for all N particles."""

    def __init__(self, roles: list[_layers.Role], settings: Settings, swarm: Swarm) -> None:
        self.layers, self._mirrored = _layers.paced(roles, settings), settings.rule.mirrored
        self._halves = 2 if self._mirrored else 1
        key = swarm.seed, swarm.steps, _OFFSETS
        drawn = per_sample.draw(self.layers, swarm.n_particles // self._halves, key) if self.layers else []
        self._rows = {
            layer: part.to(swarm.consensus[layer.weight])
            for layer, part in zip(self.layers, drawn, strict=True)
        }

    def block(self, layer: Layer, center: Tensor, share: range) -> Block:
        held = self._rows[layer][share.start // self._halves : share.stop // self._halves]
        return Dense(center, held.to(center), self._mirrored)

    def offsets(self, layer: Layer) -> Tensor:
        return unfold(self._rows[layer].new_zeros(()), self._rows[layer], self._mirrored)

    def over(self, swarm: Swarm) -> Swarm:
        blocks = dict(swarm.blocks)
        for layer in self.layers:
            weight = swarm.consensus[layer.weight]
            none = weight.new_zeros(()).expand(len(swarm.share) // self._halves, 1, sum(weight.shape))
            blocks[layer.weight] = LowRank(weight, none, self._mirrored)
            if layer.bias is not None:
                blocks[layer.bias] = self.block(layer, swarm.consensus[layer.bias], swarm.share)
        return replace(swarm, blocks=blocks)


def particles(run: Run, settings: Settings) -> Tensor:
    swarm = run.current(settings)
    return Overlay(run.roles or _layers.guess(settings), settings, swarm).over(swarm).particles()


def _pretending(pretended: Tensor, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return F.linear(input, weight, pretended if bias is None else bias + pretended)


class Step:
    """`score` changes nothing but the parameters, and talks to no other process."""

    def __init__(self, run: Run, settings: Settings, swarm: Swarm, recording: Recording) -> None:
        self._run, self._settings, self._swarm, self._recording = run, settings, swarm, recording
        self._roles, self._inputs = _layers.observe(settings, recording)
        self._overlay = Overlay(self._roles, settings, swarm)

    def score(self, own: Tensor, set_weights: bool) -> tuple[Outcome, Tensor]:
        """The outcome of the mean losses, and the losses themselves, (n, B)."""
        settings, recording, overlay = self._settings, self._recording, self._overlay
        # The layers' weights are the same for every particle, so the scorer takes them for frozen.
        shared = {layer.weight for layer in overlay.layers}
        scored = [
            (settings.params[i], b) for i, b in overlay.over(self._swarm).blocks.items() if i not in shared
        ]
        changes: dict[int, Any] = {}
        for layer in overlay.layers:
            if layer.bias is None:
                weight = settings.params[layer.weight]
                zeros = self._swarm.consensus[layer.weight].new_zeros(layer.width)
                scored.append((weight.new_zeros(layer.width), overlay.block(layer, zeros, self._swarm.share)))
                changes[id(weight)] = partial(_pretending, scored[-1][0])
        recording.retarget([param for param, _ in scored])
        if changes:
            recording.around = partial(Amended, changes)
        scores = self._run.scorer.score(recording, own, [block for _, block in scored], settings.chunk_size)
        self._check_rows(own)
        reads = {**scores.reads, **{id(settings.params[index]): None for index in shared}}
        counted = scores.losses.isfinite().any(0)
        means = (scores.losses if counted.all() else scores.losses[:, counted]).mean(1)
        return Outcome.of(settings, means, own.cpu().double().mean(), set_weights, reads), scores.losses

    def _check_rows(self, own: Tensor) -> None:
        """Each layer by itself when the closure's operations are new, and all together now and then."""
        run, recording, swarm = self._run, self._recording, self._swarm
        signature = hash(
            (*recording.watcher.functions, *self._roles, *(m.training for m in recording.reach.modules))
        )
        weights = [self._settings.params[layer.weight] for layer in self._overlay.layers]
        if signature in run.lined_up and swarm.steps % _PROBE_EVERY:
            return
        generator = generator_for((swarm.seed, swarm.steps, _PROBE), torch.device("cpu"))
        with recording.replaying():
            groups = [weights] if signature in run.lined_up else [[weight] for weight in weights]
            verdicts = [rows.line_up(recording, own, group, generator) for group in groups]
        if False in verdicts:
            shapes = " or ".join(str(tuple(weight.shape)) for weight in groups[verdicts.index(False)])
            raise ValueError(
                "With per_sample=True, row i of a linear layer must belong to loss i alone. But a change to "
                f"some rows of the layer with weight {shapes} moved the losses of other samples. Either the "
                "rows are reordered after it, or the samples are coupled, as by batch norm in training mode "
                "or a contrastive loss. Keep the order and use LayerNorm, or leave per_sample out."
            )
        if any(verdicts):
            run.lined_up = run.lined_up | {signature}

    @torch.no_grad()
    def move(self, outcome: Outcome, losses: Tensor, left: list[Tensor]) -> None:
        run, settings, overlay = self._run, self._settings, self._overlay
        held = [
            index for layer in overlay.layers for index in (layer.weight, layer.bias) if index is not None
        ]
        found, sign = judged(run, settings, self._swarm, outcome, held), -1 if settings.maximize else 1
        samples, inputs = _of_all(run.team(), losses, self._inputs)
        scores = -samples if settings.maximize else samples
        excess = sign * (float(found.outcome.losses.mean()) - found.outcome.own)
        final = max(overlay.layers, key=lambda layer: layer.is_last, default=None)
        offsets = overlay.offsets(final)[:, 0] if final else scores.new_zeros(scores.shape[1])
        verdict = adapt.verdict_of_samples(self._swarm, settings, scores, excess, offsets)
        record = moved(run, settings, self._swarm, found, verdict, left, held)
        weights, beta = per_sample.weigh(scores, settings.beta)
        changes: dict[int, Tensor] = {}
        for layer in () if verdict and verdict.stay else overlay.layers:
            changes.update(self._changes(layer, record.after, inputs[layer.weight], weights, beta))
        after = record.after.shifted(changes)
        run.roles = self._roles
        before = overlay.over(record.before)
        last = _Record(record.losses, weights, beta, settings, before, overlay.over(after), samples=samples)
        run.finish(settings, after, last)

    def _changes(
        self, layer: Layer, swarm: Swarm, inputs: Tensor, weights: Tensor, beta: float
    ) -> dict[int, Tensor]:
        tensors = {i: swarm.consensus[i] for i in (layer.weight, layer.bias) if i is not None}
        weight, rates = tensors[layer.weight], self._settings.weight_decay
        # Equal weights must ask for nothing, though offsets that are not mirrored have a mean.
        wanted = product((weights - 1 / weights.shape[1]).to(weight), self._overlay.offsets(layer))
        columns = [tensor.view(layer.width, -1) for tensor in tensors.values()]
        current = decay = None
        if any(rates[i] for i in tensors):
            current = torch.cat(columns, dim=1)
            decay = torch.cat(
                [
                    c.new_full(c.shape[1:], min(beta * rates[i], 1e30))
                    for i, c in zip(tensors, columns, strict=True)
                ]
            )
        change = per_sample.least_change(layer, inputs.to(weight), wanted, current, decay)
        parts = change.split([column.shape[1] for column in columns], dim=1)
        return {i: part.view(tensors[i].shape) for i, part in zip(tensors, parts, strict=True)}


def _of_all(team: Team, losses: Tensor, inputs: dict[int, Tensor]) -> tuple[Tensor, dict[int, Tensor]]:
    """All processes' losses, (B, N), and inputs, as if one process had scored them."""
    if team.size == 1:
        return losses.T.contiguous(), inputs
    sent = {
        i: rows.cpu() if not team.splits_particles or not team.rank else None for i, rows in inputs.items()
    }
    everyone = team.everyone((losses, sent))
    if any(theirs.keys() != inputs.keys() for _, theirs in everyone):
        raise ValueError("With per_sample=True, every rank must run the same linear layers in a step.")
    joined = torch.cat([theirs for theirs, _ in everyone], dim=0 if team.splits_particles else 1)
    batches = [theirs for _, theirs in everyone[: 1 if team.splits_particles else None]]
    return joined.T.contiguous(), {i: torch.cat([batch[i] for batch in batches]) for i in inputs}
