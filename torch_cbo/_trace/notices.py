"""What the scorer tells the user about a closure, once each."""

from collections.abc import Collection, Hashable, Set
from dataclasses import dataclass

from .._checks import Warner
from .._core.swarm import Block
from .._host import all_to_host
from .recording import PASSING, Recording
from .tracer import leaves

# Steps of equal losses before a warning: if no weight is read, and if some are.
_UNREAD_STEPS, _TIED_STEPS = 3, 20
_UNREPEATABLE = "Fetch the batch outside the closure, keep state in the model, and seed any simulator."


@dataclass
class History:
    """What earlier steps have shown."""

    tied_steps: int = 0  # In a row.
    has_differed: bool = False  # Whether the particles' losses ever have.
    computed: Set[Hashable] = frozenset()  # Storages, in the last step that read every parameter,
    reused: Set[Hashable] = frozenset()  # and those of them that the last step read again.


class Notices:
    def __init__(self, warner: Warner) -> None:
        self._warner = warner

    def loops(self, reason: str) -> None:
        if "cache" not in self._warner and not reason.endswith(PASSING):
            self._warner.once("loop", f"CBO runs the closure once per particle, which is slower: {reason}.")

    def does_not_repeat(self, recording: Recording, first: float, second: float) -> None:
        names = ", ".join(f"`{name}`" for name in recording.finder.suspects()[:5])
        cause = f"It uses up or changes {names}, which" if names else "It depends on something that"
        message = (
            "CBO cannot compare the particles fairly: the closure gives different losses for the same "
            f"weights ({first:.6g}, then {second:.6g}). {cause} CBO cannot put back. {_UNREPEATABLE}"
        )
        if recording.per_sample:  # Its layers would be fitted to the losses of other samples.
            raise ValueError(message)
        self._warner.once("repeat", message)

    def _caches(self, count: int) -> None:
        self._warner.once(
            "cache",
            f"CBO found that the closure reads {count} of the parameters only the first time that it runs. "
            "If it keeps what it made of them in a cache, the particles' own values are never scored: clear "
            "the cache inside the closure, or keep it in the model.",
        )

    def check_replay(self, recording: Recording, reads: Collection[int], replayed: Set[Hashable]) -> None:
        """A replay should read the parameters that the first call read."""
        missing = [k for k in reads if recording.trace.key(recording.params[k]) not in replayed]
        if missing and len(recording.parts) == 1 and not recording.log.others_have_run():
            self._caches(len(missing))

    def check(
        self,
        recording: Recording,
        blocks: list[Block],
        reads: Collection[int],
        all_tie: bool,
        history: History,
    ) -> None:
        """For a step that left a parameter unread, or whose losses were all equal."""
        unread = {id(param) for k, param in enumerate(recording.params) if k not in reads}
        # A hidden state from an earlier step is read only once, and a running mean is written too.
        reused = (history.computed & recording.tracer.read) - {
            *recording.tracer.writes,
            *recording.trace.memories,
        }
        if unread and reused & history.reused:
            self._caches(len(unread))
        history.reused = reused
        unused = unread if recording.value.varies or recording.tracer.escape else {*map(id, recording.params)}
        if unused & {*map(id, leaves([part.loss for part in recording.parts]))}:
            self._warner.once(
                "stale",
                "CBO's closure ignores the particles, wholly or in part: its loss uses a tensor that was "
                "computed from the weights before step(). Run the whole model inside the closure, as "
                "optimizer.step(lambda: loss_fn(model(x), y)) does.",
            )
        history.tied_steps = history.tied_steps + 1 if all_tie and not (reads and history.has_differed) else 0
        if history.tied_steps >= (_TIED_STEPS if reads else _UNREAD_STEPS):
            if any(all_to_host(block.rows.any() for block in blocks)):  # A warm-up starts from one point.
                self._ignores_particles(bool(reads), history.tied_steps)
            history.tied_steps = 0

    def _ignores_particles(self, reads_any: bool, steps: int) -> None:
        cause = (
            "Check that the loss is computed from the model; if it is, as an error rate may be, raise lr"
            if reads_any
            else "It reads none of the optimizer's parameters: run the model inside it, and check that "
            "the optimizer was given this model's"
        )
        self._warner.once(
            "stale",
            f"CBO's closure seems to ignore the particles: all have had the same loss for "
            f"{steps} steps, so nothing is learnt. {cause}.",
        )
