"""The scorer of per_sample=True: a loss for each sample and particle."""

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._closure.layers.offsets import Offsets
from ..._closure.losses import Own
from ..._closure.replay.recording import Recording
from ..._core.block import Block
from ..._core.swarm import Swarm
from ..._host import Readback
from ..._methods.per_sample import outliers
from ..._methods.per_sample.layers import Turn
from ..._methods.per_sample.method import PerSample, SampleLosses
from ..scoring import Objective, Outcome, uses_of
from ..settings import Settings
from .plan import Plan
from .report import Report

if TYPE_CHECKING:
    from ..run import Run

_NO_LR = (
    "CBO with per_sample=True and lr=0 leaves its layers as they are, since their offsets are drawn anew "
    "for each step and lr sets their size. Leave lr out, or give one above 0."
)


class SampleObjective(Objective):
    """It tells `method` which layers the ordinary call showed. `own` are that call's losses, (B,)."""

    def __init__(
        self, run: "Run", settings: Settings, recording: Recording, own: Own, method: PerSample
    ) -> None:
        set_weights, plan = recording.set_weights(), Plan(run, settings, recording, own, method)
        method.layers, method.turn = plan.layers, (turn := plan.turn())
        run.resting = plan.resting_next()
        if any(settings.start_lr.values()) and not any(settings.lr.values()):
            run.warner.once("lr", _NO_LR)
        self._method, self._turn, self._own = method, turn, own
        self._closure = _MeanScorer(run, settings, recording, own, method, plan, set_weights)
        super().__init__(self._closure, settings, run.team(), run.warner)
        is_sent = self._team.size > 1 and not (self._team.splits_particles and self._team.rank)
        self._sent = [{i: Readback(t) for i, t in d.items() if is_sent} for d in (turn.inputs, turn.applied)]
        self.report = Report(settings.params, recording.modules, plan.layers, plan.reasons, plan.period)

    def __call__(self, swarm: Swarm) -> SampleLosses:
        sign, method = -1 if self._settings.maximize else 1, self._method
        penalty = (super().__call__(swarm) - sign * self.outcome.losses).nan_to_num_(0)
        self.samples, own, penalty, turns = self._of_all(self._closure.losses.T, penalty)
        self.as_scored = partial(method.offsets.over, method.layers or [])
        self.scores = outliers.changes(self.samples, own).mul_(sign)
        if self._settings.beta is None:
            self.scores = outliers.limited(self.scores)
        return SampleLosses(self.scores, penalty, turns)

    def _decay(self) -> dict[int, float]:
        """The method itself works out the decay of its layers."""
        return {index: self._settings.weight_decay[index] for index in self._turn.others}

    def _of_all(
        self, losses: Tensor, penalty: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, list[tuple[Turn, int]]]:
        """All processes' losses, (B, N), as if one process had scored them; and what goes with them."""
        team, turn, own = self._team, self._turn, self._own.get().double()
        if team.size == 1:
            return losses.contiguous(), own, penalty, [(turn, len(losses))]
        inputs, applied = ({i: each.get() for i, each in part.items()} for part in self._sent)
        sent = replace(turn, inputs=inputs, applied=applied)
        parts, *rest = zip(*team.everyone((losses, own, penalty, sent)), strict=True)
        owns, penalties, turns = (values[: 1 if team.splits_particles else None] for values in rest)
        losses, counted = (
            torch.cat(parts, int(team.splits_particles)),
            zip(turns, map(len, owns), strict=True),
        )
        return losses, torch.cat(owns), torch.stack(penalties).mean(0), list(counted)


class _MeanScorer:
    """Scores each particle by its mean over the samples, and keeps the `losses` themselves, (n, B)."""

    def __init__(
        self,
        run: "Run",
        settings: Settings,
        recording: Recording,
        own: Own,
        method: PerSample,
        plan: Plan,
        set_weights: bool,
    ) -> None:
        self._run, self._settings, self._recording, self._own = run, settings, recording, own
        self._method, self._plan, self._set_weights = method, plan, set_weights

    def __call__(self, swarm: Swarm) -> Outcome:
        settings, recording = self._settings, self._recording
        scored = self._scored(swarm)
        scores = self._run.scorer.score(recording, self._own, scored, settings.chunk_size)
        self.losses, means = scores.losses, scores.losses.mean(1)
        if not math.isfinite(sum(means.tolist())):
            means = scores.losses.nan_to_num(math.nan, math.nan, math.nan).nanmean(1)
        uses = uses_of(settings, {**recording.watcher.reads.found, **scores.reads})
        return Outcome(means, self._own.mean(), self._set_weights, uses, scores.scoring)

    def _scored(self, swarm: Swarm) -> list[Block]:
        """Tell the recording which tensors differ by particle. It takes all others for frozen."""
        params, recording, method = self._settings.params, self._recording, self._method
        assert method.turn is not None
        indices, stand_ins, layers, values = list(method.turn.others), [], list[Any](), []
        for layer in method.turn.layers:
            if not layer.rows:
                indices += layer.tensors
            elif layer.in_bias:
                indices += layer.tensors[1:]
            else:  # A tensor of zeros takes the offsets, and is added to the output.
                zeros = swarm.consensus[layer.weight].new_zeros(layer.rows, layer.width)
                stand_ins.append(method.offsets.output_block(layer, zeros, swarm.share))
                layers.append((params[layer.weight], self._plan.layouts[layer.weight]))
                values.append(zeros.to(params[layer.weight], copy=True))
        indices.sort()
        recording.retarget([*(params[i] for i in indices), *values])
        recording.vary([params[i] for i in indices] + [weight for weight, _ in layers])
        counts = recording.counts
        recording.around = (lambda part: Offsets(layers, counts[part], values)) if layers else nullcontext
        return [*(swarm.blocks[i] for i in indices), *stand_ins]
