"""Scores the swarm in the fastest way that gives the plain loop's losses, and checks that at every step.

The canary, the model's own weights scored among the particles, must have the ordinary call's loss. It cannot
show a fault that spares those weights, so real particles are audited in the loop as well: until the path is
proven, and now and then after that.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from .._checks import Warner
from .._core.block import Block
from . import custom, sizes
from .batched import Results, score_batched
from .loop import Loop
from .losses import Losses
from .notices import Notices, why_unbatchable
from .plan import Path, Plan, kind_of
from .referee import Referee
from .replay.recording import Recording

_COARSE = 1e-4  # Arithmetic that is rougher than this moves the canary at every step.


@dataclass(frozen=True)
class Scores:
    losses: Tensor  # (n,) or (n, B), in float64 on the CPU.
    reads: dict[int, int | None]  # The parameters that the losses may depend on, as in `Reads.found`.


class Scorer:
    def __init__(self, warner: Warner) -> None:
        self._plans: dict[Any, Plan] = {}
        self._notices = Notices(warner)

    @property
    def _paths(self) -> dict[Any, Path]:
        return {kind: plan.path for kind, plan in self._plans.items()}

    def score(self, recording: Recording, own: Tensor, blocks: list[Block], chunk_size: int | None) -> Scores:
        """`own` is the ordinary call's loss. It leaves the parameters overwritten."""
        if (plan := self._plans.get(kind := kind_of(recording))) is None:
            plan = self._plans[kind] = Plan()
        plan.meet(recording)
        with recording.replaying():
            losses, reads = _Trial(recording, own, blocks, chunk_size, plan, self._notices).run()
        self._notices.check_staleness(recording, losses.flat)
        self._notices.check_spread(recording, blocks, losses.flat and losses.all_finite)
        return Scores(losses.tensor(), reads)


class _Unbatchable(Exception):
    """Its message says why, to the user."""


class _Trial:
    """One step's scoring."""

    def __init__(
        self,
        recording: Recording,
        own: Tensor,
        blocks: list[Block],
        size: int | None,
        plan: Plan,
        notices: Notices,
    ) -> None:
        self._recording, self._blocks, self._size = recording, blocks, size
        self._plan, self._notices = plan, notices
        self._loop = Loop(recording, blocks)
        self._referee = Referee(recording, self._loop, own)

    def run(self) -> tuple[Losses, dict[int, int | None]]:
        plan, watcher, reason = self._plan, self._recording.watcher, None
        start, results = plan.path, Results()
        if not plan.repeats or (plan.path is Path.LOOP and (plan.backward or watcher.gradients.were_read)):
            touched = len(watcher.writes.touched)
            plan.repeats = self._referee.repeats()
            plan.bare &= len(watcher.writes.touched) == touched  # Or replays write what the call did not.
            self._check_cache()
        batches = plan.repeats and (self._size or not sizes.loop_is_faster(self._recording))
        for path in (Path.TUNED, Path.BATCHED)[start:] if batches else ():
            try:
                losses = self._checked(path, results)
            except _Unbatchable as error:
                reason = str(error)
                continue
            if losses is None:
                reason = None
                break
            self._notices.check_leaks(self._recording, results, recurring=plan.steps > 1)
            return losses, watcher.reads.found
        self._notices.check_leaks(self._recording, results, recurring=False)
        return self._looped(reason)

    def _looped(self, reason: str | None) -> tuple[Losses, dict[int, int | None]]:
        plan, loop, referee = self._plan, self._loop, self._referee
        if (losses := self._quickly()) is None:
            allowed = referee.allowance(loop.all())
            loop.forget_own()  # Scored last, the canary shows all that has drifted since the ordinary call.
            plan.repeats, plan.backward = referee.repeats(allowed), loop.backward
            losses = loop.all()
        if not plan.repeats:
            self._notices.does_not_repeat(self._recording, referee.own, referee.again())
        elif losses.ranked:
            if loop.backward and plan.path is not Path.LOOP and not reason:
                reason = self._obstacle()
            if reason:
                plan.demote(Path.LOOP)
                self._notices.loops(reason)
        return losses, self._looped_reads()

    def _quickly(self) -> Losses | None:
        """The loop's losses by its short cuts; None where those do not apply, or fail a check."""
        plan, loop, referee = self._plan, self._loop, self._referee
        if not plan.repeats or loop.needs_graph or loop.has_scored_most():
            return None
        reuse = plan.reuses and bool(self._recording.fixed.results)
        try:
            losses, canary = loop.quickly(reuse, plan.bare)
        except Exception:
            if not reuse:
                raise
            loop.all()  # It raises again if that is the closure's own fault.
            plan.reuses = False
            return None
        audited, allowed = (
            self._audited(losses, plan.reuse_is_proven) if reuse else [],
            referee.allowance(losses),
        )
        if self._pass(losses, canary, audited, allowed):
            plan.reuse_is_proven |= reuse and not losses.flat
            return losses
        plan.reuses = plan.bare = False
        return None

    def _pass(self, losses: Losses, canary: float, audited: list[int], allowed: float) -> bool:
        referee, loop = self._referee, self._loop
        return referee.agree(referee.own, canary, allowed) and all(
            referee.agree(loop.particle(i), losses.values[i], allowed) for i in audited
        )

    def _obstacle(self) -> str | None:
        if self._loop.backward:
            return "its loss needs gradients, as a reading of .grad does"
        if self._recording.watcher.reads_old_view:
            return "it reads a parameter through a view that was made before the step"
        return None

    def _batched(self, path: Path, results: Results) -> tuple[Losses, float]:
        plan = self._plan
        size = self._size or sizes.chunk_size(self._recording, self._blocks, path is Path.TUNED)
        score = partial(score_batched, self._recording, self._blocks, size, path, plan, results)
        try:
            return score()
        except Exception as error:
            converted, plan.convert = plan.convert, plan.convert or custom.was_refused(error)
            try:
                scored = score()
            except Exception as again:
                raise _Unbatchable(why_unbatchable(again)) from None
            if converted == plan.convert:
                raise  # It came and went, so it is the closure's own fault, not batching's.
            return scored

    def _audited(self, losses: Losses, proven: bool) -> list[int]:
        """The particles to score in the loop too."""
        count = len(losses.values)
        if not losses.ranked or (losses.flat and not proven):  # Equal losses show nothing, if a few do agree.
            return list(range(count))
        if losses.flat:
            return [self._plan.steps % count]
        audited, plan = losses.first_not_finite(), self._plan
        if not proven or not math.isfinite(self._referee.own):
            return audited + losses.extremes()
        return audited + [losses.extremes()[plan.audits() % 2]] if plan.audit_is_due() else audited

    def _checked(self, path: Path, results: Results) -> Losses | None:
        """The losses on `path`; or None if this one step had better loop, though the path may be sound."""
        if obstacle := self._obstacle():
            raise _Unbatchable(obstacle)
        plan, loop, referee = self._plan, self._loop, self._referee
        losses, canary = self._batched(path, results)
        audited = self._audited(losses, plan.proven and path is plan.path)
        allowed = max(referee.allowance(losses), plan.noise)
        if not self._pass(losses, canary, audited, allowed):
            if not referee.repeats(allowed) or loop.backward:
                return None
            misses = [i for i in audited if not referee.agree(loop.particle(i), losses.values[i], allowed)]
            finding = referee.inquire(losses, canary, misses)
            if finding.wrong and plan.reuses and self._recording.fixed.results:
                plan.reuses = False
                return self._checked(path, results)
            if finding.wrong and path is Path.TUNED and not plan.precise:
                plan.precise = True
                return self._checked(path, results)
            if len(finding.wrong) > 1:
                raise _Unbatchable(_wrong(*finding.wrong[0]))
            if finding.wrong:
                return None
            plan.noise = finding.noise if referee.roughness() > _COARSE else 0.0
        if path is not plan.path and losses.ranked:
            plan.demote(path)
        plan.proven |= not losses.flat
        return losses

    def _check_cache(self) -> None:
        """After the replay at the model's own weights, which should read what the ordinary call read."""
        missing = self._recording.watcher.reads.found.keys() - self._loop.reads.found.keys()
        missing = (missing & self._loop.reads.ids) - self._recording.read_elsewhere
        if missing and self._plan.repeats and len(self._recording.parts) == 1:
            self._notices.caches(len(missing))

    def _looped_reads(self) -> dict[int, int | None]:
        """Reads that torch does not see, such as NumPy's of shared memory, show in the loss."""
        recording, loop = self._recording, self._loop
        reads = {**recording.watcher.reads.found, **loop.reads.found}
        if reads and not reads.keys() >= loop.reads.ids:
            pairs = zip(recording.params, recording.weights, loop.weights(0), strict=True)
            if (
                loop.at([own if id(p) in reads else other for p, own, other in pairs])
                != self._referee.again()
            ):
                return dict.fromkeys(map(id, recording.params))
        return reads


def _wrong(right: float, batched: float) -> str:
    if math.isfinite(batched):
        return f"batching changed a loss from {right:.6g} to {batched:.6g}"
    return "it uses a parameter or a metric in a way that batching cannot follow"
