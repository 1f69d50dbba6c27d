"""New operations are audited. The kernel for linear layers is spoilt, and the losses must stay right."""

import ctypes
import math
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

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
    small_net,
    way,
)
from torch import nn

from torch_cbo import CBO
from torch_cbo._loop import audit
from torch_cbo._trace import kernels


@pytest.fixture
def spoil(monkeypatch):
    """`spoil(change)` passes each result of the kernel, as a stack (n, ...), through `change`."""
    product, table = kernels.linear.product, kernels.KERNELS
    right = table[product]
    return lambda change: monkeypatch.setitem(table, product, lambda *args: change(right(*args).clone()))


def is_right(optimizer, closure, share=0.01):
    expected = loop_losses(optimizer, closure)
    optimizer.step(closure)
    return bool((last_losses(optimizer) - expected).abs().max() <= share * expected.std())


@pytest.mark.parametrize("offset, scale", [(0, 1), (1000, 1), (0, 1e-12), (0, 1e12)])
@pytest.mark.parametrize("settings", [{}, {"rank": 1}, {"n_particles": 7, "chunk_size": 2}], ids=str)
def test_a_wrong_kernel_is_caught_in_the_first_step(spoil, settings, offset, scale):
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), 0.06, **{"n_particles": 10, **settings})
    spoil(lambda stack: stack * 1.05)
    for _ in range(2):
        assert is_right(optimizer, lambda: offset + scale * F.cross_entropy(model(x), y), share=0.03)
    assert way(optimizer) == NO_KERNELS


def test_a_kernel_that_raises_is_left_out(spoil):
    model, (x, y) = small_net(), data()
    spoil(lambda stack: stack.view(7))
    check(model.parameters(), lambda: F.cross_entropy(model(x), y), path=NO_KERNELS)


def through_numpy(bias):
    array = bias.detach().numpy()
    return lambda: float(array.sum())


def through_an_address(bias):
    floats = (ctypes.c_float * len(bias)).from_address(bias.data_ptr())
    return lambda: sum(floats)


def through_a_thread(bias):
    def read():
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(lambda: bias.sum().item()).result()

    return read


@pytest.mark.parametrize("leak", [through_numpy, through_an_address, through_a_thread])
@pytest.mark.parametrize("settled", [0, 3])
def test_weights_that_reach_the_loss_behind_torchs_back_are_caught(leak, settled):
    model, (x, y) = small_net(), data()
    optimizer, read = CBO(model.parameters(), lr=0.5, n_particles=8), leak(model[2].bias)
    for _ in range(settled):
        optimizer.step(lambda: F.cross_entropy(model(x), y))
    with pytest.warns(UserWarning, match="once per particle"):
        check(optimizer, lambda: F.cross_entropy(model(x), y) + read(), path=LOOP)


def test_new_operations_are_audited_at_once(spoil):
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), n_particles=6)
    for count in (1, 1, 1, 2):
        if count == 2:
            spoil(lambda stack: stack.roll(1, 0))
        assert is_right(optimizer, lambda: sum(F.cross_entropy(model(x), y) for _ in range(count)))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_low_precision_stays_batched_until_a_fault_matters(spoil, dtype):
    model, (x, y) = small_net(), data(count=64)
    optimizer = CBO(model.parameters(), n_particles=20, lr=0.1)

    def closure():
        with torch.autocast("cpu", dtype):
            return F.cross_entropy(model(x), y)

    for _ in range(40):
        optimizer.step(closure)
    assert way(optimizer) == BATCHED
    spoil(lambda stack: stack * 1.1)
    assert is_right(CBO(model.parameters(), n_particles=20, lr=0.1), closure, share=0.2)


def test_tf32_products_are_taken_for_rounding_only_where_they_are_allowed(spoil, monkeypatch):
    spoil(lambda stack: (stack.view(torch.int32) + 2**12 & -(2**13)).view(torch.float32))
    for allowed, path in ((True, BATCHED), (False, NO_KERNELS)):
        monkeypatch.setattr(torch, "get_float32_matmul_precision", lambda: "high" if allowed else "highest")
        model, (x, y) = small_net(), data()
        optimizer = CBO(model.parameters(), n_particles=20, lr=1e-4)
        for _ in range(20):
            optimizer.step(lambda: F.cross_entropy(model(x), y))
        assert way(optimizer) == path
    assert audit._products_may_be_coarse(torch.device("cuda"))


def test_a_decision_that_rounding_tips_is_no_fault():
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), n_particles=20)
    for _ in range(20):
        tie = model(x).detach()[0, 0]
        optimizer.step(
            lambda: (model(x)[:, 0] > tie).float().mean() + (model(x).argmax(1) != y).float().mean()
        )
    assert way(optimizer) == BATCHED


@pytest.mark.parametrize("lr", [0, 0.5])
def test_a_collapsed_swarm_and_a_loss_near_zero_stay_batched(lr):
    model, (x, y) = nn.Linear(40, 10), (torch.randn(16, 40), torch.arange(16) % 10)
    optimizer = CBO(model.parameters(), n_particles=20, lr=lr)
    for _ in range(300):
        optimizer.step(lambda: F.cross_entropy(model(x), y))
    assert way(optimizer) == BATCHED
    assert optimizer.diagnostics.best_loss < 1e-6 if lr else optimizer.diagnostics.spread < 1e-6


def test_a_low_loss_over_many_classes_is_the_loops():
    scale, y = nn.Parameter(torch.ones(1)), torch.arange(8)
    logits = torch.randn(8, 30_000) + 17 * F.one_hot(y, 30_000)
    optimizer = CBO([scale], lr=1e-3, n_particles=8)
    for loss in (F.cross_entropy, lambda out, y: F.nll_loss(F.log_softmax(out, dim=1), y)):
        assert is_right(optimizer, lambda: loss(logits * scale, y))


def test_frozen_tensors_may_share_storage_with_trained_ones():
    model, (x, y) = small_net(), data()
    nn.utils.vector_to_parameters(torch.randn(75), model.parameters())
    model[0].bias.requires_grad_(False)
    check(model.parameters(), lambda: F.cross_entropy(model(x), y))


def test_a_bad_batch_does_not_slow_the_later_ones():
    model, (x, y) = small_net(), data()
    optimizer = CBO(model.parameters(), n_particles=6)
    with pytest.raises(FloatingPointError):
        optimizer.step(lambda: F.cross_entropy(model(x * math.nan), y))
    check(optimizer, lambda: F.cross_entropy(model(x * 1), y))


@pytest.mark.filterwarnings("ignore:CBO")
@pytest.mark.parametrize(
    "loss, scoring",
    [
        (lambda out, steps: out.sum() + next(steps), "batched$"),
        (lambda out, steps: out.sum().item(), r"loop: it turns a tensor into a Python number"),
        (lambda out, steps: out.sum().item() + next(steps), "loop: it gives different losses for the same"),
    ],
)
def test_each_step_says_how_it_was_scored_and_why(loss, scoring):
    model, (x, _), steps = small_net(), data(), iter(range(99))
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
