"""Runs of one `PointMethod`, all moved in one batch. This keeps them within the bounds, and ends them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Generator, Tensor

from .. import _checks
from .._core.weighting import best_alone, with_beta
from .._methods.points import Context, PointMethod
from ..schemes import Scheme
from .domain import Domain
from .problem import Problem
from .tracker import Ending, Stopping, Tracker

_TOL, _PATIENCE = 1e-6, 200
_SETTLED = 1e-3  # Widths, for the median particle.


class _Spent(Exception):
    """The budget cannot pay for the points that the method wants evaluated."""


@dataclass(frozen=True)
class SwarmOptions:
    n_particles: int
    scheme: Scheme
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

    def _context(self, index: int) -> Context:
        options, domain = self._options, self._domain
        beta = None if options.beta is None else _checks.scheduled("beta", options.beta, index)
        return Context(
            scheme=options.scheme,
            noise=options.noise,
            beta=beta,
            weighting=with_beta(beta, best_alone),
            index=index,
            total=self._stopping.budget // options.n_particles,
            scale=domain.width,
            low=domain.low,
            high=domain.high,
            generator=self._generator,
            evaluate=partial(_evaluate, self._problem, domain, self._going),
            group=options.group,
        )

    def ask(self) -> Tensor:
        self._points = self._problem.repaired(self._points)
        return self._domain.rounded(self._points).flatten(0, 1)

    def tell(self, values: Tensor) -> None:
        method, domain, going = self._method, self._domain, self._going
        method.x, method.context = self._points, self._context(going[0].nit)
        values, swarms = values.view(self._points.shape[:2]), domain.rounded(self._points)
        for tracker, swarm, scores in zip(going, swarms, values.tolist(), strict=True):
            tracker.enter(swarm, scores, scattered=not tracker.nit)
        try:
            method.tell(values)
            consensus, answer, is_spent = method.consensus, method.answer, False
        except _Spent:
            consensus = self._points.take_along_dim(values.argmin(1).to(swarms.device)[:, None, None], dim=1)
            answer, is_spent = consensus.clone, True
        gaps = swarms - domain.rounded(consensus)
        for row, (tracker, spread) in enumerate(zip(going, domain.spread(gaps).tolist(), strict=True)):
            tracker.report(
                self._spent(gaps[row]) if is_spent else self._ending(tracker, spread, gaps[row]),
                swarms[row],
                lambda: domain.rounded(answer()[row, 0]),
                partial(self._minima, row, swarms, values),
            )
        self._go_on([row for row, tracker in enumerate(going) if tracker.result is None])

    def _ending(self, tracker: Tracker, spread: float, gaps: Tensor) -> Ending | None:
        stopping = self._stopping
        tol, patience = _TOL if stopping.tol is None else stopping.tol, stopping.patience or _PATIENCE
        if tracker.fun < math.inf and spread <= tol:
            return stopping.consensus(tol)
        if tracker.fun < math.inf and tracker.stalled >= patience:
            return stopping.stall(patience)
        return self._spent(gaps) if len(gaps) * (1 + self._method.finds_minima) > tracker.left else None

    def _spent(self, gaps: Tensor) -> Ending:
        if self._options.by_median and self._domain.spread(gaps[:, None]).median() <= _SETTLED:
            return Ending(True, "The budget is spent, and most particles have reached their consensus.")
        return self._stopping.spent()

    def _minima(self, row: int, swarms: Tensor, values: Tensor) -> Tensor | None:
        one = slice(row, row + 1)
        evaluate = partial(_evaluate, self._problem, self._domain, self._going[one])
        try:
            return self._method.minima(row, swarms[one], self._problem.known(values[one]), evaluate)
        except _Spent:
            return None

    def _go_on(self, rows: list[int]) -> None:
        """With the runs in these rows."""
        method, domain = self._method, self._domain
        if not rows:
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


def _with_rows(tensor: Tensor, rows: list[int], new: Tensor) -> Tensor:
    return tensor.index_copy(0, torch.tensor(rows, device=tensor.device), new.to(tensor.dtype))


def _evaluate(problem: Problem, domain: Domain, trackers: list[Tracker], points: Tensor) -> Tensor:
    if points.shape[1] > trackers[0].left:
        raise _Spent
    points = domain.rounded(domain.confine(points))
    values = problem(points.flatten(0, 1)).view(points.shape[:2])
    for tracker, more, scores in zip(trackers, points, values.tolist(), strict=True):
        tracker.enter_aside(more, scores, min(scores))
    return values
