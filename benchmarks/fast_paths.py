"""What each fast path of the scorer earns: a step without it, over a step with it."""

import multiprocessing
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from common import Turns, parser, table
from zoo import optimizer_for
from zoo_models import ZOO

from torch_cbo import _process
from torch_cbo._loop.modules import ModuleCalls
from torch_cbo._process import nothing
from torch_cbo._trace import kernels


def _no_kernels(file: str) -> AbstractContextManager[Any]:
    def is_kept(kernel: Any) -> bool:
        return not getattr(kernel, "func", kernel).__module__.endswith(file)

    return patch.object(kernels, "KERNELS", {f: k for f, k in kernels.KERNELS.items() if is_kept(k)})


def _only_frozen_results() -> AbstractContextManager[Any]:
    usable = ModuleCalls.usable
    return patch.object(ModuleCalls, "usable", lambda self, n_particles: usable(self, 0))


_MODELS = {"linear": "mlp", "classes": "mlp", "convolution": "cnn", "pooling": "cnn", "recurrent": "lstm"}
_MODELS |= {"attention": "transformer", "norms": "resnet18-training", "lookup": "embedding"}
_MODELS |= {"general": "conv3d"}
# For each: the model, and what takes the fast path out.
PATHS: dict[str, tuple[str, Callable[[], AbstractContextManager[Any]]]] = {
    **{f"kernels/{file}.py": (model, partial(_no_kernels, file)) for file, model in _MODELS.items()},
    "frozen modules in the loop": (
        "resnet18-head-looped",
        partial(patch.object, ModuleCalls, "usable", nothing),
    ),
    "batched modules in the loop": ("cnn-looped", _only_frozen_results),
}


def row(name: str) -> list[str]:
    model, removed = PATHS[name]
    torch.manual_seed(0)
    fast, slow = ((optimizer_for(animal := ZOO[model]()), animal.loss) for _ in range(2))

    def without() -> None:
        with removed():
            slow[0].step(slow[1])

    turns = Turns({"with": partial(fast[0].step, fast[1]), "without": without}, 3)
    return [name, model, f"{turns.ratio('without', 'with'):.2f}"]


def _in_a_new_process(keeps_memory: bool) -> float:
    """A step's time over a matrix product's, which stands for the machine's speed at that moment."""
    optimizer, square = optimizer_for(animal := ZOO["mlp"]()), torch.randn(512, 512)
    product = partial(torch.mm, square, square, out=torch.empty(512, 512))
    with patch.object(_process, "keep_freed_memory", _process.keep_freed_memory if keeps_memory else nothing):
        return Turns({"step": partial(optimizer.step, animal.loss), "mm": product}, 2).ratio("step", "mm")


def allocator_row() -> list[str]:
    """Its effect lasts as long as the process."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        times = pool.map(_in_a_new_process, [False, True] * 3, chunksize=1)
    return ["keep_freed_memory", "mlp", f"{statistics.mean(times[::2]) / statistics.mean(times[1::2]):.2f}"]


if __name__ == "__main__":
    parser(__doc__).parse_args()
    table(["fast path", "model", "a step without it, over one with it"], [*map(row, PATHS), allocator_row()])
