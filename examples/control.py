"""Linear policies on Gymnasium's MuJoCo tasks: CBO through ask and tell, beside tuned ARS and CMA-ES."""

import argparse
import os
import statistics
from typing import Any

import walkers

EPISODES = {"Swimmer-v5": 160, "HalfCheetah-v5": 640, "Hopper-v5": 640}

# The peers' are the best of benchmarks/tune_control.py's grids. CBO has no lr, and one swarm for all tasks.
SETTINGS: dict[str, dict[str, dict[str, Any]]] = {
    "Swimmer-v5": {
        "CBO": {"standardise": False},
        "covariance": {"standardise": False},
        "ARS": {"standardise": True, "step": 0.02, "noise": 0.1, "directions": 2, "top": 1},
        "CMA-ES": {"standardise": False, "sigma": 0.3, "population": 16},
    },
    "HalfCheetah-v5": {
        "CBO": {"standardise": True},
        "covariance": {"standardise": True},
        "ARS": {"standardise": True, "step": 0.02, "noise": 0.03, "directions": 8, "top": 4},
        "CMA-ES": {"standardise": True, "sigma": 0.1, "population": 16},
    },
    "Hopper-v5": {
        "CBO": {"standardise": True},
        "covariance": {"standardise": True},
        "ARS": {"standardise": True, "step": 0.02, "noise": 0.03, "directions": 8, "top": 4},
        "CMA-ES": {"standardise": True, "sigma": 0.03, "population": 16},
    },
}


def trained_return(
    task: str, method: str, seed: int, episodes: int, processes: int, standardise: bool, **settings: Any
) -> float:
    with walkers.Simulator(task, seed, processes, standardise) as simulator:
        return simulator.test(walkers.METHODS[method](simulator, episodes, seed, **settings))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=EPISODES, default=["Swimmer-v5"])
    parser.add_argument("--methods", nargs="+", choices=walkers.METHODS, default=list(walkers.METHODS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10))
    parser.add_argument("--episodes", type=int, help="for each run; 160 or 640 by the task, if not given")
    parser.add_argument("--processes", type=int, default=min(os.cpu_count() or 1, 16))
    args = parser.parse_args()
    for task in args.tasks:
        for method in args.methods:
            run = args.episodes or EPISODES[task], args.processes
            returns = [trained_return(task, method, s, *run, **SETTINGS[task][method]) for s in args.seeds]
            each = ", ".join(f"{value:.0f}" for value in returns)
            print(f"{task}, {method}: mean return {statistics.fmean(returns):.0f} ({each})", flush=True)
