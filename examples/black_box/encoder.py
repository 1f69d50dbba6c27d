"""Tune all 22 million weights of a pretrained text encoder on the rank of each text's own topic.

The result is the mean reciprocal rank.
"""

from functools import partial

import torch
import torch.nn.functional as F
import training
from torch import Tensor

import pretrained  # isort: skip
import questions  # isort: skip


class Likeness(pretrained.Router):
    def forward(self, tokens: tuple[Tensor, Tensor]) -> Tensor:
        return self.likeness(*tokens)


def loss(likeness: Tensor, topics: Tensor) -> Tensor:
    return -1 / (likeness >= likeness.gather(1, topics[:, None])).sum(1)


def job(seed: int, train: questions.Texts, test: questions.Texts) -> training.Job:
    model = Likeness().requires_grad_()

    def batch(texts: questions.Texts | None = None) -> tuple[tuple[Tensor, Tensor], Tensor]:
        ids, mask, topics = model.batch(texts or [train[i] for i in torch.randint(len(train), (32,))])
        return (ids, mask), topics

    def result() -> float:
        tokens, topics = batch(test)
        return -loss(model(tokens), topics).mean().item()

    return training.Job(model, batch, loss, result, 40, 1e-4)


def cross_entropy(job: training.Job) -> float:
    return training.train(job, lambda likeness, topics: F.cross_entropy(20 * likeness, topics))


if __name__ == "__main__":
    parser = training.parser(__doc__)
    parser.add_argument("--validate", action="store_true", help="report on the validation texts")
    args, (train, validation, test) = parser.parse_args(), questions.load()
    peers = {
        "Score function": training.grid(training.score_function, sigma=(0.03, 0.1, 0.3)),
        "Cross-entropy": [partial(cross_entropy)],
    }
    make = partial(job, train=train, test=validation if args.validate else test)
    training.compare(make, peers, args, maximize=True)
