"""Predict the weights of ten items, pack the best set that seems to fit, and pay a fine if it does not.

The prediction enters a constraint, so PyEPO's losses do not apply. The result is the regret in percent.
"""

import torch
import training
from torch import Tensor, nn

ITEMS, FEATURES, CAPACITY, FINE = 10, 5, 5.0, 10.0  # The fine is for each unit of overweight.
SETS = (torch.arange(2**ITEMS)[:, None] >> torch.arange(ITEMS) & 1).float()


def job(seed: int) -> training.Job:
    values, truth = 1 + 4 * torch.rand(ITEMS), torch.randint(2, (FEATURES, ITEMS)).float()
    worth = SETS @ values

    def samples(count: int) -> tuple[Tensor, Tensor]:
        x = torch.randn(count, FEATURES)
        return x, (((x @ truth / FEATURES**0.5 + 3) / 3.5) ** 4 + 0.3) * (
            0.7 + 0.6 * torch.rand(count, ITEMS)
        )

    def loss(predicted: Tensor, weights: Tensor) -> Tensor:
        value, packed = worth.where(predicted @ SETS.T <= CAPACITY, 0).max(1)
        return FINE * ((SETS[packed] * weights).sum(1) - CAPACITY).relu() - value

    def regret() -> float:
        return 100 * (1 - loss(model(x), weights).sum() / loss(weights, weights).sum()).item()

    train, (x, weights), model = samples(1000), samples(5000), nn.Linear(FEATURES, ITEMS)
    return training.Job(model, training.batches(*train), loss, regret, 1000, 0.02)


def quantile(job: training.Job, level: float) -> float:
    """Predicting a high quantile of each weight is the usual way to keep a margin."""
    return training.train(job, lambda z, weights: (weights - z) * (level - (weights < z).float()))


if __name__ == "__main__":
    peers = {
        "Score function": training.grid(training.score_function, sigma=(0.1, 0.2, 0.5, 1)),
        "Quantile loss": training.grid(quantile, level=(0.4, 0.5, 0.6, 0.65, 0.7, 0.75, 0.8, 0.9)),
    }
    training.compare(job, peers, training.parser(__doc__).parse_args())
