"""`minimize` for a function that the user calls: ask for points, and tell their values."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from .. import _checks
from .._core.noise import generator_for
from .._core.weighting import worst_if_not_finite
from .._values import as_float64
from ..schemes import Scheme
from ..variants import Variant
from . import forms
from .arguments import Setup
from .calls import number_of
from .domain import Domain
from .journal import Event, Journal, Kind
from .options import Options
from .pending import Pending
from .problem import NoFunction
from .region import Region, numbers
from .result import MinimizeResult


class Minimizer:
    """The search of `minimize`, for a function that you evaluate yourself.

    Example::

        search = Minimizer(bounds, max_evals=2000, seed=0)
        while not search.done:
            points = search.ask()
            search.tell(points, [f(x) for x in points])
        search.result

    That loop gives the result of `minimize` for the same seed. The arguments are those of `minimize`, without
    the function and those that say how to call it. Use it from one thread at a time.
    """

    def __init__(
        self,
        bounds: Any = None,
        *,
        x0: Any = None,
        scale: Any = None,
        integrality: Any = None,
        constraints: Any = None,
        max_evals: int | None = None,
        max_steps: int | None = None,
        seed: int | None = None,
        maximize: bool = False,
        noisy: bool | None = None,
        n_particles: int | None = None,
        gamma: float | None = None,
        zeta: float | Callable[[int], float] | None = None,
        beta: float | Callable[[int], float] | None = None,
        noise: Literal["independent", "shared", "isotropic", "covariance"] | None = None,
        scheme: Scheme | None = None,
        batch_size: int | None = None,
        variant: Variant | None = None,
        tol: float | None = None,
        patience: int | Literal["auto"] | None = "auto",
        callback: Callable[[MinimizeResult], Any] | None = None,
        history: bool = False,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}  # To pickle.
        self._setup = Setup.of(
            Region.of(bounds, x0, scale, integrality),
            constraints,
            Options(n_particles, gamma, zeta, beta, noise, scheme, batch_size, variant),
            max_evals=max_evals,
            max_steps=max_steps,
            seed=seed,
            maximize=maximize,
            noisy=noisy,
            tol=tol,
            patience=patience,
            callback=callback,
            history=history,
        )
        self._forms = forms.candidates(self._setup.region)
        self._domain = Domain.of(self._setup.region, self._forms[0].dtype, self._forms[0].device)
        self._journal, self._is_replaying = Journal(self._setup.seed), False
        self._pending: Pending | None = self._begin(self._journal)  # None while a call changes it.
        forms.warn_if_coarse(self._setup.region, self._forms[0])

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the search has ended by itself."""
        return self._current().done

    @property
    def result(self) -> MinimizeResult:
        """The search so far. Until a value has been told, `x` is NaN and `fun` is infinite."""
        return self._current().result("The search has not ended.")

    def ask(self, n: int | None = None) -> Tensor:
        """Points to evaluate, (n, d). Without `n`, as many as the search can best use now.

        It may be called again before the points have been told, and then gives others.
        """
        count = 0 if n is None else _checks.whole("n", n, 1)
        return self._record(Event(Kind.ASK, count))

    def tell(self, points: Any, values: Any) -> None:
        """Give the values of some points, (n, d), or the value of one, (d,).

        They may come in any order, and may be points of your own. None or NaN marks one that failed.
        """
        self._tell(Kind.TELL, points, values)

    def _tell(self, kind: Kind, points: Any, values: Any) -> None:
        rows = self._checked(points)
        values = values.reshape(-1).tolist() if hasattr(values, "reshape") else values
        given = list(values) if hasattr(values, "__iter__") else [values]
        if len(given) != len(rows):
            raise ValueError(f"tell got {len(given)} value(s) for {len(rows)} point(s). Give one for each.")
        scores = as_float64([number_of(value, "tell was given a value for which fn") for value in given])
        self._record(Event(kind, len(rows), rows, scores))

    def _checked(self, points: Any) -> Tensor:
        domain, dim = self._domain.exact(), len(self._domain.width)
        if hasattr(points, "__len__") and not len(points):
            return domain.width.new_empty(0, dim)
        rows = torch.atleast_2d(numbers("points", points, dims=2))
        if rows.shape[1] != dim:
            raise ValueError(f"points must have shape (n, {dim}) or ({dim},), got {tuple(rows.shape)}.")
        inside = domain.rounded(rows.clamp(domain.low, domain.high))
        if (wrong := ((inside - rows).abs() > 1e-6 * rows.abs()).any(1)).any():
            raise ValueError(
                "points must lie within the bounds, and be whole where integrality says so; "
                f"got {rows[wrong][0].tolist()}."
            )
        return inside.to(self._domain.width.dtype)

    def state_dict(self) -> dict[str, Any]:
        """All that was asked and told, as tensors and numbers. `torch.load(weights_only=True)` reads it."""
        return {**self._journal.state_dict(len(self._domain.width)), "problem": self._problem()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a search. The arguments must be given again, but for the seed.

        With the same ones it goes on bit for bit. With others, such as a larger `max_evals`, it warns, and
        starts a new search that knows all the points told so far.
        """
        journal = Journal.from_state_dict(state_dict)
        for name, own in self._problem().items():
            if (stored := state_dict["problem"].get(name)) != own:
                raise ValueError(f"The state dict is of another problem: it has {name}={stored}, not {own}.")
        self._resume(journal)

    def _problem(self) -> dict[str, Any]:
        region = self._setup.region
        return {
            "bounds": [region.low.tolist(), region.high.tolist()],
            "integrality": None if region.whole is None else region.whole.tolist(),
            "maximize": self._setup.stopping.sign < 0,
        }

    def __reduce__(self) -> Any:
        return partial(type(self), **self._arguments), (), self.state_dict()

    __setstate__ = load_state_dict

    @torch.no_grad()
    def _begin(self, journal: Journal) -> Pending:
        stopping = self._setup.stopping

        def callback(result: MinimizeResult) -> bool:
            if not self._is_replaying and stopping.is_stopped_by_callback(result):
                journal.stopped_at = result.nit
            return journal.stopped_at == result.nit

        watched = (
            replace(stopping, callback=callback) if stopping.callback or journal.stopped_at else stopping
        )
        runs, problem = replace(self._setup, stopping=watched, seed=journal.seed).begin(
            self._forms, NoFunction()
        )
        return Pending(runs, problem, self._domain, generator_for((journal.seed, -2), torch.device("cpu")))

    @torch.no_grad()
    def _applied(self, pending: Pending, event: Event) -> Any:
        if event.kind is Kind.ASK:
            return pending.ask(event.count or None)
        assert event.points is not None and event.values is not None
        values = worst_if_not_finite(self._setup.stopping.sign * event.values)
        return pending.tell(
            event.points.to(self._domain.width.dtype), values.tolist(), event.kind is Kind.KNOW
        )

    def _record(self, event: Event) -> Any:
        """After an error or Ctrl-C in here, the next call makes the search again from the journal."""
        pending, self._pending = self._current(), None
        self._journal.events.append(event)
        if (points := self._applied(pending, event)) is not None:
            event.checksum = _checksum(points)
        self._pending = pending
        return points

    def _current(self) -> Pending:
        return self._pending or self._resume(self._journal)

    def _resume(self, journal: Journal) -> Pending:
        if (pending := self._replayed(journal)) is None:
            _checks.warn(
                "CBO cannot repeat the stored search: the arguments, the release or the machine's rounding "
                f"differ. A new one starts from its {journal.told} evaluations."
            )
            pending = self._replayed(journal := journal.without_asks())
        assert pending is not None
        self._journal, self._pending = journal, pending
        return pending

    def _replayed(self, journal: Journal) -> Pending | None:
        """None if it does not ask for the same points."""
        self._is_replaying = True
        try:
            pending = self._begin(journal)
            for event in journal.events:
                points = self._applied(pending, event)
                if not math.isnan(event.checksum) and _checksum(points) != event.checksum:
                    return None
            return pending
        finally:
            self._is_replaying = False


def _checksum(points: Tensor) -> float:
    return math.fsum(value / (k + 1) for k, value in enumerate(points.flatten()[:64].tolist())) + len(points)
