"""Policies on Gymnasium's tasks, trained through ask and tell.

On CartPole, all particles run as one batched policy on a vector environment. On the MuJoCo tasks, linear
policies run in processes, beside tuned ARS and CMA-ES.
"""

import argparse
import os
import statistics
from typing import Any

import gymnasium
import numpy as np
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


def cart_pole(seed: int, episodes: int = 320, n_particles: int = 16) -> float:
    """Gives the trained policy's mean return. Particle i steers cart i."""
    import torch  # Here, since the simulator's processes import this file and have no use for torch.
    from torch import nn

    from torch_cbo import CBO

    torch.manual_seed(seed)
    carts = gymnasium.make_vec("CartPole-v1", n_particles, vectorization_mode="vector_entry_point")
    policy = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))
    shapes = {name: param.shape for name, param in policy.named_parameters()}
    act = torch.vmap(lambda weights, seen: torch.func.functional_call(policy, weights, seen)[0] > 0)

    def returns(particles: torch.Tensor, start: int) -> np.ndarray:
        parts = particles.split([shape.numel() for shape in shapes.values()], 1)
        weights = {name: part.view(-1, *shapes[name]) for name, part in zip(shapes, parts, strict=True)}
        seen, is_up, totals = carts.reset(seed=start)[0], np.ones(n_particles, bool), np.zeros(n_particles)
        while is_up.any():
            seen, rewards, fell, timed_out, _ = carts.step(
                act(weights, torch.from_numpy(seen)).long().numpy()
            )
            totals, is_up = totals + rewards * is_up, is_up & ~(fell | timed_out)
        return totals

    optimizer = CBO(policy.parameters(), n_particles=n_particles, maximize=True)
    for generation in range(episodes // n_particles):
        optimizer.tell(returns(optimizer.ask(), generation))
    return returns(optimizer.consensus.repeat(n_particles, 1), 10**6).mean()


def report(name: str, returns: list[float]) -> None:
    each = ", ".join(f"{value:.0f}" for value in returns)
    print(f"{name}: mean return {statistics.fmean(returns):.0f} ({each})", flush=True)


def trained_return(
    task: str, method: str, seed: int, episodes: int, processes: int, standardise: bool, **settings: Any
) -> float:
    with walkers.Simulator(task, seed, processes, standardise) as simulator:
        return simulator.test(walkers.METHODS[method](simulator, episodes, seed, **settings))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=["CartPole-v1", *EPISODES], default=["Swimmer-v5"])
    parser.add_argument("--methods", nargs="+", choices=walkers.METHODS, default=list(walkers.METHODS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10))
    parser.add_argument("--episodes", type=int, help="for each run; 160 or 640 by the task, if not given")
    parser.add_argument("--processes", type=int, default=min(os.cpu_count() or 1, 16))
    args = parser.parse_args()
    if "CartPole-v1" in args.tasks:
        report("CartPole-v1, CBO", [cart_pole(seed, args.episodes or 320) for seed in args.seeds])
    for task in (task for task in args.tasks if task in EPISODES):
        for method in args.methods:
            run = args.episodes or EPISODES[task], args.processes
            returns = [trained_return(task, method, s, *run, **SETTINGS[task][method]) for s in args.seeds]
            report(f"{task}, {method}", returns)
