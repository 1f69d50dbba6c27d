"""Tune a pretrained text encoder on a ranking score, which has no gradient: CBO beside MeZO."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial

import questions
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

from torch_cbo import CBO

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
BATCH, PARTICLES = 32, 16
Score = Callable[[], Tensor]


class Router(nn.Module):
    """Ranks the topics by the likeness of their names to a text. Only the last block's norms are trained."""

    def __init__(self) -> None:
        super().__init__()
        self.tokenizer, self.encoder = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
        self.eval().requires_grad_(False)
        norms = [
            module for module in self.encoder.encoder.layer[-1].modules() if type(module) is nn.LayerNorm
        ]
        self.trained = [param.requires_grad_() for norm in norms for param in norm.parameters()]

    def batch(self, texts: questions.Texts) -> tuple[Tensor, Tensor, Tensor]:
        words = [*questions.TOPICS.values(), *(text for text, _ in texts)]
        tokens = self.tokenizer(
            words, padding="max_length", truncation=True, max_length=14, return_tensors="pt"
        )
        return tokens.input_ids, tokens.attention_mask, torch.tensor([label for _, label in texts])

    def likeness(self, ids: Tensor, mask: Tensor) -> Tensor:
        """Of each text to each topic's name."""
        vectors = F.normalize((self.encoder(ids, mask).last_hidden_state * mask[..., None]).sum(1))
        return vectors[len(questions.TOPICS) :] @ vectors[: len(questions.TOPICS)].T

    def forward(self, ids: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
        """The rank of each text's own topic, from 1."""
        likeness = self.likeness(ids, mask)
        return (likeness >= likeness.gather(1, labels[:, None])).sum(1)

    def score(self, *batch: Tensor) -> Tensor:
        """The mean reciprocal rank."""
        return (1 / self(*batch)).mean()


def cbo(params: list[Tensor], draw: Callable[[], Score], passes: int) -> None:
    optimizer = CBO(params, n_particles=PARTICLES, maximize=True)
    for _ in range(passes // (PARTICLES + 1)):
        optimizer.step(draw())


def mezo(params: list[Tensor], draw: Callable[[], Score], passes: int, lr: float, eps: float) -> None:
    """The two-point estimate of Malladi et al., "Fine-tuning language models with just forward passes"."""
    for _ in range(passes // 2):
        score, direction, sides = draw(), [torch.randn_like(param) for param in params], []
        for shift in (eps, -2 * eps):
            for param, way in zip(params, direction, strict=True):
                param += shift * way
            sides.append(score())
        for param, way in zip(params, direction, strict=True):
            param += (eps + lr * (sides[0] - sides[1]) / (2 * eps)) * way


@torch.no_grad()
def trained(
    method: Callable[..., None], seed: int, passes: int, train: questions.Texts, held_out: questions.Texts
) -> tuple[float, float, float]:
    """The held-out score, the share of texts whose topic comes first, and the seconds of training."""
    router = Router()
    torch.manual_seed(seed)

    def draw() -> Score:
        return partial(router.score, *router.batch([train[i] for i in torch.randint(len(train), (BATCH,))]))

    start = time.perf_counter()
    method(router.trained, draw, passes)
    seconds = time.perf_counter() - start
    ranks = torch.cat(
        [router(*router.batch(held_out[i : i + BATCH])) for i in range(0, len(held_out), BATCH)]
    )
    return (1 / ranks).mean().item(), (ranks == 1).float().mean().item(), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=["CBO", "MeZO"], default=["CBO", "MeZO"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--passes", type=int, default=1000, help="forward passes of one batch, for each run")
    parser.add_argument("--mezo-lr", type=float, default=0.1)
    parser.add_argument("--mezo-eps", type=float, default=0.3)
    parser.add_argument("--validate", action="store_true", help="report on the validation texts")
    args = parser.parse_args()
    train, validation, test = questions.load()
    texts = train, validation if args.validate else test
    methods = {"CBO": cbo, "MeZO": partial(mezo, lr=args.mezo_lr, eps=args.mezo_eps)}
    print("Untuned: score {:.3f}, first {:.1%}".format(*trained(cbo, 0, 0, *texts)), flush=True)
    for name in args.methods:
        runs = [trained(methods[name], seed, args.passes, *texts) for seed in args.seeds]
        score, first, seconds = map(statistics.fmean, zip(*runs, strict=True))
        each = ", ".join(f"{run[0]:.3f}" for run in runs)
        print(f"{name}: score {score:.3f} ({each}), first {first:.1%}, {seconds:.0f} s a run", flush=True)
