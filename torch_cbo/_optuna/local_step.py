"""A trust-region step on quadratic models of the objective and of the constraints.

An optimum under constraints lies on their boundary, which a search by ranks alone approaches slowly.
"""

import random
from types import SimpleNamespace
from typing import Any

from torch import Tensor, linalg

from .._minimize.minimizer import minimize
from .._values import as_float64
from .loss import INFEASIBLE
from .space import TOL, Named, Space

_MOST_POINTS = 200  # That the models are fitted to.


def local_step(space: Space, sign: int, trials: list[Any], seed: int) -> Named | None:
    """Proposes parameters near the best trial. It gives None without constraints, or with nothing new."""
    complete = [trial for trial in trials if trial.state.name == "COMPLETE"]
    names = sorted({name for trial in complete for name in trial.constraints})
    high, rows = space.high, []
    for trial in complete:
        if names and (point := space.point(trial.params)):
            row = [*point, sign * trial.value, *(trial.constraints.get(name, 0) for name in names)]
            if abs(sum(row)) < INFEASIBLE:
                rows.append(row)
    if len(rows) < space.dim + 3:
        return None
    points, outputs = as_float64(rows).hsplit([space.dim])
    best = _losses(outputs).argmin()
    center = points[best]
    distances, near = ((points - center) / high).norm(dim=1).sort()
    radius = random.Random(seed).choice(distances[1 : 3 * space.dim]) / 2  # Steps that fail must vary.
    if radius < TOL:
        return None

    # Kernel ridge regression. A wide unit prefers slopes to curvature, and a quadratic's error grows as the
    # cube of the distance.
    near, unit = near[:_MOST_POINTS], 10 * radius * high
    gaps = (points[near] - center) / unit
    variances = 0.01 * gaps.norm(dim=1) ** 6 + 1e-12
    weights = linalg.solve((1 + gaps @ gaps.T) ** 2 + variances.diag(), outputs[near] - outputs[best])

    def model(x: Tensor) -> Tensor:
        return _losses(outputs[best] + (1 + (x - center) / unit @ gaps.T) ** 2 @ weights)

    reach = radius * high + space.is_whole
    result = minimize(
        model,
        SimpleNamespace(lb=(center - reach).clamp(min=0), ub=(center + reach).minimum(high)),
        integrality=space.is_whole,
        batched=True,
        noise="covariance",
        noisy=False,
        n_particles=100,
        max_steps=25,
        seed=seed,
    )
    params = space.params(result.x.tolist())
    return None if any(params.items() <= trial.params.items() for trial in trials) else params


def _losses(outputs: Tensor) -> Tensor:
    """Ranks rows that hold an objective and then the constraints, as `Losses` ranks trials."""
    violations = outputs[:, 1:].relu().sum(1)
    return outputs[:, 0].where(violations == 0, INFEASIBLE * violations).nan_to_num()
