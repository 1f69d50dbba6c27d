"""The default step size with no scheduler, against the best fixed lr on a cosine schedule."""

import json
import math
import statistics
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch
from common import parser, table
from tasks import SMALL
from unseen_tasks import UNSEEN

from torch_cbo import CBO

TASKS = SMALL | UNSEEN
CHOOSING = 2  # The seeds on which the best fixed lr is chosen.


def run(name: str, data: str, seed: int, lr: float | None) -> list[float]:
    """Gives the held-out result at the start and at the end. A fixed lr is annealed to a tenth."""
    torch.manual_seed(seed)
    task = TASKS[name](data)
    optimizer = CBO(task.params, lr, seed=seed, **{"per_sample": False, **task.settings})
    with torch.no_grad():
        start = float(task.held_out())
        with suppress(FloatingPointError):  # No particle has a finite loss, so the run ends where it is.
            for step in range(task.steps):
                if lr:
                    optimizer.param_groups[0]["lr"] = lr * (
                        1 - 0.9 * math.sin(math.pi / 2 * step / task.steps) ** 2
                    )
                optimizer.step(partial(task.loss, *task.batch()))
        end = float(task.held_out())
    return [start, end if math.isfinite(end) else math.inf]


def grid_lr(place: int) -> float:
    """The grid is …, 0.02, 0.06, 0.2, 0.6, …"""
    return (0.06, 0.2)[place % 2] * 10.0 ** (place // 2)


def best_fixed(name: str, data: str, seeds: list[int], cache: Path | None) -> tuple[float, list[float]]:
    """Gives the best lr and its results. From the default, it goes each way until a run is worse.

    Those runs do not depend on the rule, so the file `cache` can keep them from one call to the next.
    """
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}

    def result(place: int, seed: int) -> float:
        if (key := repr((name, seed, place))) not in known:
            known[key] = run(name, data, seed, grid_lr(place))[-1]
            if cache:
                cache.write_text(json.dumps(known))
        return known[key]

    means: dict[int, float] = {}
    for way in (-1, 1):
        for place in range(0, 11 * way, way):
            means[place] = statistics.fmean(result(place, seed) for seed in seeds[:CHOOSING])
            if means[place] > min(means.values()):
                break
    best = min(means, key=means.__getitem__)
    return grid_lr(best), [result(best, seed) for seed in seeds]


def row(name: str, data: str, seeds: list[int], cache: Path | None) -> list[str]:
    lr, fixed = best_fixed(name, data, seeds, cache)
    starts, ends = zip(*(run(name, data, seed, None) for seed in seeds), strict=True)
    start, best, end = map(statistics.fmean, (starts, fixed, ends))
    share = f"{(start - end) / (start - best):.1%}" if start > best else "no fixed lr gains"
    cells = f"{best:.3g} ({max(fixed):.3g}) at {lr:.1g}", f"{end:.3g} ({max(ends):.3g})"
    return [name, f"{start:.3g}", *cells, share]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    options.add_argument("--seeds", type=int, nargs="+", default=list(range(100, 110)))
    options.add_argument("--cache", type=Path, help="a JSON file that keeps the results of fixed lrs")
    args = options.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "CBO's loss has not fallen")
    header = ["task", "start", "best fixed lr (worst seed)", "no lr (worst seed)", "share of the gain"]
    table(header, (row(name, args.data, args.seeds, args.cache) for name in args.tasks))
