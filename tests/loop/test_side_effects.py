"""A closure's side effects happen once a step, and every particle starts from the same state."""

import copy
import threading
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from effects import EFFECTS, WIDTH, Effect, assert_step_equals_reference, described, random_state, trained
from helpers import BATCHED, check, data, flat, last_losses, loop_losses, small_net, way
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations

from torch_cbo import CBO

pytestmark = pytest.mark.filterwarnings("ignore:CBO runs")
NEED_THE_LOOP = {"only_on_some_branches"}
LAYERS = {
    "linear": lambda: nn.Linear(WIDTH, WIDTH),
    "tanh": nn.Tanh,
    "relu in place": lambda: nn.LeakyReLU(inplace=True),
    "dropout": lambda: nn.Dropout(0.3),
    "batch norm": lambda: nn.BatchNorm1d(WIDTH, momentum=None),
    "frozen batch norm": lambda: nn.BatchNorm1d(WIDTH).requires_grad_(False),
    "layer norm": lambda: nn.LayerNorm(WIDTH),
    "spectral norm": lambda: parametrizations.spectral_norm(nn.Linear(WIDTH, WIDTH)),
}


@pytest.fixture(autouse=True)
def _double():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def plain(model, batch):
    return (model(batch["x"]) - 0.3).sin().mean()


def scales_its_batch(model, batch):
    batch["x"] /= 2
    return plain(model, batch)


def as_a_number(model, batch):
    return scales_its_batch(model, batch).item()


def adds_up(model, batch):
    total = torch.zeros(1)
    for _ in range(2):
        total += plain(model, batch)
    return total


def run(model, loss, **settings):
    optimizer = CBO(model.parameters(), **{"n_particles": 6, "lr": 0.3, "seed": 0, **settings})
    for _ in range(3):
        assert_step_equals_reference(optimizer, model, {"x": torch.randn(6, WIDTH)}, loss)
    return optimizer


@pytest.mark.parametrize("loss", [plain, as_a_number])
@pytest.mark.parametrize("name", EFFECTS)
def test_each_side_effect_happens_once(name, loss):
    optimizer = run(Effect(name), loss, chunk_size=4)
    assert loss is as_a_number or name in NEED_THE_LOOP or way(optimizer) == BATCHED


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([*EFFECTS, *LAYERS]), min_size=1, max_size=5),
    st.sampled_from([plain, scales_its_batch, as_a_number, adds_up]),
    st.integers(4, 7),
    st.sampled_from([None, 1, 4]),
    st.sampled_from([None, 1]),
)
def test_random_layers_with_random_side_effects(names, loss, n, chunk_size, rank):
    torch.manual_seed(0)
    layers = [LAYERS[name]() if name in LAYERS else Effect(name) for name in names]
    run(nn.Sequential(*layers, nn.Linear(WIDTH, 2)), loss, n_particles=n, chunk_size=chunk_size, rank=rank)


@pytest.mark.parametrize("call", [1, 2, 3])
@pytest.mark.parametrize("name", EFFECTS)
def test_a_failed_step_undoes_each_side_effect(name, call):
    model, batch, calls = Effect(name), {"x": torch.randn(6, WIDTH)}, SimpleNamespace(count=0)
    optimizer = CBO(model.parameters(), n_particles=4)

    def closure():
        loss = scales_its_batch(model, batch)
        calls.count += 1
        if calls.count == call:
            raise KeyboardInterrupt
        return loss

    def state():
        return described((model, batch, random_state(), flat(trained(model)), optimizer.particles))

    before = state()
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure)
    assert state() == before


def test_the_first_error_is_shown_though_the_rollback_fails():
    model, (x, _) = small_net(), data()
    model.table, before = np.zeros(3), flat(model.parameters())

    def closure():
        model(x)
        model[0].bias.data += 1
        model.table.flags.writeable = False
        raise OSError("first")

    with pytest.raises(OSError, match="first"):
        CBO(model.parameters()).step(closure)
    assert torch.equal(flat(model.parameters()), before)


def test_a_failed_step_leaves_another_optimizers_gradients():
    model, (x, y) = small_net(), data()
    model[0].weight.grad = torch.ones_like(model[0].weight)

    def closure():
        F.cross_entropy(model(x), y).backward()
        model[0].weight.requires_grad_(False)

    with pytest.raises(TypeError, match="returned None"):
        CBO(model[2].parameters()).step(closure)
    assert model[0].weight.grad.eq(1).all() and model[0].weight.requires_grad and model[0].bias.grad is None


@pytest.mark.parametrize("fails", [False, True])
def test_frozen_lazy_layers_are_made_once(fails):
    head, lazy, x = nn.Linear(3, 1), nn.LazyBatchNorm1d(affine=False), torch.randn(8, 3)
    optimizer = CBO(head.parameters(), n_particles=4)
    if fails:
        with pytest.raises(ValueError, match="scalar"):
            optimizer.step(lambda: head(lazy(x)))
        assert lazy.has_uninitialized_params()
    optimizer.step(lambda: head(lazy(x)).square().mean())
    assert type(lazy) is nn.BatchNorm1d and lazy.num_batches_tracked == 1
    torch.testing.assert_close(lazy.running_mean, 0.1 * x.mean(0))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*reduce_range")
@pytest.mark.parametrize("version", [0, 1])
def test_quantisation_observers_move_once_a_step(version):
    torch.set_default_dtype(torch.float32)
    quantization = pytest.importorskip("torch.ao.quantization")
    model, (x, y) = nn.Sequential(quantization.QuantStub(), small_net()), data()
    model.qconfig = quantization.get_default_qat_qconfig("x86", version)
    quantization.prepare_qat(model, inplace=True)
    optimizer = CBO(model.parameters(), n_particles=4, lr=0.5)
    for _ in range(2):
        assert_step_equals_reference_in_float32(optimizer, model, lambda m: F.cross_entropy(m(x), y))


def assert_step_equals_reference_in_float32(optimizer, model, loss):
    expected = []
    for particle in [*optimizer.particles, flat(trained(model))]:
        nn.utils.vector_to_parameters(particle, trained(twin := copy.deepcopy(model)))
        expected.append(loss(twin).item())
    optimizer.step(lambda: loss(model))
    assert last_losses(optimizer).tolist() == pytest.approx(expected[:-1], abs=1e-5)
    torch.testing.assert_close(dict(model.named_buffers()), dict(twin.named_buffers()), atol=0, rtol=0)


class Counts(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls, self.norm = 0, nn.BatchNorm1d(3, affine=False)
        self.register_buffer("last", torch.zeros(3))

    def forward(self, x):
        self.calls += 1
        self.last = self.last + 1
        return self.norm(x) / self.calls + self.last


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:Converting a tensor")
def test_torchscript_changes_its_state_once():
    @torch.jit.script
    def tally(total: torch.Tensor):
        return total.add_(1)

    head, x, total = nn.Linear(3, 1), torch.randn(8, 3), torch.zeros(())
    scripted, traced = (
        torch.jit.script(Counts()),
        torch.jit.trace(nn.BatchNorm1d(3, affine=False), x, check_trace=False),
    )
    optimizer, start = CBO(head.parameters(), n_particles=4), int(traced.num_batches_tracked)
    for step in (1, 2, 3):
        h = F.batch_norm(F.batch_norm(x, None, None, training=True) / step + step, None, None, training=True)
        expected = loop_losses(optimizer, lambda: head(h).square().mean() * step)
        optimizer.step(lambda: head(traced(scripted(x))).square().mean() * tally(total))
        torch.testing.assert_close(last_losses(optimizer), expected)
    assert (
        scripted.calls
        == scripted.norm.num_batches_tracked
        == total
        == traced.num_batches_tracked - start
        == 3
    )


def test_tensors_that_are_only_read_are_not_copied():
    model, (x, y) = small_net(), data()
    model.register_buffer("table", torch.zeros(1).expand(10**6, 10**6))
    check(model.parameters(), lambda: F.cross_entropy(model(x), y) + model.table[5, 5], chunk_size=2)


def test_memory_that_is_mapped_read_only_is_not_written(tmp_path):
    np.save(tmp_path / "x.npy", np.ones((4, 5)))
    with pytest.warns(UserWarning, match="not writable"):
        model, x = (
            small_net(dtype=torch.float64),
            torch.from_numpy(np.load(tmp_path / "x.npy", mmap_mode="r")),
        )
    check(model.parameters(), lambda: model(x).sum() * x.numpy().mean(), path=None)


def test_an_object_that_other_threads_may_use_is_left_alone():
    class Logger:
        def __init__(self):
            self.lock, self.lines = threading.Lock(), 0

    model, (x, _) = small_net(), data()
    model.logger = logger = Logger()

    def closure():
        logger.lines += 1
        return model(x).sum()

    CBO(model.parameters()).step(closure)
    assert logger.lines > 1


def test_the_caller_may_be_iterating_over_what_the_model_holds():
    model = small_net()
    model.batches = OrderedDict(a=data(0), b=data(1))
    optimizer = CBO(model.parameters())
    for x, y in model.batches.values():
        optimizer.step(lambda: F.cross_entropy(model(x), y))
    assert optimizer.diagnostics.step == 2


def test_a_model_that_runs_on_another_thread_moves_its_buffers_once():
    model, (x, y) = nn.Sequential(small_net(), nn.BatchNorm1d(3).float()), data()
    with ThreadPoolExecutor(1) as pool:
        check(
            model.parameters(),
            lambda: pool.submit(lambda: F.cross_entropy(model(x), y)).result(),
            model=model,
            path=None,
        )
    assert model[1].num_batches_tracked == 2
