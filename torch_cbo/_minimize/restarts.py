"""The default plan: descents with covariance noise from many starts, with coordinate noise between them.

Growing the swarm at each restart is IPOP-CMA-ES's idea (Auger and Hansen), and sharing the budget with small
swarms is BIPOP's (Hansen). The figures were chosen on instances 1 to 5 of BBOB.
"""

import math
from collections.abc import Callable

from .._core.covariance import least_swarm
from .campaign import Run, Stage, Sweep
from .jumps import jumps
from .ledger import Verdict
from .valley import START_SIZE, End, Valley, look_around, scout

_SHARES = {"jump": 0.04, "grow": 0.62, "roam": 0.2, "hop": 0.1, "resume": 0.6}  # Of the budget.
_FAVOUR = 4  # How the share of the jumps grows once one has paid.
_FIRST_LARGE, _HOPPING = 10, 3  # Swarm sizes, in least swarms.
_AGREEMENT = 6  # Descents that must end at the best value; and three more for each that ended elsewhere.
_FEWEST_SWEEPS = 30  # That a large swarm needs, over √d.
_MOST_SWEEPS = 20  # Of a descent at one go, over (d + 3)² / √n, as in BIPOP.
_WANDERING = 0.02  # A spread.
_MOST_NUMBERS = 2**21  # In one sweep.


def restarts(run: Run) -> Stage[Verdict]:
    return _Restarts(run).plan()


class _Restarts:
    def __init__(self, run: Run) -> None:
        self._run, self._ledger = run, run.ledger
        self._least = least_swarm(run.dim)
        # Twice the least swarm costs a fifth more evaluations on a smooth valley, in far fewer sweeps.
        self._small = self._least * (2 if run.rules.budget >= 2000 * run.dim else 1)
        self._large = 0
        self._reserve = min(run.rules.budget // 10, 200 * run.dim)  # For the last polish.
        self._record: Valley | None = None  # The descent that found the best point.
        self._slow: Valley | None = None  # One that was broken off, to let the others try.
        self._agree = self._disagree = 0
        self._escaped = False
        self._shares = dict(_SHARES)

    def plan(self) -> Stage[Verdict]:
        run, ledger = self._run, self._ledger
        yield from scout(run, self._small)
        if run.domain.is_point:
            return Verdict(True, "The bounds hold a single point.")
        yield from self._descend(Valley(run, run.best, ledger.fun, START_SIZE), self._small)
        moves: dict[str, Callable[[], Stage[None]]] = {
            "jump": self._jump,
            "grow": self._grow,
            "roam": self._roam,
            "hop": self._hop,
            "resume": self._resume,
        }
        spent = dict.fromkeys(moves, 0)
        may_stop = run.rules.tol != 0 and run.rules.patience != math.inf
        while not self._escaped:
            yield from self._leave_plateau()
            if may_stop and ledger.varied and self._agree >= _AGREEMENT + 3 * self._disagree:
                return Verdict(True, f"{self._agree} descents from different starts ended at the same value.")
            due = (name for name in moves if self._resumable or name != "resume")
            name = min(due, key=lambda name: spent[name] / self._shares[name])
            before = ledger.nfev
            yield from moves[name]()
            spent[name] += max(ledger.nfev - before, self._small)
        return Verdict(False, "The swarm ran off toward infinity.")

    @property
    def _resumable(self) -> bool:
        return self._slow is not None and self._slow.fun <= self._ledger.fun

    def _leave_plateau(self) -> Stage[None]:
        run = self._run
        if self._ledger.on_plateau:
            yield from look_around(run, self._small)
            yield from self._descend(Valley(run, run.best, self._ledger.fun, START_SIZE), self._small)

    def _grow(self) -> Stage[None]:
        """A larger swarm than the last, which sees the trend beneath many small minima."""
        run = self._run
        if self._disagree or not self._large:  # While all descents agree, there is no call for more.
            self._large = min(max(2 * self._large, _FIRST_LARGE * self._least), _MOST_NUMBERS // run.dim)
        if self._resumable:  # A large swarm would be as slow in that valley, and would take the whole budget.
            self._large = min(self._large, _FIRST_LARGE * self._least)
        affordable = int((self._ledger.left - self._reserve) / (_FEWEST_SWEEPS * math.sqrt(run.dim)))
        yield from self._restart(max(self._small, min(self._large, affordable)), START_SIZE)

    def _roam(self) -> Stage[None]:
        """A small, narrow swarm, for functions with no trend."""
        yield from self._restart(self._small, START_SIZE * 30 ** -self._run.uniform())

    def _hop(self) -> Stage[None]:
        """A descent from the best point, in the shape learnt there, to find a better minimum close by."""
        run, shape = self._run, None
        if self._record is not None and self._record.spread > 0:
            shape = self._record.cloud.shape * (self._record.cloud.size / self._record.spread)
        valley = Valley(run, run.best, math.inf, 0.3 * START_SIZE * 100 ** -run.uniform(), shape)
        n = max(self._small, min(_HOPPING * self._least, self._ledger.left // 100))
        yield from self._descend(valley, n, votes=False)

    def _resume(self) -> Stage[None]:
        """A slow descent goes on for as long as it leads."""
        valley, self._slow = self._slow, None
        assert valley is not None
        yield from self._descend(valley, self._small, votes=False)

    def _jump(self) -> Stage[None]:
        """Coordinate noise about the best point, and a polish of whatever that finds."""
        run, before = self._run, self._ledger.fun
        limit = min(1500 * run.dim, self._ledger.left - self._reserve)
        patience = min(150 * run.dim, run.rules.budget // 12)
        if (yield from jumps(run, patience, limit)):
            self._shares["jump"] = _FAVOUR * _SHARES["jump"]
        if self._ledger.fun < before:
            self._agree, self._disagree = 0, self._disagree + self._agree
            yield from self._descend(Valley(run, run.best, self._ledger.fun, 1e-3), self._small, votes=False)

    def _restart(self, n: int, size: float) -> Stage[None]:
        run = self._run
        count = max(1, min(n, self._ledger.left))
        sweep = Sweep(run.domain.scatter((count,), run.generator), scattered=True)
        values = yield sweep
        fun, row = values.min(0)
        if fun < values.max() or fun <= self._ledger.fun:  # Or else it is on a plateau.
            yield from self._descend(Valley(run, sweep.points[row], float(fun), size), n)

    def _polish(self, valley: Valley) -> Stage[End]:
        """Spend the reserve with the least swarm: on this descent, unless it is still wandering."""
        run = self._run
        if not run.settled and (valley.spread > _WANDERING or self._ledger.stalled > 10 + run.dim):
            yield from Valley(run, run.best, self._ledger.fun, valley.spread / 10).descend(self._least)
        return (yield from valley.descend(self._least))

    def _descend(self, valley: Valley, n: int, votes: bool = True) -> Stage[None]:
        """A descent `votes` on the early stop if its start owes nothing to the others."""
        ledger, before = self._ledger, self._ledger.fun
        valley.confirms = votes and self._agree >= 2 + self._disagree
        limit = 100 + _MOST_SWEEPS * (self._run.dim + 3) ** 2 / math.sqrt(n)
        end = yield from valley.descend(n, self._reserve, limit)
        if end is End.SLOW and valley.fun <= ledger.fun:
            self._slow = valley
        if end is End.PAUSED:
            end = yield from self._polish(valley)
        self._escaped = end is End.ESCAPED and valley.fun <= ledger.fun
        eps = self._run.precision.eps
        finest = 1e-10 if self._run.rules.feasible is None else 1e-6  # A repair stops at its slack.
        same = max(finest, 100 * eps, self._run.rules.tol or 0) * valley.depth + 8 * eps * abs(ledger.fun)
        if before - ledger.fun > same:
            self._record = valley
            self._agree, self._disagree = 0, self._disagree + self._agree
        if votes and (end is End.KNOWN or valley.fun - ledger.fun <= same):
            self._agree += 1
        elif votes:
            self._disagree += 1
