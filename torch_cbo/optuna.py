"""An Optuna sampler that searches as `torch_cbo.minimize` does."""

import random
import statistics
import threading
from typing import TYPE_CHECKING, Any

from . import _checks
from ._optuna.search import Search
from ._optuna.space import Space

if TYPE_CHECKING:
    import optuna
else:
    optuna = _checks.extra("optuna", "optuna")

__all__ = ["CBOSampler"]
_RECORD = "torch_cbo:trial"  # The system attribute in which a trial says how it was chosen.
_STATE = optuna.trial.TrialState


class CBOSampler(optuna.samplers.BaseSampler):
    """CMA-ES with a quadratic model and restarts, for the parameters that all trials have.

    Example::

        study = optuna.create_study(sampler=CBOSampler(seed=0))
        study.optimize(objective, n_trials=100)

    It keeps its state in the study, so a new sampler goes on where another stopped. The first trial is
    random, and parameters that only some trials have are left to Optuna's TPE.

    Args:
        seed: Makes a study repeatable, if its trials run one at a time.
    """

    def __init__(self, seed: int | None = None) -> None:
        self._seed = random.SystemRandom().getrandbits(62) if seed is None else _checks.whole("seed", seed)
        self._lock = threading.Lock()
        self._searches: dict[str, Search] = {}  # By the name of the study.

    def __reduce__(self) -> Any:
        return type(self), (self._seed,)

    def infer_relative_search_space(self, study: optuna.Study, trial: Any) -> dict[str, Any]:
        if len(study.directions) > 1:
            raise ValueError(f"CBOSampler takes one objective, but this study has {len(study.directions)}.")
        # A trial may be pruned before it has asked for all its parameters.
        trials = study.get_trials(False, (_STATE.COMPLETE,)) or study.get_trials(False, (_STATE.PRUNED,))
        shared = optuna.search_space.intersection_search_space(trials, include_pruned=True)
        return {name: distribution for name, distribution in shared.items() if not distribution.single()}

    def sample_relative(
        self, study: optuna.Study, trial: Any, search_space: dict[str, Any]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        space, sign = Space(search_space), -1 if study.direction.name == "MAXIMIZE" else 1
        with self._lock:
            trials = study.get_trials(deepcopy=False)
            records = {t.number: t.system_attrs[_RECORD] for t in trials if _RECORD in t.system_attrs}
            search = self._searches.pop(study.study_name, None)  # An error must not leave it half changed.
            search = Search.resumed(search, space, records, trials)
            search = search or Search(space, self._seed_for(trial.number))
            point, record = search.suggest(trial.number, trials, _values(trials, sign))
            study._storage.set_trial_system_attr(trial._trial_id, _RECORD, record)
            self._searches[study.study_name] = search
        return space.params(point)

    def sample_independent(self, study: optuna.Study, trial: Any, name: str, distribution: Any) -> Any:
        sampler = optuna.samplers.TPESampler(seed=self._seed_for(trial.number, name))
        return sampler.sample_independent(study, trial, name, distribution)

    def _seed_for(self, *key: Any) -> int:
        return random.Random(repr((self._seed, *key))).getrandbits(32)


def _values(trials: list[Any], sign: int) -> dict[int, float | None]:
    """Of the finished trials, to be minimised. A pruned one counts as no better than the median whole one."""
    values: dict[int, Any] = {t.number: sign * t.value for t in trials if t.state == _STATE.COMPLETE}
    middle = statistics.median(values.values()) if values else -float("inf")
    for trial in trials:
        if trial.state == _STATE.PRUNED and trial.last_step is not None:
            values[trial.number] = max(sign * trial.intermediate_values[trial.last_step], middle)
        elif trial.state in (_STATE.PRUNED, _STATE.FAIL):
            values[trial.number] = float("nan")
    return {number: value if abs(value) < float("inf") else None for number, value in values.items()}
