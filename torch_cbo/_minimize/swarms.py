"""Runs of one `PointMethod`, all moved in one batch. This keeps them within the bounds, and ends them."""

import math
from collections import abc
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeVar, cast

import torch
from torch import Generator, Tensor

from .. import _checks
from .._core.weighting import best_alone, with_beta
from .._methods.points import Context, PointMethod
from ..schemes import Scheme
from .domain import Domain
from .problem import Problem
from .swarm_noise import SwarmNoise
from .tracker import Ending, Others, Stopping, Tracker

_TOL, _PATIENCE = 1e-6, 200
_SETTLED = 1e-3  # Widths, for the median particle.
T = TypeVar("T")
_Asking = abc.Generator[Tensor, Tensor, T]  # It yields points (runs, n, d), and is sent their values.


class _Unanswered(BaseException):
    """It holds the points. It is no `Exception`, which a variant might catch."""


class _Spent(Exception):
    """The budget cannot pay for the points that the method wants evaluated."""


@dataclass(frozen=True)
class SwarmOptions:
    n_particles: int
    scheme: Callable[[int], Scheme]  # Of the step's index.
    noise: str
    beta: float | Callable[[int], float] | None
    group: int | None
    by_median: bool  # Whether a run that spends its budget has succeeded if most particles have settled.


class SwarmRuns:
    def __init__(
        self,
        method: PointMethod,
        options: SwarmOptions,
        runs: int,
        domain: Domain,
        stopping: Stopping,
        problem: Problem,
        generator: Generator,
    ) -> None:
        self._options, self._domain, self._stopping, self._problem = options, domain, stopping, problem
        self._generator = generator
        self.trackers = self._going = [Tracker(stopping, domain) for _ in range(runs)]
        self._method = method.started(domain.start(runs, options.n_particles, generator), self._context(0))
        self._points = domain.confine(self._method.ask())
        self._noise = {tracker: SwarmNoise(tracker, stopping.noisy) for tracker in self.trackers}
        self._steps, self._others = self._sweeps(), cast(Others | None, None)
        self._asked: Tensor | None = next(self._steps)

    def _context(self, index: int) -> Context:
        options, domain = self._options, self._domain
        beta = None if options.beta is None else _checks.scheduled("beta", options.beta, index)
        return Context(
            scheme=options.scheme(index),
            noise=options.noise,
            beta=beta,
            weighting=with_beta(beta, best_alone),
            index=index,
            total=min(self._stopping.budget // options.n_particles, self._stopping.most_sweeps or 2**62),
            scale=domain.width,
            low=domain.low,
            high=domain.high,
            generator=self._generator,
            evaluate=partial(_evaluate, self._problem, domain, self._going),
            group=options.group,
        )

    def ask(self) -> Tensor:
        assert self._asked is not None
        return self._asked.flatten(0, 1)

    def more(self, n: int) -> None:
        return None

    def tell(self, losses: Tensor, others: Others | None = None) -> None:
        assert self._asked is not None
        self._others = others
        try:
            self._asked = self._steps.send(losses.view(self._asked.shape[:2]))
        except StopIteration:
            self._asked = None

    @property
    def done(self) -> bool:
        return self._asked is None

    def _sweeps(self) -> _Asking[None]:
        method, domain = self._method, self._domain
        while going := self._going:
            self._points = self._problem.repaired(self._points)
            values = yield (swarms := domain.rounded(self._points))
            method.x, method.context = self._points, self._context(going[0].nit)
            for tracker, swarm, scores in zip(going, swarms, values, strict=True):
                self._noise[tracker].watch(swarm, scores)
                tracker.enter(swarm, scores, not tracker.nit, self._others)
            try:
                method.tell(values)
                consensus, answer, is_spent = method.consensus, cache(copy(method).answer), False
            except _Spent:
                best = values.argmin(1).to(swarms.device)[:, None, None]
                consensus = self._points.take_along_dim(best, dim=1)
                answer, is_spent = cache(consensus.clone), True
            gaps = swarms - domain.rounded(consensus)
            for row, (tracker, spread) in enumerate(zip(going, domain.spread(gaps).tolist(), strict=True)):
                ending = self._spent(gaps[row]) if is_spent else self._ending(tracker, spread, gaps[row])
                ending = (
                    tracker.unless_stuck_at_x0(ending, swarms[row]) if ending and ending.success else ending
                )
                noise, center = self._noise[tracker], partial(_row_of, domain, answer, row)
                if ending and tracker.left > 0 and noise.is_suspected(values[row], spread):
                    best, value = tracker.x, tracker.fun
                    noise.compare(value, float((yield from self._aside(tracker, best[None, None]))))
                ending = noise.estimate(ending, swarms[row], self._problem.known(values[row]), spread)
                minima = partial(self._minima, row, swarms, values)
                tracker.report(ending, swarms[row], center, (yield from minima()) if ending else None)
                if tracker.result and not ending and method.finds_minima:
                    tracker.add_minima((yield from minima()))
            self._go_on([row for row, tracker in enumerate(going) if tracker.result is None])

    def _aside(self, tracker: Tracker, points: Tensor) -> _Asking[Tensor]:
        """The values of one run's points, (1, n, d), which are no sweep."""
        values = yield (points := self._domain.rounded(self._domain.confine(points)))
        tracker.enter_aside(points[0], values[0], self._others)
        return values

    def _ending(self, tracker: Tracker, spread: float, gaps: Tensor) -> Ending | None:
        stopping = self._stopping
        tol, patience = _TOL if stopping.tol is None else stopping.tol, stopping.patience or _PATIENCE
        if tracker.fun < math.inf and spread <= tol:
            return stopping.consensus(tol)
        if tracker.fun < math.inf and tracker.stalled >= patience:
            return stopping.stall(patience)
        if tracker.nit == stopping.most_sweeps:
            return stopping.out_of_steps()
        return self._spent(gaps) if len(gaps) * (1 + self._method.finds_minima) > tracker.left else None

    def _spent(self, gaps: Tensor) -> Ending:
        if self._options.by_median and self._domain.spread(gaps[:, None]).median() <= _SETTLED:
            return Ending(True, "The budget is spent, and most particles have reached their consensus.")
        return self._stopping.spent()

    def _minima(self, row: int, swarms: Tensor, values: Tensor) -> _Asking[Tensor | None]:
        """A call of `evaluate` cannot wait for a `tell`, so the method is called again with more answers."""
        one, tracker, answers = slice(row, row + 1), self._going[row], list[Tensor]()
        while True:
            evaluate = partial(_answer, iter(answers))
            try:
                return self._method.minima(row, swarms[one], self._problem.known(values[one]), evaluate)
            except _Unanswered as question:
                points = question.args[0]
            if points.shape[1] > tracker.left:
                return None
            answers.append((yield from self._aside(tracker, points)))

    def _go_on(self, rows: list[int]) -> None:
        """With the runs in these rows."""
        method, domain = self._method, self._domain
        if not rows:
            self._going = []
            return
        points = method.ask()
        if len(rows) < len(points):
            self._going, points = [self._going[row] for row in rows], points[rows]
            method.load_state_dict({name: tensor[rows] for name, tensor in method.state_dict().items()})
        # A swarm that has met no finite value has nothing to be drawn to, and starts again elsewhere.
        if lost := [row for row, tracker in enumerate(self._going) if tracker.fun == math.inf]:
            new = method.started(
                domain.scatter((len(lost), points.shape[1]), self._generator), self._context(0)
            )
            points, state = _with_rows(points, lost, new.ask()), new.state_dict()
            method.load_state_dict(
                {k: _with_rows(old, lost, state[k]) for k, old in method.state_dict().items()}
            )
        self._points = domain.confine(points)


def _answer(answers: Iterator[Tensor], points: Tensor) -> Tensor:
    if (values := next(answers, None)) is None:
        raise _Unanswered(points)
    return values


def _row_of(domain: Domain, answer: Callable[[], Tensor], row: int) -> Tensor:
    return domain.rounded(answer()[row, 0])


def _with_rows(tensor: Tensor, rows: list[int], new: Tensor) -> Tensor:
    return tensor.index_copy(0, torch.tensor(rows, device=tensor.device), new.to(tensor.dtype))


def _evaluate(problem: Problem, domain: Domain, trackers: list[Tracker], points: Tensor) -> Tensor:
    if points.shape[1] > trackers[0].left:
        raise _Spent
    points = domain.rounded(domain.confine(points))
    values = problem(points.flatten(0, 1)).view(points.shape[:2])
    for tracker, more, scores in zip(trackers, points, values, strict=True):
        tracker.enter_aside(more, scores)
    return values
