"""Runs of the update (B-1) and nothing else, all moved in one batch."""

import math

import torch
from torch import Generator, Tensor

from .._core.points import Search
from .domain import Domain
from .ledger import Ledger, Rules, Verdict

_TOL, _PATIENCE = 1e-6, 200


class Plain:
    def __init__(
        self, search: Search, n: int, runs: int, domain: Domain, rules: Rules, generator: Generator
    ) -> None:
        self._search, self._domain, self._rules, self._generator = search, domain, rules, generator
        self._points = domain.start(runs, n, generator)
        self.ledgers = self._going = [Ledger(rules, domain) for _ in range(runs)]

    def ask(self) -> Tensor:
        return self._domain.rounded(self._points).flatten(0, 1)

    def tell(self, values: Tensor) -> None:
        points, domain = self._points, self._domain
        values = values.view(points.shape[:2])
        consensus = self._search.consensus(points, values)
        spreads = domain.spread(domain.rounded(points) - domain.rounded(consensus)).tolist()
        for row, (swarm, scores) in enumerate(zip(domain.rounded(points), values.tolist(), strict=True)):
            ledger = self._going[row]
            ledger.enter(swarm, scores, scattered=not ledger.nit)
            verdict = verdict_on(ledger, self._rules, spreads[row], len(scores))
            ledger.report(verdict, swarm, lambda: domain.rounded(consensus[row, 0]))
        rows = [row for row, ledger in enumerate(self._going) if ledger.result is None]
        self._going = [self._going[row] for row in rows]
        if not rows:
            return
        if len(rows) < len(points):
            points, values, consensus = points[rows], values[rows], consensus[rows]
        self._points = domain.confine(self._search.moved(points, values, consensus, self._generator))
        lost = [ledger.fun == math.inf for ledger in self._going]
        if any(lost):  # Such a swarm has nothing to be drawn to, and looks elsewhere.
            where = torch.tensor(lost, device=points.device)
            self._points[where] = domain.scatter((sum(lost), points.shape[1]), self._generator)


def verdict_on(ledger: Ledger, rules: Rules, spread: float, needed: int) -> Verdict | None:
    """Whether a run ends here. The next step takes `needed` evaluations."""
    tol, patience = _TOL if rules.tol is None else rules.tol, rules.patience or _PATIENCE
    if ledger.fun < math.inf:
        if spread <= tol:
            return rules.consensus(tol)
        if ledger.stalled >= patience:
            return rules.stall(patience)
    return rules.spent() if needed > ledger.left else None
