"""minimize on COCO's noisy and mixed-integer suites in 10 dimensions, against specialists.

The score is that of bbob.py, after 1,000 d evaluations. COCO's log has the best value without noise.
"""

import argparse
import contextlib
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import cma
import cmaes
import cocoex
import numpy as np
import torch
from bbob import TARGETS, Over
from common import table

from torch_cbo import minimize

DIM, BUDGET = 10, 10_000
QUIET = {"verbose": -9, "verb_log": 0, "verb_disp": 0}
Function = Callable[[Any], float]


def ours(fn: Function, problem: Any, seed: int) -> None:
    whole = np.arange(DIM) < problem.number_of_integer_variables
    bounds = problem.lower_bounds, problem.upper_bounds
    minimize(
        lambda x: list(map(fn, x.numpy())),
        bounds,
        integrality=whole,
        max_evals=BUDGET,
        batched=True,
        seed=seed,
    )


def ipop(handles_noise: bool, fn: Function, problem: Any, seed: int) -> None:
    start = partial(np.random.default_rng(seed).uniform, -4, 4, DIM)
    handler = cma.NoiseHandler(DIM) if handles_noise else None
    cma.fmin2(fn, start, 2, {"seed": seed, **QUIET}, restarts=20, noise_handler=handler)


def with_margin(fn: Function, problem: Any, seed: int) -> None:
    """Restarted with a doubled population whenever it stops."""
    bounds, random = np.stack([problem.lower_bounds, problem.upper_bounds], 1), np.random.default_rng(seed)
    steps, widths = 1.0 * (np.arange(DIM) < problem.number_of_integer_variables), np.ptp(bounds, axis=1)
    for restart in range(20):
        settings = {"seed": seed + restart, "population_size": 10 * 2**restart, "cov": np.diag(widths**2)}
        search = cmaes.CMAwM(random.uniform(*bounds.T), 0.2, bounds, steps, **settings)
        while not search.should_stop():
            points = [search.ask() for _ in range(search.population_size)]
            search.tell([(raw, fn(x)) for x, raw in points])


SUITES: dict[str, tuple[int, dict[str, Callable[..., None]]]] = {
    "bbob-noisy": (
        30,
        {
            "torch_cbo": ours,
            "IPOP-CMA-ES with NoiseHandler": partial(ipop, True),
            "IPOP-CMA-ES": partial(ipop, False),
        },
    ),
    "bbob-mixint": (24, {"torch_cbo": ours, "CMA with margin, restarted": with_margin}),
}


def share_met(suite: str, method: str, case: tuple[int, int]) -> float:
    torch.set_num_threads(1)
    cocoex.log_level("error")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        chosen = f"dimensions:{DIM} function_indices:{case[0]} instance_indices:{case[1]}"
        problems, observer = cocoex.Suite(suite, "", chosen), cocoex.Observer("bbob", "")
        problem = problems.get_problem(0, observer)

        def fn(x: Any) -> float:
            if problem.evaluations >= BUDGET:
                raise Over
            return float(problem(x))

        with contextlib.suppress(Over):
            SUITES[suite][1][method](fn, problem, 100 * case[0] + case[1])
        problem.free()
        gap = min(
            np.loadtxt(file, comments="%", ndmin=2)[:, 2].min()
            for file in Path().rglob("*.*dat")
            if file.suffix in (".dat", ".tdat")
        )
    return float(np.mean(gap <= TARGETS))


def row(suite: str, method: str) -> list[str]:
    instances = range(1, 3) if args.validate else range(6, 6 + args.instances)
    with ProcessPoolExecutor(args.workers) as pool:
        shares = list(
            pool.map(partial(share_met, suite, method), product(range(1, SUITES[suite][0] + 1), instances))
        )
    by_function = 100 * np.reshape(shares, (-1, len(instances))).mean(1)
    return [suite, method, f"{by_function.mean():.1f}%", " ".join(f"{share:.0f}" for share in by_function)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--only-ours", action="store_true")
    parser.add_argument("--validate", action="store_true", help="instances 1 and 2, to tune on")
    parser.add_argument("--instances", type=int, default=5, help="how many, from 6 on")
    parser.add_argument("--workers", type=int, help="processes; one for each core if not given")
    args = parser.parse_args()
    methods = {suite: list(SUITES[suite][1])[: 1 if args.only_ours else None] for suite in args.suites}
    table(["suite", "method", "targets met", "by function"], (row(s, m) for s in methods for m in methods[s]))
