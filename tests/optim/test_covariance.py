"""CBO(noise="covariance")."""

import copy
import io
import pickle

import pytest
import torch

from torch_cbo import CBO, variants

TURN = torch.linalg.qr(torch.randn(6, 6, generator=torch.Generator().manual_seed(0))).Q


def narrow(x):
    return (torch.logspace(0, 4, 6) * ((x - 1) @ TURN).square()).sum(-1)


def started(**settings):
    x = torch.zeros(6, requires_grad=True)
    return x, CBO([x], **{"noise": "covariance", "n_particles": 12, "seed": 0, **settings})


def tell(optimizer, steps, fn=narrow):
    for _ in range(steps):
        optimizer.tell(fn(optimizer.ask()))


def test_it_follows_a_narrow_turned_valley_by_closure_or_by_ask_and_tell():
    (x, stepped), (y, told) = started(), started()
    for _ in range(200):
        stepped.step(lambda: narrow(x))
    tell(told, 200)
    assert narrow(x) < 1e-6 and narrow(y) < 1e-6 and stepped.diagnostics.scoring.startswith("batched")


@pytest.mark.filterwarnings("ignore:CBO's loss has not fallen")
def test_it_stays_finite_long_after_it_has_converged_and_on_a_constant():
    for fn in (narrow, lambda points: 0 * points[:, 0]):
        x, optimizer = started()
        tell(optimizer, 600, fn)
        assert optimizer.particles.isfinite().all() and (narrow(x) < 1e-6 or not x.any())


def test_it_widens_until_it_leaves_a_plateau_and_survives_failures():
    x, optimizer = started(lr=1e-2)
    tell(optimizer, 80, lambda p: narrow(p.round()).where(torch.arange(12) > 1, torch.nan))
    assert narrow(x.round()) < narrow(0 * x)


def test_what_was_learnt_outlasts_a_change_of_the_weights_and_lr_scales_it():
    x, optimizer = started(n_particles=200)
    tell(optimizer, 30)
    with torch.no_grad():
        x += 0.01
    tell(optimizer, 1)
    deviations = (optimizer.particles @ TURN).std(0)
    assert deviations[0] > 10 * deviations[-1]
    optimizer.param_groups[0]["lr"] = 0.0
    tell(optimizer, 2)
    assert (optimizer.particles == x).all()


@pytest.mark.parametrize("steps", [0, 5])
@pytest.mark.parametrize("how", ["state dict", "torch's state alone", "pickle", "deepcopy"])
def test_it_resumes_exactly(how, steps):
    _, first = started()
    tell(first, steps)
    if "state" in how:
        torch.save(first.state_dict(), file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        y, second = started(seed=5)
        y.data.copy_(first.consensus)
        second.load_state_dict(
            state if how == "state dict" else {k: state[k] for k in ("state", "param_groups")}
        )
    else:
        assert b"_methods" not in pickle.dumps(first)
        second = pickle.loads(pickle.dumps(first)) if how == "pickle" else copy.deepcopy(first)
    tell(first, 5), tell(second, 5)
    assert torch.equal(first.particles, second.particles)


@pytest.mark.parametrize(
    "settings",
    [
        {"gamma": 0.5},
        {"beta": 1.0},
        {"rank": 1},
        {"per_sample": True},
        {"adapt": True},
        {"variant": variants.Adam()},
    ],
    ids=str,
)
def test_settings_of_other_methods_are_refused(settings):
    with pytest.raises(ValueError, match=f"covariance.*{next(iter(settings))}"):
        started(**settings)


def test_a_state_or_a_group_of_another_kind_is_refused():
    (x, ours), (_, plain) = started(), started(noise="shared")
    for one, other in ((ours, plain), (plain, ours)):
        with pytest.raises(ValueError, match="covariance"):
            one.load_state_dict(other.state_dict())
    with pytest.raises(ValueError, match="argument of CBO"):
        CBO([{"params": [x], "noise": "covariance"}])
