"""per_sample=True on bad rows, short batches, and losses that do or do not keep their samples apart."""

import math

import pytest
import torch
import torch.nn.functional as F
from helpers import flat
from torch import nn

from torch_cbo import CBO


def task(count=200):
    x = torch.randn(count, 6)
    return x, (x[:, 0] * x[:, 3] > 0).long()


def mlp(bias=True, outputs=2):
    return nn.Sequential(nn.Linear(6, 32, bias), nn.ReLU(), nn.Linear(32, outputs, bias))


def make(*modules):
    return CBO([p for module in modules for p in module.parameters()], per_sample=True, n_particles=32)


@pytest.mark.parametrize("value", [-999, 1e6, 1e30, math.inf, math.nan])
@pytest.mark.parametrize("place", ["input", "loss"])
def test_a_bad_row_costs_only_that_row(place, value):
    model, (x, y), scale = mlp(), task(), torch.ones(200)
    (x if place == "input" else scale)[7] = value
    optimizer = make(model)
    for _ in range(80):
        optimizer.step(lambda: scale * F.cross_entropy(model(x), y, reduction="none"))
    assert (model(x).argmax(1) == y).float().mean() > 0.92


def test_an_outlier_among_regression_targets_costs_only_that_row():
    model, x = nn.Linear(4, 1), torch.randn(128, 4)
    y, optimizer = x.sum(1).index_fill(0, torch.tensor(0), 1e6), make(model)
    for _ in range(80):
        optimizer.step(lambda: (model(x)[:, 0] - y).square())
    assert (model(x)[:, 0] - y)[1:].square().mean() < 0.2


@pytest.mark.parametrize("scale", [0, 1e-6, 1e-3])
def test_a_faint_batch_hardly_moves_layers_without_a_bias(scale):
    model, (x, y) = mlp(bias=False), task()
    optimizer = make(model)
    for step in range(21):
        before = flat(model.parameters())
        optimizer.step(lambda: F.cross_entropy(model(x * (scale if step == 20 else 1)), y, reduction="none"))
    assert (flat(model.parameters()) - before).norm() < 0.1 * before.norm()


@pytest.mark.parametrize("last", [1, 2, 3, 6])
def test_a_short_last_batch_may_have_as_many_rows_as_something_else(last):
    x, labels, of_samples, of_labels = (
        torch.randn(64 + last, 6),
        torch.randn(3, 4),
        mlp(True, 8),
        nn.Linear(4, 8),
    )
    y, optimizer = x[:, :3].argmax(1), make(of_samples, of_labels)
    for inputs, targets in list(zip(x.split(32), y.split(32), strict=True)) * 15:
        optimizer.step(
            lambda: F.cross_entropy(of_samples(inputs) @ of_labels(labels).T, targets, reduction="none")
        )
    assert ((of_samples(x) @ of_labels(labels).T).argmax(1) == y).float().mean() > 0.75


def test_a_choice_that_is_far_behind_at_first_is_still_learnt():
    for _ in range(3):
        truth, model, test = torch.randn(6, 8), nn.Linear(6, 8), torch.randn(1000, 6)

        def regret(x):
            return (x @ truth).gather(1, model(x).argmin(1, keepdim=True))[:, 0] - (x @ truth).amin(1)

        optimizer, start = CBO(model.parameters(), per_sample=True), regret(test).mean()
        for x in torch.randn(150, 128, 6):
            optimizer.step(lambda: regret(x))
        assert regret(test).mean() < 0.02 * start


def own_column(scores):
    return F.cross_entropy(scores, torch.arange(len(scores)), reduction="none")


def clip(a, b):
    scores = 10 * F.normalize(a) @ F.normalize(b).T
    return own_column(scores) + own_column(scores.T)


def hardest_negative(a, b):
    distances = torch.cdist(a, b)
    return F.softplus(distances.diag() - (distances + 1e3 * torch.eye(len(a))).amin(1))


COUPLED = {
    "clip": clip,
    "unnormalised": lambda a, b: own_column(a @ b.T),
    "warm": lambda a, b: own_column(F.normalize(a) @ F.normalize(b).T),
    "sigmoid": lambda a, b: F.softplus((1 - 2 * torch.eye(len(a))) * (a @ b.T)).sum(1),
    "siglip": lambda a, b: F.softplus(
        (1 - 2 * torch.eye(len(a))) * (10 * F.normalize(a) @ F.normalize(b).T - 10)
    ).sum(1),
    "hardest negative": hardest_negative,
    "next row": lambda a, b: (a - b).square().sum(1) - (a - b.roll(1, 0)).square().sum(1),
}


@pytest.mark.filterwarnings("ignore:CBO runs")
@pytest.mark.parametrize("count", [8, 64, 512])
@pytest.mark.parametrize("towers", [1, 2])
@pytest.mark.parametrize("loss", COUPLED)
def test_a_contrastive_loss_is_refused_before_any_weight_changes(loss, towers, count):
    for _ in range(4):
        nets, x = [mlp(outputs=16) for _ in range(towers)], torch.randn(count, 6)
        other, before = x + 0.3 * torch.randn_like(x), flat(nets[0].parameters())
        with pytest.raises(ValueError, match="coupled"):
            make(*nets).step(lambda: COUPLED[loss](nets[0](x), nets[-1](other)))
        assert torch.equal(flat(nets[0].parameters()), before)


def rounded(h, scale):
    return (h / scale).round() * scale


APART = {
    "pairs": lambda m, x, y: F.cross_entropy(m(x) + m(-x), y, reduction="none"),
    "the batch's range": lambda m, x, y: F.cross_entropy(
        m[2](rounded(h := m[:2](x), h.abs().max() / 127)), y, reduction="none"
    ),
    "a shared term": lambda m, x, y: (
        F.cross_entropy(z := m(x), y, reduction="none") + 0.01 * z.softmax(1).mean(0).square().sum()
    ),
    "dropout": lambda m, x, y: F.cross_entropy(m[2](F.dropout(m[:2](x))), y, reduction="none"),
    "two rows for each loss": lambda m, x, y: F.cross_entropy(m(x), y, reduction="none").view(-1, 2).sum(1),
}


RANGES = {
    "largest size": lambda h: h.abs().max(),
    "both ends": lambda h: (ends := torch.aminmax(h)).max.sub_(ends.min) / 2,
    "topk": lambda h: h.abs().flatten().topk(3).values[-1],
    "kthvalue": lambda h: h.abs().flatten().kthvalue(h.numel() - 1).values,
    "sorted": lambda h: h.abs().flatten().sort().values[-2],
    "quantile": lambda h: h.abs().quantile(0.99),
}


@pytest.mark.parametrize("levels, kind", [(127, "largest size"), *((7, kind) for kind in RANGES)])
def test_errors_behind_quantisers_of_the_batchs_range_are_never_refused(levels, kind):
    model, (x, y) = nn.Sequential(nn.Linear(6, 6), mlp()), task(32)

    def errors():
        h = x
        for layer in (model[0], *model[1]):
            h = rounded(h := layer(h), RANGES[kind](h) / levels)
        return h.argmax(1) != y

    optimizer = make(model)
    assert any(optimizer.step(errors) < 0.3 for _ in range(60))


def test_a_weak_coupling_that_begins_late_is_refused_at_once():
    model, x = mlp(outputs=16), torch.randn(64, 6)
    optimizer = make(model)

    def step(is_coupled):
        def closure():
            z = rounded(h := model(x), h.abs().max() / 127)
            return (z[:, :6] - x).square().sum(1) + (0.1 * own_column(z @ z.T) if is_coupled else 0)

        optimizer.step(closure)

    for _ in range(3):
        step(False)
    with pytest.raises(ValueError, match="coupled"):
        step(True)


@pytest.mark.parametrize("count", [16, 128])
@pytest.mark.parametrize("loss", APART)
def test_a_loss_whose_samples_hardly_touch_is_taken(loss, count):
    model, (x, y) = mlp(), task(count)
    optimizer, start = make(model), APART[loss](model, x, y).mean()
    for _ in range(50):
        end = optimizer.step(lambda: APART[loss](model, x, y))
    assert end < 0.7 * start
    assert all(way.startswith("per sample") for way in optimizer.diagnostics.training.values())


@pytest.mark.parametrize("kind", ["linear", "convolution"])
def test_one_loss_for_a_whole_batch_draws_a_warning_and_a_batch_of_one_does_not(kind):
    x = torch.randn(8, 6) if kind == "linear" else torch.randn(8, 1, 4, 4)
    model = mlp() if kind == "linear" else nn.Conv2d(1, 2, 3)
    with pytest.warns(UserWarning, match=r"one loss, of shape \(1,\)"):
        make(model).step(lambda: model(x).square().mean().reshape(1))
    make(model).step(lambda: model(x[:1]).square().flatten(1).mean(1))


def test_a_last_batch_of_one_sequence_draws_no_warning():
    optimizer, x = make(model := mlp()), torch.randn(8, 5, 6)
    for batch in (x, x[:1]):
        optimizer.step(lambda: model(batch).square().mean((1, 2)))
    assert optimizer.diagnostics.step == 2


def test_a_closure_that_draws_its_batch_and_needs_the_loop_is_refused():
    model, batches = mlp(), iter([task(32) for _ in range(200)])

    def closure():
        x, y = next(batches)
        return F.cross_entropy(model(x), y, reduction="none").detach().numpy()

    with pytest.raises(ValueError, match="different losses for the same weights"):
        make(model).step(closure)
