"""Scores the particles of one stage. Each sample has offsets of its own.

Particle n adds `offsets[n] * signs[b]` to the channels of sample b. So the samples of one pass try unrelated
directions, and yet the particles take no more memory than one.
"""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _process
from ..._core.swarm import Block
from ..._trace import kernels
from ..._trace.program import Edit, Program
from ..._trace.recording import Recording
from ..._trace.scorer import Scorer
from ..._trace.trace import Op, Value, constant, leading_to
from .. import credit
from ..credit import Credits, NoCredit, giving_up
from ..samples import KnownSamples
from ..terms import Extension, with_one_loss
from .sites import Kind, Site
from .stages import Stage

_MEMORY_BYTES = 2**25


class Drawn(NamedTuple):
    """The offsets of one site."""

    rows: Tensor  # (pairs, width), with entries of about ±1.
    signs: Tensor  # (samples + 1, width). The last row is 0, and is for what belongs to no sample.
    owner: Tensor  # The sample of each entry of the output. It has size 1 where that stays the same.


def _following(ops: list[Op], sites: set[Op]) -> list[Op]:
    """Keeps the operations of `sites`, and all that follow from those."""
    kept, varying = [], set[Value | None]()
    for op in ops:
        if op in sites or not varying.isdisjoint(op.inputs):
            kept.append(op)
            varying.update(op.outputs)
    return kept


class Tail:
    """The trace from a stage's sites on. If it does not show the samples, all are credited alike."""

    def __init__(self, recording: Recording, stage: Stage, known: KnownSamples) -> None:
        self.stage, self.extension, self.reason, self._known = stage, Extension(), "", known
        ops = _following(recording.ops, {site.op for site in stage.sites})
        self.ops, self.loss = with_one_loss(ops, recording)
        largest = max(value.nbytes for op in self.ops for value in op.outputs if value)
        self._tidy = _process.return_freed_memory if largest > _MEMORY_BYTES // 2 else _process.nothing
        self._tidy()
        self.credits: Credits | None = None
        try:
            giving_up(self._credit)
        except NoCredit as reason:
            self.credits, self.extension, self.reason = None, Extension(), str(reason)
        if recording.forgetting:
            recording.forgetting.trim()

    def _credit(self) -> None:
        """Where most tokens have a loss, each is a sample, although attention lets it affect later ones."""
        attentions = [op for op in self.ops if op.func is F.scaled_dot_product_attention]
        if attentions:
            sequences = attentions[0].inputs[0].shape[0]
            with suppress(NoCredit):
                if self._follow(by_token=True).outputs[0].tensor.count_nonzero() > 2 * sequences:
                    return
        self._follow(by_token=False)

    def _follow(self, by_token: bool) -> Credits:
        seeds = {site.op: site.dim for site in self.stage.sites}
        self.samples = self._known.of(self.ops, [], {}, seeds, by_token)
        credit.check(self.ops, self.samples, self.loss, seeds)
        early, self.extension = set(leading_to(self.ops, [s.output for s in self.stage.sites])), Extension()
        self.credits = Credits(
            self.ops, self.samples, self.loss, early, [], self.extension, 2 * self.stage.pairs
        )
        return self.credits

    def owner(self, site: Site) -> tuple[Tensor, int]:
        """Gives the sample of each entry of a site's output, and the number of samples."""
        if self.credits is not None:
            return self.samples.rows[self.ops.index(site.op)].to(site.output.device), self.samples.count
        count = site.output.shape[0]
        return torch.arange(count, device=site.output.device).view(-1, *[1] * (site.output.dim() - 1)), count

    def draw(self, generator: torch.Generator) -> dict[Site, Drawn]:
        """The offsets are orthogonal if they are many, so that no particle repeats what another has tried."""
        stage, device = self.stage, generator.device
        rows = _signs((stage.pairs, stage.width), generator).float()
        if stage.width < 4 * stage.pairs <= 4 * stage.width:
            normal = torch.randn(
                stage.width, stage.pairs, generator=generator, device=device, dtype=rows.dtype
            )
            rows = torch.linalg.qr(normal).Q.T * math.sqrt(stage.width)
        drawn = {}
        for site, part in zip(stage.sites, rows.split([site.width for site in stage.sites], 1), strict=True):
            (owner, count), like = self.owner(site), site.output
            signs = F.pad(_signs((count, site.width), generator), (0, 0, 0, 1))
            drawn[site] = Drawn(
                part.to(like.device, torch.promote_types(like.dtype, torch.float32)),
                signs.to(like.device),
                owner,
            )
        return drawn

    def changes(
        self, scorer: Scorer, drawn: dict[Site, Drawn], radii: dict[Site, Tensor], size: int | None
    ) -> Tensor:
        """Gives the change of each sample's loss, or only of the batch's, as (samples, N) on the CPU."""
        edits: dict[Op, list[Edit]] = {}
        inputs, blocks = [], []
        for site, each in drawn.items():
            inputs.append(constant(each.rows[0]))
            blocks.append(Block(torch.zeros_like(each.rows[0]), each.rows, mirrored=True))
            edits.setdefault(site.op, []).append(
                Edit(partial(_added, site, each, radii[site]), (inputs[-1],))
            )
        outputs = self.credits.outputs if self.credits else [self.loss]
        program = Program(self.ops + self.extension.ops, inputs, outputs, lambda op: edits.get(op, []))
        self._tidy()
        stacks = run(scorer, program, blocks, size)
        self._tidy()
        if self.credits:
            return giving_up(self.credits.of, stacks).T.contiguous()
        return (stacks[0].float() - self.loss.tensor.detach().float()).view(1, -1).cpu().double()


def run(scorer: Scorer, program: Program, blocks: list[Block], size: int | None) -> list[Tensor]:
    """On a CPU, a chunk takes little more memory than the first call did."""
    if size is None and program.inputs[0].device.type == "cpu":
        size = program.chunk_size(blocks, _MEMORY_BYTES, kernels.FACTORING)
    try:
        return scorer.run(program, blocks, size, kernels.KERNELS)
    except RuntimeError:
        return giving_up(scorer.run, program, blocks, size, {})


def _signs(shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    return torch.randint(2, shape, generator=generator, device=generator.device, dtype=torch.int8) * 2 - 1


def _added(site: Site, drawn: Drawn, radius: Tensor, outputs: Tensor, offsets: Tensor) -> Tensor:
    """Applies the particles' offsets, (n, width), to their outputs. Those of a gain are relative."""
    pattern = drawn.signs[drawn.owner.squeeze(site.dim)].movedim(-1, site.dim).to(outputs.dtype)
    if site.kind is Kind.GAIN:
        shift = 0 if site.shift is None else site.lined_up(site.shift.tensor.flatten()).to(outputs.dtype)
        pattern = pattern * (outputs - shift)
    shape = [len(offsets), *[1] * (outputs.dim() - 1)]
    shape[site.dim] = -1
    return torch.addcmul(outputs, (offsets * radius).to(outputs.dtype).view(shape), pattern)
