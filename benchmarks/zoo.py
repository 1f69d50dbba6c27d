"""A step on many kinds of model: its time against N + 1 plain passes, and its memory against one pass's."""

import argparse
import multiprocessing
import warnings
from collections.abc import Iterator

import psutil
import torch
from common import Turns, table
from scaling import MIB, peak_mib
from zoo_models import ZOO, Animal

from torch_cbo import CBO


def optimizer_for(animal: Animal) -> CBO:
    warnings.filterwarnings("ignore", "CBO runs the closure once per particle")
    return CBO(animal.params, **animal.settings)


def timed(name: str) -> list[str]:
    """The plain passes may take torch's fused paths. Only those of a looped model load weights."""
    torch.manual_seed(0)
    animal = ZOO[name]()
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
    turns = Turns({"step": lambda: optimizer.step(animal.loss), "plain": passes}, 10)
    step, ratio = turns.milliseconds("step"), turns.ratio("step", "plain")
    weights = sum(param.numel() for param in params)
    swarm = f"N={n}" + ", rank=1" * ("rank" in animal.settings)
    return [name, f"{weights:,}", swarm, f"{step:,.1f}", f"{ratio:.2f}"]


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


def rows(names: list[str], memory: bool) -> Iterator[list[str]]:
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        for name in names:
            yield [*pool.apply(timed, (name,)), *pool.apply(peaks, (name,))] if memory else timed(name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=ZOO, default=list(ZOO))
    parser.add_argument("--no-memory", dest="memory", action="store_false")
    args = parser.parse_args()
    header = ["model", "trained weights", "swarm", "ms a step", "over N + 1 passes"]
    header += ["MiB, a pass", "MiB, a step", "the process's peak, step over pass"] * args.memory
    table(header, rows(args.models, args.memory))
