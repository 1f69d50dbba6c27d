"""From the settings that the user gave, or left out, to the runs that will be made."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from .. import _checks
from .._core.covariance import least_swarm
from .._core.noise import generator_for
from .._core.parts import admit
from .._core.points import Search
from ..schemes import Scheme, _choose
from ..variants import Variant
from .campaign import Campaign, Run, Stage
from .domain import Domain
from .ledger import Dynamics, Rules, Verdict
from .plain import Plain
from .problem import Problem
from .restarts import restarts
from .valley import one_descent
from .varied import Method, Varied

_GAMMA, _ZETA = 0.01, 1.0


@dataclass(frozen=True)
class Settings:
    """The settings of the dynamics. None is for one that was not given."""

    n_particles: int | None
    gamma: float | None
    zeta: float | None
    beta: float | Callable[[int], float] | None
    noise: str | None
    scheme: Scheme | None
    batch_size: int | None
    variant: Variant | None

    def begin(self, domain: Domain, rules: Rules, problem: Problem, runs: int, seed: int) -> Dynamics:
        _checks.one_of("noise", self.noise, None, "independent", "shared", "isotropic", "covariance")
        given = [name for name, value in vars(self).items() if value is not None]
        dim, plan = len(domain.width), restarts
        if not given:
            _affordable(domain.start_size or 1, rules.budget)
        elif self.noise == "covariance":
            if unused := [name for name in given if name not in ("noise", "n_particles")]:
                raise ValueError(
                    f'noise="covariance" sets its own drift, size and weights, so it takes no {unused[0]}.'
                )
            plan = partial(one_descent, self._size(domain, rules.budget, least_swarm(dim)))
        else:
            generator = generator_for((seed,), domain.width.device)
            if self.variant is None and rules.feasible is None and not callable(self.beta):
                return Plain(*self._search(domain, rules.budget, {}), runs, domain, rules, generator)
            others = {"constraints": rules.feasible, "integrality": domain.whole}
            given += [name for name, value in others.items() if value is not None]
            variant = admit(Variant() if self.variant is None else self.variant, given)
            usual = variant.defaults(rules.budget, dim)
            if rules.patience is None and "patience" in usual:
                rules = replace(rules, patience=usual["patience"] or math.inf)
            method = Method(variant, *self._search(domain, rules.budget, usual), self.beta)
            return Varied(method, runs, domain, rules, problem, generator)
        return _campaign(plan, domain, rules, runs, seed)

    def _search(self, domain: Domain, budget: int, usual: dict[str, Any]) -> tuple[Search, int]:
        group = None if self.batch_size is None else _checks.whole("batch_size", self.batch_size, 2)
        size = usual.get("n_particles", max(20, min(2000, round(math.sqrt(budget / 5)))))
        n = self._size(domain, budget, size if group is None else group * max(2, round(size / group)))
        if group is not None and n % group:
            raise ValueError(f"batch_size={group} must divide n_particles={n}.")
        zeta = usual.get("zeta", _ZETA) / math.sqrt(len(domain.width) if self.noise == "isotropic" else 1)
        scheme = _choose(self.scheme, self.gamma, self.zeta, (usual.get("gamma", _GAMMA), zeta))
        beta = None if self.beta is None else _checks.scheduled("beta", self.beta, 0)
        return Search(scheme, beta, self.noise or "independent", group), n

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


def _campaign(
    plan: Callable[[Run], Stage[Verdict]], domain: Domain, rules: Rules, runs: int, seed: int
) -> Campaign:
    cpu = torch.device("cpu")
    return Campaign(plan, [Run(domain, rules, generator_for((seed, k), cpu)) for k in range(runs)], domain)
