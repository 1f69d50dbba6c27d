"""A box is an ordinary layer."""

import copy
import io
import pickle
from pathlib import Path
from types import SimpleNamespace

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import data, flat, small_net
from lightning.pytorch.loggers import CSVLogger
from lightning_helpers import loader, trainer
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_cbo import CBO, BlackBox
from torch_cbo.lightning import CBOCallback


def is_wrong(logits, y):
    return logits.argmax(1) != y


class Model(nn.Module):
    """With one box in the middle, and one as the loss."""

    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.net, self.box = (
            nn.Sequential(nn.Linear(5, 16), BlackBox(np.rint), nn.Linear(16, 3)),
            BlackBox(is_wrong),
        )

    def forward(self, x, y):
        return self.box(self.net(x), y).mean()


pytestmark = pytest.mark.filterwarnings("ignore:__array_wrap__")


def train(model, steps, adam=None, call=None, dtype=torch.float32):
    adam = adam or torch.optim.Adam(model.parameters(), 0.03)
    for step in steps:
        adam.zero_grad()
        (model if call is None else call)(*data(step, 64, dtype)).backward()
        adam.step()
    return adam


def test_two_boxes_in_one_model_train_the_layers_before_and_between_them():
    model = Model()
    model.net[2].requires_grad_(False)
    train(model, range(150))
    assert model(*data(999, 500)) < 0.2


def test_a_run_resumes_exactly_from_state_dicts_a_pickle_or_a_copy():
    adam, stored = train(model := Model(), range(5)), io.BytesIO()
    torch.save((model.state_dict(), adam.state_dict()), stored)
    weights, moments = torch.load(io.BytesIO(stored.getvalue()), weights_only=True)
    new_adam = torch.optim.Adam((new := Model(seed=1)).parameters())
    new.load_state_dict(weights), new_adam.load_state_dict(moments)
    pickled = pickle.dumps((model, adam))
    twins = [(new, new_adam), pickle.loads(pickled), copy.deepcopy((model, adam))]
    for each, its_adam in [(model, adam), *twins]:
        train(each, range(5, 10), its_adam)
    for twin, _ in twins:
        assert_close(twin.state_dict(), model.state_dict(), atol=0, rtol=0)
    assert b"_black_box" not in pickled


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", ["pickle", "state_dict", "assigned"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_box_opens_whole_and_goes_on(version, form, dtype):
    """The files stand for what users have stored. They must never be written again."""
    saved = torch.load(Path(__file__).parents[1] / f"stored/black_box_{version}.pt")[dtype]
    model = nn.Sequential(nn.Linear(5, 3), BlackBox(torch.sin)).to(getattr(torch, dtype))
    if form == "pickle":
        model = pickle.loads(saved["pickle"])
        assert model[1].diagnostics == saved["diagnostics"] and "n_particles=8" in repr(model)
    else:
        model.load_state_dict(saved["state_dict"], assign=form == "assigned")
    state, sigma = model.state_dict(), float(saved["state_dict"]["1.sigma"])
    assert_close({name: state[name] for name in saved["state_dict"]}, saved["state_dict"], check_dtype=False)
    assert {part.dtype for part in model[1].state_dict().values()} == {torch.float32, torch.int64}
    model(torch.randn(16, 5, dtype=getattr(torch, dtype))).sum().backward()
    assert model[1].diagnostics["sigma"] == pytest.approx(sigma)
    assert state["1._rule"][0] == 5 and state["1._counters"].tolist() == [3, 5]


def trained_box(steps=3):
    box = BlackBox(is_wrong, seed=5)
    for _ in range(steps):
        box(torch.randn(16, 3, requires_grad=True), data()[1]).sum().backward()
    return box


@pytest.fixture
def nan_in_unwritten_memory():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.usefixtures("nan_in_unwritten_memory")
@pytest.mark.parametrize(
    "change",
    [
        nn.Module.half,
        nn.Module.double,
        lambda model: model.type(torch.bfloat16),
        lambda model: model.to_empty(device="cpu"),
        lambda model: model.to("meta").to_empty(device="cpu"),
    ],
)
def test_a_cast_or_a_stay_on_the_meta_device_keeps_the_state(change):
    before = copy.deepcopy((model := nn.Sequential(trained_box())).state_dict())
    assert_close(change(model).state_dict(), before, atol=0, rtol=0)


@pytest.mark.usefixtures("nan_in_unwritten_memory")
def test_a_box_that_is_built_on_the_meta_device_is_a_new_box():
    with torch.device("meta"):
        box = BlackBox(is_wrong, seed=5)
        assert box(torch.empty(4, 3, requires_grad=True), torch.empty(4)).requires_grad
    assert_close(box.to_empty(device="cpu").state_dict(), trained_box(0).state_dict(), atol=0, rtol=0)
    assert b"_black_box" not in pickle.dumps(box)


def test_the_global_generators_are_left_alone():
    model, before = Model(), torch.get_rng_state()
    train(model, range(2))
    assert torch.equal(torch.get_rng_state(), before)


def test_under_torch_compile_it_gives_the_same():
    plain, model = Model(), Model()
    train(plain, range(3))
    train(model, range(3), call=torch.compile(model, backend="aot_eager"))
    assert_close(model.state_dict(), plain.state_dict())


def test_under_autocast_fn_runs_in_float32():
    seen, net = set(), small_net()
    box = BlackBox(lambda z, y: seen.add((z @ torch.eye(3)).dtype) or is_wrong(z, y))
    train(net, range(60), call=torch.autocast("cpu")(lambda x, y: box(net(x), y).mean()))
    x, y = data(999, 500)
    assert seen == {torch.float32} and is_wrong(net(x), y).float().mean() < 0.15


@pytest.mark.parametrize("wrap", [lambda t: {"t": [t]}, lambda t: SimpleNamespace(get=lambda _: [t])])
def test_under_autocast_fn_may_use_a_half_precision_tensor_from_anywhere(wrap):
    z, matrix = torch.randn(16, 3, requires_grad=True), torch.randn(3, 3).bfloat16()
    with torch.autocast("cpu"):
        out = BlackBox(lambda z, batch: z.round() @ batch.get("t")[0])(z, wrap(matrix))
    out.sum().backward()
    assert torch.equal(out, z.round() @ matrix.float()) and (z.grad @ matrix.float().sum(1)).mean() > 0


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_a_model_may_be_cast(dtype):
    net = small_net()
    model = nn.ModuleList([net, box := BlackBox(is_wrong)]).to(dtype)
    train(model, range(60), call=lambda x, y: box(net(x), y).mean(), dtype=dtype)
    assert box(net(data(999, 500, dtype)[0]), data(999, 500)[1]).mean() < 0.15 and box.sigma.itemsize == 4


def test_accumulated_gradients_add_up_to_those_of_the_whole_batch():
    x, y = data(0, 4000)

    def gradient(parts):
        net, box = small_net(), BlackBox(is_wrong, sigma=1, n_particles=64)
        for some_x, some_y in zip(x.chunk(parts), y.chunk(parts), strict=True):
            (box(net(some_x), some_y).mean() / parts).backward()
        return flat(p.grad for p in net.parameters())

    assert (gradient(4) - gradient(1)).norm() < 0.05 * gradient(1).norm()


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_gives_a_right_gradient(reentrant):
    z, box = (
        torch.randn(4, 2, requires_grad=True),
        BlackBox(torch.square, n_particles=4000, sigma=0.1, beta=0),
    )
    checkpoint(box, z, use_reentrant=reentrant).sum().backward()
    assert_close(z.grad, 2 * z.detach(), atol=0.3, rtol=0)


def test_the_output_may_be_changed_in_place_and_a_batch_may_be_empty():
    z = torch.randn(16, 3, requires_grad=True)
    F.relu(BlackBox(torch.clone)(z), inplace=True).sum().backward()
    assert (z.grad * (z > 0)).sum() > 0 and (empty := BlackBox(torch.sin)(z[:0])).shape == (0, 3)
    assert not torch.autograd.grad(empty.sum(), z)[0].any()


@pytest.mark.filterwarnings("ignore:CBO runs the closure once")
def test_the_optimizer_can_train_a_model_that_holds_a_box():
    net, box, (x, y) = small_net(), BlackBox(is_wrong), data(0, 64)
    optimizer = CBO(net.parameters())
    losses = [optimizer.step(lambda: box(net(x), y).mean()) for _ in range(30)]
    assert losses[-1] < losses[0] / 2


class Lit(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = Model()

    def training_step(self, batch, batch_idx):
        return self.model(*batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.03)


def test_in_lightning_the_callback_logs_each_box_and_a_checkpoint_resumes(tmp_path):
    options = {"callbacks": [CBOCallback()], "log_every_n_steps": 1, "accumulate_grad_batches": 2}
    (first := trainer(logger=CSVLogger(tmp_path), **options)).fit(module := Lit(), loader())
    header = next(tmp_path.rglob("metrics.csv")).read_text().splitlines()[0].split(",")
    assert {"cbo/model.box/sigma", "cbo/model.box/beta", "cbo/model.net.1/sigma"} <= set(header)
    assert first.callback_metrics["cbo/model.box/sigma"] == module.model.box.diagnostics["sigma"]
    first.save_checkpoint(tmp_path / "one.ckpt")
    trainer(max_epochs=2, **options).fit(resumed := Lit(), loader(), ckpt_path=tmp_path / "one.ckpt")
    trainer(max_epochs=2, **options).fit(unbroken := Lit(), loader())
    assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0, rtol=0)
