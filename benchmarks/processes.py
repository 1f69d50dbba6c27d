"""Two one-thread processes against one, on the same total work: N=100 and a batch of 128.

Two virtual cores may be halves of one. So the table also has what the machine allows two processes that
share nothing: on half of a step's batch each, and on half of N plain forward passes.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from common import MODELS, cbo, table

ROUNDS = 40


def seconds(function: Callable[[], object], takes_part: bool) -> float:
    """Until the last process is done. One that takes no part sleeps."""
    dist.barrier()
    start = time.perf_counter()
    for _ in range(2 * takes_part):
        function()
    dist.barrier()
    return (time.perf_counter() - start) / 2


def compare(name: str, rank: int) -> list[list[str]]:
    x, y, model = torch.randn(128, 1, 28, 28), torch.randint(10, (128,)), MODELS[name]()

    def step(mode: str | None, *batch: torch.Tensor) -> Callable[[], object]:
        return partial(cbo(MODELS[name](), distributed=mode, per_sample=False).step, *batch, 1.0)

    @torch.no_grad()
    def passes(count: int) -> None:
        for _ in range(count):
            model(x)

    whole = step(None, x, y)
    jobs = {
        "data": (whole, step("data", x[rank::2], y[rank::2])),
        "particles": (whole, step("particles", x, y)),
        "half a batch each, with no message": (whole, step(None, x[rank::2], y[rank::2])),
        "plain passes": (partial(passes, 100), partial(passes, 50)),
    }
    rounds = [
        {mode: (seconds(alone, rank == 0), seconds(shared, True)) for mode, (alone, shared) in jobs.items()}
        for _ in range(ROUNDS)
    ]
    rows = []
    for mode, (_, shared) in jobs.items():
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            shared()
        pairs = [times[mode] for times in rounds]
        medians = (f"{1e3 * statistics.median(side):.1f}" for side in zip(*pairs, strict=True))
        low, middle, high = statistics.quantiles(one / two for one, two in pairs)
        sent = sum(call.args[0].nbytes for call in spy.call_args_list)
        rows.append([name, mode, *medians, f"{middle:.2f}× ({low:.2f} to {high:.2f})", f"{sent:,}"])
    return rows


def work(rank: int, store: str) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo", store, world_size=2, rank=rank)
    rows = compare("cnn", rank) + compare("mlp", rank)
    if rank == 0:
        table(
            [
                "model",
                "mode",
                "one process (ms)",
                "two (ms)",
                "speed-up (quartiles)",
                "bytes a rank gives a step",
            ],
            rows,
        )
    dist.destroy_process_group()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (Path(folder, "store").as_uri(),), nprocs=2)
