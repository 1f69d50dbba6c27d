"""CBO(params) with no setting: each sample is credited with its part of any loss that is a function of sums.

The oracle for the credits is their definition: the loss of the batch in which one sample alone has the output
that a particle gives it.
"""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from helpers import BATCHED, data, flat, last_losses, loop_losses, put, small_net, train, way
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torchmetrics.functional import f1_score, jaccard_index

from torch_cbo import CBO, schemes, variants

WEIGHTS = torch.tensor([1.0, 2, 5], dtype=torch.float64)


def f1(confusion):
    return (2 * confusion.diag() / (confusion.sum(0) + confusion.sum(1)).clamp(min=1)).mean()


def f1_by_class(z, y):
    chosen = [z.argmax(1) == k for k in range(3)]
    return sum(2 * (c & (y == k)).sum() / (c.sum() + (y == k).sum() + 1e-9) for k, c in enumerate(chosen))


def hot(y):
    return F.one_hot(y, 3).double()


def centred(x):
    return x - x.mean()


def sharpe(returns):
    return returns.mean() / returns.std()


# Each takes the outputs, the labels and a real target.
SUMS = {
    "cross-entropy": lambda z, y, t: F.cross_entropy(z, y),
    "summed": lambda z, y, t: F.cross_entropy(z, y, reduction="sum", label_smoothing=0.1),
    "unreduced": lambda z, y, t: F.cross_entropy(z, y, reduction="none"),
    "class weights": lambda z, y, t: F.cross_entropy(z, y, WEIGHTS, ignore_index=1),
    "nll": lambda z, y, t: F.nll_loss(z.log_softmax(1), y, WEIGHTS),
    "picked": lambda z, y, t: -z.log_softmax(1)[torch.arange(len(y)), y].mean(),
    "kl": lambda z, y, t: F.kl_div(z.log_softmax(1), hot(y), reduction="batchmean"),
    "binary": lambda z, y, t: F.binary_cross_entropy_with_logits(z, hot(y), pos_weight=WEIGHTS),
    "margin": lambda z, y, t: F.multi_margin_loss(z, y),
    "huber": lambda z, y, t: F.huber_loss(z[:, 0], t),
    "l1": lambda z, y, t: F.l1_loss(z[:, 0], t),
    "rmse": lambda z, y, t: F.mse_loss(z[:, 0], t).sqrt(),
    "norm": lambda z, y, t: (z[:, 0] - t).norm(p=3),
    "dot": lambda z, y, t: (z[:, 0] - t) @ (z[:, 0] - t),
    "two losses": lambda z, y, t: F.cross_entropy(z, y) - 3 * z.square().mean(0).log().sum(),
    "error rate": lambda z, y, t: (z.argmax(1) != y).float().mean(),
    "errors": lambda z, y, t: (z.argmax(1) != y).sum(),
    "f1 by bincount": lambda z, y, t: -f1(torch.bincount(3 * y + z.argmax(1), minlength=9).view(3, 3)),
    "f1 by a product": lambda z, y, t: -f1(hot(y).T @ hot(z.argmax(1))),
    "f1 by class": lambda z, y, t: -f1_by_class(z, y),
    "torchmetrics' f1": lambda z, y, t: (
        -f1_score(z.argmax(1), y, "multiclass", num_classes=3, average="macro")
    ),
    "torchmetrics' module": lambda z, y, t: (
        -torchmetrics.F1Score("multiclass", num_classes=3, average="macro")(z, y)
    ),
    "torchmetrics' binary": lambda z, y, t: -torchmetrics.F1Score("binary")(z[:, 0].sigmoid(), y == 0),
    "iou": lambda z, y, t: -jaccard_index(z, y, "multiclass", num_classes=3),
    "dice": lambda z, y, t: -((p := z.softmax(1)) * hot(y)).sum(0).div(p.sum(0) + hot(y).sum(0)).mean(),
}
# A statistic of the batch acts on the samples again, so these hold to first order.
TWICE = {
    "sharpe": lambda z, y, t: -sharpe(z[:, 0] * t),
    "std_mean": lambda z, y, t: torch.div(*torch.std_mean(z[:, 0] + 3)),
    "corrcoef": lambda z, y, t: -torch.corrcoef(torch.stack([z[:, 0], t]))[0, 1],
    "cosine": lambda z, y, t: -F.cosine_similarity(centred(z[:, 0]), centred(t), dim=0),
    "z-scores": lambda z, y, t: -(centred(z[:, 0]) / z[:, 0].std() * t).mean(),
    "softmax by hand": lambda z, y, t: -(z[:, 0].exp() / z[:, 0].exp().sum() * t).sum(),
}


def task(count=16):
    x, y = data(count=count, dtype=torch.float64)
    return x, y, x[:, 0] * x[:, 1] + x[:, 2]


def ways(optimizer):
    return set(optimizer.diagnostics.training.values())


def credits_and_their_definition(loss, lr):
    model, (x, y, t) = small_net(dtype=torch.float64), task()
    optimizer, twin, expected = CBO(model.parameters(), lr, n_particles=4), copy.deepcopy(model), []
    losses, own = loop_losses(optimizer, lambda: loss(model(x), y, t).double().mean()), model(x).detach()
    for particle in optimizer.particles:
        put(list(twin.parameters()), particle)
        for alone in torch.eye(16, dtype=torch.bool):
            expected.append(loss(twin(x).detach().where(alone[:, None], own), y, t).double().mean())
    optimizer.step(lambda: loss(model(x), y, t))
    assert ways(optimizer) == {"per sample"} and way(optimizer) == BATCHED
    torch.testing.assert_close(last_losses(optimizer), losses, atol=1e-6, rtol=1e-6)
    expected = torch.stack(expected).view(4, 16).T - loss(own, y, t).double().mean()
    assert expected.any()
    return optimizer._run.last.samples / 16, expected


@pytest.mark.parametrize("loss", [name for name in SUMS if name != "unreduced"])
def test_a_sample_is_credited_with_the_loss_that_it_alone_would_give_the_batch(loss):
    torch.testing.assert_close(*credits_and_their_definition(SUMS[loss], 0.6), atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("loss", TWICE)
def test_a_statistic_that_acts_on_the_samples_is_credited_to_first_order(loss):
    credits, expected = credits_and_their_definition(TWICE[loss], 1e-4)
    assert (credits - expected).norm() < 1e-2 * expected.norm()


def test_a_loss_for_each_sample_takes_the_step_of_their_mean():
    ends, (x, y, t) = [], task()
    for loss in ("unreduced", "cross-entropy"):
        optimizer = CBO((model := small_net(dtype=torch.float64)).parameters(), seed=0)
        ends.append([optimizer.step(lambda: SUMS[loss](model(x), y, t)) for _ in range(3)])
    torch.testing.assert_close(*ends)


def has_whole_copies(optimizer):
    return not any(tensor["low_rank"] for tensor in optimizer.state_dict()["cbo"]["tensors"].values())


def slow_net(*middle):
    """Whole copies of it would take several times as long as offsets to its outputs."""
    return nn.Sequential(
        nn.Linear(5, 400).requires_grad_(False), nn.Tanh(), nn.Linear(400, 64), *middle, nn.Linear(64, 3)
    )


@pytest.mark.parametrize(
    "build", [small_net, lambda: slow_net(nn.ReLU()), lambda: slow_net(nn.BatchNorm1d(64), nn.ReLU())]
)
@pytest.mark.parametrize("loss", ["cross-entropy", "f1 by bincount"])
def test_in_half_the_steps_it_ends_above_the_batchs_consensus(build, loss):
    x, y = data(count=128)

    def result(seed, steps, **settings):
        torch.manual_seed(0)
        optimizer = CBO((model := build()).parameters(), seed=seed, **settings)
        for _ in range(steps):
            optimizer.step(lambda: SUMS[loss](model(x), y, None))
        return SUMS[loss](model(x), y, None)

    assert sum(result(seed, 3) - result(seed, 6, per_sample=False) for seed in range(2)) < 0


def tokens(m, x):
    return m[2](m[0](x[:, None] * torch.tensor([1, -1, 2])[:, None]).tanh())


def attended(m, x):
    h = m[0](x[:, None] * torch.tensor([1, -1, 2])[:, None])
    return m[2](F.scaled_dot_product_attention(h, h, h))


ROWS = {
    "a loss for each token": (lambda m, x, y: F.cross_entropy(tokens(m, x).mT, y.expand(3, -1).T), 48),
    "tokens that attend": (lambda m, x, y: F.cross_entropy(attended(m, x).mT, y.expand(3, -1).T), 16),
    "pooled tokens": (lambda m, x, y: F.cross_entropy(tokens(m, x).mean(1), y), 16),
    "the last token": (lambda m, x, y: F.cross_entropy(tokens(m, x)[:, -1], y), 16),
    "shuffled": (lambda m, x, y: F.cross_entropy(m(x)[order := torch.randperm(16)], y[order]), 16),
    "masked": (lambda m, x, y: F.cross_entropy(m(x)[torch.arange(16) > 4], y[5:]), 11),
    "pairs": (lambda m, x, y: F.softplus(m(x) - m(-x)).mean(), 16),
    "two batches": (lambda m, x, y: F.cross_entropy(m(x), y) + F.cross_entropy(m(x[:5]), y[:5]), 21),
    "as many as the width": (lambda m, x, y: F.cross_entropy(m[2](m[0](x[:8]).softmax(1)), y[:8]), 8),
}


@pytest.mark.parametrize("kind", ROWS)
def test_the_samples_are_the_smallest_groups_of_rows_that_stay_apart(kind):
    model, (x, y), (closure, count) = small_net(), data(), ROWS[kind]
    optimizer, start = CBO(model.parameters(), n_particles=16), closure(model, x, y)
    for _ in range(15):
        optimizer.step(lambda: closure(model, x, y))
    assert len(optimizer._run.last.samples) == count and ways(optimizer) == {"per sample"}
    assert closure(model, x, y) < start


MIXED = {
    "contrastive": (lambda z, y: F.cross_entropy(z @ z.T, torch.arange(16)), "affect each other"),
    "ranking": (lambda z, y: ((z[:, :1] > z[:, 0]) != (y[:, None] > y)).float().mean(), "affect each other"),
    "worst": (lambda z, y: F.cross_entropy(z, y) + z.max(), "`max`, which is no sum"),
    "across the batch": (lambda z, y: z.softmax(0)[:, 0].square().sum(), "affect each other"),
    "neighbours": (lambda z, y: (z[1:] - z[:-1]).square().mean(), "affect each other"),
    "unreduced": (lambda z, y: F.cross_entropy(z @ z.T, torch.arange(16), reduction="none"), "coupled"),
    "a number": (lambda z, y: F.cross_entropy(z, y).item(), "needs the loop"),
    "a branch": (lambda z, y: z.sum() if z[0, 0] > z[0, 1] else z.std(), "needs the loop"),
}


@pytest.mark.filterwarnings("ignore:CBO runs")
@pytest.mark.parametrize("kind", MIXED)
def test_any_other_loss_takes_exactly_the_batchs_step_and_says_why(kind):
    (x, y), (loss, reason), ends = data(), MIXED[kind], []
    for per_sample in (False, None):
        optimizer = CBO(
            (model := small_net()).parameters(), 1.0, n_particles=16, seed=0, per_sample=per_sample
        )
        closure = lambda: loss(model(x), y)  # noqa: E731
        optimizer.step((lambda: closure().mean()) if kind == "unreduced" and per_sample is False else closure)
        ends.append(optimizer.particles)
    torch.testing.assert_close(*ends)
    assert all(how.startswith("ordinary swarm") and reason in how for how in ways(optimizer))


@pytest.mark.filterwarnings("ignore:CBO runs")
def test_a_simulator_that_gives_a_loss_for_each_sample_is_credited_too():
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), n_particles=16)
    for _ in range(10):
        loss = optimizer.step(lambda: F.cross_entropy(model(x), y, reduction="none").detach().numpy())
    assert ways(optimizer) == {"per sample"} and loss < 0.7


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("penalty", ["in the loss", "in each loss", "weight_decay"])
def test_a_penalty_leads_to_the_ridge_solution(penalty, is_large, monkeypatch):
    monkeypatch.setattr("torch_cbo._optim.step.prefers_offsets", lambda *_: is_large)
    x = torch.randn(64, 3) * torch.tensor([1, 3, 0.3])
    model, y = nn.Linear(3, 1, bias=False), x @ torch.tensor([1.0, -2, 3])
    optimizer = CBO(model.parameters(), weight_decay=float(penalty == "weight_decay"))
    rate, reduction = float(penalty != "weight_decay"), "none" if penalty == "in each loss" else "mean"

    def closure():
        return (F.mse_loss(model(x)[:, 0], y, reduction=reduction) + rate * model.weight.square().sum()) / 2

    for _ in range(80):
        optimizer.step(closure)
    expected = torch.linalg.solve(x.T @ x / 64 + torch.eye(3), x.T @ y / 64)
    torch.testing.assert_close(model.weight[0], expected, atol=0.1, rtol=0)
    assert ways(optimizer) == {"per sample"} and has_whole_copies(optimizer) != is_large


def test_a_weight_that_is_added_to_the_outputs_is_no_penalty():
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters())
    optimizer.step(lambda: F.cross_entropy(model(x) + model[0].weight[:3, 0], y))
    assert "another way" in optimizer.diagnostics.training["0.weight"]


def test_a_penalty_with_steps_is_left_to_the_particles():
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters())
    optimizer.step(lambda: F.cross_entropy(model(x), y) + 0.1 * (model[0].weight.abs() > 0.1).sum())
    training = optimizer.diagnostics.training
    assert training["0.weight"].startswith("ordinary swarm") and training["2.weight"] == "per sample"


@pytest.mark.parametrize("is_large", [False, True])
def test_a_rare_class_of_great_weight_counts_in_full(is_large, monkeypatch):
    monkeypatch.setattr("torch_cbo._optim.step.prefers_offsets", lambda *_: is_large)
    model, x, y = nn.Linear(1, 2), torch.ones(200, 1), (torch.arange(200) < 2).long()
    optimizer, shares = CBO(model.parameters()), []
    for _ in range(60):
        optimizer.step(lambda: F.cross_entropy(model(x), y, torch.tensor([1.0, 297])))
        shares.append(model(x[0]).softmax(0)[1].item())
    assert sum(shares[-20:]) / 20 == pytest.approx(0.75, abs=0.05)


def test_a_class_that_is_never_chosen_at_first_is_still_learnt():
    model, (x, y) = slow_net(nn.ReLU()), data(count=128)
    model[-1].bias.data[2] = -3
    optimizer = CBO(model.parameters())
    for _ in range(30):
        optimizer.step(lambda: -f1_by_class(model(x), y))
    assert (model(x).argmax(1) == 2)[y == 2].float().mean() > 0.7


@pytest.mark.parametrize(
    "settings",
    [
        *(
            {"lr": 0},
            {"beta": 3},
            {"beta": lambda step: 3},
            {"gamma": 0.9},
            {"zeta": 0.3},
            {"noise": "independent"},
        ),
        *({"scheme": schemes.Euler(1, 1, 0.3)}, {"variant": variants.Adam()}),
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_a_given_part_of_the_method_keeps_the_batchs_consensus(settings):
    ends = []
    for more in ({}, {"per_sample": False}):
        train(model := small_net(), CBO(model.parameters(), seed=0, **settings, **more), range(2))
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends)


def test_assigned_particles_and_a_stored_false_keep_the_batchs_consensus():
    assigned, loaded = (CBO((model := small_net()).parameters()) for _ in range(2))
    assigned.particles = assigned.particles
    loaded.load_state_dict(CBO(model.parameters(), per_sample=False).state_dict())
    train(model, loaded, [0])
    assert assigned.param_groups[0]["per_sample"] is False and not loaded.diagnostics.training


def test_small_models_and_swarms_that_were_seen_keep_whole_copies():
    found, (x, y) = [], data(count=128)
    for model, looks in ((small_net(), False), (slow_net(), False), (slow_net(), True)):
        optimizer = CBO(model.parameters())
        assert not looks or len(optimizer.particles.unique(dim=0)) > 95
        optimizer.step(lambda: F.cross_entropy(model(x), y))
        found.append(has_whole_copies(optimizer))
        assert ways(optimizer) == {"per sample"}
    assert found == [True, False, True]


@pytest.mark.parametrize("per_sample", [None, False])
def test_a_model_whose_copies_would_not_fit_trains_with_no_setting(per_sample, monkeypatch):
    monkeypatch.setattr("torch_cbo._memory.capacity", lambda device: 2**26)
    model, x = nn.Sequential(nn.Linear(600, 600), nn.LayerNorm(600)), torch.randn(8, 600)
    optimizer, start = CBO(model.parameters(), per_sample=per_sample), model(x).sin().mean()
    for loss in (lambda z: z.sin().mean(), lambda z: z.sin().mean() + 1e-3 * z.max()) * 3:
        optimizer.step(lambda: loss(model(x)))
    assert model(x).sin().mean() < start
    with pytest.raises(MemoryError, match="rank=1"):
        CBO(model.parameters(), gamma=0.5)


@pytest.mark.parametrize("form", ["state dict", "by name", "pickle"])
def test_a_resumed_run_keeps_the_form_that_was_chosen(form):
    model, other, (x, y) = slow_net(nn.LayerNorm(64)), slow_net(nn.LayerNorm(64)), data(count=128)
    optimizer, resumed = CBO(model.parameters()), CBO(other.parameters())
    for _ in range(2):
        optimizer.step(lambda: F.cross_entropy(model(x), y))
    other.load_state_dict(model.state_dict())
    if form == "pickle":
        other, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    elif form == "by name":
        set_optimizer_state_dict(other, resumed, get_optimizer_state_dict(model, optimizer))
    else:
        resumed.load_state_dict(optimizer.state_dict())
    for pair in ((model, optimizer), (other, resumed)):
        train(*pair, range(3))  # Whole copies would suit these short batches.
    assert torch.equal(flat(model.parameters()), flat(other.parameters())) and not has_whole_copies(resumed)


def test_whole_copies_move_by_the_papers_update_toward_the_samples_consensus():
    model, (x, y, _) = small_net(dtype=torch.float64), task()
    optimizer = CBO(model.parameters(), lr=0.06)
    before = optimizer.particles
    optimizer.step(lambda: F.cross_entropy(model(x), y))
    after, consensus, record = optimizer.particles, optimizer.consensus, optimizer.diagnostics
    assert torch.equal(consensus, flat(model.parameters()))
    # The two particles of a pair have opposite exploration, and every particle has the same η.
    ratios = (after[0::2] + after[1::2] - 2 * consensus) / (before[0::2] + before[1::2] - 2 * consensus)
    torch.testing.assert_close(ratios, ratios[:1].expand_as(ratios))
    assert ratios.mean().item() == pytest.approx(0.1, abs=0.1) and ratios.std().item() == pytest.approx(
        0.3, abs=0.1
    )
    assert record.spread == pytest.approx((after - consensus).square().sum(1).mean().sqrt().item())
    assert (
        record.best_loss <= record.weighted_loss < record.mean_loss and 1 < record.effective_sample_size < 100
    )


@pytest.mark.parametrize("is_large", [False, True])
def test_no_step_is_taken_while_a_few_particles_dwarf_the_rest(is_large, monkeypatch):
    monkeypatch.setattr("torch_cbo._optim.step.prefers_offsets", lambda *_: is_large)
    model, x = nn.Sequential(nn.Linear(4, 32), nn.Linear(32, 32), nn.Linear(32, 1)), torch.randn(64, 4)
    optimizer, before = CBO(model.parameters()), model(x)
    optimizer.step(lambda: (30 * model(x)).exp().mean())
    assert torch.equal(model(x), before) and optimizer.diagnostics.factor == 0.5


def test_a_loss_that_explodes_for_a_few_particles_does_not_stall_the_run():
    model = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1))
    x, optimizer = torch.randn(64, 4), CBO(model.parameters())
    counts = (3 * (x[:, :1] + x[:, 1:2].abs()).abs()).round()
    losses = [optimizer.step(lambda: F.poisson_nll_loss(model(x), counts)) for _ in range(90)]
    assert losses[-1] < F.poisson_nll_loss(counts, counts, log_input=False) + 0.3


def test_a_wide_network_with_layer_norms_keeps_learning():
    layers = [part for k in (10, 400) for part in (nn.Linear(k, 400), nn.LayerNorm(400), nn.GELU())]
    model, x = nn.Sequential(*layers, nn.Linear(400, 3)), torch.randn(32, 10)
    y, optimizer = (x[:, :3].abs() + x[:, 3:6]).argmax(1), CBO(model.parameters())
    losses = [optimizer.step(lambda: F.cross_entropy(model(x), y)) for _ in range(20)]
    assert losses[-1] < 0.1
