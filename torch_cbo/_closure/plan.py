"""What the scorer remembers of one kind of closure."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from .replay.recording import Recording

_AUDIT_EVERY = 16
_SIGNATURES = 256


class Path(IntEnum):
    TUNED = 0
    BATCHED = 1
    LOOP = 2


def kind_of(recording: Recording) -> Any:
    """Its code, the torch functions and dtypes that it uses, and whether its modules are training."""
    closure, watcher = recording.parts[0], recording.watcher
    code = getattr(getattr(closure, "func", closure), "__code__", type(closure))
    return code, frozenset(
        (*watcher.functions, *watcher.dtypes, *(m.training for m in recording.reach.modules))
    )


@dataclass
class Plan:
    path: Path = Path.TUNED  # The fastest that has not been found wrong.
    precise: bool = False  # Whether the tuned path keeps to the kernels that round as the loop does.
    reuses: bool = True  # Whether calls that no particle changes are made only once. See `fixed`.
    bare: bool = True  # Whether the loop leaves straight calls unguarded. See `straight`.
    convert: bool = False  # See `custom.converted`.
    backward: bool = False  # Whether the loop last needed gradients.
    repeats: bool = False  # Whether it last gave the same loss twice.
    proven: bool = False  # Whether `path` has matched the loop on losses that differ by particle.
    reuse_is_proven: bool = False  # The same, of the loop with `reuses`.
    noise: float = 0.0  # What coarse arithmetic was seen to do to a loss.
    steps: int = 0
    signatures: set[int] = field(default_factory=set)

    def meet(self, recording: Recording) -> None:
        """Begin a step. What was shown for one sequence of operations does not hold for another."""
        signature = hash((*recording.watcher.functions, *recording.watcher.reads.found))
        if signature not in self.signatures:
            self.signatures = (
                {*self.signatures, signature} if len(self.signatures) < _SIGNATURES else {signature}
            )
            self.repeats = self.proven = self.reuse_is_proven = False
        self.steps += 1
        if self.audit_is_due():
            self.noise /= 2  # It is measured again if it was needed.

    def audit_is_due(self) -> bool:
        return self.steps % _AUDIT_EVERY == 0

    def audits(self) -> int:
        return self.steps // _AUDIT_EVERY

    def demote(self, path: Path) -> None:
        self.path, self.proven = path, False
