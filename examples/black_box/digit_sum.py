"""Learn to read digits when only the sum of two is labelled, and the loss says only if that sum is right.

The result is the accuracy on single digits, in percent.
"""

from functools import partial

import torch
import training
from torch import Tensor, nn

import digits  # isort: skip


def is_wrong(logits: Tensor, total: Tensor) -> Tensor:
    """`logits` are (B, 2, 10)."""
    return logits.max(-1).indices.sum(1) != total


def job(seed: int, train: digits.Split, test: digits.Split, n_particles: int) -> training.Job:
    def pairs() -> tuple[Tensor, Tensor]:
        rows = torch.randint(len(train[1]), (128, 2))
        return train[0][rows], train[1][rows].sum(1)

    def accuracy() -> float:
        return 100 * (model(test[0][None])[0].argmax(1) == test[1]).float().mean().item()

    model = nn.Sequential(nn.Flatten(2), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
    return training.Job(model, pairs, is_wrong, accuracy, 2000, 0.002, n_particles)


def likelihood(job: training.Job) -> float:
    """The exact probability of the sum. It has a gradient, but must be written for this one function."""

    def loss(logits: Tensor, total: Tensor) -> Tensor:
        first, second = logits.log_softmax(-1).unbind(1)
        fits = torch.arange(10)[:, None] + torch.arange(10) == total[:, None, None]
        return -(first[:, :, None] + second[:, None]).where(fits, -torch.inf).logsumexp((1, 2))

    return training.train(job, loss)


if __name__ == "__main__":
    parser = training.parser(__doc__)
    parser.add_argument("--data", default="data", help="MNIST's folder")
    parser.add_argument("--particles", type=int, default=64)
    parser.add_argument("--validate", action="store_true", help="report on held-out training images")
    args = parser.parse_args()
    train, test = digits.load(args.data)
    if args.validate:
        train, test = zip(*(part.tensor_split([len(part) * 5 // 6]) for part in train), strict=True)
    peers = {
        "Score function": training.grid(training.score_function, sigma=(1, 4, 16)),
        "Exact likelihood": [partial(likelihood)],
    }
    training.compare(
        partial(job, train=train, test=test, n_particles=args.particles), peers, args, maximize=True
    )
