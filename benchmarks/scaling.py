"""Time and memory as N, d and the batch grow, for race.py. By itself, it watches a long run's memory."""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from typing import Any

import psutil
import torch
import torch.nn.functional as F
from common import MODELS, Turns, cbo, table
from torch import nn

MIB = 2**20


def peak_mib() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / MIB
    )


def measure(hidden: int, batch: int, settings: dict[str, Any]) -> tuple[int, float, float]:
    """d, milliseconds a step, and peak MiB above a plain forward pass. It needs a process of its own."""
    model = nn.Sequential(nn.Linear(784, hidden), nn.ReLU(), nn.Linear(hidden, 10))
    x, y = torch.randn(batch, 784), torch.randint(10, (batch,))
    F.cross_entropy(model(x), y)
    before, trainer = peak_mib(), cbo(model, per_sample=False, **settings)
    time = Turns({0: lambda: trainer.step(x, y, 1.0)}, 2).milliseconds(0)
    return sum(p.numel() for p in model.parameters()), time, peak_mib() - before


def rows() -> Iterator[list[str]]:
    # A fork server is small, whereas a child of this process would inherit its peak.
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        for rank, n, large in ((None, 100, 200), (1, 512, 1024)):
            cases = [(n, 126, 128), (10 * n, 126, 128), (n, 1260, 128), (n, 126, 1280), (large, 1260, 128)]
            first = None
            for size, hidden, batch in cases:
                d, time, memory = pool.apply(measure, (hidden, batch, {"n_particles": size, "rank": rank}))
                first = first or time
                sizes = [f"{value:,}" for value in (size, d, batch)]
                figures = [
                    f"{time:.0f}",
                    f"{time / first:.1f}×",
                    f"{memory:.0f}",
                    f"{4 * size * d / MIB:,.0f}",
                ]
                yield ["rank=1" if rank else "dense", *sizes, *figures]


def main() -> None:
    table(["swarm", "N", "d", "batch", "ms", "time against first", "peak MiB", "N × d in MiB"], rows())


def long_run() -> Iterator[list[str]]:
    trainer = cbo(MODELS["linear"](), n_particles=20)
    for step in range(1, 50_001):
        trainer.step(torch.randn(32, 784), torch.randint(10, (32,)), 1.0)
        if step in (1000, 10_000, 30_000, 50_000):
            yield [f"{step:,}", f"{psutil.Process().memory_info().rss / MIB:.1f}"]


if __name__ == "__main__":
    table(["step", "resident MiB"], long_run())
