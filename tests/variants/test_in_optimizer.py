"""Variants in `CBO`: they train, score as the loop does, and resume bit for bit."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from helpers import check, data, flat, opened, put, small_net, train
from lightning_helpers import Classifier, loader, trainer
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from torch_cbo import CBO
from torch_cbo.variants import Adam, Heaviside, Memory, Mirror, Polarized, Variant

STORED = Path(__file__).parents[1] / "stored"
VARIANTS = {"memory": Memory(inertia=0.3), "heaviside": Heaviside(), "adam": Adam(), "mirror": Mirror()}
EACH = pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)


def rising(step):
    return 5 * 1.5**step


@pytest.mark.parametrize("variant", [Memory(), *VARIANTS.values()], ids=repr)
def test_defaults_train(variant):
    model, (x, y) = small_net(), data(999, 500)
    train(model, CBO(model.parameters(), variant=variant), range(80))
    assert (model(x).argmax(1) == y).float().mean() > 0.85


@EACH
def test_the_losses_are_those_of_the_loop(variant):
    model, (x, y) = small_net(), data()
    check(model.parameters(), lambda: F.cross_entropy(model(x), y), variant=variant)


def test_a_variants_own_points_are_scored_as_the_particles_are():
    scored = []

    class Again(Variant):
        def consensus(self, step):
            scored.append((step.evaluate(step.x.repeat(1, 2, 1)[:, 1:]), step.values.repeat(1, 2)[:, 1:]))
            return super().consensus(step)

    model = nn.Sequential(small_net(), nn.BatchNorm1d(3), nn.Dropout())
    settings = {"n_particles": 6, "weight_decay": 0.1, "maximize": True}
    train(model, CBO(model.parameters(), variant=Again(), **settings), range(3))
    assert len(scored) == 3 and model[1].num_batches_tracked == 3
    for again, first in scored:
        torch.testing.assert_close(again, first, rtol=1e-5, atol=1e-5)


def test_memory_does_not_keep_the_loss_of_a_lucky_batch():
    x = torch.zeros(2, requires_grad=True)
    optimizer = CBO([x], variant=Memory(), seed=0)
    optimizer.step(lambda: x.square().sum() - 100)
    for _ in range(60):
        optimizer.step(lambda: (x - 1).square().sum())
    assert (x - 1).abs().max() < 0.1


@pytest.mark.parametrize("name", ["sparse", "simplex", "sphere"])
def test_mirror_leaves_the_model_in_its_set(name):
    x, near = torch.full((4,), 0.25, requires_grad=True), torch.tensor([0.7, 0.3, 0.0, 0.0])
    optimizer = CBO([x], variant=Mirror(name, 0.3 if name == "sparse" else 1), seed=0)
    for _ in range(150):
        optimizer.step(lambda: (x - near).square().sum() + 0.05 * x.abs().sum())
    assert (F.normalize(x, dim=0) - F.normalize(near, dim=0)).norm() < 0.1
    assert {"sparse": 1 + x[2:].abs().sum(), "simplex": x.sum(), "sphere": x.norm()}[
        name
    ].item() == pytest.approx(1)


@EACH
def test_what_has_no_part_in_the_loss_or_no_lr_stays(variant):
    table, unused, held = nn.Embedding(3, 2, padding_idx=0), nn.Linear(2, 2), nn.Linear(2, 1)
    groups = [{"params": [*table.parameters(), *unused.parameters()]}, {"params": held.parameters(), "lr": 0}]
    optimizer, before = CBO(groups, variant=variant), flat([*unused.parameters(), *held.parameters()])
    rows = table.weight.detach().clone()
    for _ in range(3):
        optimizer.step(lambda: held(table(torch.arange(3))).square().sum())
    assert torch.equal(flat([*unused.parameters(), *held.parameters()]), before)
    assert (table.weight != rows).any(1).tolist() == [False, True, True]


@pytest.mark.parametrize(
    "variant, size",
    [
        (Mirror("simplex"), torch.sum),
        (Mirror("sphere"), torch.norm),
        (Mirror(lambda y: y / y.abs().amax(-1, keepdim=True)), lambda x: x.abs().max().clamp(min=1)),
    ],
    ids=["simplex", "sphere", "own map"],
)
def test_a_map_that_ties_the_weights_together_also_moves_those_that_are_not_used(variant, size):
    table, unused = nn.Embedding(3, 2, padding_idx=0), torch.full((3,), 2.0, requires_grad=True)
    optimizer = CBO([table.weight, unused], variant=variant, n_particles=10)
    for _ in range(5):
        optimizer.step(lambda: (table(torch.arange(3)) - 0.1).square().sum())
        assert size(optimizer.consensus).item() == pytest.approx(1)
    assert [size(particle).item() for particle in optimizer.particles] == pytest.approx([1] * 10)


@pytest.mark.parametrize("beta", [None, 7.0])
def test_the_diagnostics_describe_the_weights_that_made_the_consensus(beta):
    class Squared(Variant):
        def consensus(self, step):
            return step.mean(step.x, step.values.square())

    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    particles = (optimizer := CBO([x], variant=Squared(), beta=beta)).particles
    optimizer.step(lambda: x.sum() + 5)
    weights = (-optimizer.diagnostics.beta * (particles.sum(1) + 5).square()).softmax(0)
    torch.testing.assert_close(optimizer.consensus, weights @ particles)
    assert optimizer.diagnostics.effective_sample_size == pytest.approx(1 / weights.square().sum().item())


@pytest.mark.parametrize(
    "variant",
    [Memory(), Heaviside(), Mirror(lambda y: y @ torch.eye(y.shape[-1]))],
    ids=["memory", "heaviside", "map"],
)
def test_autocast_reaches_the_closure_but_not_the_variants_arithmetic(variant):
    def run(around_step):
        model, (x, y) = small_net(), data()
        optimizer = CBO(model.parameters(), variant=variant, n_particles=8, weight_decay=0.1)

        def closure():
            with torch.autocast("cpu", enabled=not around_step or torch.is_autocast_enabled("cpu")):
                return F.cross_entropy(model(x).float(), y)

        for _ in range(3):
            with torch.autocast("cpu", enabled=around_step):
                optimizer.step(closure)
        return optimizer.particles

    torch.testing.assert_close(run(True), run(False))


@pytest.mark.parametrize(
    "name, value", [("variant", Memory()), ("scheme", None), ("seed", 1), ("adapt", True)]
)
def test_an_argument_of_the_whole_optimizer_is_refused_in_a_group(name, value):
    first, last = small_net()[::2]
    with pytest.raises(ValueError, match=f"{name} is an argument of CBO"):
        CBO([{"params": first.parameters(), name: value}])
    optimizer = CBO(first.parameters())
    with pytest.raises(ValueError, match=f"{name} is an argument of CBO"):
        optimizer.add_param_group({"params": last.parameters(), name: value})
    assert len(optimizer.param_groups) == 1


@EACH
def test_weights_changed_from_outside_are_followed(variant):
    model = small_net()
    train(model, optimizer := CBO(model.parameters(), variant=variant), range(3))
    put(list(model.parameters()), moved := flat(model.parameters()) + 5)
    train(model, optimizer, [3])
    assert (flat(model.parameters()) - moved).abs().max() < 1
    model[0].requires_grad_(False)
    train(model, optimizer, [4])
    assert optimizer.particles.shape == (100, 27)


def test_a_failed_step_changes_nothing():
    class Failing(Memory):
        def place(self, step, change):
            return super().place(step, change) if works else 1 / 0

    ends = []
    for fails in (False, True):
        works, model = True, small_net()
        train(model, optimizer := CBO(model.parameters(), variant=Failing(inertia=0.5)), range(2))
        if fails:
            works = False
            with pytest.raises(ZeroDivisionError):
                train(model, optimizer, [7])
        works = True
        train(model, optimizer, [2])
        ends.append(optimizer.particles)
    assert torch.equal(*ends)


@pytest.mark.parametrize("name", ["memory", "adam", "mirror"])
def test_ask_and_tell(name):
    x = torch.zeros(3, requires_grad=True)
    optimizer = CBO([x], variant=VARIANTS[name], seed=0)
    for _ in range(60):
        optimizer.tell((optimizer.ask() - 1).square().sum(1))
    assert (x - 1).abs().max() < 0.1 and optimizer.diagnostics.spread > 0


@pytest.mark.parametrize(
    "settings, reason",
    [
        ({"variant": Polarized()}, "one set of weights"),
        ({"variant": Adam(), "zeta": 0.1}, "its own lr and sigma"),
        ({"variant": Memory(), "rank": 1}, "every particle, written out"),
        ({"variant": Memory(), "per_sample": True}, "every particle, written out"),
        ({"variant": Memory(), "distributed": "particles"}, "every particle, written out"),
        ({"beta": lambda step: -1}, r"beta\(0\)"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(settings, reason):
    with pytest.raises(ValueError, match=reason):
        CBO(small_net().parameters(), **settings)


def test_heaviside_refuses_ask():
    with pytest.raises(ValueError, match="the loss at the consensus"):
        CBO(small_net().parameters(), variant=Heaviside()).ask()


@pytest.mark.parametrize("before", [0, 3])
@pytest.mark.parametrize("form", ["file", "pickle", "raw", "by name", "flattened"])
@pytest.mark.parametrize(
    "settings", [*({"variant": v} for v in VARIANTS.values()), {"beta": rising}], ids=[*VARIANTS, "beta"]
)
def test_a_resumed_run_equals_an_unbroken_one(settings, form, before, tmp_path):
    options = StateDictOptions(flatten_optimizer_state_dict=form == "flattened")

    def state_of(model, optimizer):
        if form in ("file", "raw"):
            return optimizer.state_dict()
        return get_optimizer_state_dict(model, optimizer, options=options)

    model, other = (small_net(seed, torch.bfloat16 if before else torch.float32) for seed in (0, 1))
    optimizer, resumed = (CBO(m.parameters(), n_particles=6, **settings) for m in (model, other))
    train(model, optimizer, range(before))
    if form == "pickle":
        other, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    elif form == "file":
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    else:
        dcp.save(state_of(model, optimizer), checkpoint_id=tmp_path)
        dcp.load(state := state_of(other, resumed), checkpoint_id=tmp_path)
        if form == "raw":
            resumed.load_state_dict(state)
        else:
            set_optimizer_state_dict(other, resumed, state, options=options)
    other.load_state_dict(copy.deepcopy(model.state_dict()))
    train(model, optimizer, [5, 6])
    train(other, resumed, [5, 6])
    assert torch.equal(optimizer.particles, resumed.particles)


@pytest.mark.parametrize(
    "saved, loading",
    [
        ({"variant": Memory()}, {}),
        ({}, {"variant": Memory()}),
        ({"variant": Memory()}, {"variant": Adam()}),
        ({"variant": Memory()}, {"variant": Memory(inertia=0.5)}),
        ({"variant": Mirror("simplex")}, {"variant": Mirror("sphere")}),
        ({"variant": Mirror("sphere")}, {"variant": Mirror("sphere", 2)}),
        ({"variant": Mirror(lambda y: y.tanh())}, {"variant": Mirror(lambda y: y.sigmoid())}),
        ({"beta": rising}, {}),
    ],
)
def test_code_that_is_not_stored_must_be_given_again(saved, loading):
    model = small_net()
    train(model, optimizer := CBO(model.parameters(), **saved), [0])
    particles = (other := CBO(model.parameters(), **loading)).particles
    with pytest.raises(ValueError, match="Pass the same"):
        other.load_state_dict(optimizer.state_dict())
    assert torch.equal(other.particles, particles)


@pytest.mark.parametrize("form", ["optimizer", "by name", "pickle"])
@pytest.mark.parametrize("name", ["memory", "adam", "mirror"])
def test_format_3_opens_whole(name, form):
    """The file stands for what users have stored. It must never be written again."""
    saved = torch.load(STORED / "format_3.pt", weights_only=True)[name]
    optimizer = opened(saved, form, n_particles=4, variant=VARIANTS[name])
    torch.testing.assert_close(optimizer.ask(), saved["particles"])
    stored, opened_again = (state["cbo"]["variant"] for state in (saved["optimizer"], optimizer.state_dict()))
    torch.testing.assert_close(
        {k: opened_again["state"][k] for k in stored["state"]}, stored["state"], check_dtype=False
    )
    optimizer.tell([0.3, 0.1, 0.4, 2.0])
    assert optimizer.state_dict()["cbo"]["variant"]["steps"] == stored["steps"] + 1


def test_lightning_resumes_a_variant(tmp_path):
    def fit(epochs, **options):
        (run := trainer(max_epochs=epochs, accumulate_grad_batches=2)).fit(
            Classifier(variant=Memory()), loader(), **options
        )
        return run

    fit(1).save_checkpoint(tmp_path / "run.ckpt")
    unbroken, resumed = fit(2), fit(2, ckpt_path=tmp_path / "run.ckpt")
    assert torch.equal(unbroken.optimizers[0].particles, resumed.optimizers[0].particles)
