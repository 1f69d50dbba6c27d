"""PyEPO's losses for the shortest path, as peers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyepo
import torch
import training
from pyepo.model.opt import optModel
from torch import Tensor

import routes  # isort: skip


def _best(costs: Tensor) -> Tensor:
    return routes.PATHS[(costs @ routes.PATHS.T).min(-1).indices]


def _solve_all(costs: np.ndarray, *_: Any) -> tuple[np.ndarray, np.ndarray]:
    taken = _best(torch.as_tensor(costs, dtype=torch.float32)).numpy()
    return taken, (taken * costs).sum(1)


# PyEPO solves one town at a time. All at once gives the same routes, and is its fastest path.
pyepo.func.utils._solve_batch_np = _solve_all


class _Town(optModel):
    def _getModel(self) -> tuple[None, list[int]]:
        return None, list(range(routes.EDGES))

    def setObj(self, costs: np.ndarray) -> None:
        self._costs = costs

    def solve(self) -> tuple[np.ndarray, float]:
        taken, lengths = _solve_all(self._costs[None])
        return taken[0], lengths[0]


class _Noise(pyepo.func.utils.sumGammaDistribution):
    """I-MLE's own noise, picked from a large stock. Drawing it anew takes nine tenths of a run."""

    def __init__(self) -> None:
        super().__init__(kappa=5)
        self._stock = torch.as_tensor(super().sample((2**18,)), dtype=torch.float32)

    def sample(self, size: Any, **_: Any) -> Tensor:
        return self._stock[torch.randint(len(self._stock), size)]


def spo_plus(job: training.Job, lr: float) -> float:
    loss = pyepo.func.SPOPlus(_Town())
    return training.train(
        replace(job, lr=lr),
        lambda z, costs: loss(z, costs, best := _best(costs), (best * costs).sum(1, True)),
    )


def fenchel_young(job: training.Job, lr: float, sigma: float) -> float:
    loss = pyepo.func.perturbedFenchelYoung(_Town(), job.n_particles, sigma)
    return training.train(replace(job, lr=lr), lambda z, costs: loss(z, _best(costs)))


def implicit_mle(job: training.Job, lr: float, sigma: float, lambd: float) -> float:
    """It solves twice for each sample that it draws. The sum keeps `lambd` in the unit of the costs."""
    layer = pyepo.func.implicitMLE(_Town(), job.n_particles // 2, sigma, lambd, _Noise())
    return training.train(replace(job, lr=lr), lambda z, costs: (layer(z) * costs).sum())


PEERS = {
    "SPO+": training.grid(spo_plus, lr=(0.003, 0.01, 0.03, 0.1)),
    "PFYL": training.grid(fenchel_young, lr=(0.01, 0.03, 0.01, 0.03), sigma=(0.5, 0.5, 1, 2)),
    "I-MLE": training.grid(
        implicit_mle, lr=(0.02, 0.02, 0.02, 0.02, 0.05), sigma=(1, 1, 2, 2, 4), lambd=(3, 10, 3, 10, 10)
    ),
}
