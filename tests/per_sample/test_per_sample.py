"""per_sample=True. The oracles are the plain loop over its particles, and the recipe worked by hand."""

import copy
import math
import pickle

import pytest
import torch
import torch.nn.functional as F
from helpers import BATCHED, LOOP, data, flat, last_losses, put, small_net, trainable, way
from lightning_helpers import Classifier, loader, trainer
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

from torch_cbo import CBO

may_loop = pytest.mark.filterwarnings("ignore:CBO runs")


def make(params, **settings):
    return CBO(params, **{"per_sample": True, "n_particles": 8, "seed": 0, **settings})


def each(model, x, y):
    return F.cross_entropy(model(x), y, reduction="none")


def train(model, optimizer, steps):
    for step in steps:
        x, y = data(step, dtype=next(model.parameters()).dtype)
        optimizer.step(lambda: each(model, x, y))


def loop(optimizer, closure):
    """(B, N)."""
    params, state, rows = trainable(optimizer), torch.get_rng_state(), []
    weights = flat(params)
    for particle in optimizer.particles:
        put(params, particle)
        rows.append(torch.as_tensor(closure()).detach().double())
        torch.set_rng_state(state)
    put(params, weights)
    return torch.stack(rows, dim=1)


def check(optimizer, closure, path=BATCHED, tolerance=1e-5):
    optimizer.step(closure)  # It shows which tensors are linear layers.
    for _ in range(2):
        expected = loop(optimizer, closure)
        assert expected.std(1).max() > 0
        optimizer.step(closure)
        torch.testing.assert_close(last_losses(optimizer), expected, atol=tolerance, rtol=tolerance)
    assert way(optimizer) == path


class Mixed(nn.Module):
    """It has each way of training: per sample, weight offsets and an ordinary swarm."""

    def __init__(self):
        super().__init__()
        self.embed, self.conv, self.norm = nn.Embedding(7, 4), nn.Conv1d(3, 3, 1), nn.LayerNorm(4)
        self.sequence, self.flattened, self.twice, self.hidden = (nn.Linear(4, 4) for _ in range(4))
        self.head = nn.Linear(4, 3)

    def forward(self, x):
        h = self.sequence(self.conv(self.embed(x[:, :3].abs().mul(2).long().clamp(max=6))))
        h = self.norm(self.flattened(h.flatten(0, 1)).view(h.shape).mean(1))
        return self.head(F.dropout(self.hidden(self.twice(self.twice(h).tanh())).relu_(), 0.2))


def normalised_net():
    return nn.Sequential(nn.Linear(5, 8), nn.LayerNorm(8), nn.ReLU(), nn.Dropout(0.2), nn.Linear(8, 3))


LOSSES = {
    "cross-entropy": each,
    "error": lambda m, x, y: m(x).argmax(1) != y,
    "regret": lambda m, x, y: x.gather(1, m(x).argmin(1, keepdim=True))[:, 0] - x[:, :3].amin(1),
}


@pytest.mark.parametrize(
    "settings", [{}, {"n_particles": 7, "chunk_size": 3}, {"rank": 2}, {"noise": "independent"}], ids=str
)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("build", [small_net, normalised_net])
def test_the_losses_are_the_plain_loops(build, loss, settings):
    model, (x, y) = build(), data()
    check(make(model.parameters(), **settings), lambda: LOSSES[loss](model, x, y))


@may_loop
def test_a_closure_that_needs_the_loop_and_autocast_work():
    model, (x, y) = small_net(), data()
    check(make(model.parameters()), lambda: each(model, x, y).detach().numpy(), path=LOOP)
    cast = torch.autocast("cpu", torch.bfloat16)(lambda: each(model, x, y))
    check(make(model.parameters()), cast, tolerance=3e-2)


def test_only_biases_differ_in_layers_with_a_row_for_each_sample_and_the_rest_still_trains():
    model = normalised_net()
    optimizer, before = make(model.parameters()), copy.deepcopy(model)
    train(model, optimizer, [0])
    spreads = optimizer.particles.std(0).split([p.numel() for p in model.parameters()])
    same = [name for (name, _), s in zip(model.named_parameters(), spreads, strict=True) if s.max() < 1e-6]
    assert same == ["0.weight", "4.weight"]
    assert not any(torch.equal(a, b) for a, b in zip(model.parameters(), before.parameters(), strict=True))


def test_the_diagnostics_say_how_each_tensor_trains_and_why():
    model = Mixed()
    optimizer = make(model.parameters())
    train(model, optimizer, [0])
    ways = optimizer.diagnostics.training
    assert list(ways) == [name for name, _ in model.named_parameters()]
    assert ways["head.weight"] == ways["head.bias"] == "per sample"
    assert ways["conv.weight"] == ways["conv.bias"] == "weight offsets: it is a convolution"
    assert ways["norm.bias"].startswith("ordinary swarm: it is not the weight or the bias")
    assert pickle.loads(pickle.dumps(optimizer)).diagnostics.training == ways
    assert "training" not in optimizer.diagnostics.as_dict()


def test_tensors_outside_a_module_are_reported_by_position():
    weight, (x, y) = torch.randn(5, 3, requires_grad=True), data()
    optimizer = make([weight])
    optimizer.step(lambda: F.cross_entropy(x @ weight, y, reduction="none"))
    assert optimizer.diagnostics.training == {"params[0]": "per sample"}


def test_lr_0_warns_unless_it_is_a_warm_up():
    model = small_net()
    with pytest.warns(UserWarning, match="lr=0"):
        train(model, make(model.parameters(), lr=0), [0])
    torch.optim.lr_scheduler.LambdaLR(optimizer := make(model.parameters()), lambda step: step / 10)
    train(model, optimizer, [0])


@pytest.mark.parametrize("count, sign", [(4, 1), (16, 1), (16, -1)])
def test_a_step_is_the_ridge_regression_to_each_samples_gibbs_mean(count, sign):
    model, (x, y) = small_net(dtype=torch.float64), data(count=count, dtype=torch.float64)
    optimizer, before = make(model.parameters(), maximize=sign < 0, adapt=False), copy.deepcopy(model)
    losses, offsets = (
        loop(optimizer, lambda: each(model, x, y)),
        optimizer.particles - flat(model.parameters()),
    )
    assert optimizer.step(lambda: each(model, x, y)) == each(before, x, y).mean()
    beta = 0.5 / (losses - losses.mean(1, keepdim=True)).square().mean().sqrt()
    weights = torch.softmax(-sign * beta * losses, dim=1)
    for index, h, columns, gain in ((0, x, slice(40, 48), 15), (2, before[:2](x), slice(72, 75), 10)):
        gram = h @ h.T + 1
        size = gram.diag().mean() - 0.9 * (1 - 1 / count) * h.mean(0).square().sum()
        c = gain * torch.linalg.solve(gram + 4 * size * torch.eye(count), weights @ offsets[:, columns])
        torch.testing.assert_close(model[index].weight, before[index].weight + c.T @ h)
        torch.testing.assert_close(model[index].bias, before[index].bias + c.sum(0))
    record = optimizer.diagnostics
    assert (record.beta, record.mean_loss) == pytest.approx((float(beta), float(losses.mean())))
    assert record.effective_sample_size == pytest.approx(float((1 / weights.square().sum(1)).mean()))
    assert record.weighted_loss == pytest.approx(float(weights.mean(0) @ losses.mean(0)))
    assert sign * record.weighted_loss >= sign * record.best_loss
    assert record.spread == pytest.approx(math.sqrt(8 * 0.5**2 + 3 * 0.3**2))
    assert record.consensus_move == pytest.approx(
        (flat(model.parameters()) - flat(before.parameters())).norm().item()
    )


@may_loop
@pytest.mark.parametrize("read", [lambda v: v, lambda v: v.detach().numpy()], ids=["batched", "looped"])
@pytest.mark.parametrize("kind", ["none", "frozen"])
def test_a_layer_without_a_trained_bias_gets_offsets_on_its_output(kind, read):
    model, twin, (x, y) = small_net(), small_net(), data()
    for layer, same in ((model[0], twin[0]), (model[2], twin[2])):
        layer.bias = None if kind == "none" else layer.bias.requires_grad_(False)
        same.bias.data *= kind != "none"
    optimizer, start = make(model.parameters()), each(model, x, y).mean()
    expected = loop(make(twin.parameters()), lambda: each(twin, x, y))
    optimizer.step(lambda: read(each(model, x, y)))
    torch.testing.assert_close(last_losses(optimizer), expected, atol=1e-5, rtol=0)
    train(model, optimizer, [0] * 30)
    assert each(model, x, y).mean() < start / 4 and (
        kind == "none" or torch.equal(model[0].bias, twin[0].bias)
    )


@pytest.mark.parametrize("task", ["classes", "errors", "regression", "deep"])
def test_the_defaults_fit_small_tasks(task):
    x = torch.rand(2000, 2) * 4 - 2
    y = x[:, 0].sin() * x[:, 1] if task == "regression" else (x.prod(1) > 0).long()
    middle = [layer for _ in range(4 * (task == "deep")) for layer in (nn.Linear(16, 16), nn.ReLU())]
    model = nn.Sequential(
        nn.Linear(2, 16), nn.Tanh(), *middle, nn.Linear(16, 1 if task == "regression" else 2)
    )
    loss = {"regression": lambda m, x, y: (m(x)[:, 0] - y).square(), "errors": LOSSES["error"]}.get(
        task, each
    )
    optimizer = CBO(model.parameters(), per_sample=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for rows in torch.randint(1500, (300, 128)):
        optimizer.step(lambda: loss(model, x[rows], y[rows]))
        schedule.step()
    if task == "regression":
        assert loss(model, x[1500:], y[1500:]).mean() < 0.03 * y.var()
    else:
        assert LOSSES["error"](model, x[1500:], y[1500:]).float().mean() < 0.05


def test_groups_have_their_own_lr():
    model = small_net()
    first, last = flat(model[0].parameters()), flat(model[2].parameters())
    train(
        model, make([{"params": model[0].parameters(), "lr": 0}, {"params": model[2].parameters()}]), range(2)
    )
    assert torch.equal(flat(model[0].parameters()), first) and not torch.equal(
        flat(model[2].parameters()), last
    )


def test_weight_decay_leads_to_the_ridge_solution():
    x = torch.randn(64, 3)
    model, y = nn.Linear(3, 1, bias=False), x @ torch.tensor([1.0, -2, 3])
    optimizer = make(model.parameters(), weight_decay=1.0, beta=0.3)
    for _ in range(150):
        optimizer.step(lambda: (model(x)[:, 0] - y).square() / 2)
    expected = torch.linalg.solve(x.T @ x / 64 + torch.eye(3), x.T @ y / 64)
    torch.testing.assert_close(model.weight[0], expected, atol=0.1, rtol=0)


def test_samples_whose_losses_are_not_finite_ask_for_nothing():
    model, (x, y) = Mixed(), data()
    optimizer, bad = make(model.parameters()), torch.zeros(16).index_fill(0, torch.tensor(3), math.nan)
    optimizer.step(lambda: each(model, x, y) + bad)
    assert flat(model.parameters()).isfinite().all() and math.isfinite(optimizer.diagnostics.weighted_loss)
    with pytest.raises(FloatingPointError):
        optimizer.step(lambda: each(model, x, y) * math.nan)


def shuffled(m, x, y):
    order = torch.randperm(len(x))
    return F.cross_entropy(m(x)[order], y[order], reduction="none")


def contrastive(m, x, y):
    return F.cross_entropy(5 * m(x) @ m(x).detach().T, torch.arange(len(x)), reduction="none")


FAULTS = {
    "scalar": (lambda m, x, y: each(m, x, y).mean(), 'reduction="none"'),
    "number": (lambda m, x, y: each(m, x, y).mean().item(), 'reduction="none"'),
    "matrix": (lambda m, x, y: m(x).square(), r"shape \(16, 3\).*mean\(1\)"),
    "twice": (contrastive, "coupled"),
    "shuffled": (shuffled, "row i"),
    "shuffled between": (lambda m, x, y: each(m[1:], m[0](x).flip(0), y), "row i"),
    "sorted": (lambda m, x, y: each(m, x, y).sort().values, "row i"),
    "batch norm": (
        lambda m, x, y: each(m[1:], F.batch_norm(m[0](x), None, None, training=True), y),
        "batch norm",
    ),
    "in-batch negatives": (
        lambda m, x, y: F.cross_entropy((z := m(x)) @ z.T, torch.arange(16), reduction="none"),
        "coupled",
    ),
    "no linear layer": (lambda m, x, y: (x * m[0].weight[0]).sum(1), "runs no linear layer"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_what_cannot_work_is_refused_and_nothing_is_lost(fault):
    model, twin, (x, y) = small_net(), small_net(), data()
    optimizer, unbroken = make(model.parameters()), make(twin.parameters())
    train(model, optimizer, [0])
    with pytest.raises(ValueError, match=FAULTS[fault][1]):
        optimizer.step(lambda: FAULTS[fault][0](model, x, y))
    train(model, optimizer, [1])
    train(twin, unbroken, [0, 1])
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_rows_that_fall_out_of_order_late_are_found():
    model, (x, y) = small_net(), data()
    optimizer = make(model.parameters())
    with pytest.raises(ValueError, match="row i"):
        for step in range(20):
            optimizer.step(lambda: each(model, x, y).roll(int(step > 3)))


def test_rows_may_be_shuffled_or_normalised_before_the_layers():
    model, (x, y) = nn.Sequential(nn.BatchNorm1d(5), small_net()), data()
    optimizer = make(model.parameters())
    for _ in range(3):
        optimizer.step(lambda: each(model, x[order := torch.randperm(16)], y[order]))
    assert model[0].num_batches_tracked == 3


def test_ask_tell_and_assignment_are_refused():
    optimizer = make(small_net().parameters())
    for action in (
        optimizer.ask,
        lambda: optimizer.tell([0] * 8),
        lambda: setattr(optimizer, "particles", None),
    ):
        with pytest.raises(ValueError, match="per_sample"):
            action()
    with pytest.raises(ValueError, match="per_sample=None"):
        optimizer.load_state_dict(CBO(small_net().parameters(), n_particles=8).state_dict())


@pytest.mark.parametrize("form", ["state dict", "by name", "pickle"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("build", [small_net, Mixed])
def test_a_resumed_run_equals_an_unbroken_one(build, dtype, form):
    model, other = build().to(dtype), build().to(dtype)
    optimizer, resumed = make(model.parameters(), lr=0.1), make(other.parameters(), seed=5)
    train(model, optimizer, range(3))
    other.load_state_dict(model.state_dict())
    if form == "pickle":
        other, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    elif form == "by name":
        set_optimizer_state_dict(other, resumed, get_optimizer_state_dict(model, optimizer))
    else:
        resumed.load_state_dict(optimizer.state_dict())
    for pair in ((model, optimizer), (other, resumed)):
        torch.manual_seed(1)
        train(*pair, range(3, 6))
    assert torch.equal(optimizer.consensus, resumed.consensus) and torch.equal(
        optimizer.particles, resumed.particles
    )


@pytest.mark.parametrize("accumulate", [1, 2])
def test_under_lightning_training_step_returns_the_losses_unreduced(accumulate):
    class Unreduced(Classifier):
        def training_step(self, batch, batch_idx):
            self.log("loss", (losses := each(self.net, *batch)).mean())
            return {"loss": losses}

    module, plain = Unreduced(per_sample=True, lr=0.06), small_net()
    trainer(accumulate_grad_batches=accumulate).fit(module, loader())
    optimizer = make(plain.parameters(), lr=0.06)
    for x, y in loader(size=16 * accumulate):
        optimizer.step(lambda: each(plain, x, y))
    torch.testing.assert_close(flat(module.parameters()), flat(plain.parameters()), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match='reduction="none"'):
        trainer().fit(Classifier(per_sample=True), loader())
