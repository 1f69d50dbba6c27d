"""The scorers of `minimize`: fn; or, with constraints, fn where they hold and their excess elsewhere."""

import math
from typing import Protocol

import torch
from torch import Tensor

from .feasible import FeasibleSet
from .tracker import INFEASIBLE, Scored


class Function(Protocol):
    def __call__(self, points: Tensor) -> Tensor: ...

    def announce(self) -> None: ...

    def unfinished(self) -> Scored | None:
        """The points of the last call that had been evaluated when it raised."""


class NoFunction:
    """For `Minimizer`."""

    def __call__(self, points: Tensor) -> Tensor:
        raise ValueError("This variant evaluates points of its own, which takes minimize and a function.")

    def announce(self) -> None:
        pass

    def unfinished(self) -> None:
        pass


class Problem:
    """Maps points (n, d) to float64 values (n,) on the CPU."""

    def __init__(self, objective: Function) -> None:
        self._objective, self.announce, self.unfinished = objective, objective.announce, objective.unfinished

    def __call__(self, points: Tensor) -> Tensor:
        return self._objective(points)

    def without_fn(self, points: Tensor) -> Tensor:
        """The values that need no call of fn, and NaN for the rest."""
        return torch.full((len(points),), math.nan, dtype=torch.float64, device="cpu")

    def repaired(self, points: Tensor) -> Tensor:
        """What to evaluate in place of these swarms, (runs, n, d)."""
        return points

    def known(self, values: Tensor) -> Tensor:
        """With infinity wherever a value is not fn's."""
        return values


class Constrained(Problem):
    """As in SciPy, fn is called only where the constraints hold.

    The other points get values above all of fn's, in the order of their excess, so that whatever ranks values
    follows Deb's feasibility rule.
    """

    def __init__(self, objective: Function, feasible: FeasibleSet) -> None:
        super().__init__(objective)
        self._feasible = feasible

    def __call__(self, points: Tensor) -> Tensor:
        values = self.without_fn(points)
        rows = values.isnan().nonzero()[:, 0]
        if len(rows):
            values[rows] = self.known(self._objective(points[rows.to(points.device)]))
        return values

    def without_fn(self, points: Tensor) -> Tensor:
        excess = self._feasible.excess(points)
        return (excess * INFEASIBLE**1.5).clamp_(min=INFEASIBLE).masked_fill_(excess == 0, math.nan)

    def repaired(self, points: Tensor) -> Tensor:
        return torch.stack([self._feasible.repaired(swarm) for swarm in points])

    def known(self, values: Tensor) -> Tensor:
        return values.masked_fill(values >= INFEASIBLE, math.inf)
