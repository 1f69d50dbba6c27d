"""Two one-thread processes against one, on the same total work: N=100 and a batch of 128."""

import statistics
import tempfile
import time
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from common import MODELS, cbo, table


def compare(name: str, rank: int) -> list[list[str]]:
    x, y = torch.randn(128, 1, 28, 28), torch.randint(10, (128,))
    batches = {None: (x, y), "data": (x[rank::2], y[rank::2]), "particles": (x, y)}
    trainers = {mode: cbo(MODELS[name](), distributed=mode) for mode in batches}
    times: dict[str | None, list[float]] = {mode: [] for mode in batches}
    for _ in range(12):
        for mode, trainer in trainers.items():
            dist.barrier()  # The second process sleeps here while the first works alone.
            for _ in range(0 if mode is None and rank else 5):
                start = time.perf_counter()
                trainer.step(*batches[mode], 1.0)
                times[mode].append(time.perf_counter() - start)
    rows = []
    for mode in ("data", "particles"):
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            trainers[mode].step(*batches[mode], 1.0)
        if rank == 0:
            one, two = (1e3 * statistics.median(times[key]) for key in (None, mode))
            sent = sum(call.args[0].nbytes for call in spy.call_args_list)
            rows.append([name, mode, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}×", f"{sent:,}"])
    return rows


def work(rank: int, store: str) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo", store, world_size=2, rank=rank)
    rows = compare("cnn", rank) + compare("mlp", rank)
    if rank == 0:
        table(
            ["model", "mode", "one process (ms)", "two (ms)", "speed-up", "bytes a rank gives a step"], rows
        )
    dist.destroy_process_group()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (Path(folder, "store").as_uri(),), nprocs=2)
