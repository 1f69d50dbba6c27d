"""Whole networks on MNIST with per_sample=True: by steps, by seconds, and against one epoch of Adam."""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import peers
from common import MODELS, cbo, mnist, parser, table, train
from hard_networks import NETWORKS
from torch import nn


def frozen(name: str) -> nn.Module:
    model = MODELS[name]()
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d):
            layer.requires_grad_(False)
    return model


MODELS.update(NETWORKS)
MODELS.update({f"{name}, frozen filters": partial(frozen, name) for name in ("cnn", "wide-cnn")})
SEEDS = range(3)
LONG = {"seconds": 160, "shift": 1, "floor": 0.003, "smoothing": 0.1, "n_particles": 64}
SHORT = {"n_particles": 64, "lr": 0.15, "batch": 256}  # Chosen on the validation split.
RUNS: dict[str, tuple[list[str], dict[str, Any]]] = {
    "defaults": (["mlp128"], {"steps": 3000}),
    **{name: ([name], {"steps": 3000, "floor": 1}) for name in ("spiking", "binary-weights")},
    "cnn": (["cnn", "cnn, frozen filters"], {"seconds": 12}),
    "transformer": (["transformer", "pooled-transformer"], {"seconds": 60, "n_particles": 16, "batch": 64}),
    "long": (["wide-cnn", "wide-cnn, frozen filters"], LONG),
}


def summary(runs: list[tuple[float, int, float]]) -> list[str]:
    seconds, steps, accuracies = zip(*runs, strict=True)
    each = ", ".join(f"{accuracy:.2f}%" for accuracy in accuracies)
    return [f"{statistics.mean(seconds):.2f}", f"{statistics.mean(steps):,.0f}", each]


def rows() -> Iterator[list[str]]:
    data = mnist(args.data, args.validate)
    train("mlp", cbo, data, steps=2, per_sample=True)  # The first optimizer pays for torch's imports.
    for label in (label for label in RUNS if label in args.runs):
        names, settings = RUNS[label]
        for name in names:
            runs = [train(name, cbo, data, seed, per_sample=True, **settings)[0] for seed in SEEDS]
            yield [label, name, *summary(runs)]
    if "adam" in args.runs:
        train("mlp", peers.adam, data, steps=10)
        epoch = len(data[0][1]) // 128
        for lr in (0.01, 0.003):
            adam = [train("mlp", peers.adam, data, seed, steps=epoch, lr=lr)[0] for seed in SEEDS]
            yield [f"Adam, one epoch, lr={lr}", "mlp", *summary(adam)]
        for times, settings in ((3, {}), (3, SHORT), (5, SHORT)):
            seconds = times * statistics.mean(each[0] for each in adam)
            run = partial(train, "mlp", cbo, data, seconds=seconds, per_sample=True, **settings)
            ours = [run(seed)[0] for seed in SEEDS]
            yield [f"{times} times Adam's time, {settings or 'defaults'}", "mlp", *summary(ours)]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--runs", nargs="+", choices=[*RUNS, "adam"], default=[*RUNS, "adam"])
    args = arguments.parse_args()
    table(["run", "model", "seconds", "steps", "accuracy, seeds 0 to 2"], rows())
