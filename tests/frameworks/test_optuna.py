"""CBOSampler."""

import math
import pickle
import random

import optuna
import pytest

from torch_cbo.optuna import CBOSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


def mixed(trial):
    x, rate = trial.suggest_float("x", -5, 5), trial.suggest_float("rate", 1e-6, 1, log=True)
    depth, width = trial.suggest_int("depth", 1, 21, step=2), trial.suggest_int("width", 1, 512, log=True)
    kind, share = (
        trial.suggest_categorical("kind", ["a", None, 3]),
        trial.suggest_float("share", 0, 1, step=0.1),
    )
    trial.suggest_int("fixed", 4, 4)
    gaps = [x - 1 + math.log10(rate) + 3, x - 1, (depth - 7) / 4, math.log(width / 30), 3 * (share - 0.3)]
    return sum(gap**2 for gap in gaps) + (kind is not None)


def bowl(trial):
    x, y, z = (trial.suggest_float(name, -5, 5) for name in "xyz")
    return (x - 1) ** 2 + 10 * (x - y) ** 2 + (y + z) ** 2


def study(seed=0, **settings):
    return optuna.create_study(sampler=CBOSampler(seed), **settings)


def params(study):
    return [trial.params for trial in study.trials]


@pytest.mark.parametrize("sign, direction", [(1, "minimize"), (-1, "maximize")])
def test_every_kind_of_parameter_is_tuned(sign, direction):
    (tuned := study(direction=direction)).optimize(lambda trial: sign * mixed(trial), n_trials=200)
    assert abs(tuned.best_value) < 0.02 and tuned.best_params["kind"] is None
    assert all("torch_cbo:trial" in trial.system_attrs for trial in tuned.trials[1:])


def test_trials_may_fail_or_be_pruned():
    luck = random.Random(0)

    def unreliable(trial):
        fate = luck.random()
        if fate < 0.05:
            raise optuna.TrialPruned
        value = bowl(trial)
        if fate < 0.15:
            raise OSError
        trial.report(value - 100, 0)  # On another scale than the final value.
        if value > 20:
            raise optuna.TrialPruned
        return math.inf if fate < 0.2 else value

    (tuned := study()).optimize(unreliable, n_trials=200, catch=OSError)
    assert tuned.best_value < 1e-3


def test_trials_may_run_in_threads():
    (tuned := study()).optimize(bowl, n_trials=150, n_jobs=4)
    assert tuned.best_value < 1e-3


def test_a_study_with_trials_out_of_order_resumes_exactly_from_sqlite(tmp_path):
    def run(name, breaks):
        settings = {"storage": f"sqlite:///{tmp_path}/db", "study_name": name, "load_if_exists": True}
        tuned, luck, running = study(**(settings if breaks else {})), random.Random(0), []
        for number in range(40):
            if number in breaks:
                tuned = study(seed=None, **settings)
            running.append(((trial := tuned.ask()).number, mixed(trial)))
            if len(running) > 2:
                tuned.tell(*running.pop(luck.randrange(3)))
        return params(tuned)

    assert run("broken", (9, 10, 25)) == run("whole", ())


def test_processes_share_a_study_even_if_they_collide():
    storage = optuna.storages.InMemoryStorage()
    workers = [study(storage=storage, study_name="shared", load_if_exists=True) for _ in range(2)]
    for number in range(120):
        workers[number % 2].optimize(bowl, n_trials=1)
        if number == 20:  # As if two had taken one place.
            last = workers[0].trials[-1]
            storage.create_new_trial(workers[0]._study_id, last)
    assert workers[0].best_value < 1e-6 and len({repr(each) for each in params(workers[0])}) >= 110


def test_earlier_and_enqueued_trials_are_used():
    tuned = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    tuned.optimize(bowl, n_trials=30)
    tuned.sampler = pickle.loads(pickle.dumps(CBOSampler(0)))
    tuned.enqueue_trial({"x": 2.0})
    tuned.optimize(bowl, n_trials=25)
    assert tuned.trials[30].params["x"] == 2 and tuned.best_value < 1e-6


def test_the_space_may_branch_and_change():
    def branching(trial):
        value = bowl(trial) if trial.number < 10 else (trial.suggest_float("x", -5, 5) - 1) ** 2
        if trial.suggest_categorical("extra", [False, True]):
            value += trial.suggest_float("y2", -1, 1) ** 2 - 0.5
        return value

    (tuned := study()).optimize(branching, n_trials=100)
    assert tuned.best_value < -0.4


def test_a_small_grid_is_covered_before_a_point_is_repeated():
    (tuned := study()).optimize(
        lambda t: math.sin(t.suggest_int("a", 0, 5) * t.suggest_int("b", 1, 4)), n_trials=30
    )
    assert len({repr(each) for each in params(tuned)[:24]}) == 24


def test_several_objectives_are_refused():
    with pytest.raises(ValueError, match="one objective"):
        study(directions=["minimize"] * 2).optimize(lambda trial: (bowl(trial), 0), n_trials=1)
