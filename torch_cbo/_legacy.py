"""Opens pickles of format 1, which name private classes in modules that are gone."""

import sys
from types import ModuleType
from typing import Any

from ._core import dense, low_rank, swarm
from ._minimize.ledger import MinimizeResult
from ._optim import state
from ._optim.optimizer import CBO
from ._optim.record import Record
from ._optim.run import Run


class _Fields:
    """Takes whatever the pickle gives it."""

    def __init__(self, *args: Any) -> None:
        pass


class _Run(_Fields):
    def pickled(self: Any, groups: state.Groups) -> dict[str, Any]:
        """What today's pickles hold in its place."""
        run = Run(self.swarm.seed, self.swarm.n_particles, self.scheme, self.distributed)
        run.swarm, run.asked, run.last = self.swarm, self.asked, self.last
        run.warner.update(self._warner)
        return state.pickled(run, groups)


_MODULES: dict[str, dict[str, type]] = {
    "_optimizer": {"CBO": CBO},
    "_run": {"Run": _Run, "_Step": Record},
    "_settings": {"Settings": _Fields},
    "_ledger": {"MinimizeResult": MinimizeResult},
    "_swarm": {},
    "_swarm.swarm": {"Swarm": swarm.Swarm, "Rule": swarm.Rule},
    "_swarm.dense": {"Dense": dense.Dense},
    "_swarm.low_rank": {"LowRank": low_rank.LowRank},
    "_evaluate": {},
    "_evaluate.scorer": {"Scorer": _Fields},
}


def install() -> None:
    for name, classes in _MODULES.items():
        module = ModuleType(f"{__package__}.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
