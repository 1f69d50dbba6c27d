"""A skorch net with CBOMixin is held to a plain loop over the same batches."""

import copy
import pickle
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from accelerate import Accelerator
from framework_helpers import SWARM, assert_same_run, plain_loop, twins
from helpers import data, flat, small_net
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from skorch import NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import Callback, EpochScoring, GradientNormClipping, LRScheduler
from skorch.dataset import ValidSplit
from skorch.hf import AccelerateMixin
from torch import nn

from torch_cbo import CBO
from torch_cbo.skorch import CBOMixin

X, Y = data(count=20)
BATCHES = list(zip(X.split(8), Y.split(8), strict=True))


class Classifier(CBOMixin, NeuralNetClassifier):
    pass


class Regressor(CBOMixin, NeuralNetRegressor):
    pass


class Errors(nn.Module):
    """The rounded logits break ties between particles."""

    def forward(self, logits, labels):
        return (logits.argmax(1) != labels).float().mean() + (logits * 20).long().sum() / 1000


def make(module, cls=Classifier, **options):
    usual = {"criterion": nn.CrossEntropyLoss, "train_split": None, "batch_size": 8, "max_epochs": 2}
    swarm = {f"optimizer__{name}": value for name, value in SWARM.items()}
    return cls(module, **{**usual, **swarm, "verbose": 0, **options})


def fit(net):
    return net.partial_fit(X.numpy(), Y.numpy())


def loop(model, optimizer=None, criterion=F.cross_entropy, epochs=2, **options):
    def loss(model, group):
        return criterion(model(group[0][0]), group[0][1])

    optimizer = optimizer or CBO(model.parameters(), **SWARM)
    return optimizer, plain_loop(model, optimizer, loss, BATCHES, epochs=epochs, **options)


def recorded(net, key="train_loss"):
    return sum(net.history[:, "batches", :, key], [])


class Reseed(Callback):
    """The loader draws from torch's generator too, so the two runs' dropout is lined up at each step."""

    steps = 0

    def on_batch_begin(self, net, **_):
        torch.manual_seed(self.steps)
        self.steps += 1


@pytest.mark.parametrize("lr", [{}, {"lr": 0.01}])
@pytest.mark.parametrize("criterion", [nn.CrossEntropyLoss, Errors])
def test_it_equals_the_plain_loop_with_no_lr_unless_one_is_given(criterion, lr):
    model, twin = twins(lambda: nn.Sequential(small_net(), nn.Dropout(0.2), nn.BatchNorm1d(3)))
    net = fit(make(model, criterion=criterion, callbacks=[Reseed()], **lr))
    optimizer, losses = loop(twin, CBO(twin.parameters(), **SWARM, **lr), criterion())
    assert_same_run(net.optimizer_, optimizer)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())
    assert recorded(net) == pytest.approx(losses)


def test_a_regressor_equals_the_plain_loop():
    model, twin = twins(small_net)
    net = make(model, Regressor, criterion=nn.L1Loss).fit(X.numpy(), F.one_hot(Y).float().numpy())
    assert_same_run(
        net.optimizer_, loop(twin, criterion=lambda out, y: (out - torch.eye(3)[y]).abs().mean())[0]
    )


def test_callbacks_scoring_and_the_history_see_the_ordinary_call_alone():
    class Recording(Classifier):
        def get_loss(self, *args, **kwargs):
            self.history.record_batch("inner", (loss := super().get_loss(*args, **kwargs)).detach())
            return loss

    class Watch(Callback):
        def on_grad_computed(self, net, **_):
            weights.append(flat(net.module_.parameters()))

        def on_batch_begin(self, net, batch, **_):
            entries.append((flat(net.module_.parameters()), net.module_(batch[0]).detach()))

        def on_batch_end(self, net, y_pred, **_):
            predictions.append(y_pred.detach())

    weights, entries, predictions = [], [], []
    model, twin = twins(small_net)
    scoring = EpochScoring("accuracy", on_train=True, name="accuracy")
    net = fit(make(model, Recording, callbacks=[Watch(), scoring, GradientNormClipping(0.1)]))
    optimizer, losses = loop(twin)
    assert_same_run(net.optimizer_, optimizer)
    torch.testing.assert_close(list(zip(weights, predictions, strict=True)), entries)
    assert list(map(float, recorded(net, "inner"))) == recorded(net) == pytest.approx(losses)
    right = torch.cat(predictions[3:]).argmax(1) == Y
    assert net.history[-1, "accuracy"] == pytest.approx(right.float().mean().item())


def test_a_scheduler_scales_cbos_own_lr():
    model, twin = twins(small_net)
    net = fit(make(model, callbacks=[LRScheduler("ExponentialLR", gamma=0.7, step_every="batch")]))
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer := CBO(twin.parameters(), **SWARM), 0.7)
    assert_same_run(net.optimizer_, loop(twin, optimizer, scheduler=schedule)[0])


def test_a_loss_for_each_sample_is_recorded_as_its_mean():
    model, twin = twins(small_net)
    options = {"optimizer__per_sample": True, "criterion__reduction": "none"}
    net = fit(make(model, **options))
    _, losses = loop(
        twin, CBO(twin.parameters(), per_sample=True, **SWARM), nn.CrossEntropyLoss(reduction="none")
    )
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()))
    assert recorded(net) == pytest.approx(losses)
    net = fit(make(model, train_split=ValidSplit(0.2), **options))
    assert 0 < net.history[-1, "valid_loss"] < 3


def through_files(net):
    files = {"f_params": "weights.pt", "f_optimizer": "swarm.pt", "f_history": "history.json"}
    net.save_params(**files)
    (loaded := make(small_net(1), max_epochs=1).initialize()).load_params(**files)
    return loaded


@pytest.mark.usefixtures("fresh_state")
@pytest.mark.parametrize(
    "carry", [lambda net: net, lambda net: pickle.loads(pickle.dumps(net)), copy.deepcopy, through_files]
)
def test_partial_fit_goes_on_exactly_in_the_net_or_a_copy(carry):
    model, twin = twins(small_net)
    net = fit(carry(fit(make(model, max_epochs=1))))
    assert_same_run(net.optimizer_, loop(twin)[0])
    torch.testing.assert_close(flat(net.module_.parameters()), flat(twin.parameters()))


def test_a_clone_and_a_grid_search_keep_the_settings_and_give_no_lr():
    model, twin = twins(small_net)
    assert_same_run(fit(clone(make(model))).optimizer_, loop(twin)[0])
    search = GridSearchCV(
        make(model, max_epochs=1), {"optimizer__n_particles": [4]}, cv=2, error_score="raise"
    )
    best = search.fit(X.numpy(), Y.numpy()).best_estimator_
    assert len(best.optimizer_.particles) == 4 and best.lr is None


@pytest.mark.parametrize(
    ("lr", "change"),
    [(None, {"lr": 0.3}), (0.3, {"lr": None}), (None, {"optimizer__n_particles": 4, "optimizer__seed": 8})],
)
def test_set_params_on_a_fitted_net_starts_a_swarm_with_the_new_settings(lr, change):
    net = fit(make(small_net(), lr=lr, max_epochs=1))
    twin = copy.deepcopy(net.module_)
    fit(net.set_params(**change))
    settings = {**SWARM, **{name.removeprefix("optimizer__"): value for name, value in change.items()}}
    assert_same_run(net.optimizer_, loop(twin, CBO(twin.parameters(), **settings), epochs=1)[0])
    assert change.items() <= clone(net).get_params().items()


def test_changing_a_given_lr_keeps_the_swarm():
    model, twin = twins(small_net)
    net = fit(fit(make(model, lr=0.3)).set_params(lr=0.1))
    optimizer, _ = loop(twin, CBO(twin.parameters(), 0.3, **SWARM))
    optimizer.param_groups[0]["lr"] = 0.1
    assert_same_run(net.optimizer_, loop(twin, optimizer)[0])


@pytest.mark.parametrize("remedy", [{"lr": None}, {"optimizer__lr": 0.01}])
def test_a_plain_net_warns_of_skorchs_lr_and_each_remedy_works(remedy):
    with pytest.warns(UserWarning, match="skorch's default lr=0.01"):
        fit(make(small_net(), NeuralNetClassifier, optimizer=CBO, max_epochs=1))
    model, twin = twins(small_net)
    net = fit(make(model, NeuralNetClassifier, optimizer=CBO, **remedy))
    assert_same_run(net.optimizer_, loop(twin, CBO(twin.parameters(), *remedy.values(), **SWARM))[0])


def accelerated(mixins, **settings):
    cls = type("Net", (*mixins, NeuralNetClassifier), {})
    return partial(make, cls=cls, accelerator=Accelerator(cpu=True, **settings))


ORDERS = pytest.mark.parametrize("mixins", [(CBOMixin, AccelerateMixin), (AccelerateMixin, CBOMixin)])


@ORDERS
@pytest.mark.usefixtures("fresh_state")
def test_with_accelerates_mixin_it_equals_the_plain_loop(mixins):
    model, twin = twins(small_net)
    net = fit(accelerated(mixins)(model, criterion=Errors))
    optimizer, losses = loop(twin, criterion=Errors())
    assert_same_run(net.optimizer_.optimizer, optimizer)
    assert recorded(net) == pytest.approx(losses) and "_step_optimizer" not in vars(net)


@ORDERS
@pytest.mark.usefixtures("fresh_state")
def test_accelerates_accumulation_is_refused_before_any_step(mixins):
    model, twin = twins(small_net)
    with pytest.raises(ValueError, match="gradient_accumulation_steps=2, AccelerateMixin.*raise batch_size"):
        fit(accelerated(mixins, gradient_accumulation_steps=2)(model))
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


class Enlarge(Callback):
    def on_epoch_begin(self, net, **_):
        if len(net.history) == 3:
            net.set_params(optimizer__n_particles=8)


@pytest.mark.parametrize("lr", [None, 0.2])
@pytest.mark.parametrize(
    "policy",
    [
        {"policy": "ExponentialLR", "gamma": 0.5},
        {"policy": "CosineAnnealingLR", "T_max": 9},
        {
            "policy": torch.optim.lr_scheduler.OneCycleLR,
            "max_lr": 0.3,
            "total_steps": 20,
            "cycle_momentum": False,
            "step_every": "batch",
        },
        {"policy": "ReduceLROnPlateau", "patience": 0, "threshold": 0.9},
    ],
)
@pytest.mark.parametrize("in_a_callback", [False, True])
def test_a_schedule_goes_on_through_a_new_swarm(in_a_callback, policy, lr):
    def rates(changes):
        callbacks = [LRScheduler(**policy), *[Enlarge()] * (changes and in_a_callback)]
        net = fit(make(small_net(), lr=lr, callbacks=callbacks))
        fit(net.set_params(optimizer__n_particles=8) if changes and not in_a_callback else net)
        assert len(net.optimizer_.particles) == (8 if changes else 6)
        return net.optimizer_.param_groups[0]["lr"]

    assert rates(True) == pytest.approx(rates(False))


def test_a_new_lr_takes_the_place_of_the_first_in_a_schedule():
    def rate(lr, /, **change):
        net = fit(make(small_net(), lr=lr, callbacks=[LRScheduler("ExponentialLR", gamma=0.5)]))
        return fit(net.set_params(**change)).optimizer_.param_groups[0]["lr"]

    assert rate(None, lr=0.4) == pytest.approx(rate(0.4)) == pytest.approx(rate(0.1, optimizer__lr=0.4))
