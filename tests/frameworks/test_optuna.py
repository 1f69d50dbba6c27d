"""CBOSampler."""

import json
import math
import pickle
import random
import shutil
import statistics
from functools import partial
from pathlib import Path

import optuna
import pytest
from optuna import pruners
from optuna.testing import pytest_samplers

from torch_cbo.optuna import CBOSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
STORED = Path(__file__).parents[1] / "stored"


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


def bowl(trial, low=-5, high=5):
    x, y, z = (trial.suggest_float(name, low, high) for name in "xyz")
    return (x - 1) ** 2 + 10 * (x - y) ** 2 + (y + z) ** 2


def study(seed=0, **settings):
    return optuna.create_study(sampler=CBOSampler(seed), **settings)


def params(study):
    return [trial.params for trial in study.trials]


def records(study):
    return [each for trial in study.trials if (each := trial.system_attrs.get("torch_cbo:trial"))]


def searches(study):
    return len({record["seed"] for record in records(study)})


class TestOptunasOwnCases(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.SingleOnlySamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return partial(CBOSampler, seed=0)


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


def trained(trial):
    value = bowl(trial)
    for step in range(1, 16):
        trial.report(-value - 10 * (step % 4), step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return -value


@pytest.mark.parametrize(
    "pruner",
    [
        pruners.HyperbandPruner(1, 9, 3),
        pruners.HyperbandPruner(),
        pruners.SuccessiveHalvingPruner(),
        pruners.MedianPruner(),
        pruners.PercentilePruner(25),
        pruners.PatientPruner(pruners.MedianPruner(), 1, min_delta=0),
        pruners.ThresholdPruner(lower=-60),
        pruners.WilcoxonPruner(n_startup_steps=14),
    ],
    ids=lambda pruner: type(pruner).__name__,
)
def test_a_pruner_does_not_slow_the_search(pruner):
    """The reports swing widely from step to step, so the last one says little about the final value."""
    tuned = study(pruner=pruner, study_name="pruned", direction="maximize")
    tuned.optimize(trained, n_trials=45)
    assert tuned.best_value > -1e-9 and searches(tuned) == 1
    assert tuned.get_trials(states=[optuna.trial.TrialState.PRUNED])


@pytest.mark.parametrize("first", [math.nan, math.inf])
def test_a_pruned_trial_counts_even_if_an_early_report_was_not_finite(first):
    def diverging(trial):
        value = bowl(trial)
        trial.report(first, 0)
        trial.report(value, 1)
        if value > 1:
            raise optuna.TrialPruned
        return value

    (tuned := study()).optimize(diverging, n_trials=45)
    assert tuned.best_value < 1e-9


def in_a_small_ball(trial):
    """A five-hundredth of the box is feasible, and the least value there is 0."""
    x = [trial.suggest_float(name, -5, 5) for name in "wxyz"]
    trial.set_constraint("ball", sum((each - 2) ** 2 for each in x) - 2)
    return sum(x) - 8 + math.sqrt(8)


def at_a_corner(trial):
    """Two constraints of very different sizes meet at the optimum, whose value is 0."""
    x, y, z = (trial.suggest_float(name, -5, 5) for name in "xyz")
    trial.set_constraint("sum", 1e-6 * (4 - x - y))
    trial.set_constraint("gap", 1e6 * (2 + x - y))
    return x**2 + y**2 + math.cosh(z) - 11


def unless_infeasible(trial):
    value = in_a_small_ball(trial)
    if trial.constraints["ball"] > 10:
        raise optuna.TrialPruned
    return value if trial.constraints["ball"] < 5 else math.inf


@pytest.mark.parametrize(
    "objective, sign, jobs",
    [(in_a_small_ball, 1, 1), (at_a_corner, -1, 1), (unless_infeasible, 1, 1), (in_a_small_ball, 1, 3)],
)
def test_an_optimum_on_the_constraints_is_found(objective, sign, jobs):
    tuned = study(direction="minimize" if sign > 0 else "maximize")
    tuned.optimize(lambda trial: sign * objective(trial), n_trials=80, n_jobs=jobs)
    assert abs(tuned.best_value) < 1e-3


def test_integers_are_searched_under_a_budget_without_repeats():
    def knapsack(trial):
        counts = [trial.suggest_int(name, 0, 20) for name in "abc"]
        trial.set_constraint("weight", counts[0] + 2 * counts[1] + 3 * counts[2] - 24.5)
        return sum(math.sqrt(weight * count) for weight, count in enumerate(counts, 1))

    (tuned := study(direction="maximize")).optimize(knapsack, n_trials=60)
    assert tuned.best_params == {"a": 7, "b": 4, "c": 3}
    assert len({repr(each) for each in params(tuned)}) == 60


def test_a_constraint_that_only_says_yes_or_no_is_respected():
    def flagged(trial):
        x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
        if x + y < 2:
            trial.set_constraint("too small", 1)
        return x**2 + y**2

    studies = [study(seed) for seed in range(3)]
    for tuned in studies:
        tuned.optimize(flagged, n_trials=80)
    assert statistics.median(tuned.best_value for tuned in studies) < 2.5


@pytest.mark.parametrize(
    "earlier",
    [[(-0.5, 0)], [(-500, 500)], [(10, 20)], [(-5, 5), (2, 3)], [(-k, 0) for k in range(1, 5)]],
    ids=["widened", "narrowed", "shifted", "restored", "often"],
)
def test_the_search_goes_on_in_a_changed_range(earlier):
    tuned = study()
    for low, high in earlier:
        tuned.optimize(partial(bowl, low=low, high=high), n_trials=10)
    tuned.optimize(bowl, n_trials=50)
    assert tuned.best_value < 1e-9


def test_a_narrowed_range_is_searched_without_the_trials_outside_it():
    (tuned := study()).optimize(bowl, n_trials=30)
    tuned.optimize(partial(bowl, low=-0.5, high=0.5), n_trials=70)
    assert min(trial.value for trial in tuned.trials[30:]) < 0.251


def test_a_parameter_that_is_added_later_is_searched():
    (tuned := study()).optimize(lambda trial: trial.suggest_float("x", -5, 5) ** 2 + 1, n_trials=15)
    tuned.optimize(bowl, n_trials=40)
    assert tuned.best_value < 1e-9


def test_a_range_that_depends_on_another_parameter_does_not_keep_restarting_the_search():
    def ordered(trial):
        return bowl(trial) + 1e-9 * trial.suggest_float("w", -6, trial.params["x"])

    (tuned := study()).optimize(ordered, n_trials=40)
    assert tuned.best_value < 1e-6 and searches(tuned) <= 2


@pytest.mark.parametrize(
    "chosen",
    [
        lambda trials: trials,
        lambda trials: trials[5:],
        lambda trials: trials[1::2],
        lambda trials: trials[::-1],
        lambda trials: sorted(trials, key=lambda trial: trial.value)[:3],
        lambda trials: trials + trials,
    ],
    ids=["all", "last", "alternate", "reversed", "best", "twice"],
)
def test_a_study_may_start_from_copied_trials(chosen):
    (old := study()).optimize(lambda trial: math.nan if trial.number < 20 else bowl(trial), n_trials=32)
    (new := study()).add_trials(chosen(old.trials[20:]))
    new.optimize(bowl, n_trials=35)
    assert new.best_value < 1e-9


def test_copied_trials_count_with_their_own_values_and_not_those_in_the_records():
    (old := study()).optimize(lambda trial: -bowl(trial), n_trials=30)
    copies = old.trials
    for trial in copies:
        trial.value = -trial.value
    (new := study()).add_trials(copies)
    new.optimize(bowl, n_trials=30)
    assert new.best_value < 1e-9


def test_a_retried_trial_does_not_restart_the_search():
    (tuned := study()).optimize(bowl, n_trials=5)
    bowl(trial := tuned.ask())
    failed = tuned.tell(trial, state=optuna.trial.TrialState.FAIL)
    optuna.storages.RetryHeartbeatStaleTrialCallback()(tuned, failed)
    tuned.optimize(bowl, n_trials=25)
    assert tuned.trials[6].params == failed.params and searches(tuned) == 1 and tuned.best_value < 1e-9


def test_after_a_collision_one_process_keeps_the_search(monkeypatch):
    storage = optuna.storages.InMemoryStorage()
    first, second = (study(k, storage=storage, study_name="shared", load_if_exists=True) for k in range(2))
    bowl(late := first.ask())
    first.optimize(bowl, n_trials=10)
    before = second.trials
    first.tell(late, bowl(late))
    first.optimize(bowl, n_trials=1)
    with monkeypatch.context() as patch:  # It read the study before the other stored its record.
        patch.setattr(storage, "get_all_trials", lambda *args, **kwargs: before)
        bowl(trial := second.ask())
    second.tell(trial, bowl(trial))
    lost, kept = records(second)[-2:]
    assert lost["place"] == kept["place"] and lost != kept
    second.optimize(bowl, n_trials=20)
    assert searches(second) == 1
    first.optimize(bowl, n_trials=20)
    assert searches(first) == 2 and first.best_value < 1e-9


def test_the_records_of_a_long_study_list_every_trial_and_fit_a_text_column():
    def dip(trial):
        return abs(trial.suggest_float("x", 0, 1) - 0.1234) ** 0.5

    ranges = {"x": optuna.distributions.FloatDistribution(0, 1)}
    tuned = study()
    for x in (k / 7001 for k in range(2600)):
        value = dip(optuna.trial.FixedTrial({"x": x}))
        tuned.add_trial(optuna.create_trial(params={"x": x}, distributions=ranges, value=value))
    tuned.optimize(dip, n_trials=4)
    assert max(len(json.dumps(record)) for record in records(tuned)) <= 65535
    assert [number for record in records(tuned) for number, _ in record["told"]] == list(range(2603))


@pytest.mark.parametrize("name", ["plain", "pruned"])
def test_a_study_and_a_sampler_stored_by_an_earlier_release_go_on(name, tmp_path):
    file = optuna.storages.journal.JournalFileBackend(str(shutil.copy(STORED / "optuna_1.jsonl", tmp_path)))
    sampler = pickle.loads((STORED / "optuna_1.pkl").read_bytes())
    tuned = optuna.load_study(study_name=name, storage=optuna.storages.JournalStorage(file), sampler=sampler)
    stored = tuned.trials
    tuned.optimize(bowl, n_trials=20)
    assert tuned.trials[:12] == stored and tuned.best_value < 1e-9 < min(t.value or 1 for t in stored)
