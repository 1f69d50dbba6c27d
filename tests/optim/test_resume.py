"""State dicts, pickles and copies resume a run bit for bit."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import flat, opened, put, small_net, train
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.utils._pytree import tree_leaves

from torch_cbo import CBO, MinimizeResult, schemes, variants
from torch_cbo._core import weighting
from torch_cbo.lightning import CBOCallback

STORED = Path(__file__).parents[1] / "stored"


def signs(shape, generator):
    return torch.randint(2, shape, generator=generator) * 2 - 1


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True, map_location="cpu")


def assert_same(a, b):
    assert torch.equal(a.particles, b.particles) and torch.equal(a.consensus, b.consensus)
    assert torch.equal(flat(a.param_groups[0]["params"]), flat(b.param_groups[0]["params"]))


@pytest.mark.parametrize("before", [0, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "shape, settings",
    [
        ({}, {"lr": 0.2, "weight_decay": 0.01}),
        ({"rank": 2}, {}),
        ({"n_particles": 5}, {"noise": "independent", "beta": 4.0}),
        ({}, {"scheme": schemes.Euler(1, 0.5, 0.3)}),
        ({}, {"scheme": schemes.PredictorCorrector(1, 0.5, 0.3)}),
        ({}, {"scheme": schemes.Exponential(1, 0.5, 0.3)}),
        ({}, {"scheme": schemes.General(0.5, 0.1)}),
        ({"scheme": schemes.General(0.5, 0.1, signs)}, {}),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(shape, settings, dtype, before):
    model = small_net(dtype=dtype)
    optimizer = CBO(model.parameters(), **shape, **settings)
    train(model, optimizer, range(before))
    weights, state = copy.deepcopy(model.state_dict()), optimizer.state_dict()
    train(model, optimizer, range(3, 6))

    other = small_net(seed=1, dtype=dtype)
    resumed = CBO(other.parameters(), **shape)
    resumed.load_state_dict(through_a_file(state))
    other.load_state_dict(weights)
    train(other, resumed, range(3, 6))
    assert_same(optimizer, resumed)


def test_training_does_not_change_a_state_dict_that_was_loaded():
    model = small_net()
    optimizer = CBO(model.parameters())
    train(model, optimizer, range(2))
    state = optimizer.state_dict()
    kept = copy.deepcopy(state["cbo"]["tensors"])
    optimizer.load_state_dict(state)
    train(model, optimizer, range(3))
    torch.testing.assert_close(state["cbo"]["tensors"], kept, atol=0, rtol=0)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
@pytest.mark.parametrize("settings", [{}, {"rank": 1}, {"scheme": schemes.Exponential(1, 0.5, 0.3)}])
def test_pickle_and_deepcopy_give_an_independent_twin(duplicate, settings):
    model = small_net()
    optimizer = CBO(model.parameters(), **settings)
    train(model, optimizer, range(2))
    record = optimizer.diagnostics
    other, twin = duplicate((model, optimizer))
    assert twin.diagnostics.as_dict() == record.as_dict()
    train(model, optimizer, range(3))
    train(other, twin, range(3))
    assert_same(optimizer, twin)


def trained_state(model=None, **settings):
    model = model or small_net()
    optimizer = CBO(model.parameters(), lr=0.5, **settings)
    train(model, optimizer, [0])
    return optimizer.state_dict()


def edited(change):
    state = trained_state()
    change(state["cbo"])
    return state


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: trained_state(nn.Sequential(nn.Linear(5, 9), nn.Linear(9, 3))), "shapes"),
        (lambda: trained_state(n_particles=10), "n_particles=10"),
        (lambda: trained_state(rank=1), "rank=1"),
        (lambda: trained_state(scheme=schemes.General(0.5, 0.1, signs)), "same scheme"),
        (lambda: torch.optim.Adam(small_net().parameters()).state_dict(), "another optimizer"),
        (lambda: edited(lambda state: state.update(format=99)), "format version 99"),
        (lambda: edited(lambda state: state.pop("seed")), "damaged"),
        (lambda: edited(lambda state: state.update(adapt=[1.0, 2.0])), "damaged"),
        (lambda: edited(lambda state: state["tensors"][3].update(rows=torch.zeros(3, 3))), "damaged"),
    ],
)
def test_a_state_dict_that_does_not_fit_is_refused_before_anything_changes(make, cause):
    model = small_net()
    optimizer = CBO(model.parameters())
    train(model, optimizer, [0])
    particles = optimizer.particles
    with pytest.raises(ValueError, match=cause):
        optimizer.load_state_dict(make())
    assert torch.equal(optimizer.particles, particles) and optimizer.param_groups[0]["lr"] == 0.06


def assert_moves_to_the_gibbs_mean(optimizer):
    particles = optimizer.particles
    optimizer.tell(losses := torch.arange(len(particles)) * 1.0)
    torch.testing.assert_close(
        optimizer.consensus, (-optimizer.diagnostics.beta * losses).softmax(0) @ particles
    )


@pytest.mark.parametrize("kind", ["dense", "low_rank", "scheme"])
def test_format_1_opens_whole(kind):
    """The file stands for what users have stored. It must never be written again."""
    saved = torch.load(STORED / "format_1.pt", weights_only=True)[kind]
    model = small_net()
    optimizer = CBO(model.parameters(), **saved["arguments"])
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    torch.testing.assert_close(optimizer.particles, saved["particles"])
    assert torch.equal(optimizer.consensus, flat(model.parameters()))
    assert optimizer.param_groups[0]["lr"] == 0.25
    train(model, optimizer, [3])
    assert optimizer.diagnostics.step == 4
    assert optimizer.diagnostics.predicted_contraction == pytest.approx(saved["rho"])
    torch.testing.assert_close(optimizer.consensus, saved["next_consensus"], atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["dense", "low_rank", "scheme", "fresh", "asked", "described"])
def test_a_pickle_of_format_1_opens_whole(kind):
    """The file stands for what users have stored. It must never be written again."""
    saved = torch.load(STORED / "pickles_1.pt", weights_only=False)[kind]
    model, optimizer = pickle.loads(saved["pickle"])
    assert type(optimizer) is CBO
    if kind != "fresh":  # That one has no particles yet.
        assert torch.equal(optimizer.particles, saved["particles"])
    record = optimizer.diagnostics
    assert (record and record.as_dict()) == pytest.approx(
        saved["diagnostics"] and {**saved["diagnostics"], "factor": 1}
    )
    assert_moves_to_the_gibbs_mean(optimizer)
    train(model, optimizer, [4])
    assert torch.equal(optimizer.consensus, flat(model.parameters()))


def test_pickled_records_and_callbacks_of_format_1_open():
    record, result, callback = pickle.loads(torch.load(STORED / "pickles_1.pt", weights_only=False)["others"])
    assert record.spread > 0 and type(result) is MinimizeResult and type(callback) is CBOCallback


@pytest.mark.parametrize("form", ["optimizer", "by name", "pickle"])
@pytest.mark.parametrize("kind", ["dense", "low_rank", "scheme", "asked"])
def test_format_2_opens_whole(kind, form):
    """The file stands for what users have stored. It must never be written again."""
    saved = torch.load(STORED / "format_2.pt", weights_only=True)[kind]
    optimizer = opened(saved, form, **saved["arguments"])
    torch.testing.assert_close(optimizer.particles, saved["particles"])
    assert_moves_to_the_gibbs_mean(optimizer)
    assert optimizer.diagnostics.step == 4


@pytest.mark.parametrize("form", ["optimizer", "by name", "pickle"])
@pytest.mark.parametrize("kind", ["dense", "low_rank", "fixed"])
def test_format_4_opens_whole(kind, form, monkeypatch):
    """The file stands for what users have stored. It must never be written again."""
    saved = torch.load(STORED / "format_4.pt", weights_only=True)[kind]
    optimizer = opened(saved, form, **saved["arguments"])
    size, numbers = dict(optimizer.state_dict()["cbo"]["adapt"]), saved["optimizer"]["cbo"]["adapt"]
    assert [size.get("lr", 0), size.get("factor", 0)] == numbers[:2]
    torch.testing.assert_close(optimizer.particles, saved["particles"])
    if kind != "fixed":  # The file's next step was taken at the β of an effective sample size of 1.5.
        monkeypatch.setattr(weighting, "EFFECTIVE_SHARE", 1.5 / 8)
        for group in optimizer.param_groups:
            group["beta"] = weighting.choose_beta(torch.arange(8.0).double())
    optimizer.tell(torch.arange(8) * 1.0)
    torch.testing.assert_close(optimizer.consensus, saved["next_consensus"])
    assert (optimizer.diagnostics.factor == 1) == (kind == "fixed")


@pytest.mark.parametrize("form", ["optimizer", "by name", "pickle"])
@pytest.mark.parametrize("kind", ["dense", "low_rank", "fixed"])
@pytest.mark.parametrize("version", [5, 6])
def test_formats_5_and_6_open_whole(version, kind, form):
    """The files stand for what users have stored. They must never be written again."""
    saved = torch.load(STORED / f"format_{version}.pt", weights_only=True)[kind]
    optimizer = opened(saved, form, **saved["arguments"])
    assert optimizer.state_dict()["cbo"]["adapt"][:2] == saved["optimizer"]["cbo"]["adapt"][:2]
    torch.testing.assert_close(optimizer.particles, saved["particles"])
    optimizer.tell(torch.arange(8) * 1.0)
    torch.testing.assert_close(optimizer.consensus, saved["next_consensus"])
    assert (optimizer.diagnostics.factor == 1) == (kind == "fixed")


@pytest.mark.parametrize("form", ["optimizer", "by name", "pickle"])
@pytest.mark.parametrize("kind", ["assigned", "memory"])
def test_what_is_new_in_format_6_opens_whole(kind, form):
    saved = torch.load(STORED / "format_6.pt", weights_only=True)[kind]
    optimizer = opened(saved, form, n_particles=8, variant=variants.Memory() if kind == "memory" else None)
    assert torch.equal(optimizer.particles, saved["particles"])
    optimizer.tell(torch.arange(8) * 1.0)
    torch.testing.assert_close(optimizer.consensus, saved["next_consensus"])


@pytest.mark.parametrize("form", ["optimizer", "by name", "pickle"])
@pytest.mark.parametrize("kind", ["copies", "offsets"])
def test_format_7_opens_whole(kind, form):
    saved = torch.load(STORED / "format_7.pt", weights_only=True)[kind]
    optimizer = opened(saved, form, n_particles=8)
    stored, expected = (each["cbo"] for each in (optimizer.state_dict(), saved["optimizer"]))
    torch.testing.assert_close(stored["tensors"], expected["tensors"], atol=0, rtol=0)
    assert stored["adapt"][:2] == expected["adapt"][:2] and optimizer.param_groups[0]["per_sample"] is None
    assert stored["tensors"][0]["low_rank"] == (kind == "offsets")


@pytest.mark.parametrize("form", ["optimizer", "by name", "pickle"])
@pytest.mark.parametrize("kind", ["adapting", "batches", "bounds", "no swarm"])
def test_format_8_opens_whole(kind, form):
    saved = torch.load(STORED / "format_8.pt", weights_only=True)[kind]
    optimizer = opened(saved, form, **saved["arguments"])
    stored, expected = (each["cbo"] for each in (optimizer.state_dict(), saved["optimizer"]))
    torch.testing.assert_close(stored["tensors"], expected["tensors"], atol=0, rtol=0)
    assert (stored["adapt"], stored["steps"]) == (expected["adapt"], expected["steps"])
    assert optimizer.param_groups[0].get("bounds") == saved["optimizer"]["param_groups"][0].get("bounds")


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("form", ["optimizer", "by name"])
@pytest.mark.parametrize("kind", ["dense", "fixed"])
def test_a_distributed_checkpoint_of_format_4_opens_with_the_usual_planner(kind, form, tmp_path):
    saved = torch.load(STORED / "format_4.pt", weights_only=True)[kind]
    (model := small_net()).load_state_dict(saved["model"])
    optimizer = CBO(model.parameters(), **saved["arguments"])
    dcp.save(saved[form], checkpoint_id=tmp_path)
    state = get_optimizer_state_dict(model, optimizer) if form == "by name" else optimizer.state_dict()
    dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(model, optimizer, state) if form == "by name" else optimizer.load_state_dict(
        state
    )
    torch.testing.assert_close(optimizer.particles, saved["particles"])
    assert (
        dict(optimizer.state_dict()["cbo"]["adapt"]).get("factor", 0) == saved["optimizer"]["cbo"]["adapt"][1]
    )


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_of_format_2_opens_if_keys_may_be_missing(tmp_path):
    saved = torch.load(STORED / "format_2.pt", weights_only=True)["dense"]
    model = small_net()
    optimizer = CBO(model.parameters(), **saved["arguments"])
    model.load_state_dict(saved["model"])
    dcp.save(saved["by name"], checkpoint_id=tmp_path)
    state = get_optimizer_state_dict(model, optimizer)
    dcp.load(state, checkpoint_id=tmp_path, planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    set_optimizer_state_dict(model, optimizer, state)
    torch.testing.assert_close(optimizer.particles, saved["particles"])
    assert_moves_to_the_gibbs_mean(optimizer)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("form", ["by name", "raw"])
@pytest.mark.parametrize("change", ["particles", "noise", "rank"])
def test_a_distributed_checkpoint_opens_whatever_form_the_particles_have(change, form, tmp_path):
    model, settings = small_net(), {"n_particles": 6, "rank": 1 if change == "rank" else None}
    train(model, optimizer := CBO(model.parameters(), **settings), [0])
    if change == "noise":
        optimizer.param_groups[0]["noise"] = "independent"
        train(model, optimizer, [1])
        optimizer.param_groups[0]["noise"] = "shared"
    else:
        optimizer.particles = torch.randn(6, 75)
    resumed = CBO(model.parameters(), **settings)
    state_of = CBO.state_dict if form == "raw" else lambda each: get_optimizer_state_dict(model, each)
    dcp.save(state_of(optimizer), checkpoint_id=tmp_path)
    dcp.load(state := state_of(resumed), checkpoint_id=tmp_path)
    resumed.load_state_dict(state) if form == "raw" else set_optimizer_state_dict(model, resumed, state)
    assert torch.equal(resumed.particles, optimizer.particles)


@pytest.mark.parametrize("first, then", [(1, None), (1, 3)])
def test_the_rank_may_change_during_a_run(first, then):
    train(model := small_net(), optimizer := CBO(model.parameters(), rank=first, n_particles=6), range(2))
    particles, optimizer.param_groups[0]["rank"] = optimizer.particles, then
    (resumed := CBO(model.parameters(), rank=then, n_particles=6)).load_state_dict(optimizer.state_dict())
    torch.testing.assert_close(resumed.particles, particles)
    train(model, resumed, range(2))
    offset = (resumed.particles[0] - resumed.consensus)[:40].view(8, 5)
    assert torch.linalg.matrix_rank(offset, rtol=1e-4) > 1


@pytest.mark.parametrize("losses", [[0.5, 0.25, 2, 1], [0.1, 0.1 + 1e-12, 1e300, 1]])
def test_a_variants_float64_values_are_stored_exactly_without_float64(losses):
    optimizer, resumed = (
        CBO(small_net().parameters(), n_particles=4, variant=variants.Memory()) for _ in "ab"
    )
    optimizer.ask(), optimizer.tell(losses)
    state = through_a_file(optimizer.state_dict())
    assert torch.float64 not in {leaf.dtype for leaf in tree_leaves(state) if isinstance(leaf, torch.Tensor)}
    put(resumed.param_groups[0]["params"], optimizer.consensus)
    resumed.load_state_dict(state)
    for each in (optimizer, resumed):
        each.ask(), each.tell([0.1 + 1e-13, 0.3, 1e301, 0.7])
    assert torch.equal(resumed.particles, optimizer.particles)


def test_a_new_pickle_names_no_private_module():
    model = small_net()
    train(model, optimizer := CBO(model.parameters()), range(2))
    assert b"torch_cbo._" not in pickle.dumps(optimizer)


@pytest.mark.parametrize("settings", [{}, {"rank": 1}])
def test_a_checkpoint_between_ask_and_tell_changes_nothing(settings):
    model, other = small_net(), small_net(1)
    optimizer, resumed = (CBO(m.parameters(), n_particles=6, **settings) for m in (model, other))
    put(list(model.parameters()), optimizer.ask()[3])
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    for each in (optimizer, resumed):
        each.tell(range(6))
    assert_same(optimizer, resumed)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("form", ["by name", "flattened", "raw"])
@pytest.mark.parametrize("before", [0, 2])
@pytest.mark.parametrize(
    "shape, settings",
    [({}, {"scheme": schemes.Euler(1, 0.5, 0.3)}), ({"rank": 2}, {"lr": 0.2})],
    ids=["dense", "rank"],
)
def test_torchs_distributed_checkpoint_resumes_bit_for_bit(shape, settings, before, form, tmp_path):
    options = StateDictOptions(flatten_optimizer_state_dict=form == "flattened")

    def state_of(model, optimizer):
        own = (
            optimizer.state_dict()
            if form == "raw"
            else get_optimizer_state_dict(model, optimizer, options=options)
        )
        return {"model": model.state_dict(), "optimizer": own}

    model, other = small_net(dtype=torch.bfloat16), small_net(1, torch.bfloat16)
    for each in (model, other):
        each[0].bias.requires_grad_(False)
    optimizer = CBO(model.parameters(), **shape, **settings)
    resumed = CBO(other.parameters(), **shape, **(settings if form == "raw" else {}))
    train(model, optimizer, range(before))
    train(other, resumed, range(before if form == "raw" and shape else 0))
    dcp.save(state_of(model, optimizer), checkpoint_id=tmp_path)
    dcp.load(state := state_of(other, resumed), checkpoint_id=tmp_path)
    if form == "raw":
        resumed.load_state_dict(state["optimizer"])
    else:
        set_optimizer_state_dict(other, resumed, state["optimizer"], options=options)
    train(model, optimizer, [5])
    train(other, resumed, [5])
    assert_same(optimizer, resumed)


def test_hooks_see_the_whole_state_and_their_changes_count():
    model = small_net()
    train(model, optimizer := CBO(model.parameters()), range(2))
    optimizer.state[model[0].bias]["mine"] = torch.ones(2)
    optimizer.register_state_dict_pre_hook(lambda o: o.param_groups[0].update(lr=0.5))
    optimizer.register_state_dict_post_hook(
        lambda o, state: {"wrapped": state, "steps": state["cbo"]["steps"]}
    )
    other, seen = CBO(model.parameters()), []
    other.register_load_state_dict_pre_hook(lambda o, state: state["wrapped"])
    other.register_load_state_dict_post_hook(lambda o: seen.append(o.particles))
    other.load_state_dict(state := optimizer.state_dict())
    assert state["steps"] == 2 and other.param_groups[0]["lr"] == 0.5
    assert torch.equal(seen[0], optimizer.particles) and other.state[model[0].bias]["mine"].sum() == 2
