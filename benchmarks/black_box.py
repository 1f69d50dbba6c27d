"""`BlackBox`: what it adds to a step, whether scales matter, and what it gains on a score of the batch.

Its accuracy beside its peers is printed by the examples in examples/black_box.
"""

import copy
import statistics
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
import torchvision
from common import Data, Turns, mnist, parser, table
from torch import Tensor, nn

from torch_cbo import BlackBox

sys.path.insert(0, str(Path(__file__).parents[1] / "examples/black_box"))
import aiming  # noqa: E402
import shortest_path  # noqa: E402
import training  # noqa: E402

JOBS = {"shortest path, degree 6": partial(shortest_path.job, degree=6, table=True), "aiming": aiming.job}
SCALES = {"as it is": (1, 1), "z × 1,000": (1e3, 1), "z / 1,000": (1e-3, 1), "loss × 1,000": (1, 1e3)}
SCALES["loss / 1,000"] = (1, 1e-3)


def scaled(make: Callable[[int], training.Job], seed: int, of_z: float, of_loss: float) -> float:
    torch.manual_seed(seed)
    job = make(seed)
    box = BlackBox(lambda z, *rest: of_loss * job.fn(z / of_z, *rest), batched=True)
    return training.train(job, lambda z, *rest: box(of_z * z, *rest))


def scale_rows() -> Iterator[list[str]]:
    for name, make in JOBS.items():
        results = ([scaled(make, seed, *scales) for seed in range(5)] for scales in SCALES.values())
        yield [name, *(f"{statistics.fmean(each):.3g} ± {statistics.stdev(each):.2g}" for each in results)]


def step_row(name: str, model: nn.Module, x: Tensor, classes: int) -> list[str]:
    y, adam = torch.randint(classes, (len(x),)), torch.optim.Adam(model.parameters(), 1e-5)

    def step(loss: training.Loss) -> None:
        adam.zero_grad()
        loss(model(x), y).mean().backward()
        adam.step()

    box = BlackBox(lambda logits, y: logits.argmax(1) != y)
    turns = Turns({"plain": partial(step, F.cross_entropy), "box": partial(step, box)}, 20)
    return [
        name,
        *(f"{turns.milliseconds(key):.1f}" for key in ("plain", "box")),
        f"{turns.ratio('box', 'plain'):.2f}",
    ]


def step_rows() -> Iterator[list[str]]:
    yield step_row(
        "resnet18, 32 images of 64 × 64", torchvision.models.resnet18(), torch.randn(32, 3, 64, 64), 1000
    )
    mlp = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
    yield step_row("784 → 128 → 10, 128 rows", mlp, torch.randn(128, 784), 10)


def macro_f1(logits: Tensor, y: Tensor) -> Tensor:
    classes = torch.arange(logits.shape[1])
    said, true = logits.max(1).indices[:, None] == classes, y[:, None] == classes
    return (2 * (said & true).sum(0) / (said.sum(0) + true.sum(0)).clamp(min=1)).mean()


def fit(
    model: nn.Module, loss: training.Loss, x: Tensor, y: Tensor, lr: float, steps: int, size: int
) -> None:
    adam = torch.optim.Adam(model.parameters(), lr)
    for rows in torch.randint(len(y), (steps, size)):
        adam.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        adam.step()


def f1_row(data: Data, seed: int, has_hidden_layer: bool) -> list[str]:
    """Trains a model on cross-entropy, and then its head on macro-F1. Class k keeps 0.7ᵏ of its images."""
    torch.manual_seed(seed)
    (x, y), (test_x, test_y) = data
    kept = torch.rand(len(y)) < 0.7**y
    body = nn.Sequential(nn.Flatten(), *([nn.Linear(784, 32), nn.ReLU()] if has_hidden_layer else []))
    head = nn.Linear(32 if has_hidden_layer else 784, 10)
    fit(nn.Sequential(body, head), F.cross_entropy, x[kept], y[kept], 0.001, 400, 128)
    features, test_features = body.requires_grad_(False)(x[kept]), body(test_x)
    heads = [head, copy.deepcopy(head), copy.deepcopy(head)]
    for tuned, lr in zip(heads[1:], (0.01, 0.001), strict=True):
        box = BlackBox(lambda logits, y: -macro_f1(logits, y), batch_dims=0)
        fit(tuned, box, features, y[kept], lr, 200, 256)
    scores = (macro_f1(each(test_features), test_y) for each in heads)
    return [f"{head.in_features} → 10", str(seed), *(f"{score:.3f}" for score in scores)]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument(
        "--parts", nargs="+", choices=["time", "scale", "f1"], default=["time", "scale", "f1"]
    )
    args = options.parse_args()
    parts = args.parts
    if "time" in parts:
        table(["model", "cross-entropy (ms)", "a box on the error rate (ms)", "ratio"], step_rows())
    if "scale" in parts:
        table(["job", *SCALES], scale_rows())
    if "f1" in parts:
        data = mnist(args.data, args.validate)
        rows = (
            f1_row(data, seed, has_hidden_layer) for has_hidden_layer in (True, False) for seed in range(5)
        )
        table(["head", "seed", "at the start", "Adam at 0.01", "Adam at 0.001"], rows)
