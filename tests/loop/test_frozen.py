"""Work that no particle changes is done once a step, and only where that leaves every loss as it is."""

import copy
import gc
import sys
from collections import OrderedDict, namedtuple

import pytest
import torch
import torch.nn.functional as F
from effects import assert_step_equals_reference
from helpers import check, data, probe
from torch import nn

from torch_cbo import CBO
from torch_cbo._loop.audit import Audit

pytestmark = pytest.mark.filterwarnings("ignore:CBO runs")
PATHS = pytest.mark.parametrize("read", [lambda loss: loss, torch.Tensor.item], ids=["batched", "looped"])
Pair = namedtuple("Pair", "first second")


@pytest.fixture
def products(monkeypatch):
    """The shapes of the weights in each call of a linear layer."""
    shapes, plain = [], nn.Linear.forward
    monkeypatch.setattr(
        nn.Linear, "forward", lambda self, x: shapes.append(self.weight.shape) or plain(self, x)
    )
    return shapes


@pytest.fixture
def unchecked(monkeypatch):
    """The losses must be right without the checks, which an error rate may pass by chance."""
    monkeypatch.setattr(Audit, "agree", lambda *arguments: True)


def frozen(*layers):
    return nn.Sequential(nn.Linear(5, 7), *layers, nn.Linear(7, 5)).requires_grad_(False)


@PATHS
@pytest.mark.parametrize("settings", [{"chunk_size": 2}, {"rank": 1}, {"per_sample": True}], ids=str)
def test_a_backbone_and_a_teacher_run_once_a_step(products, read, settings):
    backbone, teacher = frozen(nn.BatchNorm1d(7), nn.ReLU(inplace=True), nn.Dropout()), frozen()
    head, (x, _) = nn.Linear(5, 5), data()

    def closure():
        errors = (F.dropout(head(backbone(x))) - teacher(x)).square().mean(1)
        if "per_sample" in settings:
            return errors if read is not torch.Tensor.item else errors.detach().numpy()
        return read(errors.mean())

    optimizer = CBO(head.parameters(), n_particles=8, **settings)
    for _ in range(3):
        products.clear()
        optimizer.step(closure)
    assert products.count((7, 5)) == 2 and backbone[1].num_batches_tracked == 3


class Returns(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.layer, self.function = frozen(nn.Dropout(0.3)), function
        self.register_buffer("level", torch.zeros(5))
        self.notes = []

    def forward(self, x, **options):
        return self.function(self, x, **options)


def keeps_an_attribute(model, x):
    model["part"].function = lambda self, x: setattr(self, "kept", self.layer(x)) or x.sin()
    return model["head"](model["part"](x)) * model["part"].kept


def fills_a_list(model, x):
    model["part"].function = lambda self, x: self.notes.append(self.layer(x)) or x.sin()
    return model["head"](model["part"](x)) * model["part"].notes.pop()


def fills_its_argument(model, x):
    model["part"].function = lambda self, x, cache: cache.update(h=self.layer(x)) or x.sin()
    return model["head"](model["part"](x, cache=(cache := {}))) * cache.get("h", 0)


def writes_its_input(model, x):
    model["part"].function = lambda self, x: self.layer(x.mul_(2))
    return model["head"](model["part"](own := x + 1)) * own


def writes_its_buffer(model, x):
    model["part"].function = lambda self, x: self.layer(x) + self.level.add_(x[0])
    return model["head"](model["part"](x)) * model["part"].level


def has_a_hook_inside(model, x):
    seen = {}
    with model["part"].layer[0].register_forward_hook(lambda _, __, out: seen.update(h=out.sum())):
        return model["head"](model["part"](x)) * seen.get("h", 0)


def has_its_result_written(model, x):
    h = model["part"](x)
    h.data[1:] *= 2
    return model["head"](h)


def is_given_the_weights_through_a_view(model, x):
    own = x.clone()
    own[:1].copy_(model["head"].bias)
    return model["part"](own)


def is_given_the_weights_in_an_attribute(model, x):
    model["part"].function = lambda self, x: self.layer(x) * self.gain
    model["part"].gain = model["head"].bias * 1
    return model["part"](x)


def is_given_a_number(model, x):
    return model["part"](x * model["head"].bias[0].item())


def is_given_a_slice(model, x):
    return model["part"](x[: model["head"].weight.argmax() % 4 + 1]).sum() * model["head"](x)


def is_called_in_several_ways(model, x):
    part = model["part"]
    h = part.forward(x + 1) + part.layer(x + 2) + part(x) + part.layer(x + 3) + part.layer[0](x).sum()
    return part(model["head"](h)) + part(x + 4)


def gives_containers(model, x):
    model["part"].function = lambda self, x: OrderedDict(a=Pair(self.layer(x), [x.sin(), None]), b=2)
    out = model["part"](x)
    return model["head"](out.pop("a").first) * torch.rand(5) * out["b"]


@PATHS
@pytest.mark.parametrize(
    "use",
    [
        keeps_an_attribute,
        fills_a_list,
        fills_its_argument,
        writes_its_input,
        writes_its_buffer,
        has_a_hook_inside,
        has_its_result_written,
        is_given_the_weights_through_a_view,
        is_given_the_weights_in_an_attribute,
        is_given_a_number,
        is_given_a_slice,
        is_called_in_several_ways,
        gives_containers,
    ],
)
def test_a_frozen_module_that(use, read, unchecked):
    model = nn.ModuleDict({"part": Returns(lambda self, x: self.layer(x)), "head": nn.Linear(5, 5)})
    x, _ = data()
    with torch.no_grad():
        check(
            model["head"].parameters(),
            torch.no_grad()(lambda: read(probe(use(model, x)))),
            model=model,
            path=None,
            chunk_size=4,
        )


def test_weights_that_reach_a_frozen_module_behind_torchs_back_are_caught():
    weight, part = nn.Parameter(torch.randn(3, 5)), frozen()
    array = weight.detach().numpy()
    check([weight], lambda: (probe(part(torch.tensor(array * 2))) + weight.sum()).item(), path=None)


@PATHS
def test_a_backbone_in_training_mode_ends_as_one_call_leaves_it(read):
    model = nn.Sequential(frozen(nn.BatchNorm1d(7), nn.Dropout()), nn.Dropout(), nn.Linear(5, 2)).double()
    optimizer = CBO(model.parameters(), n_particles=6, lr=0.3, chunk_size=4)
    for step in range(3):
        batch = {"x": data(step, dtype=torch.float64)[0]}
        assert_step_equals_reference(optimizer, model, batch, lambda m, b: read(m(b["x"]).sin().mean()))


def test_no_hook_or_stand_in_is_left():
    model, (x, _) = nn.Sequential(frozen(), nn.Linear(5, 2)), data()
    check(model.parameters(), lambda: probe(model(x)))
    assert not (nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks)
    assert "forward" not in vars(copy.deepcopy(model)[0])


def in_a_row(count):
    return nn.Sequential(*(nn.Linear(5, 5) for _ in range(count)))


def nested(count):
    return in_a_row(1) if count == 1 else nn.Sequential(nested(count - 1), nn.Linear(5, 5))


def overwritten(count):
    return nn.Sequential(*(nn.Sequential(nn.Linear(5, 5), nn.ReLU(inplace=True)) for _ in range(count)))


@PATHS
@pytest.mark.parametrize("is_whole", [True, False], ids=["as one module", "one by one"])
@pytest.mark.parametrize("make", [in_a_row, nested, overwritten])
def test_the_work_of_a_step_is_in_proportion_to_the_frozen_modules(make, is_whole, read):
    def python_calls(count):
        backbone, calls, (x, _) = make(count).requires_grad_(False), [], data()
        model = nn.Sequential(*([backbone] if is_whole else backbone), nn.Linear(5, 1))
        optimizer = CBO(model.parameters(), n_particles=4)
        optimizer.step(closure := lambda: read(probe(model(x))))
        gc.disable()  # A collection would run the finalizers of other tests, and those calls would count.
        sys.setprofile(lambda frame, event, _: calls.append(None))
        try:
            optimizer.step(closure)
        finally:
            sys.setprofile(None)
            gc.enable()
        return len(calls)

    few, more, many = map(python_calls, (20, 40, 60))
    assert many - more < 1.03 * (more - few)
