"""The arguments of `minimize`, `Minimizer` and `sample`, checked."""

import math
from typing import Any

from torch import Tensor

from .. import _checks
from .._core.update import choose_seed
from .._core.weighting import worst_if_not_finite
from .region import Region

_OF_METHOD = "n_particles", "gamma", "zeta", "beta", "noise", "scheme", "batch_size", "variant"


class Settings:
    """Is made from the arguments by name, as `minimize` documents them. Any may be left out."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        get = arguments.get
        self.runs = 1 if get("runs") is None else _checks.whole("runs", get("runs"), 1)
        self.gives_list = get("runs") is not None
        self.constraints = listed(get("constraints"))
        self.region = Region(get("bounds"), get("x0"), get("scale"), get("integrality"), get("runs"))
        self.resumed_at = 0  # The sweeps of an earlier search that this one goes on from.
        self.seed = choose_seed(get("seed"))
        # The runs minimise fn times this.
        self.sign = -1.0 if _checks.one_of("maximize", get("maximize", False), False, True) else 1.0
        noisy = _checks.one_of("noisy", get("noisy"), None, False, True)
        self.noisy = None if noisy is None else bool(noisy)

        # Those settings of the method that were given. With none, the search is the default one.
        self.method = {name: arguments[name] for name in _OF_METHOD if get(name) is not None}
        _checks.one_of("noise", get("noise"), None, "independent", "shared", "isotropic", "covariance")
        for name in self.method.keys() & {"n_particles", "batch_size"}:
            self.method[name] = _checks.whole(name, get(name), 2)

        # A `tol` or `patience` of None is left to the method.
        self.tol = None if get("tol") is None else _checks.number("tol", get("tol"), 0)
        patience = get("patience", "auto")
        self.patience = None if patience == "auto" else _checks.limit("patience", patience) or math.inf
        self.max_steps = _checks.limit("max_steps", get("max_steps"))
        self.budget = _checks.limit("max_evals", get("max_evals")) or self._default_budget()

        self.callback, self.history, self.progress = get("callback"), get("history"), get("progress")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of the result so far, got {self.callback!r}.")
        self.args = get("args")
        self.arrays_only = get("arrays_only")  # As `scipy_method` promises.
        self.batched = _checks.one_of("batched", get("batched"), None, False, True)
        self.workers = get("workers", 1)
        if self.batched and self.workers != 1:
            raise ValueError("workers shares out single points, so it cannot go with batched=True.")
        self.worker_count = _checks.worker_count(-1 if callable(self.workers) else self.workers)

    def losses(self, values: Tensor) -> Tensor:
        """Turns fn's values into those that the runs minimise, with infinity for a failure."""
        return worst_if_not_finite(self.sign * values)

    def _default_budget(self) -> int:
        """Leaves room for all steps of a swarm of known size, in which a variant may evaluate N more."""
        size = self.method.get("n_particles", self.region.start_size or 1)
        return max(10_000 * self.region.dim, 2 * size * (self.max_steps + 1) if self.max_steps else 0)


def listed(value: Any) -> list[Any]:
    """As in SciPy, one constraint or argument needs no list around it."""
    if value is None:
        return []
    return list(value) if isinstance(value, (list, tuple)) else [value]
