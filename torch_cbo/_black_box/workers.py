"""Shares the particles out among forked processes.

They are forked for each batch. So they see fn, its variables and every random generator just as the ordinary
call did, and only the results need to be picklable.
"""

import multiprocessing
import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch import Tensor

from .. import _checks

_job: list[Callable[[int], Tensor]] = []  # Only ever filled in a worker.


def checked(workers: Any) -> int:
    count = _checks.worker_count(workers)
    if count > 1 and "fork" not in multiprocessing.get_all_start_methods():
        raise ValueError(
            f"workers={workers} needs a system that can fork. Pass batched=True, and share rows out in fn."
        )
    return count


def _begin(job: Callable[[int], Tensor]) -> None:
    torch.set_num_threads(1)  # The cores are already shared out, and OpenMP's threads do not survive a fork.
    _job[:] = [job]


def _run(index: int) -> bytes:
    return pickle.dumps(_job[0](index))  # torch would send the tensor through shared memory.


def run(job: Callable[[int], Tensor], count: int, workers: int) -> list[Tensor]:
    """job(0) to job(count − 1)."""
    if workers == 1:
        return list(map(job, range(count)))
    with ProcessPoolExecutor(
        min(workers, count), multiprocessing.get_context("fork"), _begin, (job,)
    ) as pool:
        return list(map(pickle.loads, pool.map(_run, range(count))))
