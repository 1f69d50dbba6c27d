"""A policy of 81 weights swings up Gymnasium's pendulum: CBO(noise="covariance") beside pycma."""

import argparse
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.envs.classic_control import PendulumEnv

from torch_cbo import CBO

HIDDEN, PARTICLES, STARTS = 16, 16, 4


def network() -> torch.nn.Module:
    return torch.nn.Sequential(torch.nn.Linear(3, HIDDEN), torch.nn.Tanh(), torch.nn.Linear(HIDDEN, 1))


def torques(policies: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """`network` for each row of weights, (n, 81), on its own observations, (n, episodes, 3)."""
    first, bias, second, last = np.split(policies[:, None], [3 * HIDDEN, 4 * HIDDEN, 5 * HIDDEN], axis=2)
    hidden = np.tanh(seen @ first.reshape(-1, HIDDEN, 3).transpose(0, 2, 1) + bias)
    return 2 * np.tanh((hidden * second).sum(2) + last[..., 0])


def returns(policies: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The task's equations for all policies at once, which is far faster. All have the same starts."""
    angle, speed = (np.tile(random.uniform(-most, most, STARTS), (len(policies), 1)) for most in (np.pi, 1))
    cost = np.zeros_like(angle)
    for _ in range(200):
        torque = torques(policies, np.stack([np.cos(angle), np.sin(angle), speed], 2))
        cost += ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
        speed = (speed + 0.05 * (15 * np.sin(angle) + 3 * torque)).clip(-8, 8)
        angle = angle + 0.05 * speed
    return -cost.mean(1)


def tested(policy: np.ndarray, episodes: int = 20) -> float:
    """In Gymnasium itself, from starts that training never had."""
    environment, total = PendulumEnv(), 0.0
    for seed in range(episodes):
        seen = environment.reset(seed=seed)[0]
        for _ in range(200):
            seen, reward, *_ = environment.step(torques(policy[None], seen[None, None])[0])
            total += float(reward)
    return total / episodes


def cbo(steps: int, seed: int, **settings: Any) -> np.ndarray:
    random = np.random.default_rng(seed)
    optimizer = CBO(network().parameters(), n_particles=PARTICLES, maximize=True, seed=seed, **settings)
    for _ in range(steps):
        optimizer.tell(returns(optimizer.ask().numpy(), random))
    return optimizer.consensus.numpy()


def cma_es(steps: int, seed: int, sigma: float = 1.0) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It asks for matplotlib.
        import cma

    random, start = np.random.default_rng(seed), torch.nn.utils.parameters_to_vector(network().parameters())
    options = {"popsize": PARTICLES, "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(start.tolist(), sigma, options)
    for _ in range(steps):
        policies = strategy.ask()
        strategy.tell(policies, list(-returns(np.array(policies), random)))
    return strategy.result.xfavorite


# Both first sizes were chosen on seeds 100 to 105.
METHODS: dict[str, Callable[[int, int], np.ndarray]] = {
    'CBO(noise="covariance")': lambda steps, seed: cbo(steps, seed, noise="covariance", lr=2),
    "CBO's defaults": cbo,
    "pycma": cma_es,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10))
    parser.add_argument("--steps", type=int, default=150)
    args = parser.parse_args()
    for name, method in METHODS.items():
        scores = []
        for seed in args.seeds:
            torch.manual_seed(seed)
            scores.append(tested(method(args.steps, seed)))
        each = ", ".join(f"{score:.0f}" for score in scores)
        print(f"{name}: mean return {statistics.fmean(scores):.0f} ({each})", flush=True)
