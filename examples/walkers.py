"""Linear policies for Gymnasium's MuJoCo tasks, and four ways to train them. For control.py."""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

import gymnasium
import numpy as np

Moments = np.ndarray  # (3, observations): the count, the sum and the sum of squares.


@cache
def _environment(task: str) -> Any:
    return gymnasium.make(task, disable_env_checker=True)


def episode(job: tuple[str, np.ndarray, np.ndarray, np.ndarray, int]) -> tuple[float, float, Moments]:
    """The return; the part of it that is paid for staying upright; and the moments of what was seen."""
    task, weights, mean, deviation, seed = job
    environment = _environment(task)
    matrix = weights.reshape(-1, len(mean)) / deviation
    limit = environment.action_space.high
    seen, total, bonus, done = [environment.reset(seed=seed)[0]], 0.0, 0.0, False
    while not done:
        action = np.minimum(np.maximum(matrix @ (seen[-1] - mean), -limit), limit)
        observation, reward, fell, timed_out, info = environment.step(action)
        seen.append(observation)
        total, bonus, done = total + reward, bonus + info.get("reward_survive", 0), fell or timed_out
    states = np.array(seen)
    return total, bonus, np.stack([np.full(len(mean), len(states)), states.sum(0), (states**2).sum(0)])


class Simulator:
    """Runs episodes in several processes.

    Two devices of ARS's paper are open to every method. Training is not paid for merely staying upright; and
    with `standardise`, a policy sees observations standardised by all that training has seen.
    """

    def __init__(self, task: str, seed: int, processes: int, standardise: bool) -> None:
        environment = _environment(task)
        self.task, self._standardise = task, standardise
        self.shape = environment.action_space.shape[0], environment.observation_space.shape[0]
        self._moments, self._seeds = np.zeros((3, self.shape[1])), np.random.default_rng(seed)
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(processes, context) if processes > 1 else None

    def __enter__(self) -> "Simulator":
        return self

    def __exit__(self, *error: Any) -> None:
        if self._pool:
            self._pool.shutdown()

    def _run(self, policies: Any, seeds: Any) -> list[np.ndarray]:
        count, total, squares = self._moments
        mean = total / count.clip(1)
        variance = squares / count.clip(1) - mean**2
        deviation = np.sqrt(np.where(variance > 1e-8, variance, 1))
        jobs = [
            (self.task, np.asarray(weights, float), mean, deviation, int(seed))
            for weights, seed in zip(policies, seeds, strict=True)
        ]
        results = (self._pool.map if self._pool else map)(episode, jobs)
        return [np.array(column) for column in zip(*results, strict=True)]

    def returns(self, policies: np.ndarray) -> np.ndarray:
        """One training episode for each row. All have the same start, so that luck cancels."""
        totals, bonuses, moments = self._run(policies, [self._seeds.integers(10**6)] * len(policies))
        if self._standardise:
            self._moments += moments.sum(0)
        return totals - bonuses

    def test(self, weights: np.ndarray, episodes: int = 10) -> float:
        """The task's own mean return, from starts that training never had."""
        return float(self._run([weights] * episodes, range(10**6, 10**6 + episodes))[0].mean())


def cbo(simulator: Simulator, episodes: int, seed: int, n_particles: int = 16, **settings: Any) -> np.ndarray:
    import torch  # Here, since the simulator's processes import this file and have no use for torch.

    from torch_cbo import CBO

    policy = torch.zeros(simulator.shape, requires_grad=True)
    optimizer = CBO([policy], n_particles=n_particles, maximize=True, seed=seed, **settings)
    for _ in range(episodes // n_particles):
        optimizer.tell(simulator.returns(optimizer.ask().numpy()))
    return policy.detach().numpy()


def ars(
    simulator: Simulator, episodes: int, seed: int, step: float, noise: float, directions: int, top: int
) -> np.ndarray:
    """Augmented random search, V2-t, of Mania, Guy and Recht."""
    weights, random = np.zeros(np.prod(simulator.shape)), np.random.default_rng(seed)
    for _ in range(episodes // (2 * directions)):
        tried = random.standard_normal((directions, len(weights)))
        returns = simulator.returns(weights + noise * np.concatenate([tried, -tried])).reshape(2, -1)
        best = np.argsort(-returns.max(0))[:top]
        weights += (
            step * (returns[0, best] - returns[1, best]) @ tried[best] / top / (returns[:, best].std() or 1)
        )
    return weights


def cma_es(simulator: Simulator, episodes: int, seed: int, sigma: float, population: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It asks for matplotlib.
        import cma

    options = {"popsize": population, "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(np.zeros(np.prod(simulator.shape)), sigma, options)
    for _ in range(episodes // population):
        policies = strategy.ask()
        strategy.tell(policies, list(-simulator.returns(np.array(policies))))
    return strategy.result.xfavorite


METHODS: dict[str, Callable[..., np.ndarray]] = {
    "CBO": cbo,
    "covariance": partial(cbo, noise="covariance", lr=0.15),  # Chosen on Hopper's seeds 100 to 107.
    "ARS": ars,
    "CMA-ES": cma_es,
}
