"""minimize against CMA-ES with restarts, differential evolution and CBXpy, on COCO's BBOB suite.

The score is the share of 51 targets, from 10² to 10⁻⁸ above the minimum, that a run meets within its budget,
over 24 functions. No method is told the minimum; a run is cut off once it has met the last target.
"""

import argparse
import contextlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import cma
import cocoex
import matplotlib.pyplot as plt
import numpy as np
import torch
from cbx.dynamics import CBO
from common import table
from scipy.optimize import differential_evolution

from torch_cbo import minimize

TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "separable": slice(0, 5),
    "moderate": slice(5, 9),
    "ill-conditioned": slice(9, 14),
    "multimodal": slice(14, 19),
    "weak structure": slice(19, 24),
}


class Over(Exception):
    pass


class Problem:
    """A function of many points at once. `met` has the evaluation at which each target was met."""

    def __init__(self, function: int, dim: int, instance: int, budget: int) -> None:
        self._function = cocoex.BareProblem("bbob", function, dim, instance)
        self.dim, self.budget, self._evaluations, self._best = dim, budget, 0, np.inf
        self.met = np.full(len(TARGETS), np.inf)

    def __call__(self, points: np.ndarray | torch.Tensor) -> np.ndarray:
        rows = np.ascontiguousarray(np.asarray(points), dtype=float).reshape(-1, self.dim)
        values = np.atleast_1d(self._function(rows))
        gaps = values[: self.budget - self._evaluations] - self._function.best_value()
        if gaps.min() < self._best:
            self._best, hits = gaps.min(), gaps[:, None] <= TARGETS
            first = np.where(hits.any(0), self._evaluations + 1 + hits.argmax(0), np.inf)
            self.met = np.minimum(self.met, first)
        self._evaluations += len(gaps)
        if self._evaluations >= self.budget or self._best <= TARGETS[-1]:
            raise Over
        return values.reshape(np.shape(points)[:-1])


def ours(problem: Problem, seed: int) -> None:
    high = np.full(problem.dim, 5.0)
    minimize(problem, (-high, high), max_evals=problem.budget, batched=True, seed=seed)


def cma_es(bipop: bool, problem: Problem, seed: int) -> None:
    """pycma's own restarts, set as its authors do for BBOB: starts in [−4, 4], σ = 2, and no bounds."""
    random = np.random.default_rng(seed)
    cma.fmin2(
        None,
        lambda: random.uniform(-4, 4, problem.dim),
        2,
        {"seed": seed, "verbose": -9, "verb_log": 0, "verb_disp": 0},
        parallel_objective=lambda points: problem(np.array(points)).tolist(),
        restarts=20,
        bipop=bipop,
    )


def lq_cma_es(problem: Problem, seed: int) -> None:
    """pycma's CMA-ES with a quadratic model, which is slow. It is for short budgets."""
    start = partial(np.random.default_rng(seed).uniform, -4, 4, problem.dim)
    options = {"seed": seed, "verbose": -9, "verb_log": 0, "verb_disp": 0}
    cma.fmin_lq_surr2(lambda x: float(problem(x)), start, 2, options, restarts=20)


def evolution(problem: Problem, seed: int) -> None:
    """SciPy's defaults, but with no tolerance to stop it early, and restarted if it collapses."""
    options = {"tol": 0, "maxiter": 10**6, "vectorized": True, "updating": "deferred", "polish": False}
    random = np.random.default_rng(seed)
    while True:
        differential_evolution(lambda x: problem(x.T), [(-5, 5)] * problem.dim, seed=random, **options)


def cbxpy(problem: Problem, seed: int) -> None:
    """With coordinate noise and a large alpha, which suit these problems far better than its defaults."""
    start = np.random.default_rng(seed).uniform(-5, 5, (1, 100, problem.dim))
    settings = {"dt": 0.01, "sigma": 10.0, "alpha": 1e12, "noise": "anisotropic", "seed": seed}
    dynamic = CBO(
        problem, f_dim="3D", x=start, check_f_dims=False, verbosity=0, track_args={"names": []}, **settings
    )
    while True:
        dynamic.step()
        dynamic.x = 5 - np.abs((dynamic.x + 5) % 20 - 10)  # Reflected at the bounds, as ours are.


METHODS: dict[str, Callable[[Problem, int], None]] = {
    "torch_cbo": ours,
    "IPOP-CMA-ES": partial(cma_es, False),
    "BIPOP-CMA-ES": partial(cma_es, True),
    "lq-CMA-ES": lq_cma_es,
    "SciPy-DE": evolution,
    "CBXpy": cbxpy,
}


def run(method: str, dim: int, budget: int, case: tuple[int, int]) -> np.ndarray:
    torch.set_num_threads(1)
    problem = Problem(case[0], dim, case[1], budget * dim)
    with contextlib.suppress(Over):
        METHODS[method](problem, 100 * case[0] + case[1])
    return problem.met


def evaluations(method: str, dim: int, budget: int) -> np.ndarray:
    """When each target was met, over d: (functions, instances, targets)."""
    instances = range(1, 6) if args.validate else range(6, 16)
    file = args.keep and args.keep / f"{method}-{dim}-{budget}-from{instances[0]}.npy"
    if file and file.exists():
        return np.load(file)
    with ProcessPoolExecutor(args.workers) as pool:
        met = list(pool.map(partial(run, method, dim, budget), product(range(1, 25), instances)))
    result = np.reshape(met, (24, len(instances), -1)) / dim
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, result)
    return result


def row(method: str, dim: int, curves: dict[str, np.ndarray]) -> list[str]:
    longest = max(args.budgets)
    met = curves[method] = evaluations(method, dim, longest)
    # Only our plan depends on the budget. For the others, a short run is the start of a long one.
    runs = {
        b: evaluations(method, dim, b) if method == "torch_cbo" and b < longest else met for b in args.budgets
    }
    shares = (f"{100 * np.mean(run <= budget):.1f}" for budget, run in runs.items())
    return [
        str(dim),
        method,
        *shares,
        *(f"{100 * np.mean(met[group] <= longest):.0f}" for group in GROUPS.values()),
    ]


def draw(results: dict[int, dict[str, np.ndarray]], picture: Path) -> None:
    size, budgets = (3 * len(results), 3.6), np.logspace(0, np.log10(max(args.budgets)), 200)
    figure, grid = plt.subplots(
        1, len(results), figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for axes, (dim, curves) in zip(grid.flat, results.items(), strict=True):
        for method, met in curves.items():
            shares = [100 * np.mean(met <= budget) for budget in budgets]
            axes.semilogx(budgets, shares, "-" if method == "torch_cbo" else "--", label=method)
        axes.set(title=f"d = {dim}", xlabel="evaluations / d", ylim=(0, 100))
        axes.grid(alpha=0.3)
    grid[0, 0].set_ylabel("targets met (%)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 5, 10, 20])
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=[m for m in METHODS if m != "lq-CMA-ES"]
    )
    parser.add_argument("--budgets", type=int, nargs="+", default=[100, 1000, 10_000], help="over d")
    parser.add_argument("--validate", action="store_true", help="instances 1 to 5, to tune on, not 6 to 15")
    parser.add_argument("--workers", type=int, help="processes; one for each core if not given")
    parser.add_argument("--keep", type=Path, help="a folder of finished runs, which are not made again")
    parser.add_argument("--picture", type=Path, help="where to draw targets against evaluations")
    args = parser.parse_args()
    results: dict[int, dict[str, np.ndarray]] = {dim: {} for dim in args.dims}
    table(
        ["d", "method", *(f"{budget:,}·d" for budget in args.budgets), *GROUPS],
        (row(method, dim, curves) for dim, curves in results.items() for method in args.methods),
    )
    if args.picture:
        draw(results, args.picture)
