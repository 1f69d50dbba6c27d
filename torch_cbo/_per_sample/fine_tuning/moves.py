"""Tries the particles of one stage, and turns each sample's Gibbs mean into changes of the parameters.

Offsets and moves are measured against the size of a layer's output. The constants were chosen on validation
data, with MiniLM, distilgpt2 and a quantised ResNet-18.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._core.swarm import product, working_dtype
from ..._core.update import Noise
from ..._core.weighting import Weights
from ..._optim.run import Run
from ..._optim.settings import DEFAULT_LR, Settings
from ..._trace import reach
from ..._trace.program import Program
from ..._trace.recording import Recording
from ..scoring import weighed
from . import scoring, streams
from .changes import Change, changes_of
from .sites import Kind, Site
from .stages import Stage

_RADIUS = 0.05
_DIFFERING = 0.125  # The least share of the pairs whose losses should differ.
_WIDEST = 32.0  # The most that ties can widen it by.
_STREAM, _HEAD, _PLAIN, _MINOR = 0.25, 0.2, 0.1, 0.025  # The move of each kind of stage.
_VECTOR = 3  # A factor on that, for a gain or a shift, which follows only the mean of the samples;
_BOTTLENECK = 5  # and for the first layer of an adapter, which has to turn away from its random start.
_NEWTON = 0.15  # The longest move, in radii over the curvature.
_HEADS_CURVATURE = 0.1
_WEIGHTS_RADIUS, _WEIGHTS_MOVE = 0.01, 0.002  # For parameters that have no site, as shares of their size.
_DENSE = 2**14  # Weights, up to which those get offsets of full rank.
_SMALL_TAIL, _SHORT_TAIL = 2**22, 48  # Entries of its largest value, and its operations.


class Tried(NamedTuple):
    """What the particles of one stage have shown."""

    losses: Tensor  # Their changes to what is minimised, (samples, N).
    weights: Weights
    changes: list[Change]
    square: Tensor  # The mean square length of an offset.
    reason: str = ""  # Why the samples were not credited.


@dataclass
class Trial:
    """The stages of one step. A `unit` is a stage's own factor on the radius."""

    run: Run
    settings: Settings
    recording: Recording

    def __post_init__(self) -> None:
        size, settings = self.run.state.size, self.settings
        share = (size.move if size else 1) / DEFAULT_LR / settings.processes.size
        self._rates = [share * lr for lr in settings.lr.values()]
        self._decays = list(settings.weight_decay.values())

    def _minimised(self, changes: Tensor) -> Tensor:
        return changes.nan_to_num_(math.nan, math.nan, math.nan) * (-1 if self.settings.maximize else 1)

    def of_sites(self, stage: Stage, unit: float, generator: torch.Generator) -> Tried:
        tail = scoring.Tail(self.recording, stage, self.run.samples)
        drawn, radius = tail.draw(generator), _RADIUS * unit / len(stage.sites) ** 0.25
        sizes = {each: _size_of(each) for site in drawn for each in (site, *site.followers)}
        radii = {site: radius * sizes[site] for site in drawn}
        losses = self._minimised(tail.changes(self.run.scorer, drawn, radii, self.settings.chunk_size))
        square = torch.stack([radii[site].to(generator.device) ** 2 * site.width for site in drawn]).sum()
        gaps = _gaps(losses)
        if not len(active := gaps.any(1).nonzero()[:, 0]):  # A sample that shows nothing asks for nothing.
            return Tried(losses, weighed(losses, False)[0], [], square, tail.reason)

        weights, pulls = weighed(losses[active], not gaps[active].all())
        pulls = _gaps(pulls) * (2 * math.sqrt(stage.pairs))  # The means then have entries of about ±1.
        move, changes = _move(stage, unit, radius, losses[active]), []
        calls = Counter(each.param for site in drawn for each in site.followers or [site])
        for site, (rows, signs, owner) in drawn.items():
            samples = (active if tail.credits else torch.arange(len(signs) - 1, device="cpu")).to(rows.device)
            means = product(pulls.to(rows), rows) * signs[samples]
            places = owner.new_full((len(signs),), len(samples))
            places[samples] = torch.arange(len(samples), device=rows.device)
            response = weights.beta * radii[site] * 2 * math.sqrt(stage.pairs)  # Of the means to a slope.
            owner = _rows_that_count(site, tail, places[owner], len(samples))
            for each, wanted, owners in streams.handed_back(site, means, owner):
                length = move * _boost(each, stage, site) * self._rates[each.param] / calls[each.param]
                changes += (
                    self._changes(each, wanted, owners, length * sizes[each], response) if length else []
                )
        return Tried(losses, weights, changes, square, tail.reason)

    def _changes(
        self, site: Site, wanted: Tensor, owner: Tensor, length: Tensor, response: Tensor
    ) -> list[Change]:
        """No sample shows a weight decay, so it is scaled by how far their own slopes move the weights."""
        changes = []
        for change, reach_of_slope in changes_of(site, wanted * length, owner):
            if decay := self._decays[change.param]:
                change = change._replace(kept=1 / (1 + decay * length * response * reach_of_slope))
            changes += [change] if self._rates[change.param] else []
        return changes

    def of_others(self, stage: Stage, unit: float, others: list[int]) -> Tried:
        """Their particles are offsets to the weights, and the batch's loss weighs them."""
        recording, count, radius = self.recording, 2 * stage.pairs, _WEIGHTS_RADIUS * unit
        noise, blocks = Noise(replace(self.run.state.swarm, n_particles=count, share=range(count))), []
        for param in (recording.params[position].detach() for position in others):
            center = param.to(working_dtype(param))
            size = vector_norm(center) / math.sqrt(center.numel())
            rank = 1 if center.dim() > 1 and center.numel() > _DENSE else None
            blocks.append(block := noise.particles(center, 1.0, rank, mirrored=True))
            block.rows = block.rows * (radius * size.where(size > 0, 0.1)) ** (0.5 if rank else 1)
        program = Program(recording.ops, [recording.trace.inputs[k] for k in others], [recording.value])
        (stack,) = scoring.run(self.run.scorer, program, blocks, self.settings.chunk_size)
        losses = self._minimised((stack.cpu().double() - recording.own_loss).view(1, count, -1).nanmean(2))
        weights, pulls = weighed(losses, False)
        pull = _gaps(pulls)[0] * (2 * math.sqrt(stage.pairs) * _WEIGHTS_MOVE / radius)
        changes = [
            Change(position, None, block.combine(pull.to(block.center) * self._rates[position]))
            for position, block in zip(others, blocks, strict=True)
        ]
        squares = [block.square_distances(block.center).mean().to(stack.device) for block in blocks]
        return Tried(losses, weights, changes, torch.stack(squares).sum())


def _gaps(losses: Tensor) -> Tensor:
    """Gives the difference within each pair."""
    return (losses[:, 0::2] - losses[:, 1::2]).nan_to_num_(0)


def _curvature(losses: Tensor) -> float:
    """Gives the mean rise of the losses, over half the typical difference within a pair."""
    return max(2 * losses.nanmean().item() / _gaps(losses).square().mean().sqrt().item(), 1e-9)


def _move(stage: Stage, unit: float, radius: float, losses: Tensor) -> float:
    """It is shorter where few directions were tried, and where the loss curves, as at a good model."""
    tried = min(stage.pairs / stage.width, 1) ** 0.25
    if stage.is_head:
        return _HEAD * tried * (unit if _gaps(losses).all() else math.sqrt(unit))
    move = tried * (_STREAM if stage.sites[0].is_stream else _MINOR if stage.is_minor else _PLAIN)
    return move / math.hypot(1, move * _curvature(losses) * stage.pairs**0.25 / (_NEWTON * radius))


def _boost(site: Site, stage: Stage, leader: Site) -> float:
    is_narrow = site.kind is Kind.MATRIX and 16 * site.width**2 < site.value.numel() and not stage.is_head
    if is_narrow:
        boost = _BOTTLENECK
    elif site is leader and site.kind in (Kind.GAIN, Kind.SHIFT):
        boost = _VECTOR
    else:
        boost = 1
    return boost / math.sqrt(max(len(leader.followers), 1))


def next_unit(stage: Stage, unit: float, losses: Tensor) -> float:
    """Widens the offsets while few of them change a loss. A head goes by its curvature."""
    gaps = _gaps(losses)
    differing, active = int(gaps.count_nonzero()), gaps[gaps.any(1)]
    is_smooth = differing and len(active.abs().unique()) > 0.9 * active.numel()
    if is_smooth and stage.is_head:
        growth = min(max(_HEADS_CURVATURE / _curvature(losses), 0.5), 2) ** 0.5
        return min(max(unit * growth, 1e-4), 1e4)
    if is_smooth or differing > 2 * _DIFFERING * gaps.numel():
        return max(unit / 1.2, min(unit, 1))
    growth = min(max(_DIFFERING * gaps.numel() / max(differing, 1), 1), 2)
    return min(unit * growth, _WIDEST)


def _size_of(site: Site) -> Tensor:
    """Gives the usual size of an entry of the output. Some tokens, such as the first, may be far larger."""
    if site.kind is Kind.GAIN:
        return torch.ones((), device=site.output.device)
    total = site.total.tensor.detach()
    rows = total.flatten(site.dim)
    size = vector_norm(rows, dim=-1, dtype=working_dtype(total)).nanmedian() / math.sqrt(rows.shape[-1])
    return size.where(size > 0, 1) / site.factor


def _rows_that_count(site: Site, tail: scoring.Tail, owner: Tensor, count: int) -> Tensor:
    """Gives the sample of each row or image of the layer's input, or `count` for padding and the like."""
    largest = max(value.numel() for op in tail.ops for value in op.outputs if value)
    if site.followers and largest < _SMALL_TAIL and len(tail.ops) < _SHORT_TAIL:
        (mask,) = reach.masks_of(tail.ops[1:], [site.output], [tail.loss], ())
        owner = owner if mask is None else owner.where(torch.atleast_1d(mask).any(-1, keepdim=True), count)
    return owner.flatten(site.dim).amax(-1).expand(site.output.shape[: site.dim]).flatten()
