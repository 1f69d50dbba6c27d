"""The time of a whole step against CBXpy's, for race.py. Run by itself, it tries torch.compile."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import Any

import peers
import torch
import torch.nn.functional as F
from by_hand import by_hand
from common import MODELS, Trainer, Turns, cbo, table
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

BATCH = torch.randn(128, 1, 28, 28), torch.randint(10, (128,))
LABELS = torch.randint(10, (4096, 128)).unbind()  # New ones each step, or the model would learn the batch.


def stepper(trainer: Trainer) -> Callable[[], Any]:
    labels = cycle(LABELS)
    return lambda: trainer.step(BATCH[0], next(labels), 1.0)


def in_bfloat16(step: Callable[[], Any]) -> Callable[[], Any]:
    return torch.autocast("cpu", torch.bfloat16)(step)


def flops(function: Callable[[], Any]) -> int:
    """Those of matrix products and convolutions."""
    with FlopCounterMode(display=False) as counter:
        function()
    return counter.get_total_flops()


def rows(name: str) -> Iterator[list[str]]:
    def ours(**settings: Any) -> Callable[[], Any]:
        return stepper(cbo(MODELS[name](), **settings))

    steps = {
        "CBXpy, vmap": stepper(peers.cbxpy_bare(MODELS[name]())),
        "CBXpy, a loop": stepper(peers.cbxpy_bare(MODELS[name](), loop=True)),
        "per_sample=False": ours(per_sample=False),
        "the default": ours(),
        "like for like: independent Gaussian noise": ours(noise="independent"),
        "bfloat16 autocast": in_bfloat16(ours(per_sample=False)),
    }
    if name != "cnn":
        steps["the same arithmetic by hand"] = stepper(by_hand(MODELS[name]()))
        steps["rank=1, N=512"] = ours(rank=1, n_particles=512, per_sample=False)
    square = torch.randn(1024, 1024)
    turns = Turns({**steps, "product": lambda: square @ square}, 50 if name == "cnn" else 20)
    product = 2 * 1024**3
    rate = product / turns.milliseconds("product")
    model = MODELS[name]()
    plain = 100 * flops(lambda: model(BATCH[0]))
    peer = min(("CBXpy, vmap", "CBXpy, a loop"), key=turns.milliseconds)
    for label in steps:
        share = (
            f"{plain / product * turns.ratio('product', label):.0%} of {rate / 1e6:.0f} GFLOP/s"
            if label in (peer, "per_sample=False")
            else ""
        )
        yield [name, label, f"{turns.milliseconds(label):.1f}", f"{turns.ratio(peer, label):.1f}×", share]


def against_cbxpy(name: str) -> list[str]:
    trainers = {"theirs": peers.cbxpy_bare(MODELS[name]()), "ours": cbo(MODELS[name](), per_sample=False)}
    turns = Turns({key: stepper(trainer) for key, trainer in trainers.items()}, 5)
    return [*(f"{turns.milliseconds(key):.1f}" for key in trainers), f"{turns.ratio(*trainers):.1f}×"]


def compiled_rows() -> Iterator[list[str]]:
    """torch.compile gets the easy job, scoring alone, against our whole step."""
    for name in ("linear", "mlp", "cnn"):
        model: nn.Module = MODELS[name]()
        stacks = {key: p.detach() + 0.01 * torch.randn(100, *p.shape) for key, p in model.named_parameters()}

        def loss(weights: dict[str, torch.Tensor]) -> torch.Tensor:
            return F.cross_entropy(torch.func.functional_call(model, weights, BATCH[0]), BATCH[1])

        torch.compiler.reset()
        score = partial(torch.compile(torch.vmap(loss)), stacks)
        turns = Turns({"compiled": score, "ours": stepper(cbo(MODELS[name](), per_sample=False))}, 5)
        yield [name, *(f"{turns.milliseconds(key):.1f}" for key in ("compiled", "ours"))]


def main() -> None:
    header = ["model", "step (N=100, batch 128)", "ms", "speed against CBXpy", "share of the product rate"]
    # Once a large block has been freed, glibc keeps freed memory. Until then CBXpy's step spends half its
    # time on page faults, as it does in a short script. The main table has both sides past that point.
    fresh = {name: against_cbxpy(name) for name in ("linear", "mlp")}
    table(
        ["in a fresh process", "CBXpy (ms)", "per_sample=False (ms)", "speed"],
        ([n, *row] for n, row in fresh.items()),
    )
    torch.empty(31 * 2**20, dtype=torch.uint8)
    table(header, (row for name in ("linear", "mlp", "cnn") for row in rows(name)))


if __name__ == "__main__":
    table(["model", "compiled vmap, scoring only (ms)", "our whole step (ms)"], compiled_rows())
