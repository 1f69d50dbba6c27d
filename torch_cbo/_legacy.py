"""Opens pickles of format 1, which name private classes in modules that are gone."""

import sys
from types import ModuleType
from typing import Any

from ._core.swarm import Swarm
from ._minimize.result import MinimizeResult
from ._optim.optimizer import CBO
from ._optim.record import Record


class _Fields:
    """Takes whatever the pickle gives it."""

    def __init__(self, *args: Any, **fields: Any) -> None:
        vars(self).update(fields)


class _LowRank(_Fields):
    pass


def _swarm(old: Any) -> Swarm:
    tensors = {
        index: {**vars(block), "low_rank": isinstance(block, _LowRank), "consensus": old.consensus[index]}
        for index, block in old.blocks.items()
    }
    state = {**vars(old), "share": [old.share.start, old.share.stop], "tensors": tensors}
    return Swarm.from_state_dict(state, old.n_particles)


def _diagnostics(old: Any) -> dict[str, float]:
    scores = -old.weights.log() / (old.beta or 1)  # They were not kept, but these have the same weights.
    outcome = _Fields(losses=old.losses, scoring="")
    objective: Any = _Fields(
        outcome=outcome, samples=old.losses, scores=scores, as_scored=lambda swarm: swarm, report=dict
    )
    method: Any = _Fields(weights=(old.weights, old.beta), factor=1.0, swarm=_swarm(old.after))
    old.settings.scheme = old.settings.rule.scheme
    record = Record(objective, old.settings, _swarm(old.before), method)
    record.before_is_whole, record.described = old.before_is_whole, old.record
    return record.describe().as_dict()


class _Run(_Fields):
    def pickled(self: Any) -> dict[str, Any]:
        """What a later pickle holds in its place."""
        return {
            **_swarm(self.swarm).state_dict(),
            **{name: getattr(self, name) for name in ("scheme", "distributed", "asked")},
            "format": 1,
            "n_particles": self.swarm.n_particles,
            "warned": sorted(self._warner),
            "diagnostics": self.last and _diagnostics(self.last),
        }


_MODULES: dict[str, dict[str, type]] = {
    "_optimizer": {"CBO": CBO},
    "_run": {"Run": _Run, "_Step": _Fields},
    "_settings": {"Settings": _Fields},
    "_ledger": {"MinimizeResult": MinimizeResult},
    "_swarm": {},
    "_swarm.swarm": {"Swarm": _Fields, "Rule": _Fields},
    "_swarm.dense": {"Dense": _Fields},
    "_swarm.low_rank": {"LowRank": _LowRank},
    "_evaluate": {},
    "_evaluate.scorer": {"Scorer": _Fields},
}


def install() -> None:
    for name, classes in _MODULES.items():
        module = ModuleType(f"{__package__}.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
