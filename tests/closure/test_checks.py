"""Every step is checked. The kernel for F.linear is made to go wrong, and the losses must stay right."""

import itertools
import math
import re
import warnings

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    BATCHED,
    LOOP,
    NO_KERNELS,
    check,
    data,
    last_losses,
    loop_losses,
    paths,
    small_net,
)
from torch import nn

from torch_cbo import CBO
from torch_cbo._closure import comparison, kernels


@pytest.fixture
def spoil(monkeypatch):
    """`spoil(change)` passes each result of the kernel, as a stack (n, ...), through `change`."""
    right = kernels.KERNELS[F.linear]

    def spoil(change):
        def wrong(chunk, *args):
            return chunk.wrap(change(chunk.stack(right(chunk, *args)).clone()))

        for table in (kernels.KERNELS, kernels.SAME_ROUNDING):
            monkeypatch.setitem(table, F.linear, wrong)

    return spoil


def is_right(optimizer, closure, share=0.01):
    expected = loop_losses(optimizer, closure)
    optimizer.step(closure)
    return bool((last_losses(optimizer) - expected).abs().max() <= share * expected.std())


@pytest.mark.parametrize("offset, scale", [(0, 1), (1000, 1), (0, 1e-12), (0, 1e12)])
@pytest.mark.parametrize("settings", [{}, {"rank": 1}, {"n_particles": 7, "chunk_size": 2}], ids=str)
def test_a_path_that_goes_wrong_late_is_caught_in_that_step(spoil, settings, offset, scale):
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), 0.06, **{"n_particles": 10, **settings})
    for step in range(8):
        if step == 5:
            assert paths(optimizer) == {BATCHED}
            spoil(lambda stack: stack * 1.05)
        assert is_right(optimizer, lambda: offset + scale * F.cross_entropy(model(x), y), share=0.03)
    assert paths(optimizer) == {NO_KERNELS}


def test_a_fault_that_spares_the_models_own_weights_is_caught_by_an_audit(spoil):
    model, (x, y) = small_net(), data()

    def closure():
        return F.cross_entropy(model(x), y)

    optimizer = check(model.parameters(), closure, lr=0.1)
    spoil(lambda stack: torch.cat([stack[:6].roll(1, 0), stack[6:]]))
    verdicts = [is_right(optimizer, closure) for _ in range(18)]
    assert not verdicts[0] and all(verdicts[14:])
    assert is_right(CBO(model.parameters(), n_particles=6), lambda: F.cross_entropy(model(x), y))


def test_new_operations_are_audited_at_once(spoil):
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), n_particles=6)
    for count in (1, 1, 1, 2):
        if count == 2:
            spoil(lambda stack: torch.cat([stack[:6].roll(1, 0), stack[6:]]))
        assert is_right(optimizer, lambda: sum(F.cross_entropy(model(x), y) for _ in range(count)))


def test_equal_losses_prove_nothing(spoil):
    model, (x, _) = small_net(), data()
    optimizer = CBO(model.parameters(), n_particles=20)
    spoil(lambda stack: stack[20:21].expand_as(stack))
    for margin in (100, 100, float(model(x).detach().max())):
        closure = lambda: (model(x) > margin + 0.01).sum()  # noqa: E731
        expected = loop_losses(optimizer, closure)
        optimizer.step(closure)
        assert torch.equal(last_losses(optimizer), expected)
    assert len(expected.unique()) > 1


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_low_precision_stays_batched_until_a_fault_matters(spoil, dtype):
    model, (x, y) = small_net(), data(count=64)
    optimizer = CBO(model.parameters(), n_particles=20, lr=0.1)

    def closure():
        with torch.autocast("cpu", dtype):
            return F.cross_entropy(model(x), y)

    for _ in range(40):
        optimizer.step(closure)
    assert paths(optimizer) == {BATCHED}
    spoil(lambda stack: stack * 1.1)
    assert is_right(optimizer, closure, share=0.2)


def test_tf32_products_are_taken_for_rounding_only_where_they_are_allowed(spoil, monkeypatch):
    spoil(lambda stack: (stack.view(torch.int32) + 2**12 & -(2**13)).view(torch.float32))
    for allowed, path in ((True, BATCHED), (False, NO_KERNELS)):
        monkeypatch.setattr(torch, "get_float32_matmul_precision", lambda: "high" if allowed else "highest")
        model, (x, y) = small_net(), data()
        optimizer = CBO(model.parameters(), n_particles=20, lr=1e-4)
        for _ in range(20):
            optimizer.step(lambda: F.cross_entropy(model(x), y))
        assert paths(optimizer) == {path}
    assert comparison._products_may_be_coarse(torch.device("cuda"))


def test_a_decision_that_rounding_tips_is_no_fault():
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), n_particles=20)
    for _ in range(20):
        tie = model(x).detach()[0, 0]
        optimizer.step(
            lambda: (model(x)[:, 0] > tie).float().mean() + (model(x).argmax(1) != y).float().mean()
        )
    assert paths(optimizer) == {BATCHED}


@pytest.mark.parametrize("lr", [0, 0.5])
def test_a_collapsed_swarm_and_a_loss_near_zero_stay_batched(lr):
    model, (x, y) = nn.Linear(40, 10), (torch.randn(16, 40), torch.arange(16) % 10)
    optimizer = CBO(model.parameters(), n_particles=20, lr=lr)
    for _ in range(300):
        optimizer.step(lambda: F.cross_entropy(model(x), y))
    # Near 0 the loss is a few roundings, so the order of its sums may come to matter.
    assert paths(optimizer) <= {BATCHED, "batched without the kernels that round differently"}
    assert optimizer.diagnostics.best_loss < 1e-6 if lr else optimizer.diagnostics.spread < 1e-6


def test_a_low_loss_over_many_classes_is_the_loops():
    scale, y = nn.Parameter(torch.ones(1)), torch.arange(8)
    logits = torch.randn(8, 30_000) + 17 * F.one_hot(y, 30_000)
    optimizer = CBO([scale], lr=1e-3, n_particles=8)
    for loss in (F.cross_entropy, lambda out, y: F.nll_loss(F.log_softmax(out, dim=1), y)):
        assert is_right(optimizer, lambda: loss(logits * scale, y))


def test_a_small_term_read_through_an_old_view_is_not_lost():
    model, (x, y) = small_net(), data()
    view = model[0].weight.detach().view(-1)
    limit = float(view.abs().max())
    with pytest.warns(UserWarning, match="view that was made before"):
        check(
            model.parameters(), lambda: F.cross_entropy(model(x), y) + 1e-3 * (view > limit).sum(), path=LOOP
        )


def test_frozen_tensors_may_share_storage_with_trained_ones():
    model, (x, y) = small_net(), data()
    nn.utils.vector_to_parameters(torch.randn(75), model.parameters())
    model[0].bias.requires_grad_(False)
    check(model.parameters(), lambda: F.cross_entropy(model(x), y))


def test_a_closure_that_catches_batchings_error_is_not_believed():
    model, (x, y) = small_net(), data()

    def closure():
        try:
            return F.cross_entropy(model(x), y).item()
        except RuntimeError:
            return 1e9

    with pytest.warns(UserWarning, match="once per particle"):
        check(model.parameters(), closure, path=LOOP)


def test_a_bad_batch_does_not_slow_the_later_ones():
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), n_particles=6)
    with pytest.raises(FloatingPointError):
        optimizer.step(lambda: F.cross_entropy(model(x * math.nan), y))
    check(optimizer, lambda: F.cross_entropy(model(x * 1), y))


def test_audits_are_rare():
    model, (x, y), calls = small_net(), data(), []
    optimizer = CBO(model.parameters())
    for _ in range(64):
        optimizer.step(lambda: calls.append(None) or F.cross_entropy(model(x), y))
    assert len(calls) == 2 * 64 + 3 + 4


@pytest.mark.filterwarnings("ignore:CBO")
@pytest.mark.parametrize(
    "loss, scoring",
    [
        (lambda out, steps: out.sum(), "batched$"),
        (
            lambda out, steps: out.view(-1).mul_(3)[0] + out.square().sum(),
            "batched without kernels: batching changed",
        ),
        (lambda out, steps: out.sum().item(), r"loop: it turns a tensor into a Python number"),
        (lambda out, steps: out.sum() + next(steps), "loop: it gives different losses for the same weights"),
        (lambda out, steps: out[0].repeat(2**18).sum(), "loop: at these shapes it is faster"),
    ],
)
def test_each_step_says_how_it_was_scored_and_why(loss, scoring):
    model, (x, _), steps = small_net(), data(), itertools.count()
    optimizer = CBO(model.parameters(), n_particles=6, lr=0.5)
    for _ in range(3):
        optimizer.step(lambda: loss(model(x), steps))
        assert re.match(scoring, optimizer.diagnostics.scoring)


def stale_loss(model, x):
    loss = model(x).square().mean()
    return lambda: loss


def stale_output(model, x):
    out = model(x)
    return lambda: out.square().mean()


def stale_features(model, x):
    features = model[0](x)
    return lambda: model[2](features).square().mean()


def stale_though_the_model_runs(model, x):
    loss = model(x).square().mean()
    return lambda: (model(x), loss)[1]


def stale_number(model, x):
    loss = model(x).square().mean().item()
    return lambda: loss


def another_model(model, x):
    other = small_net()
    return lambda: other(x).square().mean()


def saturated(model, x):
    return lambda: (model(x).tanh() > 1).sum()


@pytest.mark.parametrize(
    "make, step",
    [
        (stale_loss, 1),
        (stale_output, 1),
        (stale_features, 1),
        (stale_though_the_model_runs, 1),
        (stale_number, 3),
        (another_model, 3),
        (saturated, 20),
    ],
)
def test_a_closure_that_ignores_the_particles_draws_one_warning(make, step):
    model, (x, _), warned = small_net(), data(), []
    optimizer = CBO(model.parameters(), n_particles=4)
    for taken in range(1, 25):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            optimizer.step(make(model, x))
        warned += [(taken, "ignore" in str(warning.message)) for warning in caught]
    assert warned == [(step, True)]


def test_an_error_rate_that_reaches_zero_draws_no_warning():
    model, x = nn.Linear(1, 1), torch.tensor([[-5.0], [5.0]])
    optimizer = CBO(model.parameters(), n_particles=10, lr=0.5)
    for step in range(60):
        optimizer.param_groups[0]["lr"] = 0.5 if step < 20 else 1e-6
        optimizer.step(lambda: (model(x).sign() != x.sign()).sum())
    assert optimizer.diagnostics.mean_loss == 0
