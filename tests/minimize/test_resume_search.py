"""Minimizer: what is stored opens again and goes on, and a call that fails changes nothing."""

import math
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, rosen
from test_ask_tell import BOX, finish, same, through_a_file, valley

from torch_cbo import Minimizer

STORED = Path(__file__).parents[1] / "stored"


def sweep(search, fn=lambda points: rosen(points.numpy().T)):
    search.tell(points := search.ask(), fn(points))


def evaluations_until(search, value):
    while not search.done and search.result.fun > value:
        sweep(search)
    return search.result.nfev


def from_elsewhere(search, fresh):
    """Loads a state whose points `fresh` does not ask for again, as on a machine that rounds differently."""
    state = through_a_file(search.state_dict())
    with pytest.warns(UserWarning, match="cannot repeat"):
        fresh.load_state_dict({**state, "checksums": state["checksums"] + 1e-9})
    return fresh


def test_a_pickle_goes_on_as_the_original_does():
    search = Minimizer(BOX, max_evals=60)
    search.tell(points := search.ask(), points.square().sum(1, keepdim=True))
    assert b"_minimize" not in (stored := pickle.dumps(search)).replace(b"minimizer_format", b"")
    assert same(finish(pickle.loads(stored)), finish(search))


def test_ctrl_c_inside_tell_loses_nothing():
    def interrupt(run):
        if run.nit == 5:
            raise KeyboardInterrupt

    search = Minimizer(BOX, max_evals=80, seed=0, callback=interrupt)
    with pytest.raises(KeyboardInterrupt):
        finish(search)
    assert same(finish(search), finish(Minimizer(BOX, max_evals=80, seed=0)))


def test_a_search_that_cannot_be_repeated_after_ctrl_c_warns_and_can_still_be_resumed():
    zetas = [1.0]

    def interrupt(run):
        if run.nit == 5 and zetas[-1] == 1:
            zetas.append(0.5)
            raise KeyboardInterrupt

    make = partial(Minimizer, BOX, max_evals=400, seed=0, zeta=lambda step: zetas[-1], callback=interrupt)
    with pytest.raises(KeyboardInterrupt):
        finish(search := make())
    with pytest.warns(UserWarning, match="cannot repeat"):
        result = finish(search)
    (resumed := make()).load_state_dict(search.state_dict())
    assert same(resumed.result, result)


def test_a_state_of_another_problem_is_refused_and_a_larger_budget_goes_on():
    first = Minimizer(BOX, max_evals=30, seed=0)
    result, state = finish(first), first.state_dict()
    for other in (Minimizer([(-5, 6)] * 3), Minimizer(BOX, maximize=True), Minimizer([(-5, 5)] * 4)):
        with pytest.raises(ValueError, match="another problem"):
            other.load_state_dict(state)
    for damaged, cause in (({}, "must be"), ({**state, "values": state["values"][1:]}, "damaged")):
        with pytest.raises(ValueError, match=cause):
            first.load_state_dict(damaged)
    with pytest.warns(UserWarning, match="goes on from the points told"):
        (longer := Minimizer(BOX, max_evals=300)).load_state_dict(state)
    assert (longer.result.fun, longer.result.nfev) == (result.fun, result.nfev) and finish(longer).fun < 1e-10


@pytest.mark.parametrize(
    "options", [{}, {"noise": "covariance"}, {"constraints": LinearConstraint([1] * 5, 5, 5)}], ids=len
)
def test_a_search_from_another_machine_goes_on_from_where_it_was(options):
    make = partial(Minimizer, [(-5, 5)] * 5, max_evals=20_000, seed=101, **options)
    spent = evaluations_until(search := make(), 1e-3)
    resumed = from_elsewhere(search, make())
    assert same(resumed.result, search.result)
    sweep(resumed)
    again = pickle.loads(pickle.dumps(resumed))
    assert evaluations_until(resumed, 1e-8) < evaluations_until(search, 1e-8) + spent / 3
    assert evaluations_until(again, 1e-8) == resumed.result.nfev and same(again.result, resumed.result)


def test_a_state_of_format_1_goes_on_from_where_it_was():
    state = torch.load(STORED / "minimizer_1.pt", weights_only=True)
    with pytest.warns(UserWarning, match="cannot repeat"):
        (search := Minimizer(BOX, max_evals=20_000)).load_state_dict(state)
    assert search.result.nit == sum(call == [0, 0] for call in state["calls"].tolist()) > 1


def test_a_swarm_from_another_machine_keeps_its_place_and_its_schedule():
    make = partial(Minimizer, BOX, n_particles=20, gamma=0.3, zeta=lambda step: float(step < 5), seed=0)
    search = make()
    for _ in range(8):
        sweep(search)
    torch.testing.assert_close(from_elsewhere(search, make()).ask(), search.ask())


@pytest.mark.parametrize(
    "options", [{"max_evals": 200}, {"noise": "covariance"}, {"noisy": True, "max_evals": 200}]
)
def test_a_finished_search_from_another_machine_keeps_its_result(options):
    make = partial(Minimizer, BOX, seed=0, **options)
    result = finish(search := make())
    resumed = from_elsewhere(search, make())
    assert resumed.done and same(resumed.result, result)
    assert same(pickle.loads(pickle.dumps(resumed)).result, result)


@pytest.mark.filterwarnings("ignore:CBO cannot repeat")
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_state_opens_whole(version):
    state = torch.load(STORED / f"minimizer_{version}.pt", weights_only=True)
    (search := Minimizer(BOX, max_evals=200)).load_state_dict(state)
    assert search.result.nfev == len(state["values"]) and search.result.fun == state["values"].min()
    assert search.done == search.result.success == (version == 2) and finish(search).fun < 1e-8


@pytest.mark.filterwarnings("ignore:CBO cannot repeat")
@pytest.mark.parametrize("spelling", ["tuples", "lists", "fixed", "ends", "zip", "pairs"])
def test_a_stored_pickle_keeps_the_bounds_that_its_search_had(spelling):
    stored = torch.load(STORED / "minimizer_pickles_1.pt", weights_only=True)[spelling]
    state = (search := pickle.loads(bytes(stored.tolist()))).state_dict()
    assert [ends[:2] for ends in state["problem"]["bounds"]] == [
        [0, 1],
        [0 if spelling == "fixed" else 10, 20],
    ]
    assert search.result.nfev == len(state["values"]) > 8 and search.result.fun == state["values"].min()
    assert finish(search, lambda x: (x - 3).square().sum()).x[1] == pytest.approx(3, abs=1e-2)


def test_arguments_are_copied_when_they_are_given():
    def arguments():
        limit = LinearConstraint(np.ones((1, 3)), ub=np.ones(1))
        return {"x0": torch.zeros(3).double(), "scale": [1, 1, 1], "constraints": [limit], "max_evals": 60}

    bounds, given = np.array(BOX), arguments()
    sweep(search := Minimizer(bounds, seed=0, **given))
    sweep(twin := Minimizer(zip([-5] * 3, [5] * 3, strict=True), seed=0, **arguments()))
    bounds[0], given["x0"][0], given["scale"][0], given["constraints"][0].A[0, 0] = 0, 4, 9, -7
    results = [finish(pickle.loads(pickle.dumps(each))) for each in (search, twin)]
    assert same(*results)
    search.result.x.zero_()
    assert same(finish(search), results[0])


@pytest.mark.parametrize("part", ["callback", "zeta", "beta", "constraint"])
def test_a_call_that_fails_changes_nothing_and_can_be_made_again(part):
    broken = []

    def failing(value):
        return lambda given: 1 / 0 if broken else value

    options = {
        "callback": {"callback": failing(False)},
        "zeta": {"zeta": failing(1.0)},
        "beta": {"beta": failing(1.0)},
        "constraint": {"constraints": {"type": "ineq", "fun": failing(1.0)}},
    }[part]
    search, twin = (Minimizer(BOX, max_evals=100, seed=0, **options) for _ in range(2))
    points, before = search.ask(), search.state_dict()
    values = [valley(x) for x in points]
    broken.append(True)
    with pytest.raises(ZeroDivisionError):
        search.tell(points, values)
    broken.clear()
    assert torch.equal(search.state_dict()["calls"], before["calls"]) and math.isinf(search.result.fun)
    search.tell(points, values)
    assert same(finish(search), finish(twin))


def test_a_schedule_that_goes_wrong_leaves_the_result_so_far():
    search = Minimizer(BOX, zeta=lambda step: 1 - step / 4, n_particles=20, seed=0)
    with pytest.raises(ValueError, match=r"zeta\(5\)"):
        finish(search)
    assert search.result.nfev == 100


def test_more_points_than_fit_are_refused_and_the_search_goes_on():
    search, twin = (Minimizer(BOX, max_evals=40, seed=0) for _ in range(2))
    with pytest.raises(ValueError, match="GiB"):
        search.ask(10**13)
    assert same(finish(search), finish(twin))


@pytest.mark.skipif(sys.platform != "linux", reason="It limits the memory of a process.")
def test_a_million_coordinates_are_refused_under_a_limit_on_memory():
    program = (
        "import resource, torch, torch_cbo; resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31));"
        "torch_cbo.Minimizer((-1, torch.ones(10**6)))"
    )
    errors = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert "1,000,000 coordinates would take" in errors and "limited to 2.0 GiB" in errors
