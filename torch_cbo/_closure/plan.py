"""What the scorer remembers of one kind of closure."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from .replay.recording import Recording

_AUDIT_EVERY = 16
_SIGNATURES = 256
_REGROWTH = 256  # Steps after which chunks that ran out of memory may double again.


class Shortcut(Enum):
    """What makes scoring faster than the plain loop. A wrong batched loss gives them up in this order."""

    REUSE = "reuse of frozen modules"
    REORDERING = "the kernels that round differently"
    KERNELS = "kernels"
    MODULE_WEIGHTS = "swapping the modules' parameters"
    BATCHING = "batching"
    BATCHED_MODULES = "batched calls of modules"  # Only in the loop.


class Need(Enum):
    """What some closures need, and the others need not pay for."""

    GRADIENTS = auto()
    INLINED_FUNCTIONS = auto()  # See `rewrites.inline_functions`.
    PLAIN_TENSORS = auto()  # It raised under vmap, so maybe only its end needs the loop.
    SHARED_STATE = auto()  # Even what other threads may use is put back.


class Shown(Enum):
    """What the checks have shown of the closure's present operations."""

    REPEATS = auto()  # A replay at the model's own weights gives the ordinary call's loss.
    BATCHED = auto()  # The batched losses differed by particle, and were the loop's.
    REUSE = auto()  # The same, of the loop that is handed the results of modules.


def kind_of(recording: Recording) -> Any:
    """Its code, the torch functions and dtypes that it uses, whether its modules are training, and which
    parameters differ by particle."""
    closure, watcher = recording.parts[0][1], recording.watcher
    code = getattr(getattr(closure, "func", closure), "__code__", type(closure))
    uses = frozenset((*watcher.functions, *watcher.dtypes, *(m.training for m in recording.modules)))
    return code, uses, frozenset(watcher.reads.ids.difference(map(id, recording.params)))


@dataclass
class Plan:
    given_up: dict[Shortcut, str] = field(default_factory=dict)  # Each with the reason.
    needs: set[Need] = field(default_factory=set)
    shown: set[Shown] = field(default_factory=set)
    tied: set[Shown] = field(default_factory=set)  # What only equal losses have shown.
    memory: int = 0  # Bytes for a chunk.
    largest_chunk: int = 0  # 0 unless memory has run out,
    ran_out: int = 0  # and the step at which it last did.
    noise: float = 0.0  # What coarse arithmetic was seen to do to a loss.
    scoring: str = ""  # Of the last step.
    steps: int = 0
    signatures: set[int] = field(default_factory=set)

    def begin_step(self, recording: Recording) -> None:
        """What was shown for one sequence of operations does not hold for another."""
        reads = recording.watcher.reads
        signature = hash((*recording.watcher.functions, *filter(reads.ids.__contains__, reads.found)))
        if signature not in self.signatures:
            self.shown.clear()
            self.tied.clear()
            if len(self.signatures) >= _SIGNATURES:
                self.signatures.clear()
            self.signatures.add(signature)
        self.steps += 1
        if self.audit() is not None:
            self.noise /= 2  # It is measured again if it was needed.
        if not (self.steps - self.ran_out) % _REGROWTH:
            self.largest_chunk = 2 * self.largest_chunk % 2**32

    def limit_chunks(self, failed: int) -> None:
        """To the power of two below a size that has run out of memory."""
        self.largest_chunk, self.ran_out = 2 ** max((failed - 1).bit_length() - 1, 0), self.steps

    def audit(self) -> int | None:
        """The number of this step's audit, if one is due."""
        return None if self.steps % _AUDIT_EVERY else self.steps // _AUDIT_EVERY
