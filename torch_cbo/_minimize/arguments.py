"""The arguments that `minimize` and `Minimizer` share, checked, and the runs that they ask for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .. import _checks
from .._core.noise import choose_seed
from .constraints import feasible_set, listed
from .domain import Domain
from .forms import Form
from .options import Options
from .problem import Constrained, Function, Problem
from .region import Region
from .result import MinimizeResult
from .tracker import Runs, Stopping


@dataclass(frozen=True)
class Setup:
    region: Region
    constraints: list[Any]
    stopping: Stopping
    options: Options
    seed: int

    @staticmethod
    def of(
        region: Region,
        constraints: Any,
        options: Options,
        *,
        max_evals: int | None,
        max_steps: int | None,
        seed: int | None,
        maximize: bool,
        noisy: bool | None,
        tol: float | None,
        patience: int | str | None,
        callback: Callable[[MinimizeResult], Any] | None,
        history: bool,
        workers: int = 1,
    ) -> "Setup":
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the result so far, got {callback!r}.")
        if conditions := listed(constraints):
            region = replace(region, scipy=True)
        sweeps: float | None = None
        if patience != "auto":
            sweeps = math.inf if patience is None else _checks.whole("patience", patience, 1)
        budget = 10_000 * len(region.low) if max_evals is None else _checks.whole("max_evals", max_evals, 1)
        if max_steps is not None:
            max_steps = _checks.whole("max_steps", max_steps, 1)
            if max_evals is None:  # Room for all the steps, where the swarm's size is known.
                starts = 1 if region.x0 is None else region.x0.numel() // len(region.low) // region.swarms
                size = (
                    starts
                    if options.n_particles is None
                    else _checks.whole("n_particles", options.n_particles)
                )
                budget = max(budget, 2 * size * (max_steps + 1))  # A variant may evaluate N more in each.
        stopping = Stopping(
            budget=budget,
            most_sweeps=max_steps,
            tol=None if tol is None else _checks.number("tol", tol, 0),
            patience=sweeps,
            callback=callback,
            history=history,
            noisy=None if _checks.one_of("noisy", noisy, None, False, True) is None else bool(noisy),
            sign=-1.0 if _checks.one_of("maximize", maximize, False, True) else 1.0,
            workers=workers,
        )
        return Setup(region, conditions, stopping, options, choose_seed(seed))

    def begin(
        self, forms: list[Form], function: Function, runs: int = 1, batched: bool | None = None
    ) -> tuple[Runs, Problem]:
        """The points take the first of the forms. The constraints may take any."""
        domain, stopping = Domain.of(self.region, forms[0].dtype, forms[0].device), self.stopping
        problem = Problem(function)
        if self.constraints:
            feasible = feasible_set(
                self.constraints, domain, forms, batched, self.seed, stopping.budget * runs
            )
            problem, stopping = Constrained(function, feasible), replace(stopping, feasible=feasible)
        return self.options.begin(domain, stopping, problem, runs, self.seed), problem
