"""From the settings to the runs that they ask for, and the one loop that drives runs on a function."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._core.update import generator_for
from .._methods import covariance
from .._methods.cma import least_swarm
from .._methods.points import PointConsensus
from .._methods.variant import method_of
from .constraints import FeasibleSet, read_constraint
from .descent import one_descent
from .domain import Domain
from .function import InputType, Objective, input_types, pool
from .integers import without_repeats
from .noise import noticing_noise
from .restarts import first_swarm, restarts
from .result import MinimizeResult
from .schedules import Schedule, ScheduledRuns, Search, check_memory
from .settings import Settings
from .swarms import SwarmRuns
from .tracker import Runs, Status, Tracker

_PROBES = 32  # Points at which the constraints are tried before the search.
Score = Callable[[Tensor], Tensor]


def domain_for(settings: Settings, types: list[InputType]) -> Domain:
    """The points take the first of the types. The constraints may take any."""
    domain = Domain.of(settings.region, types[0].dtype, types[0].device)
    if not settings.constraints:
        return domain
    dim, device = settings.region.dim, domain.width.device
    check_memory(_PROBES, domain.width)
    parts = [read_constraint(given, types, settings.batched, dim) for given in settings.constraints]
    probes = domain.rounded(domain.scatter((_PROBES,), generator_for((settings.seed, -1), device)))
    return replace(domain, feasible=FeasibleSet(parts, domain, probes, settings.budget * settings.runs))


def begin(settings: Settings, domain: Domain, score: Score) -> Runs:
    """Starts the runs of `minimize`. Only a variant that evaluates points of its own calls `score`."""
    given, dim = settings.method, settings.region.dim
    schedule: Schedule = restarts
    if not given:
        n = max(_swarm_size(settings, 1), first_swarm(settings))
    elif given.get("noise") == "covariance":
        covariance.refuse(name for name in given if name not in ("noise", "n_particles"))
        n = _swarm_size(settings, least_swarm(dim))
        schedule = partial(one_descent, n)
    else:
        return _begin_swarms(settings, domain, score)
    check_memory(n, settings.region.low, settings.runs)
    if domain.is_discrete:
        schedule = partial(without_repeats, schedule)
    cpu = torch.device("cpu")
    runs = [
        Search(domain.of_run(k), settings, generator_for((settings.seed, k), cpu))
        for k in range(settings.runs)
    ]
    return ScheduledRuns(partial(noticing_noise, schedule), runs)


def _begin_swarms(settings: Settings, domain: Domain, score: Score) -> Runs:
    given = {**settings.method, "constraints": domain.feasible, "integrality": domain.whole}
    names = [name for name, value in given.items() if value is not None]
    method = method_of(given["variant"], names) if "variant" in given else PointConsensus()
    usual, group = method.defaults(settings.budget, settings.region.dim), settings.method.get("batch_size")
    size = usual.get("n_particles", max(20, min(2000, round(math.sqrt(settings.budget / 5)))))
    n = _swarm_size(settings, group * max(2, round(size / group)) if group else size)
    if group and n % group:
        raise ValueError(f"batch_size={group} must divide n_particles={n}.")
    check_memory(n, domain.width, settings.runs)
    if method.finds_minima:
        _checks.fits(f"The distances between {n:,} particles", 8 * settings.runs * n**2, domain.width.device)
    return SwarmRuns(method, usual, n, domain, settings, score)


def _swarm_size(settings: Settings, usual: int) -> int:
    starts = settings.region.start_size
    n = settings.method.get("n_particles", starts or usual)
    if starts not in (None, n):
        raise ValueError(f"x0 holds {starts} start points, but n_particles={n}.")
    if settings.budget < n:
        raise ValueError(
            f"max_evals={settings.budget} is less than one sweep of the {n} particles. "
            "Raise it, or lower n_particles."
        )
    return n


def warn_if_coarse(settings: Settings, dtype: torch.dtype) -> None:
    if dtype != torch.float64 and not settings.region.resolved_by(dtype):
        _checks.warn(
            f"CBO searches in {dtype}, which has too few values within these bounds, or about x0. "
            "Give float64 bounds to a function that accepts float64, or shift the problem toward 0."
        )


class Driver:
    """Calls a function at the points that some runs ask for, until all of them have ended."""

    def __init__(self, settings: Settings, start: Callable[[Settings, Domain, Score], Runs] = begin) -> None:
        self._settings, self._start, self._types = settings, start, input_types(settings)

    @torch.no_grad()
    def run(self, fn: Any) -> list[Tracker]:
        with pool(fn, self._settings) as workers:
            self._objective = Objective(fn, self._types, self._settings, workers)
            self._begin(self._types)
            try:
                # With constraints, the first sweep may hold no point for fn, so it cannot choose the dtype.
                self._finish(
                    self._score(self._runs.points) if self._domain.feasible else self._first_values()
                )
            except BaseException as error:
                with suppress(Exception):  # The first error is the one to show.
                    error.result = self.results(f"Stopped by {type(error).__name__}.")  # type: ignore[attr-defined]
                raise
        trackers = self._runs.trackers
        if all(tracker.status is Status.NOTHING_FINITE for tracker in trackers):
            raise ValueError(trackers[0].so_far().message)
        return trackers

    def results(self, message: str = "") -> MinimizeResult | list[MinimizeResult]:
        """Gives the runs as they stand, with this message for those that have not ended."""
        untold = self._objective.unfinished() if self._settings.runs == 1 else None
        results = [tracker.so_far(message, untold) for tracker in self._runs.trackers]
        return results if self._settings.gives_list else results[0]

    def _begin(self, types: list[InputType]) -> None:
        self._domain = domain_for(self._settings, types)
        self._runs = self._start(self._settings, self._domain, self._score)

    def _score(self, points: Tensor) -> Tensor:
        """As in SciPy, fn is called only where the constraints hold."""
        if (feasible := self._domain.feasible) is None:
            return self._objective(points)
        values = feasible.penalties(points)
        if (is_feasible := values.isnan()).any():
            values[is_feasible] = feasible.admitted(self._objective(points[is_feasible.to(points.device)]))
        return values

    def _first_points(self, input_type: InputType) -> Tensor:
        """The runs search in the dtype that fn takes, so they begin again for another."""
        points = self._runs.points
        if (points.dtype, points.device.type) != (input_type.dtype, input_type.device.type):
            self._begin([input_type])
        return self._runs.points

    def _first_values(self) -> Tensor:
        """Evaluates the first sweep, and so finds the input type that fn accepts.

        A function that catches its own errors refuses a type by returning its penalty. So if all values are
        equal, the other types get one point each, if the budget has room for that and a new sweep.
        """
        objective = self._objective
        values = objective.types(lambda each: objective.evaluate(self._first_points(each), each))
        chosen = objective.types.candidates[0]
        others = self._types[self._types.index(chosen) + 1 :] + [chosen._replace(grad=False)]
        has_room = self._settings.budget > 2 * len(values) + len(others)
        if values.min() < values.max() or self._settings.batched or not has_room:
            return values
        for tries, other in enumerate(others, 1):
            value = values[0]
            with suppress(Exception):
                value = objective.evaluate(self._first_points(other)[:1], other)
            if value < values[0]:
                objective.types.candidates = [other]
                self._runs.trackers[0].nfev += len(values) + tries
                return objective(self._runs.points)
        objective.points = None
        self._first_points(chosen)
        self._runs.trackers[0].nfev += len(others)
        return values

    def _finish(self, values: Tensor) -> None:
        """Goes on from the values of the first sweep."""
        runs, settings = self._runs, self._settings
        warn_if_coarse(settings, runs.points.dtype)
        tqdm = _checks.extra("tqdm.auto", "progress").tqdm if settings.progress else None
        with tqdm(total=settings.budget * settings.runs, unit="eval") if tqdm else nullcontext() as bar:
            while True:
                runs.tell(values)
                if bar is not None:
                    bar.set_postfix(best=min(runs.trackers, key=lambda each: each.fun).shown, refresh=False)
                    bar.update(len(values))
                if runs.done:
                    return
                values = self._score(runs.points)
