"""The set that the constraints allow: how far a point is from it, and the way there.

Moving each particle into the set by Newton's steps is the repair of Takahama and Sakai's ε-constrained
differential evolution. Here the swarm shares one Jacobian, which each particle corrects by Broyden's rule, so
a repair takes a few calls whatever d is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._values import as_float64
from .domain import Domain

_STEPS = 8
_OVERSHOOT = 1.1  # Steps toward a curved inequality fall short, and would need many more to cross it.
_ADVANCE = 0.1  # The share of those calls that is there from the start.
_MOST_CALLS = 5  # Of the constraints, for each point of the budget.
_FRESH = 2  # The calls that Jacobians may take for each point. Where d is large, one serves many sweeps.
Many = Callable[[Tensor], Tensor]  # From points (n, d) to float64 values (n, m) on the CPU.


@dataclass(frozen=True)
class Constraint:
    plain: Many
    fast: Many  # It agreed with `plain` on the first points.
    low: Tensor
    high: Tensor
    is_call: bool  # Whether it is a function of the user's, which may be costly.


class FeasibleSet:
    def __init__(self, constraints: list[Constraint], domain: Domain, probes: Tensor, budget: int) -> None:
        # The calls that repairs may still make. Each point adds some.
        total = (_MOST_CALLS - 1) * budget - 4 * len(probes)
        self._spare = _ADVANCE * total if any(part.is_call for part in constraints) else math.inf
        self._income = (1 - _ADVANCE) * total / budget
        self._parts, self._like, self._domain = constraints, domain.width, domain.exact()
        low, high = (torch.cat(ends) for ends in zip(*((c.low, c.high) for c in constraints), strict=True))
        values, self._eps = self._values(probes), torch.finfo(probes.dtype).eps
        middle = values.nanmedian(0)[0]
        typical = (values - middle).abs().nanmedian(0)[0].nan_to_num(0, 0)
        self._typical = typical.where(typical > 0, 1)
        # An equality holds to within this. An inequality holds exactly, so a repair aims this far inside.
        size = torch.maximum(low.abs().nan_to_num(posinf=0), high.abs().nan_to_num(posinf=0))
        slack = self._eps**0.55 * self._typical.clamp(max=10) + 8 * self._eps * size
        margin, equal = torch.minimum(slack, (high - low) / 2), low == high
        self._limits, self._aims = (low, high), (low + margin, high - margin)
        self._allowed = (low - slack).where(equal, low), (high + slack).where(equal, high)
        movable = self._domain.low < self._domain.high
        self._movable = movable if self._domain.whole is None else movable & ~self._domain.whole
        self._last: tuple[Tensor, Tensor] | None = None
        self._kept: Tensor | None = None  # The last Jacobian,
        self._since = 0  # and the points repaired since it was taken.

    def _values(self, points: Tensor) -> Tensor:
        points = self._domain.rounded(as_float64(points))
        return torch.cat([part.fast(points) for part in self._parts], 1)

    def _excess(self, values: Tensor) -> Tensor:
        beyond = (
            (values - values.clamp(*self._allowed))
            .abs_()
            .masked_fill_(values == values.clamp(*self._allowed), 0)
        )
        return (beyond / self._typical).sum(1).nan_to_num_(math.inf, math.inf)

    def excess(self, points: Tensor) -> Tensor:
        """(n,): 0 where a point is feasible; otherwise the sum of its misses, each in its typical size."""
        if self._last is not None and torch.equal(self._last[0], points):
            return self._last[1]
        return self._excess(self._values(points))

    def measure(self, x: Tensor) -> tuple[bool, float]:
        """Whether one point is feasible, and its largest miss, by plain calls."""
        values = torch.cat([part.plain(x[None]) for part in self._parts], 1)
        nearest = values.clamp(*self._limits)
        misses = (values - nearest).abs().masked_fill(values == nearest, 0).nan_to_num(math.inf, math.inf)
        miss = max(misses[0].tolist(), default=0.0)
        rounding = 1e-12 * self._typical  # By which the fast calls may differ.
        low, high = self._allowed
        return bool(((values >= low - rounding) & (values <= high + rounding)).all()), miss

    def repaired(self, points: Tensor) -> Tensor:
        """Each of the points (n, d), moved a short way to feasibility, or as near to it as was found."""
        best = as_float64(points).clone()
        values = self._values(best)
        least = self._excess(values)
        self._spare += self._income * len(points)
        rows = ((least > 0) & values.isfinite().all(1)).nonzero()[:, 0]
        if len(rows) and self._movable.any() and self._spare > len(self._like):
            self._repair(best, least, values, rows)
        result = best.to(points)
        self._last = self._domain.rounded(best).to(self._like), least
        return result

    def _repair(self, best: Tensor, least: Tensor, values: Tensor, rows: Tensor) -> None:
        """Writes to `best` and `least`."""
        domain, x, values = self._domain, best[rows], values[rows]
        unit = torch.maximum(best.std(0, correction=0), 1e-9 * domain.width) * self._movable
        central = int(((x - best.mean(0)) / unit).nan_to_num_(0, 0, 0).square_().sum(1).argmin())
        self._since += len(best)
        if self._kept is None or _FRESH * self._since >= x.shape[1]:
            self._kept, self._since = self._jacobian(x[central], values[central]), 0
            self._spare -= x.shape[1]
        jacobian = (self._kept * unit).expand(len(rows), -1, -1)
        active, free = torch.zeros_like(values, dtype=torch.bool), self._movable.expand_as(x)
        inward = self._aims[0] < self._aims[1]
        for _ in range(_STEPS):
            if self._spare < len(rows):
                return
            self._spare -= len(rows)
            wanted = values.clamp(*self._aims) - values
            wanted = wanted.where(~inward, _OVERSHOOT * wanted)
            active = active | (wanted != 0)  # Once met, a limit is held, or the steps would zigzag.
            rates = jacobian * (active[..., None] & free[:, None])
            lengths = torch.linalg.vector_norm(rates, dim=2, keepdim=True).clamp_(min=1e-150)
            rates = rates.div_(lengths)
            gram = rates @ rates.mT
            gram.diagonal(dim1=1, dim2=2).add_(1e-10)
            pulls = torch.linalg.solve_ex(gram, (wanted[..., None] / lengths).clamp_(-1e30, 1e30))[0]
            aim = x + (pulls.mT @ rates)[:, 0].nan_to_num_(0.0) * unit
            inside = aim.clamp(domain.low, domain.high)
            free, new = free & (inside == aim), inside.to(self._like.dtype).double()
            reached = self._values(new)
            excess = self._excess(reached)
            better = excess < least[rows]
            best[rows[better]], least[rows[better]] = new[better], excess[better]
            going = ((excess > 0) & (excess < math.inf)).nonzero()[:, 0]
            if not len(going):
                return
            move = ((new - x) / unit).nan_to_num_(0, 0, 0)[:, None]
            surprise = (reached - values)[..., None] - jacobian @ move.mT
            jacobian = jacobian.addcmul(
                surprise, move / move.square().sum(2, keepdim=True).clamp_(min=1e-300)
            )
            rows, x, values, jacobian, active, free = (
                t[going] for t in (rows, new, reached, jacobian, active, free)
            )

    def _jacobian(self, x: Tensor, values: Tensor) -> Tensor:
        """(m, d), by differences that stay within the bounds."""
        domain = self._domain
        step = self._eps**0.5 * torch.maximum(x.abs(), domain.width.clamp(max=1))
        step = step.where(x - domain.low < domain.high - x, -step) * self._movable
        nearby = (x + step.diag()).clamp_(domain.low, domain.high).to(self._like.dtype).double()
        return ((self._values(nearby) - values).T / (nearby.diagonal() - x)).nan_to_num_(0, 0, 0)
