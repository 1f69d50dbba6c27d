"""CBO on MNIST, with no setting and no scheduler: by loss, in equal time, and compiled."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import peers
import torch
import torch.nn.functional as F
from common import MODELS, digits, mnist, parser, table, train
from hard_networks import NETWORKS, Spiking
from metrics import SHARES, confusion_of, held_out, macro_f1
from torch import Tensor, nn

from torch_cbo import CBO

MODELS |= NETWORKS | {"surrogate": partial(Spiking, surrogate=True)}
MODELS["batch-norm"] = lambda: nn.Sequential(*(mlp := digits.mlp(32))[:2], nn.BatchNorm1d(32), *mlp[2:])
TURNS = 20  # In which two runs share the machine, so that a slow spell hits both.
MARK = 96.4  # The accuracy that the spiking network is to reach.


def ranking(logits: Tensor, labels: Tensor) -> Tensor:
    """For each class, its images should score above the others."""
    is_own = F.one_hot(labels, 10).bool()
    return (F.softplus(logits[None] - logits[:, None]) * (is_own[:, None] & ~is_own[None])).mean()


def contrastive(logits: Tensor, labels: Tensor) -> Tensor:
    """The outputs for one digit should lie together."""
    scores, are_alike = (unit := F.normalize(logits)) @ unit.T * 5, labels[:, None] == labels
    return -(scores.log_softmax(1) * are_alike).sum() / are_alike.sum()


LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cross-entropy": F.cross_entropy,
    "error rate": lambda logits, labels: (logits.argmax(1) != labels).float().mean(),
    "macro-F1": lambda logits, labels: -macro_f1(confusion_of(logits, labels)),
    "ranking": ranking,
    "contrastive": contrastive,
}


class Run:
    def __init__(self, name: str, loss: str, seed: int, **settings: Any) -> None:
        torch.manual_seed(seed)
        self.model, self.loss, (images, labels) = MODELS[name](), loss, data[0]
        is_kept = torch.rand(len(labels)) < SHARES[labels] if loss == "macro-F1" else slice(None)
        self.batches = digits.batches((images[is_kept], labels[is_kept]), 128)
        self.optimizer, self.seconds = CBO(self.model.parameters(), **settings), 0.0
        self.options = {"reduction": "none"} if settings.get("per_sample") else {}
        self.step()  # The first step pays for imports, for the audit and for compiling.
        self.first, self.seconds = self.seconds, 0.0

    def step(self) -> None:
        start, (x, y) = time.perf_counter(), next(self.batches)
        self.optimizer.step(lambda: LOSSES[self.loss](self.model(x), y, **self.options))
        self.seconds += time.perf_counter() - start

    @torch.no_grad()
    def result(self) -> float:
        """An accuracy or a macro-F1, in %; or else the held-out loss."""
        if self.loss == "macro-F1":
            return 100 * held_out(macro_f1, self.model(data[1][0]), data[1][1])
        if self.loss in ("ranking", "contrastive"):
            return LOSSES[self.loss](self.model(data[1][0][:1000]), data[1][1][:1000]).item()
        return 100 * digits.accuracy(self.model, data[1])


def summary(results: Any) -> str:
    return f"{statistics.mean(results):.4g} ({', '.join(f'{result:.4g}' for result in results)})"


def after_steps(loss: str, seed: int, **settings: Any) -> float:
    run = Run("mlp", loss, seed, **settings)
    for _ in range(999):
        run.step()
    return run.result()


def by_loss() -> Iterator[list[str]]:
    for loss in ("cross-entropy", "error rate", "macro-F1"):
        results = ([after_steps(loss, s, per_sample=each) for s in args.seeds] for each in (None, False))
        yield [loss, *map(summary, results)]


def race(name: str, loss: str, seed: int, per_sample: bool) -> list[float]:
    runs = Run(name, loss, seed), Run(name, loss, seed, per_sample=per_sample)
    for turn in range(1, TURNS + 1):
        for run in runs:
            while run.seconds < args.seconds * turn / TURNS:
                run.step()
    return [run.result() for run in runs]


def in_equal_time() -> Iterator[list[str]]:
    races = [(name, "cross-entropy", True) for name in ("mlp", "cnn", "wide", "spiking")]
    races += [
        ("batch-norm", "cross-entropy", False),
        ("mlp", "ranking", False),
        ("mlp", "contrastive", False),
    ]
    for name, loss, per_sample in races:
        results = zip(*(race(name, loss, seed, per_sample) for seed in args.seeds), strict=True)
        yield [name, loss, f"per_sample={per_sample}", *map(summary, results)]


def compiled() -> Iterator[list[str]]:
    train("surrogate", peers.adam, data, steps=10)
    for seed in args.seeds:
        ((seconds, _, accuracy),) = train(
            "surrogate", peers.adam, data, seed, steps=3000, lr=3e-3, floor=0.02
        )
        run, reached = Run("spiking", "cross-entropy", seed, compile=True), 0.0
        while reached < MARK and run.seconds < 4 * seconds:
            for _ in range(50):
                run.step()
            reached = run.result()
        steps = run.optimizer.diagnostics.step
        ours = f"{reached:.2f}% after {steps:,} steps, {run.seconds:.1f} s", f"{run.seconds / seconds:.2f}"
        yield [str(seed), f"{accuracy:.2f}%, {seconds:.1f} s", *ours, f"{run.first:.0f} s"]


PARTS = {
    "losses": (["mlp, 1,000 steps", "default", "per_sample=False"], by_loss),
    "time": (["model", "loss", "against", "default", "the other"], in_equal_time),
    "compile": (["seed", "surrogate gradient", "compile=True", "ratio of times", "compiling"], compiled),
}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments.add_argument("--seconds", type=float, default=6, help="of each run in equal time")
    args = arguments.parse_args()
    data = mnist(args.data, args.validate)
    for header, rows in map(PARTS.get, args.parts):
        table(header, rows())
