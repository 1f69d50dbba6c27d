"""A step on many kinds of model: its time against N + 1 plain passes, and its memory against one pass's."""

import argparse
import gc
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import psutil
import torch
from common import Turns, table
from scaling import MIB, peak_mib
from zoo_models import ZOO, Animal

from torch_cbo import CBO


def optimizer_for(animal: Animal) -> CBO:
    warnings.filterwarnings("ignore", "CBO runs the closure once per particle")
    return CBO(animal.params, per_sample=False, **animal.settings)  # Every particle then makes a whole pass.


def animal_on(name: str, device: str) -> Animal:
    torch.manual_seed(0)
    with torch.device(device):
        return ZOO[name]()


def finished(function: Callable[[], Any], device: str) -> Callable[[], Any]:
    return function if device == "cpu" else lambda: (function(), torch.accelerator.synchronize())


def timed(name: str, device: str, seconds: float) -> list[str]:
    """The plain passes may take torch's fused paths. Only those of a looped model load weights."""
    animal = animal_on(name, device)
    optimizer = optimizer_for(animal)
    n = optimizer.defaults["n_particles"]

    params = animal.params
    loaded = params if name.endswith("looped") else []
    particles = [[param.detach().clone() for param in loaded] for _ in range(n + 1)]

    @torch.no_grad()
    def passes() -> None:
        for particle in particles:
            for param, value in zip(loaded, particle, strict=True):
                param.copy_(value)
            animal.loss()

    torch.empty(31 * MIB, dtype=torch.uint8)  # As in speed.py: it spares the plain passes their page faults.
    functions = {"step": lambda: optimizer.step(animal.loss), "plain": passes}
    turns = Turns({key: finished(function, device) for key, function in functions.items()}, seconds)
    step, ratio = turns.milliseconds("step"), turns.ratio("step", "plain")
    weights = sum(param.numel() for param in params)
    swarm = f"N={n}" + ", rank=1" * ("rank" in animal.settings)
    return [
        name,
        f"{weights:,}",
        swarm,
        optimizer.diagnostics.scoring.partition(":")[0],
        f"{step:,.1f}",
        f"{ratio:.2f}",
    ]


def peaks(name: str) -> list[str]:
    """Of a pass, and then of three steps: the weights, and all that the process has gained since."""
    animal = ZOO[name]()
    weights = sum(tensor.nbytes for tensor in animal.model.parameters()) / MIB
    CBO([torch.zeros(1, requires_grad=True)], adapt=False).step(lambda: 0.0)  # Loads what torch loads late.
    idle = psutil.Process().memory_info().rss / MIB - weights
    with torch.no_grad():
        for _ in range(3):
            animal.loss()
    inference, optimizer = peak_mib(), optimizer_for(animal)
    for _ in range(3):
        optimizer.step(animal.loss)
    return [f"{inference - idle:,.0f}", f"{peak_mib() - idle:,.0f}", f"{peak_mib() / inference:.2f}"]


def device_peaks(name: str, device: str) -> list[str]:
    """As `peaks`, by the accelerator's allocator."""
    gc.collect()
    animal = animal_on(name, device)
    torch.accelerator.reset_peak_memory_stats()
    with torch.no_grad():
        animal.loss()
    inference, optimizer = torch.accelerator.max_memory_allocated() / MIB, optimizer_for(animal)
    for _ in range(3):
        optimizer.step(animal.loss)
    step = torch.accelerator.max_memory_allocated() / MIB
    return [f"{inference:,.0f}", f"{step:,.0f}", f"{step / inference:.2f}"]


def rows(names: list[str], memory: bool, device: str, seconds: float) -> Iterator[list[str]]:
    if device != "cpu" or not memory:
        for name in names:
            yield timed(name, device, seconds) + (device_peaks(name, device) if memory else [])
        return
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        for name in names:
            yield [*pool.apply(timed, (name, device, seconds)), *pool.apply(peaks, (name,))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=ZOO, default=list(ZOO))
    parser.add_argument("--no-memory", dest="memory", action="store_false")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seconds", type=float, default=10, help="for each model")
    args = parser.parse_args()
    header = ["model", "trained weights", "swarm", "scoring", "ms a step", "over N + 1 passes"]
    header += ["MiB, a pass", "MiB, a step", "the process's peak, step over pass"] * args.memory
    table(header, rows(args.models, args.memory, args.device, args.seconds))
