"""What torch's own optimizers do, and so what users expect of this one."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import BATCHED, check, data, flat, small_net, train, way
from torch import nn
from torch.optim import lr_scheduler

from torch_cbo import CBO

SCHEDULES = {
    "one cycle": lambda o: lr_scheduler.OneCycleLR(
        o, 0.06, 10, anneal_strategy="linear", cycle_momentum=False
    ),
    "linear past 0": lambda o: lr_scheduler.LambdaLR(o, lambda step: 1 - step / 7),
    "linear to 0": lambda o: lr_scheduler.LinearLR(o, 1, 0, 7),
    "cosine": lambda o: lr_scheduler.CosineAnnealingLR(o, 5),
    "polynomial": lambda o: lr_scheduler.PolynomialLR(o, 6),
    "warm-up": lambda o: lr_scheduler.LambdaLR(o, lambda step: min(step / 5, 1)),
    "cyclic from 0": lambda o: lr_scheduler.CyclicLR(o, 0, 0.06, 3, cycle_momentum=False),
}


@pytest.mark.parametrize("lr", [float, torch.tensor])
@pytest.mark.parametrize("name", SCHEDULES)
def test_schedules_that_touch_zero_run_and_can_be_saved(name, lr):
    model, twin = small_net(), small_net()
    optimizer, sgd = (
        CBO(model.parameters(), lr(0.06), n_particles=6),
        torch.optim.SGD(twin.parameters(), lr(0.06)),
    )
    schedules = SCHEDULES[name](optimizer), SCHEDULES[name](sgd)
    for step in range(10):
        train(model, optimizer, [step])
        sgd.step()
        for schedule in schedules:
            schedule.step()
    resumed = CBO(model.parameters(), n_particles=6)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.param_groups[0]["lr"] == sgd.param_groups[0]["lr"]
    train(model, resumed, [0])
    assert resumed.diagnostics.step == 11


@pytest.mark.parametrize("name", ["warm-up", "cyclic from 0", "by hand"])
def test_a_warm_up_from_zero_moves_no_further_than_the_full_lr(name):
    moves = []
    for warm in (True, False):
        model = small_net()
        optimizer = CBO(model.parameters(), 1e-3, seed=0)
        if warm:
            SCHEDULES.get(name, lambda o: o.param_groups[0].update(lr=0))(optimizer)
        train(model, optimizer, [0])
        moves.append(optimizer.diagnostics.consensus_move)
    assert moves[0] <= moves[1]


def test_a_group_with_lr_0_stays_while_the_others_train():
    model = small_net()
    before = flat(model[0].parameters()), flat(model[2].parameters())
    train(
        model, CBO([{"params": model[0].parameters(), "lr": 0}, {"params": model[2].parameters()}]), range(3)
    )
    assert torch.equal(flat(model[0].parameters()), before[0])
    assert not torch.equal(flat(model[2].parameters()), before[1])


def test_a_tensor_lr_is_followed():
    p, lr = nn.Parameter(torch.zeros(4)), torch.tensor([0.25])
    optimizer = CBO([p], lr, gamma=1, zeta=0)
    lr.fill_(0.5)
    optimizer.step(lambda: p.sum())
    assert optimizer.param_groups[0]["lr"] is lr
    assert (optimizer.particles - optimizer.consensus).abs().flatten().tolist() == pytest.approx([0.5] * 400)
    with pytest.raises(ValueError, match="lr"):
        CBO([p], torch.ones(2))


@pytest.mark.parametrize("settings", [{}, {"rank": 1}, {"n_particles": 5}], ids=str)
def test_inference_mode_may_come_and_go(settings):
    model, twin = (nn.Sequential(small_net(), nn.BatchNorm1d(3)) for _ in range(2))
    with torch.inference_mode():
        optimizer = CBO(model.parameters(), seed=0, **settings)
    plain = CBO(twin.parameters(), seed=0, **settings)
    for step, mode in enumerate([True, True, True, False, False, True, False, False]):
        with torch.inference_mode(mode):
            train(model, optimizer, [step])
        train(twin, plain, [step])
    torch.testing.assert_close(model.state_dict(), twin.state_dict())
    assert way(optimizer) == BATCHED


def test_a_closure_may_use_inference_mode_or_no_grad():
    model, (x, y) = small_net(), data()
    for mode in (torch.inference_mode(), torch.no_grad()):
        check(model.parameters(), mode(lambda: F.cross_entropy(model(x), y) + model[0].bias.sum()))


@pytest.mark.parametrize("what", ["step", "function", "ask and tell"])
def test_a_compiled_step_equals_an_eager_one(what):
    (x, y), ends = data(), []
    for wrap in (lambda f: f, lambda f: torch.compile(f, backend="eager")):
        model = small_net()
        optimizer = CBO(model.parameters(), n_particles=6, seed=0)
        step = {
            "step": wrap(optimizer.step),
            "function": wrap(lambda closure: optimizer.step(closure) + 1),
            "ask and tell": wrap(lambda _: optimizer.tell(optimizer.ask().square().sum(1))),
        }[what]
        for _ in range(3):
            step(lambda: F.cross_entropy(model(x), y))
        ends.append(optimizer.particles)
    assert torch.equal(*ends)


@pytest.mark.filterwarnings("ignore:CBO runs the closure once per particle")
@pytest.mark.parametrize("settings", [{}, {"rank": 1}, {"n_particles": 5, "weight_decay": 0.1}], ids=str)
@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
@pytest.mark.parametrize("read", [lambda loss: loss, torch.Tensor.item], ids=["batched", "looped"])
def test_the_padding_row_stays(kind, settings, read):
    embedding, tokens = kind(5, 3, padding_idx=-2), torch.tensor([[1, 2, 3], [0, 3, 4]])
    embedding.weight.data[3] = 0.5
    optimizer, before = (
        CBO(embedding.parameters(), **{"n_particles": 6, **settings}),
        embedding.weight.clone(),
    )
    for _ in range(4):
        optimizer.step(lambda: read(embedding(tokens).square().sum()))
    assert (embedding.weight == before).all(1).tolist() == [False, False, False, True, False]
    assert optimizer.particles.view(-1, 5, 3)[:, 3].eq(0.5).all()


def test_a_padding_row_that_a_tied_head_reads_is_trained():
    embedding, tokens = nn.Embedding(5, 3, padding_idx=0), torch.tensor([1, 2, 0])
    CBO(embedding.parameters()).step(lambda: F.cross_entropy(embedding(tokens) @ embedding.weight.T, tokens))
    assert embedding.weight[0].all()


@pytest.mark.filterwarnings("ignore:CBO runs the closure once per particle")
@pytest.mark.parametrize("read", [lambda loss: loss, torch.Tensor.item], ids=["batched", "looped"])
def test_a_layer_stays_in_the_steps_that_do_not_use_it(read):
    heads, (x, y) = nn.ModuleList(nn.Linear(5, 3) for _ in range(2)), data()
    optimizer = CBO(heads.parameters(), n_particles=6)
    for used in (0, 0, 0, 1, 1, 1, 0, 1):
        before = copy.deepcopy(heads)
        check(optimizer, lambda: read(F.cross_entropy(heads[used](x), y)), path=None)
        assert [torch.equal(a.weight, b.weight) for a, b in zip(heads, before, strict=True)] == [
            used,
            not used,
        ]


@pytest.mark.filterwarnings("ignore:CBO runs the closure once per particle")
def test_weights_that_only_numpy_or_some_particles_read_are_trained():
    gate, shared, rare = (nn.Parameter(torch.zeros(1)) for _ in range(3))
    array = shared.detach().numpy()
    optimizer = CBO([gate, shared], n_particles=20)
    optimizer.step(lambda: gate.item() + array.sum())
    CBO([gate, rare], n_particles=20, lr=0.5).step(lambda: rare - 1 if gate > 0 else gate * 0)
    assert shared < 0 and rare < 0


@pytest.mark.parametrize("form", [list, tuple, lambda losses: np.array(losses, dtype=object)])
def test_tell_takes_none_for_a_failed_evaluation(form):
    optimizer = CBO([torch.ones(3, requires_grad=True)], n_particles=4)
    optimizer.tell(form([None, torch.tensor(1.0), np.float32(2), 3]))
    assert (optimizer.diagnostics.non_finite, optimizer.diagnostics.mean_loss) == (1, 2)
    for bad in (None, 1.0, ["a"] * 4, [[1, 2]] * 4):
        with pytest.raises(ValueError, match=r"shape \(4,\)"):
            optimizer.tell(bad)


def test_a_step_with_everything_frozen_changes_nothing():
    model, (x, y) = small_net(), data()
    train(model, optimizer := CBO(model.parameters()), [0])
    before = flat(model.requires_grad_(False).parameters())
    with pytest.warns(UserWarning, match="nothing to train"):
        assert optimizer.step(lambda: F.cross_entropy(model(x), y)) == F.cross_entropy(model(x), y)
    assert torch.equal(flat(model.parameters()), before)
    train(model.requires_grad_(), optimizer, [1])
    assert optimizer.diagnostics.step == 2


def test_empty_groups_empty_tensors_names_and_extra_keys_are_kept():
    model, (x, y) = small_net(), data()
    named = [*model.named_parameters(), ("none", nn.Parameter(torch.zeros(0, 2)))]
    optimizer = check(
        CBO([{"params": named, "name": "all"}], n_particles=6), lambda: F.cross_entropy(model(x), y)
    )
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.param_groups[0]["name"] == "all" and "0.weight" in repr(optimizer)
    check(CBO([{"params": []}, {"params": model.parameters()}]), lambda: F.cross_entropy(model(x), y))


def test_step_hooks_run_once_and_the_closure_has_gradients_on():
    p, events = nn.Parameter(torch.zeros(3)), []
    optimizer = CBO([p])
    optimizer.register_step_pre_hook(lambda *_: events.append("pre"))
    optimizer.register_step_post_hook(lambda *_: events.append("post"))
    with torch.no_grad():
        optimizer.step(closure=lambda: events.append(torch.is_grad_enabled()) or p.sum())
    assert events[:2] == ["pre", True] and events[-1] == "post" and events.count("pre") == 1
