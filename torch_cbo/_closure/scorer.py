"""Scores the swarm in the fastest way that gives the plain loop's losses, and checks that at every step.

The model's own weights are scored among the particles, and must get the ordinary call's loss. That cannot
show a fault that spares those weights, so real particles are audited in the loop as well: until they have
matched it once, and now and then after that.
"""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .. import _process
from .._checks import Warner
from .._core.block import Block
from . import sizes
from .batched import Results, score_batched
from .comparison import Comparison
from .loop import Loop
from .losses import Losses
from .notices import Notices, why_unbatchable
from .plan import Need, Plan, Shortcut, Shown, kind_of
from .replay.recording import Recording

_COARSE = 1e-4  # Arithmetic that is rougher than this moves the own weights' loss at every step.
_IN_LOOP = Shortcut.REUSE, Shortcut.UNGUARDED
_DOES_NOT_REPEAT = "it gives different losses for the same weights"
_NEEDS_GRADIENTS = "its loss needs gradients, as a reading of .grad does"


@dataclass(frozen=True)
class Scores:
    losses: Tensor  # (n,) or (n, B), in float64 on the CPU.
    reads: dict[int, int | None]  # The parameters that the losses may depend on, as in `Reads.found`.
    scoring: str  # "batched" or "loop", then what it went without, and after a colon why.


class Scorer:
    def __init__(self, warner: Warner) -> None:
        self.plans: dict[Any, Plan] = {}
        self._notices = Notices(warner)

    def score(self, recording: Recording, own: Tensor, blocks: list[Block], chunk_size: int | None) -> Scores:
        """`own` is the ordinary call's loss. It leaves the parameters overwritten."""
        if (plan := self.plans.get(kind := kind_of(recording))) is None:
            plan = self.plans[kind] = Plan()
        plan.begin_step(recording)
        if Need.SHARED_STATE in plan.needs:
            recording.log.claim_all()

        def attempt() -> tuple[Losses, dict[int, int | None], str]:
            return _process.isolated(_Scoring(recording, own, blocks, chunk_size, plan, self._notices).run)

        with recording.replaying():
            try:
                losses, reads, plan.scoring = attempt()
            except _NeedsSharedState:
                losses, reads, plan.scoring = attempt()
                plan.needs |= {Need.SHARED_STATE} if Shown.REPEATS in plan.shown else set()
        self._notices.check_staleness(recording, losses.flat)
        self._notices.check_spread(recording, blocks, losses.flat and losses.all_finite)
        return Scores(losses.tensor(), reads, plan.scoring)


class _NeedsSharedState(Exception):
    """The closure may depend on state that was left alone for another thread's sake, and is now claimed."""


class _Scoring:
    """Of one step."""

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
        self._comparison = Comparison(recording, self._loop, own)
        self._given_up = dict(plan.given_up)  # The plan learns of it unless the batch itself is bad.

    def run(self) -> tuple[Losses, dict[int, int | None], str]:
        plan, recording, results = self._plan, self._recording, Results()
        needs_gradients = Need.GRADIENTS in plan.needs or recording.watcher.gradients.were_read
        if Shown.REPEATS not in plan.shown or (Shortcut.BATCHING in plan.given_up and needs_gradients):
            self._replay_own_weights()
        while (reason := self._why_loop()) is None:
            outcome = self._batched(results)
            if isinstance(outcome, Losses):
                self._notices.check_leaks(self._loop.replay.rewind, results, recurring=plan.steps > 1)
                self._remember(outcome)
                return outcome, recording.watcher.reads.found, self._describe_batched()
            if reason := outcome:
                break
        self._notices.check_leaks(self._loop.replay.rewind, results, recurring=False)
        losses = self._looped()
        if Shown.REPEATS not in plan.shown:
            self._notices.does_not_repeat(recording, self._comparison.own, self._comparison.again())
            reason = _DOES_NOT_REPEAT
        elif losses.ranked:
            if self._loop.backward:
                reason = self._given_up.setdefault(Shortcut.BATCHING, _NEEDS_GRADIENTS)
            if Shortcut.BATCHING in self._given_up:
                self._notices.loops(reason)
            self._remember(losses)
        notes = [f"; without {s.value}: {self._given_up[s]}" for s in _IN_LOOP if s in self._given_up]
        return losses, self._looped_reads(), "".join([f"loop: {reason}", *notes])

    def _remember(self, losses: Losses) -> None:
        if losses.ranked:
            self._plan.given_up = self._given_up

    def _describe_batched(self) -> str:
        slower = [item for item in self._given_up.items() if item[0] is not Shortcut.UNGUARDED]
        return f"batched without {slower[-1][0].value}: {slower[-1][1]}" if slower else "batched"

    def _repeats(self, allowed: float = 0.0) -> bool:
        repeats = self._comparison.repeats(allowed)
        if not repeats or (self._loop.backward and not self._recording.watcher.gradients.were_read):
            self._suspect_shared_state()
        return repeats

    def _suspect_shared_state(self) -> None:
        if self._recording.log.claim_all():
            raise _NeedsSharedState

    def _replay_own_weights(self) -> None:
        """It should give the ordinary call's loss, write what that wrote, and read what that read."""
        watcher, reads = self._recording.watcher, self._loop.reads
        touched = len(watcher.writes.touched)
        self._plan.shown.discard(Shown.REPEATS)
        if repeats := self._repeats():
            self._plan.shown.add(Shown.REPEATS)
        if len(watcher.writes.touched) > touched:
            self._given_up[Shortcut.UNGUARDED] = "replays write tensors that the ordinary call does not"
        missing = (watcher.reads.found.keys() - reads.found.keys() - watcher.read_elsewhere) & reads.ids
        if missing and repeats and len(self._recording.parts) == 1:
            self._notices.caches(len(missing))

    def _why_loop(self) -> str | None:
        if Shown.REPEATS not in self._plan.shown:
            return _DOES_NOT_REPEAT
        if Shortcut.BATCHING not in self._given_up:
            if not self._size and sizes.loop_is_faster(self._recording):
                return "at these shapes it is faster than batching; chunk_size overrules that"
            if self._loop.backward:
                self._given_up[Shortcut.BATCHING] = _NEEDS_GRADIENTS
            elif self._recording.watcher.reads_old_view:
                self._given_up[Shortcut.BATCHING] = (
                    "it reads a parameter through a view that was made before the step"
                )
        return self._given_up.get(Shortcut.BATCHING)

    def _give_up(self, reason: str, *shortcuts: Shortcut) -> None:
        """The first of them that is still in use."""
        self._given_up[next(s for s in shortcuts if s not in self._given_up)] = reason

    def _batched(self, results: Results) -> Losses | str | None:
        """The losses; or why this one step must loop; or None, to be asked again after a change of plan."""
        plan, comparison, given_up = self._plan, self._comparison, self._given_up
        if (scored := self._try_batched(results)) is None:
            return None
        losses, own = scored
        if given_up != plan.given_up:
            plan.shown.discard(Shown.BATCHED)
        audited, allowed = self._audited(losses, Shown.BATCHED), max(comparison.allowance(losses), plan.noise)
        if not comparison.passes(losses, own, audited, allowed):
            if not self._repeats(allowed) or self._loop.backward:
                return "a batched replay did not give the ordinary call's loss"
            wrong, noise = comparison.investigate(losses, own, audited, allowed)
            if wrong:
                self._suspect_shared_state()
                suspects = [Shortcut.REUSE] * bool(self._recording.frozen.results)
                suspects += [Shortcut.REORDERING] * (Shortcut.KERNELS not in given_up)
                if len(wrong) > 1:
                    suspects += [Shortcut.KERNELS, Shortcut.MODULE_WEIGHTS, Shortcut.BATCHING]
                if given_up.keys() >= set(suspects):
                    return _why_wrong(*wrong[0])
                return self._give_up(_why_wrong(*wrong[0]), *suspects)
            plan.noise = noise if comparison.roughness() > _COARSE else 0.0
        if not losses.flat:
            plan.shown.add(Shown.BATCHED)
        return losses

    def _try_batched(self, results: Results) -> tuple[Losses, float] | None:
        recording, needs, given_up = self._recording, self._plan.needs, self._given_up
        size = self._size or sizes.chunk_size(recording, self._blocks, Shortcut.KERNELS not in given_up)
        arguments = recording, self._loop.replay, self._blocks, size, given_up, needs, results
        try:
            return _process.scoped(score_batched, *arguments)
        except Exception as error:
            if "autograd.Function" in str(error) and Need.INLINED_FUNCTIONS not in needs:
                return needs.add(Need.INLINED_FUNCTIONS)
            try:
                _process.scoped(score_batched, *arguments)
            except KeyError:
                reason = "it looks something up by a parameter"
                return self._give_up(reason, Shortcut.MODULE_WEIGHTS, Shortcut.KERNELS, Shortcut.BATCHING)
            except Exception as again:
                return self._give_up(why_unbatchable(again), Shortcut.KERNELS, Shortcut.BATCHING)
            raise  # It came and went, so it is the closure's own fault, not batching's.

    def _audited(self, losses: Losses, fact: Shown) -> list[int]:
        """The particles to score in the loop too."""
        count, plan, is_shown = len(losses.values), self._plan, fact in self._plan.shown
        if not losses.ranked or (losses.flat and not is_shown):  # Equal losses show nothing, if a few agree.
            return list(range(count))
        if losses.flat:
            return [plan.steps % count]
        audited = losses.first_not_finite()
        if not is_shown or not math.isfinite(self._comparison.own):
            return audited + losses.extremes()
        return audited if (audit := plan.audit()) is None else [*audited, losses.extremes()[audit % 2]]

    def _looped(self) -> Losses:
        plan, loop = self._plan, self._loop
        has_shortcuts = Shown.REPEATS in plan.shown and not (loop.needs_graph or loop.has_scored_most())
        if has_shortcuts and (losses := self._looped_with_shortcuts()):
            return losses
        allowed = self._comparison.allowance(loop.all())
        loop.forget_own()  # Scored last, the own weights show all that has drifted since the ordinary call.
        (plan.shown.add if self._repeats(allowed) else plan.shown.discard)(Shown.REPEATS)
        (plan.needs.add if loop.backward else plan.needs.discard)(Need.GRADIENTS)
        return loop.all()

    def _looped_with_shortcuts(self) -> Losses | None:
        """None if they fail a check."""
        reuse = Shortcut.REUSE not in self._given_up and bool(self._recording.frozen.results)
        try:
            losses, own = _process.scoped(self._loop.sweep, reuse, Shortcut.UNGUARDED not in self._given_up)
        except Exception as error:
            if not reuse:
                raise
            self._loop.all()  # It raises again if that is the closure's own fault.
            return self._give_up(f"it raised {type(error).__name__}", Shortcut.REUSE)
        audited = self._audited(losses, Shown.REUSE) if reuse else []
        if self._comparison.passes(losses, own, audited, self._comparison.allowance(losses)):
            self._plan.shown |= {Shown.REUSE} if reuse and not losses.flat else set()
            return losses
        self._suspect_shared_state()
        for shortcut in [Shortcut.REUSE] * reuse + [Shortcut.UNGUARDED]:
            self._given_up[shortcut] = "a loss differed from the plain loop's"
        return None

    def _looped_reads(self) -> dict[int, int | None]:
        """Reads that torch does not see, such as NumPy's of shared memory, show in the loss."""
        recording, loop = self._recording, self._loop
        reads = {**recording.watcher.reads.found, **loop.reads.found}
        if reads and not reads.keys() >= loop.reads.ids:
            pairs = zip(recording.params, recording.weights, loop.weights(0), strict=True)
            mixed = [own if id(param) in reads else other for param, own, other in pairs]
            if loop.at(mixed) != self._comparison.again():
                return dict.fromkeys(map(id, recording.params))
        return reads


def _why_wrong(right: float, batched: float) -> str:
    if math.isfinite(batched):
        return f"batching changed a loss from {right:.6g} to {batched:.6g}"
    return "it uses a parameter or a metric in a way that batching cannot follow"
