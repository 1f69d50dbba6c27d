"""CBO under a real Trainer. The oracle is the same run as a plain loop."""

import collections
import copy
import csv
import dataclasses
import pickle
import types

import lightning as L
import numpy as np
import pytest
import torch
import torchmetrics
from helpers import BATCHED, data, flat, last_losses, put, way
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.precision import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning_helpers import Classifier, loader, trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_cbo import CBO
from torch_cbo.lightning import CBOCallback

CALLBACK = pytest.mark.parametrize("callback", [True, False], ids=["callback", "no callback"])


def fit(module, batches=4, callback=False, **options):
    fitter = trainer(**{"callbacks": [CBOCallback()] if callback else [], **options})
    fitter.fit(module, loader(batches))
    return fitter


def assert_trained_as(fitter, groups=([0], [1], [2], [3]), plain=None, lrs=None):
    """`groups` lists the batches of each step."""
    plain = plain or Classifier()
    optimizer = CBO(plain.parameters(), **plain.settings)
    for step, group in enumerate(groups):
        optimizer.param_groups[0]["lr"] = lrs[step] if lrs else 0.5
        optimizer.step(lambda: sum(plain.loss(data(i)) for i in group) / fitter.accumulate_grad_batches)
    torch.testing.assert_close(fitter.optimizers[0].particles, optimizer.particles, atol=1e-4, rtol=0)
    assert way(fitter.optimizers[0]) == BATCHED


@CALLBACK
def test_an_unchanged_module_trains_as_the_plain_loop_does(callback):
    fitter = fit(module := Classifier(), callback=callback)
    assert_trained_as(fitter)
    assert not {"training_step", "backward", "log"} & vars(module).keys()
    assert pickle.loads(pickle.dumps(fitter.callbacks)) is not None


@CALLBACK
def test_accumulation_scores_the_swarm_on_all_its_batches(callback):
    assert_trained_as(fit(Classifier(), 7, callback, accumulate_grad_batches=3), [[0, 1, 2], [3, 4, 5], [6]])


def test_an_error_rate_can_be_accumulated_and_clipped():
    fitter = fit(Errors(), accumulate_grad_batches=2, gradient_clip_val=0.1)
    assert_trained_as(fitter, [[0, 1], [2, 3]], Errors())


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_gradient_clipping_is_harmless(algorithm):
    assert_trained_as(fit(Classifier(), gradient_clip_val=1e-3, gradient_clip_algorithm=algorithm))


@pytest.mark.parametrize("accumulate, groups", [(1, [[0], [3], [4], [5]]), (3, [[0], [3, 4, 5]])])
def test_a_dict_is_read_and_none_skips_the_batch(accumulate, groups):
    class Skipping(Classifier):
        def training_step(self, batch, batch_idx):
            y = batch.pop()
            return None if batch_idx in (1, 2) else {"loss": self.loss((batch.pop(), y)), "other": y}

    assert_trained_as(fit(Skipping(), 6, accumulate_grad_batches=accumulate), groups)


def test_logs_metrics_and_hooks_count_each_batch_once():
    class Counting(Classifier):
        def __init__(self):
            super().__init__()
            self.accuracy, self.seen = (
                torchmetrics.Accuracy("multiclass", num_classes=3),
                torchmetrics.SumMetric(),
            )
            self.hits, self.hooks, self.outputs = [], [], []

        def on_train_batch_start(self, batch, batch_idx):
            self.hits.append((self.net(batch[0]).argmax(1) == batch[1]).float().mean())

        def training_step(self, batch):
            self.log(
                "accuracy", 100 * self.accuracy(self.net(batch[0]), batch[1]), on_step=False, on_epoch=True
            )
            self.seen.update(len(batch[1]))
            self.log("seen", self.seen, on_step=False, on_epoch=True)
            self.log_dict({"batches": 1.0}, on_step=False, on_epoch=True, reduce_fx="sum")
            self.outputs.append(self.loss(batch))
            return self.outputs[-1]

        def on_before_optimizer_step(self, optimizer):
            self.hooks.append(self.global_step)

    fitter = fit(module := Counting())
    logged = {name: float(value) for name, value in fitter.callback_metrics.items()}
    assert logged == pytest.approx({"accuracy": 25 * float(sum(module.hits)), "seen": 64, "batches": 4})
    assert module.hooks == [0, 1, 2, 3] and torch.stack(module.outputs).shape == (4,)
    assert_trained_as(fitter)


def test_bf16_mixed_scores_in_bfloat16_and_keeps_float32_weights():
    class Cast(Classifier):
        def loss(self, batch):
            with torch.autocast("cpu", torch.bfloat16):
                return super().loss(batch)

    fitter = fit(module := Classifier(), precision="bf16-mixed")
    assert_trained_as(fitter, plain=Cast())
    assert module.net[0].weight.dtype == torch.float32


def test_a_scheduler_drives_lr(tmp_path):
    class Scheduled(Classifier):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    fitter = fit(
        Scheduled(), callbacks=[LearningRateMonitor()], logger=CSVLogger(tmp_path), log_every_n_steps=1
    )
    assert_trained_as(fitter, lrs=[0.5, 0.25, 0.125, 0.0625])


def test_a_compiled_module_trains_alike():
    assert_trained_as(fit(torch.compile(Classifier(), backend="eager")))


class Errors(Classifier):
    def loss(self, batch):
        return (self.net(batch[0]).argmax(1) != batch[1]).float().mean()


def test_an_optimizer_made_before_fit_works_in_two_trainers():
    module = Errors()
    optimizer = module.configure_optimizers()
    module.configure_optimizers = lambda: optimizer
    fit(module, accumulate_grad_batches=2)
    assert_trained_as(fit(module, accumulate_grad_batches=2), [[0, 1], [2, 3]] * 2, Errors())


def test_lightning_cli_makes_the_optimizer(monkeypatch):
    class Bare(Errors):
        configure_optimizers = L.LightningModule.configure_optimizers

        def __init__(self):
            super().__init__()

        def train_dataloader(self):
            return loader()

    monkeypatch.setattr("sys.argv", ["train.py"])
    arguments = (
        "fit --optimizer=torch_cbo.CBO --optimizer.lr=0.5 --optimizer.n_particles=8 --optimizer.seed=0"
    )
    defaults = {"max_epochs": 1, "accumulate_grad_batches": 2, "logger": False, "enable_checkpointing": False}
    cli = LightningCLI(Bare, args=arguments.split(), trainer_defaults=defaults, save_config_callback=None)
    assert_trained_as(cli.trainer, [[0, 1], [2, 3]], Errors())


STEPS = {
    "unwrapped": lambda optimizer, closure: optimizer.optimizer.step(closure=closure),
    "wrapped again": lambda optimizer, closure: optimizer.optimizer.step(lambda: closure()),
    "closure first": lambda optimizer, closure: (closure(), optimizer.step()),
}


@pytest.mark.parametrize("accumulate, groups", [(1, [[0], [1], [2], [3]]), (2, [[0, 1], [2, 3]])])
@pytest.mark.parametrize("how", STEPS)
def test_an_optimizer_step_of_ones_own(how, accumulate, groups):
    class Own(Classifier):
        def optimizer_step(self, epoch, batch_idx, optimizer, optimizer_closure):
            STEPS[how](optimizer, optimizer_closure)

    assert_trained_as(fit(Own(), accumulate_grad_batches=accumulate), groups)


def test_the_optimizer_takes_plain_closures_in_hooks_and_after_fit():
    class Extra(Classifier):
        def on_train_epoch_end(self):
            self.optimizers().step(lambda: self.loss(data(7)))

    fitter = fit(module := Extra())
    fitter.optimizers[0].step(lambda: module.loss(data(8)))
    assert_trained_as(fitter, [[0], [1], [2], [3], [7], [8]])


def test_a_trainer_that_has_run_cbo_can_be_copied_and_can_run_sgd():
    fitter = fit(module := Classifier())
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0.1)
    before, fitter.fit_loop.max_epochs = flat(module.parameters()), 2
    fitter.fit(module, loader())
    assert not torch.equal(flat(module.parameters()), before)
    del module.configure_optimizers
    assert b"torch_cbo" not in pickle.dumps(fitter.strategy)


@dataclasses.dataclass
class Record:
    x: torch.Tensor
    y: torch.Tensor


def emptied(record):
    x, y, record.x = record.x, record.y, None
    return x, y


BATCHES = {
    "dataclass": (Record, emptied),
    "UserDict": (lambda x, y: collections.UserDict(x=x, y=y), lambda b: (b.pop("x"), b.pop("y"))),
    "nested": (
        lambda x, y: {"in": (collections.deque([x]),), "y": [y]},
        lambda b: (b["in"][0].pop(), b["y"].pop()),
    ),
    "namespace": (lambda x, y: types.SimpleNamespace(x=x, y=y), emptied),
    "in place": (lambda x, y: (x * 4, y + 1), lambda b: (b[0].div_(4), b[1].sub_(1))),
    "numpy": (lambda x, y: (4 * x.numpy(), y), lambda b: (torch.tensor(np.divide(b[0], 4, out=b[0])), b[1])),
}


@pytest.mark.parametrize("accumulate, groups", [(1, [[0], [1], [2], [3]]), (2, [[0, 1], [2, 3]])])
@pytest.mark.parametrize("kind", BATCHES)
def test_training_step_may_use_up_any_kind_of_batch(kind, accumulate, groups):
    pack, unpack = BATCHES[kind]

    class Unpacks(Classifier):
        def training_step(self, batch):
            return self.loss(unpack(batch))

    fitter = trainer(accumulate_grad_batches=accumulate)
    fitter.fit(Unpacks(), (pack(*data(i)) for i in range(4)))
    assert_trained_as(fitter, groups)


class Recurrent(Classifier):
    """It has dropout, running statistics and a hidden state; and hooks change them between batches."""

    def __init__(self):
        super().__init__(torch.float64)
        self.tail = torch.nn.Sequential(torch.nn.Dropout(0.3), torch.nn.BatchNorm1d(3)).double()
        self.hidden, self.scale, self.loose = 0.0, 1, torch.ones(())

    def on_train_batch_start(self, batch, batch_idx):
        self.scale = 1 + batch_idx + float(torch.rand(()))
        if batch_idx == 2:
            self.hidden = 0.0
            self.loose.fill_(1)

    def training_step(self, batch, batch_idx):
        self.hidden = self.tail(self.net(batch[0].double())) + self.hidden
        return torch.nn.functional.cross_entropy(self.scale * self.hidden * self.loose.mul_(0.9), batch[1])

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.hidden = self.hidden.detach()


def test_accumulated_batches_are_replayed_as_they_were_met():
    class Start(L.Callback):
        def on_train_batch_start(self, fitter, module, batch, batch_idx):
            if not batch_idx:
                self.state = torch.get_rng_state(), fitter.optimizers[0].particles

    fitter = fit(module := Recurrent(), callbacks=[start := Start()], accumulate_grad_batches=4)
    expected = []
    for particle in [*start.state[1], flat(Recurrent().parameters())]:
        put(list((twin := Recurrent()).parameters()), particle)
        torch.set_rng_state(start.state[0])
        expected.append(0)
        for i in range(4):
            twin.on_train_batch_start(data(i), i)
            expected[-1] += twin.training_step(data(i), i).item() / 4
    assert last_losses(fitter.optimizers[0]).tolist() == pytest.approx(expected[:-1], abs=1e-9)
    assert torch.equal(module.hidden, twin.hidden) and module.loose == twin.loose
    assert torch.equal(module.tail[1].running_var, twin.tail[1].running_var)
    assert way(fitter.optimizers[0]) == BATCHED


def test_a_layer_may_be_thawed_between_accumulated_batches():
    class Thaws(Classifier):
        def on_train_batch_start(self, batch, batch_idx):
            self.net[0].requires_grad_(batch_idx > 0)

    assert_trained_as(
        fit(Thaws(per_sample=False), accumulate_grad_batches=2),
        [[0, 1], [2, 3]],
        Classifier(per_sample=False),
    )


def test_a_callback_may_pickle_and_copy_the_module_at_any_time():
    class Saves(L.Callback):
        copies = []

        def save(self, fitter, module, *rest):
            self.copies += pickle.loads(pickle.dumps(module)), copy.deepcopy(module)

        on_train_batch_start = on_before_backward = on_before_optimizer_step = on_train_batch_end = save

    assert_trained_as(fit(Classifier(), callbacks=[Saves()], accumulate_grad_batches=2), [[0, 1], [2, 3]])
    assert len(Saves.copies) == 28
    assert not any({"training_step", "backward", "log"} & vars(each).keys() for each in Saves.copies)


@pytest.mark.parametrize("options", [{}, {"val_check_interval": 2}])
def test_callbacks_that_monitor_a_field_find_the_last_steps(options, tmp_path):
    class Validated(Classifier):
        def validation_step(self, batch):
            pass

    stop = EarlyStopping("cbo/step", mode="max", stopping_threshold=5)
    best = ModelCheckpoint(tmp_path, monitor="cbo/step", mode="max")
    fitter = trainer(
        max_epochs=9, callbacks=[stop, best, CBOCallback()], enable_checkpointing=True, **options
    )
    fitter.fit(Validated(), loader(), loader(1))
    assert fitter.global_step == best.best_model_score == (6 if options else 8)


@CALLBACK
@pytest.mark.parametrize("wrapped", [True, False])
def test_manual_optimization(callback, wrapped):
    class Manual(Classifier):
        automatic_optimization = False

        def training_step(self, batch):
            def closure():
                self.optimizers().zero_grad()
                self.manual_backward(loss := self.loss(batch))
                self.log("loss", loss)
                self.log("batches", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")
                return loss

            self.optimizers(use_pl_optimizer=wrapped).step(closure=closure)
            assert torch.equal(self.optimizers().consensus, flat(self.parameters()))

    fitter = fit(Manual(), callback=callback)
    assert_trained_as(fitter)
    assert fitter.callback_metrics["batches"] == 4


def test_fabric_trains_and_resumes(tmp_path):
    fabric, plain = L.Fabric(accelerator="cpu"), Classifier()
    net = Classifier().net
    model, optimizer = fabric.setup(net, CBO(net.parameters(), **plain.settings))
    expected = plain.configure_optimizers()
    for x, y in map(data, range(3)):

        def closure():
            fabric.backward(loss := torch.nn.functional.cross_entropy(model(x), y))
            return loss

        optimizer.step(closure)
        expected.step(lambda: plain.loss((x, y)))
    fabric.save(tmp_path / "state", state := {"model": model, "optimizer": optimizer})
    optimizer.step(closure)
    assert way(optimizer) == BATCHED
    fabric.load(tmp_path / "state", state)
    assert torch.equal(optimizer.particles, expected.particles)


def test_validation_early_stopping_and_checkpoints_see_the_consensus(tmp_path):
    class Validated(Classifier):
        def validation_step(self, batch):
            assert torch.equal(flat(self.parameters()), self.trainer.optimizers[0].consensus)
            self.log("val", self.loss(batch))

    best = ModelCheckpoint(tmp_path, monitor="val")
    stop = EarlyStopping("val", stopping_threshold=0.6, patience=100)
    fitter = trainer(max_epochs=100, callbacks=[best, stop], enable_checkpointing=True)
    fitter.fit(Validated(), loader(), loader(1))
    saved = Classifier()
    saved.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])
    assert fitter.current_epoch < 100 and saved.loss(data(0)) == best.best_model_score < 0.6


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("settings", [{}, {"rank": 1}])
def test_ckpt_path_resumes_bit_for_bit(settings, dtype, tmp_path):
    unbroken = fit(Classifier(dtype, **settings), max_epochs=2)
    fit(Classifier(dtype, **settings)).save_checkpoint(tmp_path / "half.ckpt")
    resumed = trainer(max_epochs=2)
    resumed.fit(Classifier(dtype, seed=9, **settings), loader(), ckpt_path=tmp_path / "half.ckpt")
    assert torch.equal(resumed.optimizers[0].particles, unbroken.optimizers[0].particles)


class FSDPStrategy(SingleDeviceStrategy):
    """The real one refuses to start on a CPU."""


@pytest.mark.parametrize(
    "options, cause",
    [
        (
            lambda: {"plugins": [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))]},
            "scaler.*bf16-mixed",
        ),
        (lambda: {"strategy": FSDPStrategy()}, "sharded"),
    ],
)
def test_what_cannot_work_is_refused_before_the_first_batch(options, cause):
    module = Classifier()
    module.on_train_batch_start = lambda *batch: pytest.fail("training began")
    with pytest.raises(ValueError, match=cause):
        fit(module, **options())


def test_the_callback_logs_at_the_trainers_interval(tmp_path):
    loggers = [CSVLogger(tmp_path), TensorBoardLogger(tmp_path, "board")]
    fitter = fit(Classifier(), 12, True, logger=loggers, log_every_n_steps=3, accumulate_grad_batches=2)
    with open(f"{loggers[0].log_dir}/metrics.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["cbo/spread"]]
    assert [(int(row["step"]), float(row["cbo/step"])) for row in rows] == [(2, 3), (5, 6)]
    for name, value in fitter.optimizers[0].diagnostics.as_dict().items():
        assert float(rows[-1][f"cbo/{name}"]) == pytest.approx(float(value))
    assert [event.step for event in EventAccumulator(loggers[1].log_dir).Reload().Scalars("cbo/beta")] == [
        2,
        5,
    ]


@pytest.mark.filterwarnings("ignore:CBO's settings")
@pytest.mark.parametrize(
    "settings, state", [({"lr": 0}, "collapsed"), ({"gamma": 0.1, "zeta": 2}, "diverging")]
)
def test_the_callback_warns_once_of_a_sick_swarm(settings, state):
    with pytest.warns(UserWarning) as caught:
        fit(Classifier(**settings), 24, True, log_every_n_steps=2)
    assert [state in str(w.message) for w in caught if "CBO's swarm" in str(w.message)] == [True]


def test_the_callback_can_stop_at_consensus():
    fitter = fit(Classifier(lr=0), 24, callbacks=[CBOCallback(stop_at_spread=1e-4)])
    record = fitter.optimizers[0].diagnostics
    assert record.step < 24 and record.spread <= 1e-4 < record.spread / record.contraction**0.5


def test_the_callback_needs_a_cbo_optimizer():
    module = Classifier()
    module.configure_optimizers = lambda: torch.optim.Adam(module.parameters())
    with pytest.raises(ValueError, match="Adam"):
        fit(module, callback=True)
