"""The size that the optimizer finds for itself, against the best of a grid of fixed lrs, on unlike tasks."""

import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import pretrained_tasks
import torch
from common import parser, table
from tasks import SMALL, Task

from torch_cbo import CBO

PRETRAINED: dict[str, Callable[[str], Task]] = {
    "distilgpt2": pretrained_tasks.distilgpt2,
    "resnet18": pretrained_tasks.resnet18,
    "resnet18-whole": partial(pretrained_tasks.resnet18, whole=True),
}
TASKS = SMALL | PRETRAINED
CHECKS = 1, 2, 4, 6, 10, 20, 40  # The steps after which the held-out result is taken, besides the last.


def run(name: str, data: str, seed: int, lr: float | None, cosine: bool) -> list[float]:
    """The held-out results, from the start to the end."""
    torch.manual_seed(seed)
    task = TASKS[name](data)
    optimizer = CBO(task.params, lr, seed=seed, **task.settings)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: 1 - 0.9 * cosine * math.sin(math.pi / 2 * step / task.steps) ** 2
    )
    with torch.no_grad():
        results = [float(task.held_out())]
        for step in range(1, task.steps + 1):
            try:
                optimizer.step(partial(task.loss, *task.batch()))
            except FloatingPointError:  # A large lr has left no particle with a finite loss.
                return [results[0], math.inf]
            schedule.step()
            if step == task.steps or (lr is None and step in CHECKS):
                results.append(float(task.held_out()))
    return [result if math.isfinite(result) else math.inf for result in results]


def row(name: str, data: str, seeds: range, cosine: bool) -> list[Any]:
    def curve(lr: float | None) -> list[float]:
        runs = [run(name, data, seed, lr, cosine) for seed in seeds]
        return [
            statistics.fmean(results)
            for results in zip(*([r[0], max(r[1:]), r[-1]] for r in runs), strict=True)
        ]

    def lr(place: int) -> float:
        """The grid is …, 0.02, 0.06, 0.2, 0.6, …"""
        return (0.06, 0.2)[place % 2] * 10.0 ** (place // 2)

    fixed = {0: curve(lr(0))[-1]}
    for way in (-1, 1):  # From the default, each way until a run is worse than the best.
        place = 0
        while abs(place) < 10 and fixed[place] <= min(fixed.values()):
            fixed[place + way] = curve(lr(place + way))[-1]
            place += way
    best, (start, worst, end) = min(fixed, key=fixed.__getitem__), curve(None)
    figures = (f"{value:.4g}" for value in (start, fixed[0], fixed[best], lr(best), end, worst))
    return [name, *figures, f"{(start - end) / (start - fixed[best]):.1%}"]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--tasks", nargs="+", choices=TASKS, default=list(SMALL))
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--cosine", action="store_true", help="anneal every run to a tenth")
    args = options.parse_args()
    torch.set_num_threads(1)
    table(
        ["task", "start", "lr=0.06", "best fixed lr", "which is", "no lr", "its worst", "share of the gain"],
        (row(name, args.data, range(args.seeds), args.cosine) for name in args.tasks),
    )
