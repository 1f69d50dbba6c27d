"""Opens pickles of format 1, which name private classes in modules that are gone."""

import sys
from types import ModuleType
from typing import Any

from ._core.swarm import Block, LowRank, Swarm
from ._core.weighting import Weights
from ._minimize.result import MinimizeResult
from ._optim.optimizer import CBO
from ._optim.run import Record, Scored


class _Fields:
    """Takes whatever the pickle gives it."""

    def __init__(self, *args: Any, **fields: Any) -> None:
        vars(self).update(fields)


class _LowRank(_Fields):
    pass


def _swarm(old: Any) -> Swarm:
    blocks = {
        index: (LowRank if isinstance(block, _LowRank) else Block)(block.center, block.rows, block.mirrored)
        for index, block in old.blocks.items()
    }
    return Swarm(old.seed, old.steps, old.n_particles, old.share).of(blocks, old.consensus)


def _diagnostics(old: Any) -> dict[str, float]:
    if old.record is not None:
        return old.record.as_dict()
    objective = -old.weights.log() / (old.beta or 1)  # It was not kept, but this has the same weights.
    scored, old.settings.scheme = Scored(old.losses, objective, {}, False, "", True), old.settings.rule.scheme
    record = Record(scored, Weights(old.weights, old.beta), _swarm(old.before), old.settings)
    record.after, record.before_is_whole = _swarm(old.after), old.before_is_whole
    return record.describe().as_dict()


class _Run(_Fields):
    def pickled(self: Any) -> dict[str, Any]:
        """Gives what a later pickle holds in its place."""
        swarm = self.swarm
        return {
            **vars(swarm),
            "share": [swarm.share.start, swarm.share.stop],
            "tensors": {
                index: {
                    **vars(block),
                    "low_rank": isinstance(block, _LowRank),
                    "consensus": swarm.consensus[index],
                }
                for index, block in swarm.blocks.items()
            },
            **{name: getattr(self, name) for name in ("scheme", "distributed", "asked")},
            "format": 1,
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
