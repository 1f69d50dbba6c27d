"""A space of integers alone: no point is scored twice, and the run ends when none is left."""

import math
from array import array
from collections.abc import Container, Iterator
from dataclasses import replace
from itertools import islice, product

import torch
from torch import Generator, Tensor

from .._values import as_float64
from .domain import Domain
from .schedules import Key, Schedule, Search, Stage, Sweep, keys_of, points_of
from .tracker import Ending, Status

_MOST_IDLE = 20  # Sweeps in a row with nothing new, after which as many new points are scored.
_CHEAP_PROOF = 4  # The rest of the space is scored too if it is at most so many times what has been.


def size_of(domain: Domain) -> float:
    return math.prod((domain.rounded(domain.high) - domain.rounded(domain.low) + 1).tolist())


def new_points(domain: Domain, x: Tensor, used: Container[Key], generator: Generator) -> Iterator[Key]:
    """Points that are not `used`: near x if possible, then at random, and then all the rest in order."""
    given: set[Key] = set()
    for key in _candidates(domain, x, generator):
        if key not in used and key not in given:
            given.add(key)
            yield key


def _candidates(domain: Domain, x: Tensor, generator: Generator) -> Iterator[Key]:
    for share in (1, 2, 4):
        steps = torch.randn(64, len(x), generator=generator, dtype=torch.float64, device="cpu")
        moves = torch.rand(steps.shape, generator=generator, device="cpu") < share / len(x)
        yield from keys_of(domain.rounded(domain.confine(x + moves * steps.sign() * steps.abs().ceil())))
    for _ in range(16):
        yield from keys_of(domain.rounded(domain.scatter((64,), generator)))
    ends = zip(domain.rounded(domain.low).tolist(), domain.rounded(domain.high).tolist(), strict=True)
    if size_of(domain) < 2**24:
        for point in product(*([low + k for k in range(int(high - low) + 1)] for low, high in ends)):
            yield array("d", point).tobytes()


def without_repeats(schedule: Schedule, run: Search) -> Stage[Ending]:
    """Follows `schedule`, and answers it from memory wherever that can be done."""
    scored, size, steps, idle = run.scored, size_of(run.domain), schedule(run), 0
    sweep = next(steps)
    while len(scored) < size:
        keys, before = keys_of(run.domain.rounded(sweep.points)), len(scored)
        part = yield from _score(run, [key for key in dict.fromkeys(keys) if key not in scored], sweep)
        idle = 0 if len(scored) > before else idle + 1
        if idle >= _MOST_IDLE:
            yield from _score_new(run, _MOST_IDLE)
            if len(scored) == before:
                return Ending(run.settled, "No new point could be found.")
        if part.substitutes is not None:
            missing = torch.tensor([key not in scored for key in keys], device="cpu")
            sweep.missing, sweep.substitutes = missing, part.substitutes
        try:
            sweep = steps.send(as_float64([scored.get(key, math.inf) for key in keys]))
        except StopIteration as stop:
            rest = size - len(scored)
            if rest > min(run.tracker.left, _CHEAP_PROOF * max(len(scored), 64)):
                return stop.value
            while len(scored) < size:
                yield from _score_new(run, int(rest))
    return Ending(True, "Every point has been scored, and x is the best of all.", Status.PROVEN)


def _score_new(run: Search, n: int) -> Stage[Sweep]:
    keys = new_points(run.domain, run.best, run.scored, run.generator)
    return (yield from _score(run, list(islice(keys, n)), Sweep(run.best[None])))


def _score(run: Search, keys: list[Key], like: Sweep) -> Stage[Sweep]:
    sweep = replace(like, points=points_of(keys, run.best))
    if keys:
        values = (yield sweep).tolist()
        missing = [False] * len(keys) if sweep.missing is None else sweep.missing.tolist()
        run.scored.update((key, f) for key, f, gone in zip(keys, values, missing, strict=True) if not gone)
    return sweep
