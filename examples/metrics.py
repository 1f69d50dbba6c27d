"""Tune a trained classifier on a metric of the whole batch, beside a soft surrogate and tuned thresholds.

The data is MNIST with rare classes: of digit k, the training set keeps 0.7ᵏ of the images. The metrics are
functions of the confusion matrix, and have no gradient. The peers choose their settings on validation images.
"""

import argparse
import copy
import statistics
from collections.abc import Callable
from itertools import islice, product

import digits
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_cbo import CBO

Metric = Callable[[Tensor], Tensor]
SHARES = 0.7 ** torch.arange(10)
BATCH = 512


def macro_f1(confusion: Tensor) -> Tensor:
    return (2 * confusion.diag() / (confusion.sum(0) + confusion.sum(1)).clamp(min=1)).mean()


def mean_iou(confusion: Tensor) -> Tensor:
    return (confusion.diag() / (confusion.sum(0) + confusion.sum(1) - confusion.diag()).clamp(min=1)).mean()


def g_mean(confusion: Tensor) -> Tensor:
    """The geometric mean of the classes' recalls, each with one more right answer, so that none is 0."""
    return ((confusion.diag() + 1) / (confusion.sum(1) + 1)).log().mean().exp()


METRICS: dict[str, Metric] = {"macro-F1": macro_f1, "mean IoU": mean_iou, "G-mean": g_mean}


def confusion_of(logits: Tensor, labels: Tensor) -> Tensor:
    return torch.bincount(10 * labels + logits.argmax(1), minlength=100).view(10, 10)


def held_out(metric: Metric, logits: Tensor, labels: Tensor) -> float:
    """It counts all images, each class at its share, which varies less than a sample of the rare ones."""
    return metric(confusion_of(logits, labels) * SHARES[:, None]).item()


def with_adam(model: nn.Module, train: digits.Split, loss: Callable, lr: float, steps: int) -> nn.Module:
    optimizer = torch.optim.Adam((model := copy.deepcopy(model)).parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for x, y in islice(digits.batches(train, BATCH), steps):
        optimizer.zero_grad()
        loss(model(x), y).backward()
        optimizer.step()
        schedule.step()
    return model


def with_cbo(model: nn.Module, metric: Metric, train: digits.Split, steps: int) -> nn.Module:
    optimizer = CBO((model := copy.deepcopy(model)).parameters(), maximize=True)
    for x, y in islice(digits.batches(train, BATCH), steps):
        optimizer.step(lambda: metric(confusion_of(model(x), y)))
    return model


def with_surrogate(
    model: nn.Module, metric: Metric, train: digits.Split, validation: digits.Split, steps: int
) -> nn.Module:
    """The same metric, of a confusion matrix that counts probabilities."""

    def tuned(lr: float, sharpness: float) -> nn.Module:
        soft = lambda z, y: -metric(F.one_hot(y, 10).float().T @ (sharpness * z).softmax(1))  # noqa: E731
        return with_adam(model, train, soft, lr, steps)

    candidates = (tuned(*settings) for settings in product((0.001, 0.003, 0.01, 0.03), (0.3, 1, 3)))
    return max(candidates, key=lambda each: held_out(metric, each(validation[0]), validation[1]))


@torch.no_grad()
def with_thresholds(model: nn.Module, metric: Metric, validation: digits.Split) -> nn.Module:
    """Shifts each class's logit in turn, to the best of a grid."""
    logits, shifts = model(validation[0]), torch.zeros(10)
    for unit in torch.eye(10).repeat(3, 1):
        candidates = (shifts + size * unit for size in torch.linspace(-2, 2, 21))
        shifts = max(candidates, key=lambda each: held_out(metric, logits + each, validation[1]))
    (model := copy.deepcopy(model))[-1].bias += shifts
    return model


def results(metric: Metric, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    is_kept = torch.rand(len(rest[1])) < SHARES[rest[1]]
    train = rest[0][is_kept], rest[1][is_kept]
    start = with_adam(digits.mlp(32), train, F.cross_entropy, 0.003, args.steps)
    start[:-1].requires_grad_(args.whole)
    models = {
        "cross-entropy": start,
        "tuned thresholds": with_thresholds(start, metric, validation),
        "tuned surrogate": with_surrogate(start, metric, train, validation, args.steps),
        "CBO": with_cbo(start, metric, train, args.steps),
    }
    return {name: held_out(metric, model(test[0]), test[1]) for name, model in models.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="data", help="MNIST's folder")
    parser.add_argument("--whole", action="store_true", help="tune all layers, and not only the last")
    parser.add_argument("--metrics", nargs="+", choices=METRICS, default=list(METRICS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=300, help="of each method, and of the training before")
    parser.add_argument("--validate", action="store_true", help="report on the validation images, to tune")
    args = parser.parse_args()

    (images, labels), test = digits.load(args.data)
    cut = len(labels) * 5 // 6
    rest, validation = (images[:cut], labels[:cut]), (images[cut:], labels[cut:])
    test = validation if args.validate else test
    for name in args.metrics:
        runs = [results(METRICS[name], seed) for seed in args.seeds]
        for method in runs[0]:
            values = [run[method] for run in runs]
            each = ", ".join(f"{value:.4f}" for value in values)
            print(
                f"{name}, {method}: mean {statistics.mean(values):.4f} ({each})",
                flush=True,
            )
