"""Tune all 22 million weights of a pretrained text encoder on the rank of each text's own topic.

The result is the mean reciprocal rank.
"""

from functools import partial

import questions
import torch
import torch.nn.functional as F
import training
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"


class Likeness(nn.Module):
    """Gives that of each text to each topic's name."""

    def __init__(self) -> None:
        super().__init__()
        self.tokenizer, self.encoder = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)

    def batch(self, texts: questions.Texts) -> tuple[Tensor, Tensor, Tensor]:
        words = [*questions.TOPICS.values(), *(text for text, _ in texts)]
        tokens = self.tokenizer(
            words, padding="max_length", truncation=True, max_length=14, return_tensors="pt"
        )
        return tokens.input_ids, tokens.attention_mask, torch.tensor([label for _, label in texts])

    def forward(self, tokens: tuple[Tensor, Tensor]) -> Tensor:
        ids, mask = tokens
        vectors = F.normalize((self.encoder(ids, mask).last_hidden_state * mask[..., None]).sum(1))
        return vectors[len(questions.TOPICS) :] @ vectors[: len(questions.TOPICS)].T


def loss(likeness: Tensor, topics: Tensor) -> Tensor:
    return -1 / (likeness >= likeness.gather(1, topics[:, None])).sum(1)


def job(seed: int, train: questions.Texts, test: questions.Texts) -> training.Job:
    model = Likeness().eval()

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
