"""Scores the swarm in the fastest way that gives the plain loop's losses, and checks that at every step.

The model's own weights are scored among the particles, and must get the ordinary call's loss. That cannot
show a fault that spares those weights, so real particles are audited in the loop as well: until they have
matched it once, and now and then after that.
"""

import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from .. import _memory, _process
from .._checks import Warner
from .._core.block import Block
from .._values import is_shared_with_numpy
from . import sizes
from .batched import Results, call_batched
from .comparison import Comparison
from .loop import Loop
from .losses import Losses, Own
from .notices import Notices, has_leaked, why_unbatchable, why_wrong
from .partly_batched import Outputs
from .plan import Need, Plan, Shortcut, Shown, kind_of
from .replay.recording import Recording

_COARSE = 1e-4  # Arithmetic that is rougher than this moves the own weights' loss at every step.


@dataclass(frozen=True)
class Scores:
    losses: Tensor  # (n,) or (n, B), in float64 on the CPU.
    reads: dict[int, int | None]  # The parameters that the losses may depend on, as in `Reads.found`.
    scoring: str  # "batched" or "loop", then what it went without, and after a colon why.


class Scorer:
    def __init__(self, warner: Warner) -> None:
        self.plans: dict[Any, Plan] = {}
        self._notices = Notices(warner)

    def prepare(self, recording: Recording) -> None:
        """Before the ordinary call. A first step notes varying calls too, so that resuming is exact."""
        recording.calls.notes_varying = not self.plans or any(
            Need.PLAIN_TENSORS in plan.needs and Shortcut.BATCHED_MODULES not in plan.given_up
            for plan in self.plans.values()
        )

    def score(self, recording: Recording, own: Own, blocks: list[Block], chunk_size: int | None) -> Scores:
        """`own` is the ordinary call's loss. It leaves the parameters overwritten."""
        if (plan := self.plans.get(kind := kind_of(recording))) is None:
            plan = self.plans[kind] = Plan()
        plan.begin_step(recording)
        if Need.SHARED_STATE in plan.needs:
            recording.log.claim_shared()

        attempt = partial(_Scoring, recording, own, blocks, chunk_size, plan, self._notices)
        with recording.replaying():
            try:
                losses, reads, plan.scoring = _process.isolated(attempt().run)
            except _StartOver:
                losses, reads, plan.scoring = _process.isolated(attempt().run)
        self._notices.check_staleness(recording, losses.flat)
        self._notices.check_spread(recording, blocks, losses.flat and losses.all_finite)
        return Scores(losses.tensor(), reads, plan.scoring)


class _StartOver(Exception):
    """The closure may depend on state that was left alone for another thread's sake, and is now claimed."""


@dataclass
class _Scoring:
    """Of one step."""

    recording: Recording
    own: Own
    blocks: list[Block]
    size: int | None
    plan: Plan
    notices: Notices

    def __post_init__(self) -> None:
        self.loop = Loop(self.recording, self.blocks)
        self.comparison = Comparison(self.recording, self.loop, self.own)
        self.given_up = dict(self.plan.given_up)  # The plan learns of it unless the batch itself is bad.
        self.loops_once: str | None = None  # Why this step must loop, though batching may be sound.

    def run(self) -> tuple[Losses, dict[int, int | None], str]:
        plan, given_up, results, losses = self.plan, self.given_up, Results(), None
        needs_gradients = Need.GRADIENTS in plan.needs or self.recording.watcher.gradients.were_read
        if Shown.REPEATS not in plan.shown or (Shortcut.BATCHING in given_up and needs_gradients):
            self._replay_own_weights()
        while losses is None and self._why_loop() is None:
            losses = self._batched(results)
        self.notices.check_leaks(self.loop.replay.rewind, results, recurring=bool(losses) and plan.steps > 1)
        if losses is None:
            return self._looped()
        plan.given_up = given_up if losses.ranked else plan.given_up
        without = self._without(given_up)[-1:]
        return losses, self.recording.watcher.reads.found, " ".join(["batched", *without])

    def _without(self, shortcuts: Iterable[Shortcut]) -> list[str]:
        return [f"without {s.value}: {self.given_up[s]}" for s in shortcuts if s in self.given_up]

    def _give_up(self, reason: str, *shortcuts: Shortcut) -> None:
        """The first of them that is still in use."""
        if left := [shortcut for shortcut in shortcuts if shortcut not in self.given_up]:
            self.given_up[left[0]] = reason
            self.plan.shown.discard(Shown.BATCHED)
            self.plan.tied.discard(Shown.BATCHED)
        else:
            self.loops_once = reason

    def _repeats(self, allowed: float = 0.0) -> bool:
        plan, repeats = self.plan, self.comparison.repeats(allowed)
        if not repeats or (self.loop.backward and not self.recording.watcher.gradients.were_read):
            if self.recording.log.claim_shared():
                plan.needs.add(Need.SHARED_STATE)
                raise _StartOver
            plan.needs.discard(Need.SHARED_STATE)  # That was not the cause.
        (plan.shown.add if repeats else plan.shown.discard)(Shown.REPEATS)
        return repeats

    def _replay_own_weights(self) -> None:
        """It should give the ordinary call's loss, and read what that read."""
        watcher, reads = self.recording.watcher, self.loop.reads
        repeats = self._repeats()
        missing = (watcher.reads.found.keys() - reads.found.keys() - watcher.read_elsewhere) & reads.ids
        if missing and repeats and len(self.recording.parts) == 1:
            self.notices.caches(len(missing))

    def _why_loop(self) -> str | None:
        if Shown.REPEATS not in self.plan.shown:
            return "it gives different losses for the same weights"
        if self.loop.backward:
            self._give_up("its loss needs gradients, as a reading of .grad does", Shortcut.BATCHING)
        elif (
            not self.size and Shortcut.BATCHING not in self.given_up and sizes.loop_is_faster(self.recording)
        ):
            return "at these shapes it is faster than batching; chunk_size overrules that"
        elif self.recording.watcher.reads_old_view:
            self._give_up(
                "it reads a parameter through a view that was made before the step", Shortcut.BATCHING
            )
        return self.given_up.get(Shortcut.BATCHING, self.loops_once)

    def _batched(self, results: Results) -> Losses | None:
        """None if something was given up, and the step is to be scored again."""
        plan, comparison = self.plan, self.comparison
        if (scored := self._try_batched(results)) is None:
            return None
        losses, own = scored
        audited, allowed = self._audited(losses, Shown.BATCHED), max(comparison.allowance(losses), plan.noise)
        if not comparison.passes(losses, own, audited, allowed):
            self.loops_once = "a batched replay did not give the ordinary call's loss"
            if not self._repeats(allowed) or self.loop.backward:
                return None
            self.loops_once, (wrong, noise) = None, comparison.investigate(losses, own, audited, allowed)
            if wrong and self.recording.log.claim_shared():
                raise _StartOver
            if wrong:
                suspects = [Shortcut.REUSE] * bool(self.recording.calls.frozen)
                suspects += [Shortcut.REORDERING] * (Shortcut.KERNELS not in self.given_up)
                suspects += [Shortcut.KERNELS, Shortcut.MODULE_WEIGHTS, Shortcut.BATCHING] * (len(wrong) > 1)
                self._give_up(why_wrong(*wrong[0]), *suspects)
                return None
            plan.noise = noise if comparison.roughness() > _COARSE else 0.0
        if losses.ranked:
            (plan.tied if losses.flat else plan.shown).add(Shown.BATCHED)
        return losses

    def _try_batched(self, results: Results) -> tuple[Losses, float] | None:
        recording, needs, given_up = self.recording, self.plan.needs, self.given_up
        size = self._chunk_size(Shortcut.KERNELS not in given_up)
        arguments = recording, self.loop.replay, self.blocks, size, given_up, needs, results
        try:
            return Losses.with_own(_process.scoped(call_batched, *arguments), self.loop.count)
        except Exception as error:
            if _memory.has_run_out(error):
                self._shrink(size)
                return None
            if "autograd.Function" in str(error) and Need.INLINED_FUNCTIONS not in needs:
                needs.add(Need.INLINED_FUNCTIONS)
                return None
            try:
                _process.scoped(call_batched, *arguments)
            except Exception as again:
                if _memory.has_run_out(again):
                    self._shrink(size)
                    return None
                suspects = [Shortcut.MODULE_WEIGHTS] * isinstance(again, KeyError)  # As state[param] raises.
                self._give_up(why_unbatchable(again), *suspects, Shortcut.KERNELS, Shortcut.BATCHING)
                if Shortcut.BATCHING in given_up:
                    needs.add(Need.PLAIN_TENSORS)
                return None
            raise  # It came and went, so it is the closure's own fault, not batching's.

    def _chunk_size(self, has_kernels: bool) -> int:
        recording, plan = self.recording, self.plan
        plan.memory = plan.memory or sizes.budget(recording.params[0].device)
        size = self.size or sizes.chunk_size(recording, self.blocks, has_kernels, plan.memory)
        return min(size, plan.largest_chunk or size, self.loop.count)

    def _shrink(self, size: int) -> None:
        """After chunks of this size have run out of memory."""
        self.plan.limit_chunks(size)
        if size == 1:
            self.loops_once = "even a batch of one particle ran out of memory"

    def _audited(self, losses: Losses, fact: Shown) -> list[int]:
        """The particles to score in the loop too."""
        count, plan, is_shown = len(losses.values), self.plan, fact in self.plan.shown
        if not losses.ranked or (losses.flat and not is_shown and not self._trusts_ties(fact)):
            return list(range(count))  # Equal losses show nothing, if only a few agree.
        if losses.flat:
            return [plan.steps % count]
        audited = losses.first_not_finite()
        if not is_shown or not math.isfinite(self.comparison.own):
            return audited + losses.extremes()
        return audited if (audit := plan.audit()) is None else [*audited, losses.extremes()[audit % 2]]

    def _trusts_ties(self, fact: Shown) -> bool:
        """A fast path would also give equal losses if it missed a way from the weights to the loss.

        That is ruled out if all particles have matched the loop once, and torch sees all such ways.
        """
        watcher = self.recording.watcher
        is_seen = watcher.saw_loss_made and not watcher.read_elsewhere
        return (
            fact in self.plan.tied and is_seen and not any(map(is_shared_with_numpy, self.recording.params))
        )

    def _looped(self) -> tuple[Losses, dict[int, int | None], str]:
        plan, loop = self.plan, self.loop
        has_shortcuts = Shown.REPEATS in plan.shown and not (loop.needs_graph or loop.has_scored_most())
        if not (has_shortcuts and (losses := self._looped_with_shortcuts())):
            allowed = self.comparison.allowance(loop.all())
            loop.forget_own()  # Scored last, the model's own weights show all that has drifted.
            self.loops_once = self._why_loop()
            self._repeats(allowed)
            (plan.needs.add if loop.backward else plan.needs.discard)(Need.GRADIENTS)
            losses = loop.all()
        reason = self._why_loop()
        if Shown.REPEATS not in plan.shown:
            self.notices.does_not_repeat(self.recording, self.comparison.own, self.comparison.again())
        elif losses.ranked:
            plan.given_up = self.given_up
            if Shortcut.BATCHING in self.given_up:
                self.notices.loops(self.given_up[Shortcut.BATCHING])
        without = self._without([Shortcut.REUSE, Shortcut.BATCHED_MODULES])
        return losses, self._looped_reads(), "; ".join([f"loop: {reason}", *without])

    def _batched_modules(self) -> Outputs | None:
        """The results of the modules that run before the closure needs the loop, if they can be batched."""
        recording, needs, results = self.recording, self.plan.needs, Results()
        if Need.PLAIN_TENSORS not in needs or Shortcut.BATCHED_MODULES in self.given_up:
            return None
        if recording.around is not nullcontext or not recording.calls.varying_fit(self.loop.count):
            return None
        outputs, given_up = Outputs(list(recording.calls.varying)), self.given_up.keys() & {Shortcut.REUSE}
        arguments = recording, self.loop.replay, self.blocks, self._chunk_size(True), given_up, needs, results
        try:
            _process.scoped(call_batched, *arguments, outputs.taps)
        except Exception as error:
            self.given_up[Shortcut.BATCHED_MODULES] = why_unbatchable(error)
            return None
        if has_leaked(self.loop.replay.rewind, results):
            self.given_up[Shortcut.BATCHED_MODULES] = "it keeps tensors from the batched call"
        return outputs

    def _looped_with_shortcuts(self) -> Losses | None:
        """None if they fail a check."""
        outputs, comparison = self._batched_modules(), self.comparison
        reuse = Shortcut.REUSE not in self.given_up and bool(self.recording.calls.frozen)
        handed = [Shortcut.REUSE] * reuse + [Shortcut.BATCHED_MODULES] * bool(outputs)
        try:
            losses, own = _process.scoped(self.loop.sweep, reuse, outputs)
        except Exception as error:
            if not handed:
                raise
            self.loop.all()  # It raises again if that is the closure's own fault.
            self.given_up[handed[-1]] = f"it raised {type(error).__name__}"
            return None
        audited, allowed = self._audited(losses, Shown.REUSE) if handed else [], comparison.allowance(losses)
        if comparison.passes(losses, own, audited, allowed) or (
            outputs
            and comparison.repeats(allowed)
            and not comparison.investigate(losses, own, audited, allowed)[0]
        ):
            if handed and losses.ranked:
                (self.plan.tied if losses.flat else self.plan.shown).add(Shown.REUSE)
            return losses
        for shortcut in handed:
            self.given_up[shortcut] = "a loss differed from the plain loop's"
        return None

    def _looped_reads(self) -> dict[int, int | None]:
        """Reads that torch does not see, such as NumPy's of shared memory, show in the loss."""
        recording, loop = self.recording, self.loop
        reads = {**recording.watcher.reads.found, **loop.reads.found}
        if reads and not reads.keys() >= loop.reads.ids:
            pairs = zip(recording.params, recording.weights, loop.weights(0), strict=True)
            mixed = [own if id(param) in reads else other for param, own, other in pairs]
            if loop.at(mixed) != self.comparison.again():
                return dict.fromkeys(map(id, recording.params))
        return reads
