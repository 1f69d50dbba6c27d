"""Runs of one `PointMethod`, all moved in one batch. This keeps them within the bounds, and ends them."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._core.update import generator_for
from .._core.weighting import best_alone, with_beta
from .._methods.points import Context, PointMethod
from ..schemes import _choose
from .constraints import INFEASIBLE
from .domain import Domain
from .noise import SwarmNoise
from .settings import Settings
from .tracker import STOPPED, Asking, Ending, Runs, Status, Tracker

_GAMMA, _ZETA, _TOL, _PATIENCE = 0.01, 1.0, 1e-6, 200
_SETTLED, _CLOSE = 1e-3, 1e-4  # Distances from the consensus, in `Domain.unit`: the median, and the mean.


class _Unanswered(BaseException):
    """It holds the points. It is no `Exception`, which a variant might catch."""


class _Spent(Exception):
    """The budget cannot pay for the points that the method wants evaluated."""


class SwarmRuns(Runs):
    """`usual` holds the method's own defaults, and `score` gives the values of points, (n, d)."""

    def __init__(
        self,
        method: PointMethod,
        usual: dict[str, Any],
        n: int,
        domain: Domain,
        settings: Settings,
        score: Callable[[Tensor], Tensor],
    ) -> None:
        self._usual, self._n, self._domain, self._settings, self._score = usual, n, domain, settings, score
        self._generator = generator_for((settings.seed,), domain.width.device)
        self._going = [Tracker(settings, domain) for _ in range(settings.runs)]
        self._method = method.started(domain.start(settings.runs, n, self._generator), self._context(0))
        self._points = domain.confine(self._method.ask())
        super().__init__(self._going, self._move())

    def _context(self, index: int) -> Context:
        domain, settings, get = self._domain, self._settings, self._settings.method.get
        zeta, beta = (
            None if get(name) is None else _checks.scheduled(name, get(name), index)
            for name in ("zeta", "beta")
        )
        usual_zeta = self._usual.get("zeta", _ZETA) / math.sqrt(
            len(domain.width) if get("noise") == "isotropic" else 1
        )
        return Context(
            scheme=_choose(get("scheme"), get("gamma"), zeta, (self._usual.get("gamma", _GAMMA), usual_zeta)),
            noise=get("noise", "independent"),
            beta=beta,
            weighting=with_beta(beta, best_alone),
            index=index,
            total=min(settings.budget // self._n, settings.max_steps or 2**62),
            scale=domain.width,
            low=domain.low,
            high=domain.high,
            generator=self._generator,
            evaluate=self._evaluate,
            group=get("batch_size"),
        )

    def _move(self) -> Asking[None]:
        method, domain = self._method, self._domain
        noises = {tracker: SwarmNoise(tracker, self._settings.noisy) for tracker in self._going}
        while going := self._going:
            if domain.feasible is not None:
                self._points = torch.stack(list(map(domain.repaired, self._points)))
            swarms = domain.rounded(self._points)
            values = (yield swarms.flatten(0, 1)).view(swarms.shape[:2])
            for tracker, swarm, scores in zip(going, swarms, values, strict=True):
                noises[tracker].watch(swarm, scores)
                tracker.enter(swarm, scores, not tracker.nit, self._others)
            method.x, method.context = self._points, self._context(going[0].nit - 1)
            known = values.masked_fill(values >= INFEASIBLE, math.inf)
            try:
                method.tell(values)
                consensus, answer, is_spent = method.consensus, cache(copy(method).answer), False
            except _Spent:
                best = values.argmin(1).to(swarms.device)[:, None, None]
                consensus = self._points.take_along_dim(best, dim=1)
                answer, is_spent = cache(consensus.clone), True
            gaps = swarms - domain.rounded(consensus)
            for row, (tracker, spread) in enumerate(zip(going, domain.spread(gaps).tolist(), strict=True)):
                ending = self._ending(tracker, spread, gaps[row], is_spent)
                noise, center = noises[tracker], partial(_row_of, domain, answer, row)
                if ending and tracker.left > 0 and noise.is_suspected(values[row], spread):
                    best, value = tracker.x, tracker.fun
                    noise.compare(value, float((yield from self._aside(tracker, best[None]))))
                ending = noise.estimate(ending, swarms[row], known[row], spread)
                minima = partial(self._minima, row, swarms, known)
                tracker.report(ending, swarms[row], center, (yield from minima()) if ending else None)
                if tracker.status is Status.CALLBACK and method.finds_minima:
                    tracker.end(STOPPED, (yield from minima()))
            self._go_on([row for row, tracker in enumerate(going) if tracker.result is None])

    def _aside(self, tracker: Tracker, points: Tensor) -> Asking[Tensor]:
        """Gives the values of one run's points, (n, d), which are no sweep."""
        values = yield (points := self._domain.rounded(self._domain.confine(points)))
        tracker.enter_aside(points, values, self._others)
        return values

    def _evaluate(self, points: Tensor) -> Tensor:
        """Gives the values of points, (runs, n, d), that a variant wants within its step."""
        if points.shape[1] > self._going[0].left:
            raise _Spent
        points = self._domain.rounded(self._domain.confine(points))
        values = self._score(points.flatten(0, 1)).view(points.shape[:2])
        for tracker, more, scores in zip(self._going, points, values, strict=True):
            tracker.enter_aside(more, scores)
        return values

    def _ending(self, tracker: Tracker, spread: float, gaps: Tensor, is_spent: bool) -> Ending | None:
        settings, get = self._settings, self._settings.method.get
        tol = _TOL if settings.tol is None else settings.tol
        patience = settings.patience or self._usual.get("patience", _PATIENCE) or math.inf
        distances = partial(self._domain.distances, gaps, tracker.x)
        if not is_spent:
            if tracker.fun < math.inf and spread <= tol:
                return tracker.consensus(
                    tol, float(distances().square().mean()) <= max(_CLOSE, 10 * tol) ** 2
                )
            if tracker.fun < math.inf and tracker.stalled >= patience:
                return tracker.stall(float(distances().median()) <= _SETTLED)
            if tracker.nit >= (settings.max_steps or math.inf):
                return tracker.out_of_steps(False)
            if len(gaps) * (1 + self._method.finds_minima) <= tracker.left:
                return None
        # These keep some particles apart for good.
        has_strays = get("variant") or callable(get("beta")) or self._domain.feasible
        if has_strays and not self._domain.dwarfs(tracker.x) and distances().median() <= _SETTLED:
            return Ending(True, "The budget is spent, and most particles have reached their consensus.")
        return tracker.spent()

    def _minima(self, row: int, swarms: Tensor, values: Tensor) -> Asking[Tensor | None]:
        """A call of `evaluate` cannot wait for a `tell`, so the method is called again with more answers."""
        tracker, answers = self._going[row], list[Tensor]()
        while True:
            evaluate = partial(_answer, iter(answers))
            try:
                return self._method.minima(row, swarms[row, None], values[row, None], evaluate)
            except _Unanswered as question:
                points = question.args[0][0]
            if len(points) > tracker.left:
                return None
            answers.append((yield from self._aside(tracker, points))[None])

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
