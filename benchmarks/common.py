"""What the benchmarks share: the data, the training loop, timing and tables."""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_cbo import CBO

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import digits  # noqa: E402

MODELS = digits.MODELS
Data = tuple[digits.Split, digits.Split]
TURN = 0.1  # Seconds for which one function is timed in each round.


@dataclass
class Trainer:
    """`step` takes a batch and the schedule's factor. `finish` puts the current solution in the model."""

    step: Callable[[Tensor, Tensor, float], Any]
    finish: Callable[[], Any] = lambda: None


def cbo(model: nn.Module, smoothing: float = 0, **settings: Any) -> Trainer:
    optimizer = CBO(model.parameters(), **settings)
    reduction = "none" if settings.get("per_sample") else "mean"

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * factor
        optimizer.step(lambda: F.cross_entropy(model(x), y, reduction=reduction, label_smoothing=smoothing))

    return Trainer(step)


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--data", default="data", help="MNIST's folder")
    result.add_argument("--validate", action="store_true", help="score on held-out training images, to tune")
    return result


def mnist(folder: str, validate: bool = False) -> Data:
    """Training and test sets; or, to tune on, the first 50,000 training images and the other 10,000."""
    (images, labels), test = digits.load(folder)
    if len(labels) != 60_000:
        raise SystemExit("The benchmarks need all of MNIST. Point --data to it.")
    if validate:
        return (images[:50_000], labels[:50_000]), (images[50_000:], labels[50_000:])
    return (images, labels), test


def train(
    name: str,
    method: Callable[..., Trainer],
    data: Data,
    seed: int = 0,
    *,
    seconds: float = math.inf,
    steps: float = math.inf,
    batch: int = 128,
    shift: int = 0,
    floor: float = 0.1,
    points: int = 1,
    free_set_up: bool = False,
    **settings: Any,
) -> list[tuple[float, int, float]]:
    """(seconds, steps, held-out accuracy in %) at `points` even stages of a cosine schedule down to `floor`.

    The clock covers set-up, batching and steps, and stops while the accuracy is measured.
    """
    torch.manual_seed(seed)
    model, batches = MODELS[name](), digits.batches(data[0], batch, shift)
    start, taken, progress = time.perf_counter(), 0, 0.0
    trainer = method(model, **settings)
    start = time.perf_counter() if free_set_up else start
    curve: list[tuple[float, int, float]] = []
    while progress < 1:
        trainer.step(*next(batches), floor + (1 - floor) * math.cos(math.pi * progress / 2) ** 2)
        taken, elapsed = taken + 1, time.perf_counter() - start
        progress = max(elapsed / seconds, taken / steps)
        if progress * points >= len(curve) + 1:
            trainer.finish()
            curve.append((elapsed, taken, 100 * digits.accuracy(model, data[1])))
            start = time.perf_counter() - elapsed
    return curve


class Turns:
    """Times functions for about `seconds`, in short turns, so that a slow spell of the machine hits all."""

    def __init__(self, functions: dict[Any, Callable[[], Any]], seconds: float) -> None:
        self._rounds: list[dict[Any, float]] = []
        for function in [*functions.values()] * 2:
            function()
        end = time.perf_counter() + seconds
        while len(self._rounds) < 3 or time.perf_counter() < end:
            self._rounds.append({key: _median_time(function) for key, function in functions.items()})

    def milliseconds(self, key: Any) -> float:
        return 1e3 * statistics.median(times[key] for times in self._rounds)

    def ratio(self, key: Any, other: Any) -> float:
        """The median over the rounds, of one's time over the other's in that round."""
        return statistics.median(times[key] / times[other] for times in self._rounds)


def _median_time(function: Callable[[], Any]) -> float:
    times, end = list[float](), time.perf_counter() + TURN
    while (start := time.perf_counter()) < end:
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row as soon as it is ready."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
