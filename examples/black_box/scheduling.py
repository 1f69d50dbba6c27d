"""Predict how long eight tasks take, split them between two machines, and train on when the last one ends.

That is a maximum of two sums, so PyEPO's losses do not apply. The result is the regret in percent.
"""

from functools import partial

import torch
import torch.nn.functional as F
import training
from torch import Tensor, nn

TASKS, FEATURES = 8, 5
SPLITS = (torch.arange(2 ** (TASKS - 1))[:, None] >> torch.arange(TASKS) & 1) * 2.0 - 1  # ±1 is the machine.


def makespan(predicted: Tensor, durations: Tensor) -> Tensor:
    split = SPLITS[(predicted @ SPLITS.T).abs().min(1).indices]
    return (durations.sum(1) + (split * durations).sum(1).abs()) / 2


def job(seed: int) -> training.Job:
    truth = torch.randn(FEATURES, TASKS)

    def samples(count: int) -> tuple[Tensor, Tensor]:
        x = torch.randn(count, FEATURES)
        return x, (0.4 * x @ truth + 0.1 * torch.randn(count, TASKS)).exp()

    def regret() -> float:
        return 100 * (makespan(model(x), durations).sum() / makespan(durations, durations).sum() - 1).item()

    train, (x, durations) = samples(1000), samples(5000)
    model = nn.Sequential(nn.Linear(FEATURES, TASKS), nn.Softplus())
    return training.Job(model, training.batches(*train), makespan, regret, 1000, 0.02)


def least_squares(job: training.Job) -> float:
    return training.train(job, F.mse_loss)


if __name__ == "__main__":
    peers = {
        "Score function": training.grid(training.score_function, sigma=(0.05, 0.1, 0.2, 0.5)),
        "Least squares": [partial(least_squares)],
    }
    training.compare(job, peers, training.parser(__doc__).parse_args())
