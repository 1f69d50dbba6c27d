"""What `minimize` returns."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class MinimizeResult:
    """A run, finished or so far. The first six fields are named as in SciPy."""

    x: Tensor
    """The best point evaluated, (d,). For a noisy function, the best estimate of the minimum."""
    fun: float
    """fn(x), or for a noisy function an estimate of its mean. It is infinite if x is not feasible."""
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

    def __repr__(self) -> str:
        """The swarm and the history are left out."""
        names = ["fun", "nfev", "nit", "success", "message"] + ["constr_violation"] * bool(
            self.constr_violation
        )
        numbers = [f"{number:.6g}" for number in self.x.tolist()]
        x = ", ".join(numbers if len(numbers) <= 24 else [*numbers[:10], "…", *numbers[-10:]])
        return f"MinimizeResult(x=[{x}], {', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @property
    def minima(self) -> Tensor:
        """With `Polarized`, the distinct minima found, best first, (k, d). Otherwise x alone."""
        return self.x[None] if self._minima is None else self._minima
