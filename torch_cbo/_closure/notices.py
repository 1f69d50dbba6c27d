"""What the scorer tells the user about a closure, once each."""

import gc
import math
from collections.abc import Callable

from .._checks import Warner
from .._core.block import Block
from .._host import all_to_host
from .batched import Results
from .replay.lineage import Leftovers
from .replay.recording import Recording

# Steps of equal losses before a warning: if no weight is read, and if some are.
_UNREAD_STEPS, _FLAT_STEPS = 3, 20
_REASONS = {
    ".item()": "it turns a tensor into a Python number, as .item() and float() do",
    "data-dependent control flow": "it branches on a tensor's value, as `if` does; use torch.where",
    "doesn't have storage": "it reads a tensor's memory, as NumPy and .tolist() do",
    "inplace": "it writes in place into a tensor that the particles share; write x = x + y, not x += y",
    "out= operations": "it writes a result in place with out=",
}


def why_unbatchable(error: Exception) -> str:
    text = str(error)
    unknown = f"under vmap it raised {type(error).__name__}: {text.splitlines()[0] if text else ''}"
    return next((reason for mark, reason in _REASONS.items() if mark in text), unknown)


def why_wrong(right: float, batched: float) -> str:
    if math.isfinite(batched):
        return f"batching changed a loss from {right:.6g} to {batched:.6g}"
    return "it uses a parameter or a metric in a way that batching cannot follow"


class Notices:
    def __init__(self, warner: Warner) -> None:
        self._warner = warner
        self._flat_steps, self._losses_have_differed = 0, False
        self._leftovers = Leftovers()

    def loops(self, reason: str) -> None:
        self._warner.once("loop", f"CBO runs the closure once per particle, which is slower: {reason}.")

    def does_not_repeat(self, recording: Recording, first: float, second: float) -> None:
        if "repeat" not in self._warner:
            names = ", ".join(f"`{name}`" for name in recording.finder.suspects()[:5])
            cause = f"It uses up or changes {names}, which" if names else "It depends on something that"
            self._warner.once(
                "repeat",
                "CBO cannot compare the particles fairly: the closure gives different losses for the same "
                f"weights ({first:.6g}, then {second:.6g}). {cause} CBO cannot put back. "
                "Fetch the batch outside the closure, keep state in the model, and seed any simulator.",
            )

    def caches(self, count: int) -> None:
        self._warner.once(
            "cache",
            f"CBO found that the closure reads {count} of the parameters only the first time that it runs. "
            "If it keeps what it made of them in a cache, the particles' own values are never scored: clear "
            "the cache inside the closure, or keep it in the model.",
        )

    def check_staleness(self, recording: Recording, flat: bool) -> None:
        """A loss that depends on a parameter which the closure never read was begun before the step."""
        watcher = recording.watcher
        suspects = watcher.reads.ids - watcher.reads.found.keys()
        if cached := self._leftovers.stand_in_for(watcher.lineage, suspects):
            self.caches(cached)
        if flat and not watcher.saw_loss_made:
            suspects = watcher.reads.ids
        if suspects & watcher.in_graph:
            self._warner.once(
                "stale",
                "CBO's closure ignores the particles, wholly or in part: its loss uses a tensor that was "
                "computed from the weights before step(). Run the whole model inside the closure, as "
                "optimizer.step(lambda: loss_fn(model(x), y)) does.",
            )

    def check_spread(self, recording: Recording, blocks: list[Block], flat: bool) -> None:
        if not flat:
            self._flat_steps, self._losses_have_differed = 0, True
            return
        reads = bool(recording.watcher.reads.found)
        if "stale" in self._warner or (reads and self._losses_have_differed):
            return
        self._flat_steps += 1
        if self._flat_steps < (_FLAT_STEPS if reads else _UNREAD_STEPS):
            return
        if not _differ(blocks):
            self._flat_steps = 0
        else:
            cause = (
                "Check that the loss is computed from the model; if it is, as an error rate may be, raise lr"
                if reads
                else "It reads none of the optimizer's parameters: run the model inside it, and check that "
                "the optimizer was given this model's"
            )
            self._warner.once(
                "stale",
                f"CBO's closure seems to ignore the particles: all have had the same loss for "
                f"{self._flat_steps} steps, so nothing is learnt. {cause}.",
            )

    def check_leaks(self, rewind: Callable[[], None], results: Results, recurring: bool) -> None:
        if "leak" in self._warner or not _any_alive(results):
            return
        rewind()  # The model may still hold what the last replay left in it.
        if not _any_alive(results):
            return
        if has_leaked(rewind, results):
            self._warner.once(
                "leak",
                "CBO found that the closure kept a tensor from the batched call, as "
                "history.append(loss) does. That tensor stands for many particles and fails when used. "
                "Keep the value that step() returns instead, or store tensors outside the closure.",
            )
        elif recurring:
            self._warner.add("leak")  # It was only garbage, and a collection at every step is too slow.


def has_leaked(rewind: Callable[[], None], results: Results) -> bool:
    for free in (rewind, gc.collect):
        if not _any_alive(results):
            return False
        free()
    return _any_alive(results)


def _any_alive(results: Results) -> bool:
    return any(result() is not None for result in results)


def _differ(blocks: list[Block]) -> bool:
    """False for a swarm of one point, as at the start of a warm-up."""
    return any(all_to_host(block.rows.any() for block in blocks))
