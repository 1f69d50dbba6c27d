"""The size that the optimizer finds for itself, against the best of a grid of fixed lrs, on unlike tasks.

With --default, it compares the default with per_sample=False instead, in equal time.
"""

import json
import math
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pretrained_tasks
import torch
from common import parser, table
from tasks import SMALL, Task

from torch_cbo import CBO

PRETRAINED: dict[str, Callable[[str], Task]] = {
    "distilgpt2": pretrained_tasks.distilgpt2,
    "distilgpt2-2-lines": partial(pretrained_tasks.distilgpt2, lines=2),
    "resnet18": pretrained_tasks.resnet18,
    "resnet18-whole": partial(pretrained_tasks.resnet18, whole=True),
}
TASKS = SMALL | PRETRAINED
CHECKS = 1, 2, 4, 6, 10, 20, 40  # The steps after which the held-out result is taken, besides the last.


def run(name: str, data: str, seed: int, lr: float | None, cosine: bool = False) -> list[float]:
    """The held-out result at the start, at its worst, and at the end."""
    torch.manual_seed(seed)
    task = TASKS[name](data)
    optimizer = CBO(task.params, lr, seed=seed, **{"per_sample": False, **task.settings})
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: 1 - 0.9 * cosine * math.sin(math.pi / 2 * step / task.steps) ** 2
    )
    with torch.no_grad():
        results = [float(task.held_out())]
        for step in range(1, task.steps + 1):
            try:
                optimizer.step(partial(task.loss, *task.batch()))
            except FloatingPointError:  # No particle has a finite loss, so the run ends where it is.
                results.append(float(task.held_out()))
                break
            schedule.step()
            if step == task.steps or (lr is None and step in CHECKS):
                results.append(float(task.held_out()))
    start, *later = (result if math.isfinite(result) else math.inf for result in results)
    return [start, max(later), later[-1]]


def mean_run(name: str, data: str, seeds: list[int], lr: float | None, cosine: bool = False) -> list[float]:
    runs = [run(name, data, seed, lr, cosine) for seed in seeds]
    return [statistics.fmean(results) for results in zip(*runs, strict=True)]


def grid_lr(place: int) -> float:
    """The grid is …, 0.02, 0.06, 0.2, 0.6, …"""
    return (0.06, 0.2)[place % 2] * 10.0 ** (place // 2)


def fixed_results(
    name: str, data: str, seeds: list[int], cosine: bool, cache: Path | None
) -> dict[int, float]:
    """By place on the grid. From the default, it goes each way until a run is worse than the best.

    They do not depend on the rule, so the file `cache` can keep them from one call to the next.
    """

    def result(place: int) -> float:
        known = json.loads(cache.read_text()) if cache and cache.exists() else {}
        if (key := repr((name, seeds, cosine, place))) not in known:
            known[key] = mean_run(name, data, seeds, grid_lr(place), cosine)[-1]
            if cache:
                cache.write_text(json.dumps(known))
        return known[key]

    fixed = {0: result(0)}
    for way in (-1, 1):
        place = 0
        while abs(place) < 10 and fixed[place] <= min(fixed.values()):
            place += way
            fixed[place] = result(place)
    return fixed


def row(name: str, data: str, seeds: list[int], cosine: bool, cache: Path | None) -> list[Any]:
    fixed = fixed_results(name, data, seeds, cosine, cache)
    best, (start, worst, end) = min(fixed, key=fixed.__getitem__), mean_run(name, data, seeds, None, cosine)
    figures = (f"{value:.4g}" for value in (start, fixed[0], fixed[best], grid_lr(best), end, worst))
    gain = start - fixed[best]
    return [name, *figures, f"{(start - end) / gain:.1%}" if gain > 0 else "no fixed lr gains"]


@torch.no_grad()
def in_equal_time(name: str, data: str, seed: int) -> list[float]:
    """Gives the result at the start, the default's, that of per_sample=False, and the default's steps."""
    tasks, optimizers, seconds, steps = [], [], [0.0, 0.0], [0, 0]
    for per_sample in (None, False):
        torch.manual_seed(seed)
        tasks.append(task := TASKS[name](data))
        optimizers.append(CBO(task.params, seed=seed, **task.settings | {"per_sample": per_sample}))
    start = float(task.held_out())
    while steps[1] < task.steps:
        k, began = int(seconds[1] <= seconds[0]), time.perf_counter()  # The one that is behind goes on.
        with suppress(FloatingPointError):
            optimizers[k].step(partial(lambda *batch: tasks[k].loss(*batch).mean(), *tasks[k].batch()))
        seconds[k] += time.perf_counter() - began if steps[k] else 1e-9  # The first pays for imports.
        steps[k] += 1
    return [start, *(float(task.held_out()) for task in tasks), steps[0] / steps[1]]


def default_row(name: str, data: str, seeds: list[int]) -> list[str]:
    *results, steps = map(statistics.fmean, zip(*(in_equal_time(name, data, s) for s in seeds), strict=True))
    return [name, *(f"{result:.4g}" for result in results), f"{steps:.0%}"]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--tasks", nargs="+", choices=TASKS, default=list(SMALL))
    options.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12])
    options.add_argument("--cosine", action="store_true", help="anneal every run to a tenth")
    options.add_argument("--cache", type=Path, help="a JSON file that keeps the results of fixed lrs")
    options.add_argument("--default", action="store_true", help="compare it with per_sample=False")
    args = options.parse_args()
    torch.set_num_threads(1)
    if args.default:
        header = ["task", "start", "default", "per_sample=False", "the default's share of its steps"]
        table(header, (default_row(name, args.data, args.seeds) for name in args.tasks))
    else:
        header = [
            "task",
            "start",
            "lr=0.06",
            "best fixed lr",
            "which is",
            "no lr",
            "its worst",
            "share of the gain",
        ]
        table(header, (row(name, args.data, args.seeds, args.cosine, args.cache) for name in args.tasks))
