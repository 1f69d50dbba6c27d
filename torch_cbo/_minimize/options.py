"""From the settings that the user gave, or left out, to the runs that will be made."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from .. import _checks
from .._core.noise import generator_for
from .._methods import covariance
from .._methods.cma import least_swarm
from .._methods.points import PointConsensus
from .._methods.variant import method_of
from ..schemes import Scheme, _choose
from ..variants import Variant
from .descent import one_descent
from .domain import Domain
from .integers import without_repeats
from .noise_check import noticing_noise
from .problem import Problem
from .restarts import restarts
from .schedules import Schedule, ScheduledRuns, Search
from .swarms import SwarmOptions, SwarmRuns
from .tracker import Runs, Stopping

_GAMMA, _ZETA = 0.01, 1.0


@dataclass(frozen=True)
class Options:
    """The settings of the method. None is for one that was not given."""

    n_particles: int | None
    gamma: float | None
    zeta: float | Callable[[int], float] | None
    beta: float | Callable[[int], float] | None
    noise: str | None
    scheme: Scheme | None
    batch_size: int | None
    variant: Variant | None

    def begin(self, domain: Domain, stopping: Stopping, problem: Problem, runs: int, seed: int) -> Runs:
        _checks.one_of("noise", self.noise, None, "independent", "shared", "isotropic", "covariance")
        given = [name for name, value in vars(self).items() if value is not None]
        dim = len(domain.width)
        schedule: Schedule = restarts
        if not given:
            _affordable(domain.start_size or 1, stopping.budget)
        elif self.noise == "covariance":
            covariance.refuse(name for name in given if name not in ("noise", "n_particles"))
            schedule = partial(one_descent, self._size(domain, stopping.budget, least_swarm(dim)))
        else:
            others = {"constraints": stopping.feasible, "integrality": domain.whole}
            given += [name for name, value in others.items() if value is not None]
            method = PointConsensus() if self.variant is None else method_of(self.variant, given)
            usual = method.defaults(stopping.budget, dim)
            if stopping.patience is None and "patience" in usual:
                stopping = replace(stopping, patience=usual["patience"] or math.inf)
            options, generator = (
                self._of_swarm(domain, stopping, usual),
                generator_for((seed,), domain.width.device),
            )
            return SwarmRuns(method, options, runs, domain, stopping, problem, generator)
        generators = (generator_for((seed, k), torch.device("cpu")) for k in range(runs))
        if domain.is_discrete:
            schedule = partial(without_repeats, schedule)
        searches = [Search(domain.of_run(k), stopping, generator) for k, generator in enumerate(generators)]
        return ScheduledRuns(partial(noticing_noise, schedule), searches, domain)

    def _of_swarm(self, domain: Domain, stopping: Stopping, usual: dict[str, Any]) -> SwarmOptions:
        group = None if self.batch_size is None else _checks.whole("batch_size", self.batch_size, 2)
        size = usual.get("n_particles", max(20, min(2000, round(math.sqrt(stopping.budget / 5)))))
        n = self._size(
            domain, stopping.budget, size if group is None else group * max(2, round(size / group))
        )
        if group is not None and n % group:
            raise ValueError(f"batch_size={group} must divide n_particles={n}.")
        zeta = usual.get("zeta", _ZETA) / math.sqrt(len(domain.width) if self.noise == "isotropic" else 1)

        def scheme(index: int) -> Scheme:
            given = _checks.scheduled("zeta", self.zeta, index) if callable(self.zeta) else self.zeta
            return _choose(self.scheme, self.gamma, given, (usual.get("gamma", _GAMMA), zeta))

        by_median = self.variant is not None or stopping.feasible is not None or callable(self.beta)
        return SwarmOptions(n, scheme, self.noise or "independent", self.beta, group, by_median)

    def _size(self, domain: Domain, budget: int, usual: int) -> int:
        if self.n_particles is None:
            return _affordable(domain.start_size or usual, budget)
        n = _checks.whole("n_particles", self.n_particles, 2)
        if domain.start_size not in (None, n):
            raise ValueError(f"x0 holds {domain.start_size} start points, but n_particles={n}.")
        return _affordable(n, budget)


def _affordable(n: int, budget: int) -> int:
    if budget < n:
        raise ValueError(
            f"max_evals={budget} is less than one sweep of the {n} particles. Raise it, or lower n_particles."
        )
    return n
