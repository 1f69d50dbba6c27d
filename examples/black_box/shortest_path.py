"""Predict the cost of each road, let SciPy's Dijkstra pick the route, and train on what that route costs.

The result is the regret in percent.
"""

from functools import partial

import numpy as np
import training
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor, nn

import routes  # isort: skip

NODES = np.arange(routes.SIDE**2).reshape(routes.SIDE, routes.SIDE)
TAILS = np.concatenate([NODES[:, :-1].ravel(), NODES.T[:, :-1].ravel()])  # The roads east, then those north.
HEADS = np.concatenate([NODES[:, 1:].ravel(), NODES.T[:, 1:].ravel()])
ROADS = np.zeros((NODES.size, NODES.size), int)
ROADS[TAILS, HEADS] = range(routes.EDGES)


def solve(costs: np.ndarray) -> np.ndarray:
    """1 for each road of the shortest route, (n, 40). The n towns are solved at once, as one large graph."""
    starts, towns = NODES.size * np.arange(len(costs)), np.arange(len(costs))
    positive = costs - costs.min(1, keepdims=True) + 1.0  # All routes have eight roads, so none gains by it.
    ends = (starts[:, None] + TAILS).ravel(), (starts[:, None] + HEADS).ravel()
    graph = csr_array((positive.ravel(), ends), shape=(len(costs) * NODES.size,) * 2)
    before = dijkstra(graph, indices=starts, min_only=True, return_predecessors=True)[1]
    taken, here = np.zeros_like(costs), starts + NODES.size - 1
    for _ in range(2 * (routes.SIDE - 1)):
        taken[towns, ROADS[before[here] - starts, here - starts]] = 1
        here = before[here]
    return taken


def driven(predicted: Tensor, costs: Tensor) -> np.ndarray:
    return (solve(predicted.numpy()) * costs.numpy()).sum(1)


def job(seed: int, degree: int, table: bool) -> training.Job:
    train, (x, costs) = routes.generate(degree, seed, 1000, 10_000)
    model = nn.Linear(routes.FEATURES, routes.EDGES)
    fn = routes.driven if table else driven
    return training.Job(
        model, training.batches(*train), fn, lambda: routes.regret(model(x), costs).item(), 1000, 0.05
    )


if __name__ == "__main__":
    parser = training.parser(__doc__)
    parser.add_argument("--degrees", type=int, nargs="+", default=[4, 6, 8], help="1 is linear")
    parser.add_argument(
        "--table", action="store_true", help="find the same routes faster, in a list of all 70"
    )
    args, peers = parser.parse_args(), {}
    if args.peers:
        from pyepo_losses import PEERS

        peers = {"Score function": training.grid(training.score_function, sigma=(0.5, 1, 2, 4)), **PEERS}
    for degree in args.degrees:
        print(f"Degree {degree}")
        training.compare(partial(job, degree=degree, table=args.table), peers, args)
