"""An Optuna sampler that searches as `torch_cbo.minimize` does."""

import random
import threading
from typing import TYPE_CHECKING, Any

from . import _checks
from ._optuna.local_step import local_step
from ._optuna.search import RECORD, Search
from ._optuna.space import Named, Space, steady_distributions

if TYPE_CHECKING:
    import optuna
else:
    optuna = _checks.extra("optuna", "optuna")

__all__ = ["CBOSampler"]


class CBOSampler(optuna.samplers.BaseSampler):
    """CMA-ES with a quadratic model and restarts, for one objective and any constraints.

    Example::

        study = optuna.create_study(sampler=CBOSampler(seed=0))
        study.optimize(objective, n_trials=100)

    It keeps its state in the study, so a new sampler goes on where another stopped. The first trial is
    random. Parameters that come and go, or whose ranges keep changing, are left to Optuna's TPE.

    Args:
        seed: Makes a study repeatable, if its trials run one at a time.
    """

    def __init__(self, seed: int | None = None) -> None:
        self._seed = random.SystemRandom().getrandbits(62) if seed is None else _checks.whole("seed", seed)
        self._lock = threading.Lock()
        self._searches: dict[str, Search] = {}  # By the name of the study.

    def __reduce__(self) -> Any:
        return type(self), (self._seed,)

    def infer_relative_search_space(self, study: optuna.Study, trial: Any) -> Named:
        return steady_distributions(_trials(study))

    def sample_relative(self, study: optuna.Study, trial: Any, search_space: Named) -> Named:
        if not search_space:
            return {}
        space, sign = Space(search_space), -1 if study.direction.name == "MAXIMIZE" else 1
        seed = self._seed_for(trial.number)
        with self._lock:
            trials = _trials(study)
            if trial.number % 2 and (params := local_step(space, sign, trials, seed)):
                return params
            records = [each.system_attrs[RECORD] for each in trials if RECORD in each.system_attrs]
            search = self._searches.pop(study.study_name, None)  # An error must not leave it half changed.
            if search is None or search.space.distributions != search_space:
                search = Search(space, sign, records[-1]["seed"] if records else seed)
            if not search.follow(records, trials):
                search = Search(space, sign, seed)
            record = search.suggest(trials)
            study._storage.set_trial_system_attr(trial._trial_id, RECORD, record)
            self._searches[study.study_name] = search
        return space.params(record["point"])

    def sample_independent(self, study: optuna.Study, trial: Any, name: str, distribution: Any) -> Any:
        _trials(study)  # For its check.
        sampler = optuna.samplers.TPESampler(seed=self._seed_for(trial.number, name))
        return sampler.sample_independent(study, trial, name, distribution)

    def _seed_for(self, *key: Any) -> int:
        return random.Random(repr((self._seed, *key))).getrandbits(32)


def _trials(study: optuna.Study) -> list[Any]:
    """Lists all trials of a study that has one objective."""
    if len(study.directions) > 1:
        raise ValueError(f"CBOSampler takes one objective, but this study has {len(study.directions)}.")
    return study._get_trials(deepcopy=False)  # Under HyperbandPruner, `get_trials` shows only one bracket.
