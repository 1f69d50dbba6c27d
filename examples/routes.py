"""The shortest-path task of Elmachtoub and Grigas, "Smart 'predict, then optimize'". For decisions.py."""

from itertools import combinations

import torch
from torch import Tensor

SIDE, FEATURES = 5, 5
EDGES = 2 * SIDE * (SIDE - 1)
Split = tuple[Tensor, Tensor]  # Features (n, 5), and the true costs of the edges (n, 40).


def _paths() -> Tensor:
    """Every way east and north across the grid, (70, 40): 1 for each edge that it takes."""
    moves, rows = 2 * (SIDE - 1), []
    for easts in combinations(range(moves), SIDE - 1):
        rows.append(taken := torch.zeros(2, SIDE, SIDE - 1))
        east = north = 0
        for move in range(moves):
            if move in easts:
                taken[0, north, east], east = 1, east + 1
            else:
                taken[1, east, north], north = 1, north + 1
    return torch.stack(rows).flatten(1)


PATHS = _paths()


def generate(degree: int, seed: int, *sizes: int) -> list[Split]:
    """Sets of samples from one town. The higher the degree, the further its costs are from linear."""
    generator, splits = torch.Generator().manual_seed(seed), []
    town = torch.randint(2, (FEATURES, EDGES), generator=generator).float()
    for size in sizes:
        x = torch.randn(size, FEATURES, generator=generator)
        costs = ((x @ town / FEATURES**0.5 + 3) ** degree + 1) / 3.5**degree
        splits.append((x, costs * (0.5 + torch.rand(size, EDGES, generator=generator))))
    return splits


def driven(predicted: Tensor, costs: Tensor) -> Tensor:
    """The true cost, (n,), of the route that is shortest by the prediction."""
    chosen = (predicted @ PATHS.T).argmin(1, keepdim=True)
    return (costs @ PATHS.T).gather(1, chosen)[:, 0]


def regret(predicted: Tensor, costs: Tensor) -> Tensor:
    """What those routes cost above the best ones, in percent."""
    return 100 * (driven(predicted, costs).sum() / driven(costs, costs).sum() - 1)


def spo_plus(predicted: Tensor, costs: Tensor) -> Tensor:
    """The paper's convex surrogate for the regret."""
    best = (costs @ PATHS.T).argmin(1, keepdim=True)
    lengths = (2 * predicted - costs) @ PATHS.T
    return (lengths.gather(1, best)[:, 0] - lengths.amin(1)).mean()
