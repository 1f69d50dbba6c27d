"""What `minimize` returns."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class MinimizeResult:
    """A run, finished or so far. The first six fields are named as in SciPy."""

    x: Tensor
    """The best point evaluated, (d,)."""
    fun: float
    """fn(x); infinite if x is not feasible."""
    nfev: int
    nit: int
    success: bool
    """Whether a swarm settled at x, and not on a plateau. That is no proof of a global minimum."""
    message: str
    consensus: Tensor
    """The weighted mean of `particles`, (d,)."""
    particles: Tensor
    """The points last evaluated, (N, d)."""
    spread: float
    """Their root-mean-square gap to the consensus, in units of `scale`."""
    history: tuple["MinimizeResult", ...] = ()
    """With history=True, the run after each sweep."""
    constr_violation: float = 0.0
    """The most by which x misses a constraint."""
    _minima: Tensor | None = field(default=None, repr=False)

    @property
    def minima(self) -> Tensor:
        """With `Polarized`, the distinct minima found, best first, (k, d). Otherwise x alone."""
        return self.x[None] if self._minima is None else self._minima
