"""Runs whose step is made of a variant's parts, all moved in one batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor

from .. import _checks
from .._core.parts import advanced, started
from .._core.points import Search
from ..variants import Step, Variant
from .domain import Domain
from .ledger import Ledger, Rules, Verdict
from .plain import verdict_on
from .problem import Problem

_SETTLED = 1e-3  # Widths, for the median particle.


class _Spent(Exception):
    pass


@dataclass(frozen=True)
class Method:
    variant: Variant
    search: Search
    n: int
    beta: float | Callable[[int], float] | None


class Varied:
    def __init__(
        self, method: Method, runs: int, domain: Domain, rules: Rules, problem: Problem, generator: Generator
    ) -> None:
        self._method, self._domain, self._rules, self._problem = method, domain, rules, problem
        self._generator, self._unit = generator, domain.width.masked_fill(domain.width == 0, 1)
        self._state: dict[str, Tensor] = {}
        self.ledgers = self._going = [Ledger(rules, domain) for _ in range(runs)]
        self._reserve = 0 if type(method.variant).minima is Variant.minima else method.n
        self._points = domain.start(runs, method.n, generator)
        unknown = torch.full((runs, method.n), math.inf, dtype=torch.float64, device="cpu")
        self._points = domain.confine(started(method.variant, self._step(unknown, 0)))

    def ask(self) -> Tensor:
        self._points = self._problem.repaired(self._points)
        return self._domain.rounded(self._points).flatten(0, 1)

    def _step(self, values: Tensor, index: int) -> Step:
        method, domain, generator = self._method, self._domain, self._generator
        beta = None if method.beta is None else _checks.scheduled("beta", method.beta, index)
        search = Search(method.search.scheme, beta, method.search.noise, method.search.group)
        return Step(
            x=self._points,
            values=values,
            state=self._state,
            index=index,
            total=self._rules.budget // method.n,
            gamma=search.scheme.gamma,
            beta=beta,
            scale=domain.width,
            low=domain.low,
            high=domain.high,
            generator=generator,
            mean=partial(search.attractors, order=search.deal(self._points, generator)),
            noise=partial(search.jolt, generator=generator),
            evaluate=partial(self._evaluate, self._going),
        )

    def _evaluate(self, ledgers: list[Ledger], points: Tensor) -> Tensor:
        if points.shape[1] > ledgers[0].left:
            raise _Spent
        points = self._domain.rounded(self._domain.confine(points))
        values = self._problem(points.flatten(0, 1)).view(points.shape[:2])
        for ledger, more, scores in zip(ledgers, points, values.tolist(), strict=True):
            ledger.enter_aside(more, scores, min(scores))
        return values

    def tell(self, values: Tensor) -> None:
        domain, variant, going = self._domain, self._method.variant, self._going
        step = self._step(values.view(self._points.shape[:2]), going[0].nit)
        swarms = domain.rounded(step.x)
        for ledger, swarm, scores in zip(going, swarms, step.values.tolist(), strict=True):
            ledger.enter(swarm, scores, scattered=not ledger.nit)
        try:
            consensus, answer, moved = advanced(variant, step)
        except _Spent:
            consensus = Variant().answer(step, moved := step.x)
            answer = consensus.clone
        gaps = swarms - domain.rounded(consensus)
        lengths = torch.linalg.vector_norm(gaps / self._unit, dim=(1, 2)).tolist()
        for row, (ledger, length) in enumerate(zip(going, lengths, strict=True)):
            spread = length / math.sqrt(gaps.shape[1] * gaps.shape[2])
            verdict = verdict_on(ledger, self._rules, spread, self._method.n + self._reserve)
            if moved is step.x or (verdict and not verdict.success):
                verdict = self._spent(gaps[row])
            ledger.report(
                verdict,
                swarms[row],
                lambda: domain.rounded(answer()[row, 0]),
                partial(self._minima, step, row),
            )
        rows = [row for row, ledger in enumerate(going) if ledger.result is None]
        if len(rows) < len(going):
            self._going, moved = [going[row] for row in rows], moved[rows]
            self._state = {name: tensor[rows] for name, tensor in self._state.items()}
        self._points = domain.confine(moved)
        if rows and all(ledger.fun == math.inf for ledger in self._going):  # There is nothing to be drawn to.
            self._points = domain.scatter(moved.shape[:2], self._generator)
            self._points = domain.confine(started(variant, self._step(step.values[rows], 0)))

    def _spent(self, gaps: Tensor) -> Verdict:
        if self._domain.spread(gaps[:, None]).median() <= _SETTLED:
            return Verdict(True, "The budget is spent, and most particles have reached their consensus.")
        return self._rules.spent()

    def _minima(self, step: Step, row: int) -> Tensor | None:
        one = slice(row, row + 1)
        x, state = self._domain.rounded(step.x[one]), {name: t[one] for name, t in step.state.items()}
        evaluate = partial(self._evaluate, self._going[one])
        try:
            return self._method.variant.minima(
                replace(
                    step, x=x, values=self._problem.known(step.values[one]), state=state, evaluate=evaluate
                )
            )
        except _Spent:
            return None
