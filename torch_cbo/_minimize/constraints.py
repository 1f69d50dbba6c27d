"""SciPy's constraints, low ≤ c(x) ≤ high: how far a point is from the set that they allow, and the way there.

Moving each particle into the set by Newton's steps is the repair of Takahama and Sakai's ε-constrained
differential evolution. Here the swarm shares one Jacobian, which each particle corrects by Broyden's rule, so
a repair takes a few calls whatever d is.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._values import as_float64
from .domain import Domain
from .function import Function, InputType

INFEASIBLE = 1e220  # With constraints, values from here up stand for points that break them.
_STEPS = 8
_GRAZING, _MOST_GRAZES = 3e-6, 20  # A miss, and a count.
_OVERSHOOT = 1.1  # Steps toward a curved inequality fall short, and would need many more to cross it.
_ADVANCE = 0.1  # The share of those calls that is there from the start.
_MOST_CALLS = 5  # Of the constraints, for each point of the budget.
_FRESH = 2  # The calls that Jacobians may take for each point. Where d is large, one serves many sweeps.


class Margins(Function):
    """The user's own function in a constraint."""

    def _read(self, value: Any) -> list[float]:
        return _margins(value)


class Constraint(NamedTuple):
    function: Callable[[Tensor], Tensor]  # From points (n, d) to float64 values (n, m) on the CPU.
    low: list[float]
    high: list[float]

    def limits(self, count: int) -> Tensor:
        """Gives (2, count): the limits of each of the function's values."""
        low, high = as_float64(self.low), as_float64(self.high)
        if {len(low), len(high)} <= {1, count} and (high - low >= 0).all():
            return torch.stack([low.expand(count), high.expand(count)])
        raise ValueError(
            f"A constraint of {count} value(s) needs as many limits, with lb ≤ ub; got {self[1:]}."
        )


def read_constraint(given: Any, types: list[InputType], batched: bool | None, dim: int) -> Constraint:
    function: Callable[[Tensor], Tensor]
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(
                f'A constraint needs "type", "eq" or "ineq", and a function "fun"; got {given!r}.'
            )
        function = Margins(given["fun"], given.get("args"), types, batched)
        return Constraint(function, [0], [0 if kind == "eq" else math.inf])
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            "constraints must be SciPy's NonlinearConstraint, LinearConstraint or Bounds, or a dict such as "
            f'{{"type": "ineq", "fun": g}} for g(x) ≥ 0, or a list of those; got {given!r}.'
        )
    if hasattr(given, "fun"):
        function = Margins(given.fun, (), types, batched)
    else:
        function = _linear(given.A, dim) if hasattr(given, "A") else as_float64
    return Constraint(function, _margins(given.lb), _margins(given.ub))


def _linear(matrix: Any, dim: int) -> Callable[[Tensor], Tensor]:
    dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    rows = torch.atleast_2d(as_float64(dense.tolist()).view(dense.shape))
    if rows.shape[1] != dim:
        raise ValueError(f"A LinearConstraint needs {dim} columns, got a matrix of {tuple(rows.shape)}.")
    return lambda points: points @ rows.T


def _margins(value: Any) -> list[float]:
    if isinstance(value, float):
        return [value]
    if isinstance(value, (list, tuple)):
        return [number for part in value for number in _margins(part)]
    if value is None or isinstance(value, bool) or "bool" in str(getattr(value, "dtype", "")):
        raise TypeError(f"A constraint returned {value!r}. Return a number that measures the margin.")
    return value.reshape(-1).tolist() if hasattr(value, "reshape") else [float(value)]


class FeasibleSet:
    """The `probes`, (n, d), are points from the whole region. They show each constraint's typical size."""

    def __init__(self, constraints: list[Constraint], domain: Domain, probes: Tensor, budget: int) -> None:
        self._functions = [part.function for part in constraints]
        self._like, self._domain, self._eps = domain.width, domain.exact(), torch.finfo(probes.dtype).eps
        # The calls that repairs may still make. Each point adds some.
        total = (_MOST_CALLS - 1) * budget - 4 * len(probes)
        self._spare = _ADVANCE * total if Margins in map(type, self._functions) else math.inf
        self._income = (1 - _ADVANCE) * total / budget
        parts = [function(as_float64(probes)) for function in self._functions]
        values = torch.cat(parts, 1)
        limits = torch.cat([c.limits(part.shape[1]) for c, part in zip(constraints, parts, strict=True)], 1)
        typical = (values - values.nanmedian(0)[0]).abs().nanmedian(0)[0].nan_to_num(0, 0)
        self._typical = typical.where(typical > 0, 1)
        # An equality holds to within this. An inequality holds exactly, so a repair aims this far inside.
        size = limits.abs().nan_to_num(posinf=0).amax(0)
        self._slack = self._eps**0.55 * self._typical.clamp(max=10) + 8 * self._eps * size
        self._limits = low, high = limits.unbind()
        self._tight = _opposed(torch.cat([values - low, high - values], 1), self._eps**0.55).view(2, -1)
        self._set_aims()
        self._grazes = 0  # Repairs that ended just outside, less four for each that ended inside.
        movable = self._domain.low < self._domain.high
        self._movable = movable if self._domain.whole is None else movable & ~self._domain.whole
        self._last: tuple[Tensor, Tensor] | None = None
        self._kept: Tensor | None = None  # The last Jacobian,
        self._since = 0  # and the points repaired since it was taken.
        self._huge: set[float] = set()

    def _set_aims(self) -> None:
        """Limits that leave no room, which `_tight` marks in (2, m), are held as equalities."""
        low, high = self._limits
        equal, level = self._tight.any(0) | (low == high), low.where(self._tight[0], high)
        margin = torch.minimum(self._slack, (high - low) / 2)
        self._aims = level.where(equal, low + margin), level.where(equal, high - margin)
        self._allowed = low - self._slack * equal, high + self._slack * equal

    def _values(self, points: Tensor) -> Tensor:
        points = self._domain.rounded(as_float64(points))
        return torch.cat([function(points) for function in self._functions], 1)

    def _excess(self, values: Tensor) -> Tensor:
        """Is 0 where a point is feasible, and otherwise the sum of its misses, each in its typical size."""
        return (_misses(values, *self._allowed) / self._typical).sum(1)

    def penalties(self, points: Tensor) -> Tensor:
        """Gives NaN where a point is feasible. The others rank by their excess, behind all values of fn.

        Whatever ranks values then follows Deb's feasibility rule.
        """
        if self._last is not None and torch.equal(self._last[0], points):
            excess = self._last[1]
        else:
            excess = self._excess(self._values(points))
        return (excess * 1e50 * INFEASIBLE).clamp_(min=INFEASIBLE).masked_fill_(excess == 0, math.nan)

    def admitted(self, values: Tensor) -> Tensor:
        """Keeps fn's values apart from the penalties. One huge value is fn's way to mark a failure."""
        is_huge = values >= INFEASIBLE
        self._huge.update(values[is_huge].tolist())
        if len(self._huge - {math.inf}) > 1:
            raise ValueError(
                f"fn returned {min(self._huge):g}, which is too large: with constraints, values must be "
                f"below {INFEASIBLE:g}. Rescale fn."
            )
        return values.masked_fill(is_huge, math.inf)

    def measure(self, x: Tensor) -> tuple[bool, float]:
        """Says whether one point is feasible, and by how much it misses a constraint at most."""
        values = self._values(x[None])[0]
        rounding = 1e-12 * self._typical  # By which a call on more points may differ.
        is_feasible = bool((_misses(values, *self._allowed) <= rounding).all())
        return is_feasible, max(_misses(values, *self._limits).tolist(), default=0.0)

    def repaired(self, points: Tensor) -> Tensor:
        """Each of the points (n, d), moved a short way to feasibility, or as near to it as was found."""
        best = as_float64(points).clone()
        values = self._values(best)
        least = self._excess(values)
        self._spare += self._income * len(points)
        rows = ((least > 0) & values.isfinite().all(1)).nonzero()[:, 0]
        if len(rows) and self._movable.any() and self._spare > len(self._like):
            self._repair(best, least, values, rows)
        is_grazing = (least > 0) & (least * max([10, *self._typical.tolist()]) < _GRAZING)
        self._grazes += int(is_grazing.sum() - 4 * (least == 0).sum())
        if self._grazes > _MOST_GRAZES and is_grazing.any():  # The inequalities add up to an equality.
            values, (low, high) = self._values(best[is_grazing]), self._allowed
            self._tight |= torch.stack([values < low, values > high]).any(1)
            self._set_aims()
        self._last = self._domain.rounded(best).to(self._like), least
        return best.to(points)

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
        _checks.fits(f"The slopes of constraints on {len(x):,} coordinates", 24 * len(x) ** 2, x.device)
        step = self._eps**0.5 * torch.maximum(x.abs(), domain.width.clamp(max=1))
        step = step.where(x - domain.low < domain.high - x, -step) * self._movable
        nearby = (x + step.diag()).clamp_(domain.low, domain.high).to(self._like.dtype).double()
        return ((self._values(nearby) - values).T / (nearby.diagonal() - x)).nan_to_num_(0, 0, 0)


def _misses(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    nearest = values.clamp(low, high)
    return (values - nearest).abs_().masked_fill_(values == nearest, 0).nan_to_num_(math.inf, math.inf)


def _opposed(margins: Tensor, tolerance: float) -> Tensor:
    """Finds the columns of (n, k) that are a negative multiple of another, as in g ≥ 0 and −g ≥ 0.

    Such limits leave no room between them, so they are held as an equality is.
    """
    margins = margins.nan_to_num(0, 0, 0).T
    directions = margins / margins.norm(dim=1, keepdim=True)
    distances = torch.cdist(directions, -directions, compute_mode="donot_use_mm_for_euclid_dist")
    return (distances < tolerance).any(1)
