"""Scores all particles in the loop, with the results of modules handed out where that changes no loss."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._trace import kernels
from .._trace.recording import Recording
from .audit import Audit
from .loop import Handouts, Loop, Particles

if TYPE_CHECKING:
    from .._trace.scorer import Reads, Scorer, Verdict


def score(
    scorer: "Scorer",
    recording: Recording,
    particles: Particles,
    verdict: "Verdict",
    size: int | None,
    reason: str,
    reads: "Reads",
) -> tuple[Tensor, str, "Reads"]:
    """Gives the losses, how they were scored, and what they depend on. `reason` is why the loop is needed."""
    loop, everyone = Loop(recording, particles), [*range(len(particles.blocks[0])), None]
    losses = None if verdict.no_handouts else _with_handouts(scorer, loop, verdict, size)
    if losses is None:
        *rows, own = loop.losses(everyone)  # Scored last, the model's own weights show all that has drifted.
        audit = Audit(loop, losses := torch.stack(rows))
        if not audit.is_first(own) and recording.log.claim_shared():
            return score(scorer, recording, particles, verdict, size, reason, reads)
        # Another thread may have drawn in the middle of the first call, which does the particles no harm.
        if not (audit.is_first(own) or ("draws" in recording.log.entries and audit.repeats(own))):
            scorer.notices.does_not_repeat(recording, audit.first, audit.replay())
            return losses, "loop: it gives different losses for the same weights", reads
        scorer.notices.check_replay(recording, reads, loop.read)
    if recording.tracer.escape or len(losses.nan_to_num(0, 0, 0).unique(dim=0)) > 1:
        scorer.notices.loops(reason)
    without = f"; without the results of modules: {verdict.no_handouts}" if verdict.no_handouts else ""
    return losses, f"loop: {reason}{without}", _reads(loop, reads)


def _with_handouts(scorer: "Scorer", loop: Loop, verdict: "Verdict", size: int | None) -> Tensor | None:
    """Gives None if there is nothing to hand out, or if the losses fail their checks."""
    recording, particles, count = loop.recording, loop.particles, len(loop.particles.blocks[0])
    if not recording.calls or recording.tracer.needs_gradients or verdict.no_trace:
        return None
    # An edit counts the calls of its layer, so none of those may be left out.
    if not (results := recording.calls.usable(0 if particles.editor else count)):
        return None
    try:
        values = [value for result in results.values() for value in result.values or ()]
        program = scorer.program(
            recording, particles, [op for op in recording.trace.ops if not op.is_check], values
        )
        stacks = scorer.run(program, particles.blocks, size, kernels.KERNELS) if values else []
        handouts = Handouts(results, dict(zip(values, stacks, strict=True)))
        losses, own = loop.losses([*range(count), None], handouts).split([count, 1])
    except Exception as error:  # The plain loop raises it again, if it is the closure's own.
        verdict.no_handouts = f"it raised {type(error).__name__}"
        return None
    audit = Audit(loop, losses)
    if audit.is_first(own[0]) and (verdict.handouts_are_audited or not audit.wrong(checks_all=False)):
        verdict.handouts_are_audited |= not audit.all_tie
        return losses
    if audit.agree(audit.first, audit.replay()) and not recording.log.has_shared:
        verdict.no_handouts = "a loss differed from the plain loop's"
    return None


def _reads(loop: Loop, traced: "Reads") -> "Reads":
    """Adds what the particles read on other branches, and what torch does not see, as NumPy's reads."""
    recording, (_, targets, blocks, _) = loop.recording, loop.particles
    seen = loop.read | recording.tracer.read
    reads = {
        k: None for k, param in enumerate(recording.params) if recording.trace.key(param) in seen
    } | traced
    unread = {id(param) for k, param in enumerate(recording.params) if k not in reads}
    if reads and unread & {*map(id, targets)}:
        pairs = zip(targets, blocks, strict=True)
        mixed = [
            block.select(0, 1).write_out()[0] if id(target) in unread else target.detach().clone()
            for target, block in pairs
        ]
        own = [target.detach().clone() for target in targets]
        if not torch.equal(*loop.losses([mixed, own])):
            return dict.fromkeys(range(len(recording.params)))
    return reads
