"""Networks with no gradient on MNIST: the default beside PolyStep and a surrogate gradient."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import peers
import torch.nn.functional as F
from common import MODELS, Trainer, cbo, mnist, parser, table, train
from hard_networks import NETWORKS, Chain
from polystep import HybridSubspace, ParamLayout, PolyStepOptimizer
from torch import Tensor, nn

MODELS.update(NETWORKS)
MODELS.update({f"{name}, surrogate": partial(build, surrogate=True) for name, build in NETWORKS.items()})


class Scheduled:
    """One of PolyStep's schedules. It follows the clock, as those of the other methods do."""

    def __init__(self, start: float, end: float) -> None:
        self.start, self.end, self.factor = start, end, 1.0

    def at(self, iteration: int | None = None) -> float:
        return self.end + (self.start - self.end) * self.factor


class Activation(nn.Module):
    polystep_elementwise = True

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


class Transformed(nn.Module):
    def __init__(self, layer: nn.Linear, transform: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.weight, self.bias, self.polystep_weight_transform = layer.weight, layer.bias, transform

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, self.polystep_weight_transform(self.weight), self.bias)


def declared(model: Chain) -> nn.Module:
    """The same network on the same weights, in the form that PolyStep's fastest path needs."""
    hidden, out = (
        layer if type(model).applied is Chain.applied else Transformed(layer, partial(model.applied, layer))
        for layer in (model.hidden, model.out)
    )
    return nn.Sequential(nn.Flatten(), hidden, Activation(model.activation), out)


def polystep(model: nn.Module, rank: int, size: int | None = None, **settings: Any) -> Trainer:
    """A pair of numbers among the settings is the start and the end of a schedule."""
    model = declared(model) if isinstance(model, Chain) else model
    schedules = {name: Scheduled(*value) for name, value in settings.items() if isinstance(value, tuple)}
    subspace = HybridSubspace.from_layout(ParamLayout.from_module(model), rank=rank, max_subspace_dim=size)
    optimizer = PolyStepOptimizer(model, subspace=subspace, solver="softmax", **{**settings, **schedules})
    loss = nn.CrossEntropyLoss()

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        for schedule in schedules.values():
            schedule.factor = factor
        optimizer.step_batch(x, y, loss_fn=loss)

    return Trainer(step)


# The radii and epsilons are those that PolyStep's authors give for their own networks of these kinds. Their
# subspaces take seconds a step on a CPU, and smaller ones got further in this time on the validation split.
WIDE = {"rank": 4, "size": 512, "epsilon": (5, 1), "step_radius": (64, 32), "probe_radius": (2, 1)}
NARROW = {"rank": 8, "size": 512, "epsilon": (5, 0.3), "step_radius": (32, 8), "probe_radius": (2, 0.5)}
POLYSTEP: dict[str, dict[str, Any]] = {
    **dict.fromkeys(NETWORKS, WIDE),
    "argmax-attention": NARROW,
    "spiking": {**WIDE, "size": 256, "step_radius": 48.0},  # It warns against a schedule here.
    "hard-experts": {**WIDE, "size": 256},
}
SHARED = {"floor": 0.02, "smoothing": 0.1}  # By ours and the surrogate gradient.
STEPS = 3000  # Of our long run, and of the surrogate gradient's.


def summary(runs: list[tuple[float, int, float]]) -> str:
    accuracies = [run[2] for run in runs]
    seconds, steps = (statistics.mean(run[i] for run in runs) for i in (0, 1))
    return f"{statistics.mean(accuracies):.2f}% ({min(accuracies):.2f}), {steps:,.0f} steps, {seconds:.0f} s"


def rows() -> Iterator[list[str]]:
    data = mnist(args.data, args.validate)
    train("int8", cbo, data, steps=2, **SHARED)  # The first optimizer in a process pays for torch's imports.

    def runs(name: str, method: Callable[..., Trainer], **settings: Any) -> list[tuple[float, int, float]]:
        return [train(name, method, data, seed, **settings)[0] for seed in args.seeds]

    for name in args.networks:
        theirs = runs(name, polystep, seconds=args.seconds, floor=0, free_set_up=True, **POLYSTEP[name])
        short, long = (
            runs(name, cbo, seconds=args.seconds / 10, **SHARED),
            runs(name, cbo, steps=STEPS, **SHARED),
        )
        lr = 1e-3 if name == "binary-weights" else 3e-3  # The best of 0.001, 0.003 and 0.01.
        adam = runs(f"{name}, surrogate", peers.adam, steps=STEPS, lr=lr, **SHARED)
        yield [name, *map(summary, (theirs, short, long, adam))]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    arguments.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments.add_argument("--seconds", type=float, default=20, help="for PolyStep")
    args = arguments.parse_args()
    table(["network", "PolyStep", "torch_cbo, in a tenth of its time", "torch_cbo", "surrogate"], rows())
