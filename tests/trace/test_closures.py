"""Each kind of closure gives the plain loop's losses."""

import random
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from helpers import LOOP, check, data, last_losses, loop_losses, small_net, way
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_cbo import CBO


def backward(model, x, y, params):
    model.zero_grad()
    loss = F.cross_entropy(model(x), y)
    loss.backward()
    nn.utils.clip_grad_norm_(params, 1.0)
    return loss


def clamps_in_place(model, x, y, params):
    with torch.no_grad():
        params[0].data.clamp_(-0.2, 0.2)
    return F.cross_entropy(model(x), y)


class Sign(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sign()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


class Round(torch.autograd.Function):
    @staticmethod
    def forward(x, step=0.25):
        return (x / step).round() * step

    @staticmethod
    def setup_context(ctx, inputs, output):
        pass


bound_sign, bound_round = Sign.apply, Round.apply


def adds_in_place(m, x, y, ps):
    total, rows = torch.zeros(()), torch.zeros(3, 3)
    for i in range(3):
        total += m(x)[i].sum()
        rows[i] = m(x)[i]
        rows[0] += m(x)[i]
    return total + rows.square().sum()


def input_gradient(function, x):
    z = x if x.requires_grad else x.clone().requires_grad_()
    return torch.autograd.grad(function(z).sum(), z, create_graph=True)[0]


BATCHABLE = {
    "sums in place": adds_in_place,
    "bound apply": lambda m, x, y, ps: (
        F.linear(x, bound_sign(ps[0])).square().mean() + bound_round(m(x)).sum()
    ),
    "requires_grad_": lambda m, x, y, ps: m(x.clone().requires_grad_()).requires_grad_().square().mean(),
    "ordinary": lambda m, x, y, ps: F.cross_entropy(m(x), y),
    "backward": backward,
    "forward": lambda m, x, y, ps: F.cross_entropy(m.forward(x), y),
    "single layers": lambda m, x, y, ps: F.cross_entropy(m[2].forward(m[0](x).relu()), y),
    "twice": lambda m, x, y, ps: F.mse_loss(m(x), m(2 * x)),
    "error rate": lambda m, x, y, ps: (m(x).argmax(1) != y).float().mean(),
    "error count": lambda m, x, y, ps: (torch.argmax(m(x), dim=-1) != y).sum(),
    "captured list": lambda m, x, y, ps: F.cross_entropy(m(x), y) + sum(p.abs().sum() for p in ps),
    "list as argument": lambda m, x, y, ps: torch.cat(tensors=[ps[1], ps[3]]).norm(),
    "as a vector": lambda m, x, y, ps: nn.utils.parameters_to_vector(ps).norm(),
    "functional": lambda m, x, y, ps: (F.linear(x, weight=ps[0]) @ ps[2].T).sum(),
    "data": lambda m, x, y, ps: (x @ ps[0].data.T).square().mean(),
    "view": lambda m, x, y, ps: m(x).view(-1)[::2].view_as(x[:8, :3]).square().sum(),
    "one element": lambda m, x, y, ps: m(x)[0, :1],
    "in place": clamps_in_place,
    "autograd function": lambda m, x, y, ps: F.linear(x, Sign.apply(ps[0])).square().mean(),
    "own vmap": lambda m, x, y, ps: torch.vmap(m)(x).square().mean(),
    "random input": lambda m, x, y, ps: F.cross_entropy(m(x + torch.randn_like(x)), y),
    "autograd.grad": lambda m, x, y, ps: input_gradient(m, x).norm() + F.cross_entropy(m(x), y),
    "second derivative": lambda m, x, y, ps: input_gradient(
        lambda z: input_gradient(m, z).square(), x
    ).norm(),
    "forward mode": lambda m, x, y, ps: torch.func.jvp(m, (x,), (x,))[1].norm(),
    "checkpoint": lambda m, x, y, ps: input_gradient(
        lambda z: checkpoint(m, z, use_reentrant=False), x
    ).norm(),
    "assertion": lambda m, x, y, ps: loss if (loss := m(x).square().mean()).isfinite() else None,
    "distribution": lambda m, x, y, ps: -torch.distributions.Categorical(logits=m(x)).log_prob(y).mean(),
    "sampled": lambda m, x, y, ps: (torch.multinomial(m(x).softmax(1), 1)[:, 0] != y).sum() + m(x).mean(),
    "one-hot": lambda m, x, y, ps: (F.one_hot(m(x).argmax(1), 3) * x[:, :3]).sum(),
    "bincount": lambda m, x, y, ps: torch.bincount(3 * y + m(x).argmax(1), minlength=9)[::4].sum(),
    "sparse constant": lambda m, x, y, ps: torch.sparse.mm(torch.eye(16).to_sparse(), m(x)).square().sum(),
    "complex": lambda m, x, y, ps: ((z := torch.fft.fft(m(x))) * z.conj().roll(1)).imag.square().sum(),
    "inference mode": torch.inference_mode()(lambda m, x, y, ps: F.dropout(m(x)).T.reshape(-1).sin().sum()),
    "printed": lambda m, x, y, ps: (loss := m(x).sum(), repr(loss))[0],
    "masked": lambda m, x, y, ps: m(x)[y == 1].sum(),
}
LOOPED = {
    r"\.item\(\)": lambda m, x, y, ps: F.cross_entropy(m(x), y).item(),
    "NumPy": lambda m, x, y, ps: np.square(m(x).detach().numpy()).mean(),
    "`if`": lambda m, x, y, ps: m(x).sum() if m(x).sum() > 0 else m(x).square().sum(),
    "shape": lambda m, x, y, ps: (out := m(x))[out > 0].sum(),
}


@pytest.mark.parametrize("settings", [{}, {"n_particles": 7, "chunk_size": 3}, {"rank": 1}], ids=str)
@pytest.mark.parametrize("kind", BATCHABLE)
def test_ordinary_closures_are_batched(kind, settings):
    model, (x, y) = small_net(), data()
    params = list(model.parameters())
    check(params, lambda: BATCHABLE[kind](model, x, y, params), **settings)


@pytest.mark.parametrize("reason", LOOPED)
def test_other_closures_loop_with_one_warning_that_says_why(reason):
    model, (x, y) = small_net(), data()
    with pytest.warns(UserWarning, match=f"once per particle.*{reason}") as caught:
        check(model.parameters(), lambda: LOOPED[reason](model, x, y, None), path=LOOP)
    assert len(caught) == 1


def test_bare_parameters_need_no_module():
    a, b = nn.Parameter(torch.randn(3, dtype=torch.float64)), torch.tensor(1.0, requires_grad=True)
    check([a, b], lambda: (a * b).sin().sum())
    check([b], lambda: b, n_particles=20)


@pytest.mark.parametrize("loss", [lambda out: out.square().mean(), lambda out: (out > 0).float().mean()])
def test_a_view_of_a_parameter_made_earlier_is_batched(loss):
    model, (x, _) = small_net(), data()
    alias = model[0].weight.detach().T
    check(model.parameters(), lambda: loss(x @ alias + model[0].bias))


def test_a_change_through_a_view_is_batched():
    model, (x, _) = small_net(), data()

    def closure():
        out = model(x)
        out.view(-1).mul_(3)
        return out.square().mean()

    check(model.parameters(), closure)


def test_every_particle_meets_the_same_draws_from_any_generator():
    p, own = nn.Parameter(torch.zeros(20)), torch.Generator()
    optimizer, draws = CBO([p], n_particles=6, chunk_size=2), []

    def closure():
        draws.append((random.random(), np.random.rand()))
        return p.sum() + sum(draws[-1]) + torch.rand((), generator=own) + torch.rand(())

    for _ in range(2):
        sums, entry = optimizer.particles.sum(1), p.sum().item()
        noise = optimizer.step(closure) - entry
        torch.testing.assert_close(last_losses(optimizer).float(), sums + noise)
    assert len(set(draws)) == 2


def test_a_closure_that_fetches_its_own_batch_and_needs_the_loop_is_told_so():
    model, seeds = small_net(), iter(range(1000))
    with pytest.warns(UserWarning, match="different losses for the same weights"):
        CBO(model.parameters(), n_particles=4).step(
            lambda: model(data(next(seeds))[0]).square().mean().item()
        )


def test_only_the_first_call_changes_a_modules_attributes():
    class Remembering(nn.Linear):
        calls = 0

        def forward(self, x):
            self.calls += 1
            self.output = super().forward(x) * self.calls
            return self.output

    model, (x, _) = Remembering(5, 2), data()
    optimizer = CBO(model.parameters(), chunk_size=10)
    expected = loop_losses(optimizer, lambda: F.linear(x, model.weight, model.bias).sum())
    loss = optimizer.step(lambda: model.forward(x).sum())
    assert model.calls == 1 and model.output.sum() == loss
    torch.testing.assert_close(last_losses(optimizer), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("use", ["forward", "update"])
def test_a_metric_counts_each_batch_once_while_the_swarm_stays_batched(use):
    model, (x, y) = small_net(), data()
    metric = torchmetrics.Accuracy("multiclass", num_classes=3)

    def closure():
        getattr(metric, use)(out := model(x), y)
        return F.cross_entropy(out, y)

    expected = (model(x).argmax(1) == y).float().mean()
    CBO(model.parameters()).step(closure)
    assert metric.compute() == expected and metric.tp + metric.fn == len(y)


def test_a_loss_computed_by_a_metric_gets_its_value():
    model, (x, y) = small_net(), data()
    metric = torchmetrics.MeanSquaredError()
    optimizer = CBO(model.parameters(), n_particles=6)
    expected = loop_losses(optimizer, lambda: F.mse_loss(model(x), x[:, :3]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "CBO runs the closure once per particle")
        optimizer.step(lambda: metric(model(x), x[:, :3].contiguous()))
    torch.testing.assert_close(last_losses(optimizer), expected, atol=1e-6, rtol=0)
    assert metric.total == 3 * len(y)


def test_a_custom_function_has_its_own_gradient_after_a_step():
    p = nn.Parameter(torch.randn(5))
    CBO([p]).step(lambda: (bound_sign(p) * p).sum())
    bound_sign(p).sum().backward()
    assert p.grad.tolist() == [1] * 5


@pytest.mark.parametrize("of", ["input", "weights", "weights, if any"])
def test_a_loss_may_read_the_gradients_of_its_own_backward_pass(of):
    model, (x, _) = small_net(), data()

    def closure():
        model.zero_grad()
        model(t := x.clone().requires_grad_(of == "input")).sum().backward()
        gradient = t.grad if of == "input" else model[0].weight.grad
        return model(x).mean() + (
            0 if of == "weights, if any" and gradient is None else gradient.square().sum()
        )

    check(model.parameters(), closure)
    with pytest.warns(UserWarning, match="once per particle"):
        check(model.parameters(), lambda: closure().item(), path=LOOP)


def test_a_sum_through_a_view_is_batched():
    model, (x, _) = small_net(), data()

    def closure():
        rows = torch.zeros(2, 3)
        rows[0].add_(model(x)[0])
        return rows.square().sum()

    check(model.parameters(), closure)


def test_vmaps_notices_are_not_printed(capfd):
    model, (x, _) = small_net(), data()
    check(model.parameters(), lambda: torch.histc(model(x), 4)[0] + model(x).sum())
    assert "performance drop" not in capfd.readouterr().err


def test_a_derivative_taken_with_torch_func_is_batched():
    model, (x, _) = small_net(), data()
    optimizer = check(
        model.parameters(), lambda: torch.vmap(torch.func.jacrev(model))(x).square().mean(), path=None
    )
    assert LOOP not in way(optimizer)


def test_clipping_is_harmless_where_backward_could_not_run():
    model, (x, _) = small_net(), data()

    def closure():
        (loss := Round.apply(model(x)).square().mean()).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        return loss

    optimizer = CBO(model.parameters(), n_particles=6)
    expected = loop_losses(optimizer, lambda: Round.apply(model(x)).square().mean())
    optimizer.step(closure)
    torch.testing.assert_close(last_losses(optimizer), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("is_reentrant", [True, False])
def test_backward_reaches_another_optimizers_weights_inside_a_checkpoint(is_reentrant):
    ours, theirs, x = nn.Linear(4, 4), nn.Linear(4, 1), torch.randn(32, 4)

    def closure():
        (loss := checkpoint(theirs, ours(x), use_reentrant=is_reentrant).square().mean()).backward()
        return loss

    closure()
    expected, theirs.weight.grad = theirs.weight.grad, None
    CBO(ours.parameters()).step(closure)
    torch.testing.assert_close(theirs.weight.grad, expected)


@pytest.mark.filterwarnings("ignore:CBO runs")
def test_a_loss_that_begins_to_use_gradients_late_is_right_at_once_and_then_batched():
    model, (x, y) = nn.Sequential(small_net(), nn.LayerNorm(3)), data()

    def closure():
        return F.cross_entropy(model(x), y) + (
            input_gradient(lambda z: model(z)[:, 0], x).norm() if penalises else 0
        )

    penalises = False
    optimizer = check(model.parameters(), closure)
    penalises = True
    check(optimizer, closure, path=None)
    assert way(optimizer) == "batched"


def test_an_error_that_only_a_particle_meets_is_not_lost():
    p = nn.Parameter(torch.tensor([0.01]))

    def closure():
        try:
            return torch.linalg.cholesky(p.view(1, 1)).sum()
        except torch.linalg.LinAlgError:
            return p.sum() * 0 + 9

    with pytest.warns(UserWarning, match="once per particle"):
        optimizer = CBO([p], lr=1, n_particles=6)
        optimizer.step(closure)
    assert last_losses(optimizer).max() == 9
