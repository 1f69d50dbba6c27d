"""The training loop that the examples of this folder share, and the comparison with their peers."""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_cbo import BlackBox

sys.path.append(str(Path(__file__).parents[1]))  # The data come from the examples one folder up.

Loss = Callable[..., Tensor]  # From the model's output and the rest of the batch.


@dataclass
class Job:
    model: nn.Module
    batch: Callable[[], tuple[Any, ...]]  # The model's input, and then the other arguments of `fn`.
    fn: Callable[..., Any]  # A loss for each sample. It has no gradient.
    result: Callable[[], float]  # On held-out data.
    steps: int
    lr: float
    n_particles: int = 16


def train(job: Job, loss: Loss) -> float:
    adam = torch.optim.Adam(job.model.parameters(), job.lr, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, job.steps)
    for _ in range(job.steps):
        x, *rest = job.batch()
        adam.zero_grad()
        loss(job.model(x), *rest).mean().backward()
        adam.step()
        schedule.step()
    with torch.no_grad():
        return job.result()


def black_box(job: Job) -> float:
    return train(job, BlackBox(job.fn, n_particles=job.n_particles, batched=True))


def score_function(job: Job, sigma: float) -> float:
    """REINFORCE with Gaussian noise and a leave-one-out baseline, at as many calls of fn as the box makes."""
    count = job.n_particles + 1

    def loss(z: Tensor, *rest: Tensor) -> Tensor:
        noise = torch.randn(count, *z.shape)
        points = (z.detach() + sigma * noise).flatten(0, 1)
        losses = torch.as_tensor(job.fn(points, *(torch.cat([part] * count) for part in rest)))
        losses = losses.float().view(count, len(z), 1)
        gradient = ((losses - losses.mean(0)) * noise.flatten(2)).sum(0) / (count - 1) / sigma
        return (z.flatten(1) * gradient).sum(1)

    return train(job, loss)


Grid = list[partial[float]]  # One method, at each of the settings that are tried.


def grid(method: Callable[..., float], **values: tuple[Any, ...]) -> Grid:
    """The first values go together, then the second, and so on."""
    return [
        partial(method, **dict(zip(values, row, strict=True))) for row in zip(*values.values(), strict=True)
    ]


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--seeds", type=int, nargs="+", default=range(5))
    result.add_argument("--steps", type=int)
    result.add_argument("--peers", action="store_true", help="run the peers too, each at all its settings")
    return result


def compare(
    make: Callable[[int], Job], peers: dict[str, Grid], args: argparse.Namespace, maximize: bool = False
) -> None:
    """Each peer is shown at the setting that is best on these very seeds, which is in its favour."""

    def run(method: Callable[[Job], float], seed: int) -> float:
        torch.manual_seed(seed)
        job = make(seed)
        job.steps = args.steps or job.steps
        return method(job)

    best, worst = (max, min) if maximize else (min, max)
    for name, methods in {"BlackBox": [partial(black_box)], **(peers if args.peers else {})}.items():
        start = time.perf_counter()
        results = [[run(method, seed) for seed in args.seeds] for method in methods]
        seconds = (time.perf_counter() - start) / len(methods) / len(args.seeds)
        means = list(map(statistics.fmean, results))
        place = means.index(best(means))
        tried = f", {methods[place].keywords}, of {[round(m, 3) for m in means]}" if len(means) > 1 else ""
        figures = f"mean {means[place]:.4g}, worst {worst(results[place]):.4g}, {seconds:.1f} s a run"
        print(f"{name}: {figures}{tried}", flush=True)


def batches(*data: Tensor, size: int = 64) -> Callable[[], tuple[Tensor, ...]]:
    def batch() -> tuple[Tensor, ...]:
        rows = torch.randint(len(data[0]), (size,))
        return tuple(part[rows] for part in data)

    return batch
