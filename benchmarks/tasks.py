"""Unlike tasks that take seconds each. For adapt.py and ablation.py."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import count
from typing import Any

import torch
import torch.nn.functional as F
from common import Data, mnist
from torch import Tensor, nn

import digits  # isort: skip
import routes  # isort: skip


@dataclass
class Task:
    """`loss` takes what `batch` gives. `held_out` is the result, and lower is better."""

    params: list[Tensor]
    batch: Callable[[], tuple[Any, ...]]
    loss: Callable[..., Tensor]
    held_out: Callable[[], Tensor]
    steps: int
    settings: dict[str, Any] = field(default_factory=dict)


@cache
def digit_splits(data: str) -> Data:
    return mnist(data, validate=True)


def _classifier(data: str, name: str, on_errors: bool = False, gain: float = 1, **settings: Any) -> Task:
    model, (train, held_out) = digits.MODELS[name](), digit_splits(data)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        logits = model(gain * x)
        each = (logits.argmax(1) != y).float() if on_errors else F.cross_entropy(logits, y, reduction="none")
        return each if settings.get("per_sample") else each.mean()

    def errors() -> Tensor:
        return 100 * (model(gain * held_out[0]).argmax(1) != held_out[1]).float().mean()

    return Task(list(model.parameters()), digits.batches(train, 128).__next__, loss, errors, 500, settings)


def _regression(data: str, height: float, hidden: int, **settings: Any) -> Task:
    """The result is the squared error, relative to that of predicting 0."""
    direction = F.normalize(torch.randn(8), dim=0)
    model = (
        nn.Sequential(nn.Linear(8, hidden), nn.ReLU(), nn.Linear(hidden, 1)) if hidden else nn.Linear(8, 1)
    )

    def batch(size: int = 128) -> tuple[Tensor, Tensor]:
        along = (x := torch.randn(size, 8)) @ direction
        return x, height * ((along.abs() - x[:, 0] if hidden else along) + 0.1 * torch.randn(size))

    def loss(x: Tensor, y: Tensor) -> Tensor:
        each = (model(x)[:, 0] - y).square()
        return each if settings.get("per_sample") else each.mean()

    x, y = batch(4000)
    return Task(
        list(model.parameters()), batch, loss, lambda: loss(x, y).mean() / y.square().mean(), 500, settings
    )


def _sine(data: str, height: float = 1) -> Task:
    """The result is the squared error, relative to that of predicting 0."""
    model, x = (
        nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1)),
        torch.linspace(-3, 3, 64)[:, None],
    )

    def loss() -> Tensor:
        return F.mse_loss(model(x) / height, x.sin()) / x.sin().square().mean()

    return Task(list(model.parameters()), tuple, loss, loss, 500)


def _bowl(data: str) -> Task:
    point, minimum = torch.zeros(10, requires_grad=True), 1000 + 100 * torch.randn(10)

    def loss() -> Tensor:
        return (point - minimum).square().sum() / minimum.square().sum()

    return Task([point], tuple, loss, loss, 100)


def _function(
    data: str, function: Callable[[Tensor, Tensor], Tensor], size: int, steps: int = 300, **settings: Any
) -> Task:
    """`function` takes a point, which starts at 0, and a target whose coordinates lie between 1 and 2."""
    point, target = torch.zeros(size, requires_grad=True), 1 + torch.rand(size)
    loss = partial(function, point, target)
    return Task([point], tuple, loss, loss, steps, settings)


def _kinks(point: Tensor, target: Tensor) -> Tensor:
    return (point - target).abs().mean()


def _uneven_kinks(point: Tensor, target: Tensor) -> Tensor:
    """A few coordinates have far to go, long after the others have arrived."""
    return _kinks(point, 30 * (target - 1) ** 4)


def _penalty(point: Tensor, target: Tensor) -> Tensor:
    """Half of the coordinates end at a steep penalty. The least loss is 0."""
    return (point - target.clamp(max=1.5)).square().mean() + 1e3 * (point - 1.5).relu().sum()


def _half_negative(point: Tensor, target: Tensor) -> Tensor:
    """For bounds from 0, at which half of the coordinates end. The least loss within them is 0."""
    return (point - (shifted := 4 * target - 6)).square().mean() - shifted.clamp(max=0).square().mean()


def _stairs(point: Tensor, target: Tensor) -> Tensor:
    return ((point / 20).round() - (3 * target).round()).square().mean()


def _edge(point: Tensor, target: Tensor) -> Tensor:
    return (point.sqrt() - target).square().mean()


def _narrow_domain(point: Tensor, target: Tensor) -> Tensor:
    """NaN where any coordinate is more than 0.003 from 0."""
    return (1000 * point - target).square().mean() + 0 * (0.003 - point.abs()).log().sum()


def _moving_target(data: str) -> Task:
    """The target jumps after 200 steps, by when the run has converged."""
    point, targets, steps = torch.zeros(10, requires_grad=True), torch.randn(2, 10), count()

    def loss(target: Tensor) -> Tensor:
        return (point - target).square().mean()

    return Task([point], lambda: (targets[int(next(steps) >= 200)],), loss, partial(loss, targets[1]), 300)


def _zero_classifier(data: str) -> Task:
    """On the error rate, from weights of 0, with one class three times as common as the other."""
    x, weight = torch.randn(500, 30), torch.zeros(2, 30, requires_grad=True)
    y = (score := x @ torch.randn(30)) > score.quantile(0.75)
    bias = torch.zeros(2, requires_grad=True)

    def errors() -> Tensor:
        return 100 * (F.linear(x, weight, bias).argmax(1) != y).float().mean()

    return Task([weight, bias], tuple, errors, errors, 200)


def _good_model(data: str, **settings: Any) -> Task:
    """A regression that starts near its best weights, on large inputs and small batches."""
    x, truth = 30 * torch.randn(4000, 20), torch.randn(10, 20)
    y, weight = (
        F.linear(x, truth) + torch.randn(4000, 10),
        (truth + 0.005 * torch.randn(10, 20)).requires_grad_(),
    )

    def loss(rows: Tensor) -> Tensor:
        return F.mse_loss(F.linear(x[rows], weight), y[rows])

    held_out = partial(loss, torch.arange(2000, 4000))
    return Task([weight], lambda: (torch.randint(2000, (32,)),), loss, held_out, 100, settings)


def _good_network(data: str, **settings: Any) -> Task:
    """It starts at its best, and the default size saturates its units. The result is 1 at the start."""
    model, x = nn.Sequential(nn.Linear(10, 32), nn.Tanh(), nn.Linear(32, 3)), 100 * torch.randn(4000, 10)
    with torch.no_grad():
        model[0].weight /= 100
        y = model(x) + 0.01 * torch.randn(4000, 3)

    def loss(rows: Tensor) -> Tensor:
        each = 1e4 * (model(x[rows]) - y[rows]).square().mean(1)
        return each if settings.get("per_sample") else each.mean()

    def held_out() -> Tensor:
        return loss(torch.arange(2000, 4000)).mean()

    return Task(
        list(model.parameters()), lambda: (torch.randint(2000, (32,)),), loss, held_out, 100, settings
    )


def _trained_network(data: str) -> Task:
    """Adam has trained it on large targets. The result is 1 at the start."""
    model = nn.Sequential(nn.Linear(10, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 1))

    def loss(x: Tensor) -> Tensor:
        return F.mse_loss(model(x)[:, 0], 1000 * (x[:, 0].sin() + x[:, 1] * x[:, 2] / 2 + x[:, 3].abs() + 5))

    adam, held_out = torch.optim.Adam(model.parameters(), 0.01), torch.randn(4000, 10)
    for x in torch.randn(300, 64, 10):
        adam.zero_grad()
        loss(x).backward()
        adam.step()
    start = loss(held_out).item()
    return Task(
        list(model.parameters()),
        lambda: (torch.randn(64, 10),),
        loss,
        lambda: loss(held_out) / start,
        100,
        {"per_sample": None},
    )


def _exponential(data: str) -> Task:
    """A Poisson regression on large outputs. The result is its deviance."""
    model = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1))
    y = ((x := torch.randn(64, 4))[:, :1] + x[:, 1:2].abs()).abs()

    def loss() -> Tensor:
        return F.poisson_nll_loss(30 * model(x), y) - F.poisson_nll_loss(y, y, log_input=False)

    return Task(list(model.parameters()), tuple, loss, loss, 80, {"per_sample": None})


def _good_classifier(data: str) -> Task:
    """It starts at its best, on noisy labels. The result is the error rate's rise, in points."""
    x, weight = torch.randn(6000, 10), torch.eye(2, 10).requires_grad_()
    y = (x[:, :2] + 0.5 * torch.randn(6000, 2)).argmax(1)

    def errors(rows: Tensor | slice) -> Tensor:
        return 100 * (F.linear(x[rows], weight).argmax(1) != y[rows]).float().mean()

    start = errors(slice(None))
    return Task(
        [weight],
        lambda: (torch.randint(6000, (32,)),),
        errors,
        lambda: errors(slice(None)) - start,
        500,
        {"per_sample": None},
    )


def _routes(data: str, **settings: Any) -> Task:
    (x, costs), held_out = routes.generate(6, int(torch.randint(1000, 2000, ())), 5000, 5000)
    model = nn.Linear(routes.FEATURES, routes.EDGES)

    def batch() -> tuple[Tensor, Tensor]:
        return x[rows := torch.randint(len(x), (256,))], costs[rows]

    def loss(x: Tensor, costs: Tensor) -> Tensor:
        return routes.regret(model(x), costs)

    return Task(list(model.parameters()), batch, loss, partial(loss, *held_out), 500, settings)


def _two_scales(data: str) -> Task:
    """The result is the larger of two tensors' squared errors, each relative to its own size."""
    targets = 100 * torch.randn(10), 0.01 * torch.randn(10)
    params = [(target * (1 + torch.randn(10))).requires_grad_() for target in targets]

    def errors() -> Tensor:
        return torch.stack(
            [(p - t).square().sum() / t.square().sum() for p, t in zip(params, targets, strict=True)]
        )

    return Task(params, tuple, lambda: errors().sum(), lambda: errors().max(), 300)


SMALL: dict[str, Callable[[str], Task]] = {
    "linear": partial(_classifier, name="linear"),
    "error-rate": partial(_classifier, name="linear", on_errors=True),
    "large-inputs": partial(_classifier, name="linear", gain=100),
    "low-rank": partial(_classifier, name="mlp", rank=1, n_particles=256),
    "per-sample": partial(_classifier, name="mlp", per_sample=True, n_particles=32),
    "per-sample-errors": partial(_classifier, name="mlp", on_errors=True, per_sample=True, n_particles=32),
    "sine": _sine,
    "sine-300": partial(_sine, height=300),
    "bowl": _bowl,
    "kinks": partial(_function, function=_kinks, size=30, n_particles=16),
    "stairs": partial(_function, function=_stairs, size=10, n_particles=32),
    "edge": partial(_function, function=_edge, size=20),
    "narrow-domain": partial(_function, function=_narrow_domain, size=10, n_particles=15),
    "moving-target": _moving_target,
    "zero-classifier": _zero_classifier,
    "good-model": partial(_good_model, n_particles=16),
    "routes": _routes,
    "targets-1e-3": partial(_regression, height=1e-3, hidden=0),
    "targets-1e3": partial(_regression, height=1e3, hidden=0),
    "network-1e-3": partial(_regression, height=1e-3, hidden=32),
    "network-1e3": partial(_regression, height=1e3, hidden=32),
    "per-sample-1e-3": partial(_regression, height=1e-3, hidden=32, per_sample=True),
    "per-sample-1e3": partial(_regression, height=1e3, hidden=32, per_sample=True),
}
# For ablation.py, which needs some harder cases.
SPECIAL: dict[str, Callable[[str], Task]] = {
    "good-network": partial(_good_network, n_particles=16),
    "uneven-kinks": partial(_function, function=_uneven_kinks, size=30),
    "penalty": partial(_function, function=_penalty, size=10),
    "two-scales": _two_scales,
    "good-classifier": _good_classifier,
    "exponential": _exponential,
    "trained-network": _trained_network,
    "on-bounds": partial(_function, function=_half_negative, size=6, bounds=(0, 100)),
}
