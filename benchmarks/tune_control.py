"""The grids from which examples/control.py takes its settings, on seeds that it does not report."""

import argparse
import statistics
from collections.abc import Iterator
from itertools import product
from typing import Any

from common import table

import control  # isort: skip

ARS = [
    {"step": step, "noise": noise, "directions": directions, "top": directions // 2}
    for step, noise, directions in product((0.02, 0.06), (0.03, 0.1), (2, 8))
]
GRIDS: dict[str, list[dict[str, Any]]] = {
    "CBO": [{}],
    "ARS": ARS,
    "CMA-ES": [{"sigma": sigma, "population": 16} for sigma in (0.03, 0.1, 0.3)],
}


def rows(task: str, seeds: list[int], processes: int) -> Iterator[list[Any]]:
    """The best setting with standardised observations is tried without them too."""
    for method, grid in GRIDS.items():
        results: list[tuple[float, dict[str, Any]]] = []
        for settings in [*grid, None]:
            chosen = max(results, key=lambda result: result[0])[1] if settings is None else settings
            chosen = {**chosen, "standardise": settings is not None}
            run = control.EPISODES[task], processes
            mean = statistics.fmean(control.trained_return(task, method, s, *run, **chosen) for s in seeds)
            results.append((mean, chosen))
            yield [task, method, chosen, f"{mean:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=control.EPISODES, default=list(control.EPISODES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101])
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    for task in args.tasks:
        table(["task", "method", "settings", "mean return"], rows(task, args.seeds, args.processes))
