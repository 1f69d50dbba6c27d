"""The scorer of per_sample=True: a loss for each sample and particle, and the linear layers' inputs."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._closure import rows
from .._closure.replay.linears import Amended
from .._closure.replay.recording import Recording
from .._core.noise import generator_for
from .._core.swarm import Swarm
from .._methods.per_sample.method import PerSample, SampleLosses
from .._values import as_float
from .layers import observe
from .processes import Team
from .scoring import Objective, Outcome, uses_of
from .settings import Settings

if TYPE_CHECKING:
    from .run import Run

_CHECK_EVERY = 16  # Steps.
_CHECK = -2  # In the key of random numbers, where a tensor's position would stand.


def _with_offset(offset: Tensor, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return F.linear(input, weight, offset if bias is None else bias + offset)


class SampleObjective(Objective):
    """It tells `method` which layers the ordinary call showed. `own` are that call's losses, (B,)."""

    def __init__(
        self, run: "Run", settings: Settings, recording: Recording, own: Tensor, method: PerSample
    ) -> None:
        method.layers, self._inputs = observe(settings, recording)
        self._method, self._closure = method, _MeanScorer(run, settings, recording, own, method)
        super().__init__(self._closure, settings, run.team(), run.warner)

    def __call__(self, swarm: Swarm) -> SampleLosses:
        means, sign = super().__call__(swarm), -1 if self._settings.maximize else 1
        self.samples, inputs = _of_all(self._team, self._closure.losses, self._inputs)
        self.as_scored = self._method.offsets.over
        self.scores = -self.samples if self._settings.maximize else self.samples
        excess = sign * (as_float(self.outcome.losses.mean()) - self.outcome.own)
        return SampleLosses(self.scores, means, excess, inputs)

    def _decay(self) -> dict[int, float]:
        """The method itself works out the decay of its layers."""
        own = {index for layer in self._method.offsets.layers for index in layer.tensors}
        return {index: rate for index, rate in super()._decay().items() if index not in own}


class _MeanScorer:
    """Scores each particle by its mean over the samples, and keeps the `losses` themselves, (n, B)."""

    def __init__(
        self, run: "Run", settings: Settings, recording: Recording, own: Tensor, method: PerSample
    ) -> None:
        self._run, self._settings, self._recording, self._own, self._method = (
            run,
            settings,
            recording,
            own,
            method,
        )

    def __call__(self, swarm: Swarm) -> Outcome:
        settings, recording, offsets = self._settings, self._recording, self._method.offsets
        set_weights = recording.set_weights()
        # The layers' weights are the same for every particle, so the scorer takes them for frozen.
        shared = {layer.weight for layer in offsets.layers}
        scored = [(settings.params[i], block) for i, block in swarm.blocks.items() if i not in shared]
        changes: dict[int, Any] = {}
        for layer in offsets.layers:
            if layer.bias is None:  # A tensor of zeros stands in for it.
                weight = settings.params[layer.weight]
                zeros = swarm.consensus[layer.weight].new_zeros(layer.width)
                scored.append((weight.new_zeros(layer.width), offsets.block(layer, zeros, swarm.share)))
                changes[id(weight)] = partial(_with_offset, scored[-1][0])
        recording.retarget([param for param, _ in scored])
        if changes:
            recording.around = partial(Amended, changes)
        scores = self._run.scorer.score(recording, self._own, [b for _, b in scored], settings.chunk_size)
        self._check_rows(swarm)
        self.losses, counted = scores.losses, scores.losses.isfinite().any(0)
        means = (scores.losses if counted.all() else scores.losses[:, counted]).mean(1)
        uses = uses_of(settings, {**scores.reads, **{id(settings.params[index]): None for index in shared}})
        own = as_float(self._own.cpu().double().mean())
        return Outcome(means, own, set_weights, uses, scores.scoring)

    def _check_rows(self, swarm: Swarm) -> None:
        """Each layer by itself when the closure's operations are new, and all together now and then."""
        run, recording, layers = self._run, self._recording, self._method.layers or []
        signature = hash((*recording.watcher.functions, *layers, *(m.training for m in recording.modules)))
        weights = [self._settings.params[layer.weight] for layer in layers]
        if signature in run.lined_up and swarm.steps % _CHECK_EVERY:
            return
        generator = generator_for((swarm.seed, swarm.steps, _CHECK), torch.device("cpu"))
        with recording.replaying():
            groups = [weights] if signature in run.lined_up else [[weight] for weight in weights]
            results = [rows.line_up(recording, self._own, group, generator) for group in groups]
        if False in results:
            shapes = " or ".join(str(tuple(weight.shape)) for weight in groups[results.index(False)])
            raise ValueError(
                "With per_sample=True, row i of a linear layer must belong to loss i alone. But a change to "
                f"some rows of the layer with weight {shapes} moved the losses of other samples. Either the "
                "rows are reordered after it, or the samples are coupled, as by batch norm in training mode "
                "or a contrastive loss. Keep the order and use LayerNorm, or leave per_sample out."
            )
        if any(results):
            run.lined_up = run.lined_up | {signature}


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
