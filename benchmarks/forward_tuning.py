"""Fine-tuning with forward passes: the default beside MeZO and ZO-Muon, and Adam as the ceiling.

Each method gets the time of so many plain forward passes.
"""

import copy
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import torch
from common import Turns, parser, table
from scaling import MIB, peak_mib
from zeroth_order import Step, adam, mezo, zo_muon

from torch_cbo import CBO

from tuning_jobs import JOBS, LANGUAGE_MODEL, Job  # isort: skip

PEERS: dict[str, Callable[..., Step]] = {"MeZO": mezo, "ZO-Muon": zo_muon, "Adam": adam}
# The best rates on validation data, and for the error rate also the width of the probes.
RATES: dict[str, dict[str, tuple[float, ...]]] = {
    "encoder": {"MeZO": (1e-4,), "ZO-Muon": (0.1,), "Adam": (1e-3,)},
    "language-model": {"MeZO": (2e-4,), "ZO-Muon": (0.06,), "Adam": (3e-5,)},
    "quantised-vision": {"MeZO": (1.5e-3, 0.03), "ZO-Muon": (0.1, 0.03), "Adam": (1e-2,)},
}
STAGES = 0.1, 0.2, 1.0  # The shares of the time after which CBO's accuracy is taken.


def pass_seconds(job: Job) -> float:
    batches = [job.batch() for _ in range(8)]
    with torch.no_grad():
        return Turns({"pass": lambda: [job.loss(*batch) for batch in batches]}, 0).milliseconds("pass") / 8000


def accuracies(job: Job, method: Callable[..., Step], seed: int, times: list[float]) -> list[float]:
    """The clock covers set-up and batching, and stops while the accuracy is measured."""
    weights, results, spent = copy.deepcopy(job.model.state_dict()), [], 0.0
    torch.manual_seed(seed)
    start = time.perf_counter()
    step = method(job.params)
    for seconds in times:
        while (spent := time.perf_counter() - start) < seconds:
            step(partial(job.loss, *job.batch()))
        results.append(job.accuracy())
        start = time.perf_counter() - spent
    job.model.load_state_dict(weights)
    job.model.zero_grad()
    return results


def ours(params: list[torch.Tensor]) -> Step:
    return CBO(params).step


def of_peer(job: Job, peer: str, rates: tuple[float, ...], seed: int, seconds: float) -> float:
    """Adam needs a gradient, so it always trains on the cross-entropy."""
    job = replace(job, on_errors=job.on_errors and peer != "Adam")
    return accuracies(job, lambda params: PEERS[peer](params, *rates), seed, [seconds])[0]


def cell(results: Any) -> str:
    results = list(results)
    return f"{statistics.fmean(results):.1f} ({min(results):.1f})"


def rows(args: Any) -> Iterator[list[str]]:
    for name in args.jobs:
        torch.manual_seed(0)
        job = JOBS[name](args.data, validate=args.validate)
        job.model.to(args.device)
        seconds, start = args.passes * pass_seconds(job), job.accuracy()
        runs = [accuracies(job, ours, seed, [stage * seconds for stage in STAGES]) for seed in args.seeds]
        peers = [
            cell(of_peer(job, peer, RATES[name][peer], seed, seconds) for seed in args.seeds)
            if name in RATES
            else ""
            for peer in PEERS
        ]
        yield [name, f"{seconds:.0f} s", f"{start:.1f}", *map(cell, zip(*runs, strict=True)), *peers]


def tuning_rows(args: Any) -> Iterator[list[str]]:
    for name in (name for name in args.jobs if name in RATES):
        job = JOBS[name](args.data, validate=True)
        job.model.to(args.device)
        seconds = args.passes * pass_seconds(job)
        for peer, (lr, *rest) in RATES[name].items():
            results = (of_peer(job, peer, (lr * times, *rest), 10, seconds) for times in (1 / 3, 1, 3))
            yield [name, peer, *(f"{result:.1f}" for result in results)]


def good_rows(args: Any) -> Iterator[list[str]]:
    """Adam first takes the encoder with a head to its best."""
    for seed in args.seeds:
        torch.manual_seed(seed)
        job = JOBS["encoder-with-head"](args.data, validate=args.validate)
        job.model.to(args.device)
        for lr in (1e-3, 3e-4, 1e-4):
            step = adam(job.params, lr)
            for _ in range(250):
                step(partial(job.loss, *job.batch()))
        before, step = job.accuracy(), ours(job.params)
        for _ in range(500):
            step(partial(job.loss, *job.batch()))
        yield [str(seed), f"{before:.1f}", f"{job.accuracy():.1f}"]


def memory_rows(args: Any) -> Iterator[list[str]]:
    """All of distilgpt2 trains on four lines of 32 tokens. A peak is of the weights and all gained since."""
    from transformers import AutoConfig, AutoModelForCausalLM

    model = (
        AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(LANGUAGE_MODEL)).eval().to(args.device)
    )
    tokens = torch.randint(50_000, (4, 32), device=args.device)
    CBO([torch.zeros(1, requires_grad=True)], adapt=False).step(lambda: 0.0)  # Loads what torch loads late.
    Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak of building the model.
    idle = (psutil.Process().memory_info().rss - sum(param.nbytes for param in model.parameters())) / MIB

    def peak() -> float:
        return peak_mib() - idle if args.device == "cpu" else torch.accelerator.max_memory_allocated() / MIB

    with torch.no_grad():
        for _ in range(3):
            model(tokens, labels=tokens)
    inference, step = peak(), ours(list(model.parameters()))
    for _ in range(42):
        step(lambda: model(tokens, labels=tokens).loss)
    yield [f"{inference:.0f}", f"{peak():.0f}", f"{peak() / inference:.2f}"]


PARTS = {
    "race": (["job", "time", "start", "CBO, a tenth", "a fifth", "all", *PEERS], rows),
    "rates": (["job", "peer", "a third of its rate", "its rate", "three times"], tuning_rows),
    "good": (["seed", "at its best", "500 steps later"], good_rows),
    "memory": (["MiB, a pass", "MiB, training", "ratio"], memory_rows),
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--part", choices=PARTS, default="race")
    options.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    options.add_argument("--seeds", type=int, nargs="+", default=range(3))
    options.add_argument("--passes", type=int, default=500)
    options.add_argument("--device", default="cpu")
    args = options.parse_args()
    header, make_rows = PARTS[args.part]
    table(header, make_rows(args))
