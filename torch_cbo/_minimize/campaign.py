"""Runs that each follow a plan of their own: a generator that yields sweeps, and is sent their values."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from .._values import as_float64
from .domain import Domain
from .ledger import Ledger, Rules, Verdict

_SETTLED_WITHIN = 1e-3  # Widths.


@dataclass
class Sweep:
    """Points within the bounds, in float64 on the CPU. The plan may add their consensus once it is known.

    With constraints, `points` is replaced by their repair before the plan is sent the values.
    """

    points: Tensor
    consensus: Tensor | None = None
    scattered: bool = False


T = TypeVar("T")
Stage = Generator[Sweep, Tensor, T]


class Run:
    """What a plan works with. Its `domain` is float64 on the CPU, whatever the points become for fn."""

    def __init__(self, domain: Domain, rules: Rules, generator: torch.Generator) -> None:
        self.ledger, self.domain, self.rules = Ledger(rules, domain), domain.exact(), rules
        self.generator = generator
        self.dim, self.precision = len(domain.width), torch.finfo(domain.width.dtype)
        self._settled_at: tuple[Tensor, float] | None = None

    @property
    def best(self) -> Tensor:
        return as_float64(self.ledger.x)

    def uniform(self) -> float:
        return float(torch.rand((), generator=self.generator, device="cpu"))

    def settle(self) -> None:
        """Note that a swarm has closed in on the best point."""
        self._settled_at = self.ledger.x, self.ledger.fun

    @property
    def settled(self) -> bool:
        if self._settled_at is None:
            return False
        x, fun = self._settled_at
        gap = (self.best - as_float64(x))[None]
        level = fun - self.ledger.fun <= 8 * self.precision.eps * abs(fun)
        return level or float(self.domain.spread(gap)) <= _SETTLED_WITHIN

    def spent(self) -> Verdict:
        if self.settled:
            return Verdict(True, "A swarm settled at x, and the rest of the budget found nothing better.")
        return self.rules.spent()


class Campaign:
    def __init__(self, plan: Callable[[Run], Stage[Verdict]], runs: list[Run], domain: Domain) -> None:
        self._domain = domain
        self.ledgers = [run.ledger for run in runs]
        plans = [plan(run) for run in runs]
        self._going = [(run, steps, next(steps)) for run, steps in zip(runs, plans, strict=True)]
        self._asked: list[Tensor] = []

    def _for_fn(self, points: Tensor) -> Tensor:
        return points.to(self._domain.width)

    def ask(self) -> Tensor:
        for run, _, sweep in self._going:
            if run.rules.feasible is not None:
                sweep.points = as_float64(run.rules.feasible.repaired(self._for_fn(sweep.points)))
        self._asked = [self._for_fn(run.domain.rounded(sweep.points)) for run, _, sweep in self._going]
        return self._asked[0] if len(self._asked) == 1 else torch.cat(self._asked)

    def tell(self, values: Tensor) -> None:
        going = []
        parts = (values,) if len(self._asked) == 1 else values.split([len(p) for p in self._asked])
        for (run, steps, sweep), points, scores in zip(self._going, self._asked, parts, strict=True):
            ledger, patience = run.ledger, run.rules.patience
            ledger.enter(points, scores.tolist(), sweep.scattered)
            try:
                following = steps.send(scores)
                verdict = run.spent() if len(following.points) > ledger.left else None
            except StopIteration as stop:
                verdict = stop.value
            if verdict is None and patience and ledger.stalled >= patience and ledger.fun < math.inf:
                verdict = run.rules.stall(patience)

            def consensus() -> Tensor:
                if sweep.consensus is None:
                    return points[int(scores.argmin())]
                return self._for_fn(run.domain.rounded(run.domain.confine(sweep.consensus)))

            ledger.report(verdict, points, consensus)
            if ledger.result is None:
                going.append((run, steps, following))
        self._going = going
