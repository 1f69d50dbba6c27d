"""`minimize` for a function that the user calls: ask for points, and tell their values."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, ValuesView
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import torch
from torch import Tensor

from .. import _checks
from .._core.update import choose_seed, generator_for
from ..schemes import Scheme
from ..variants import Variant
from .driver import begin, domain_for, warn_if_coarse
from .function import as_values, input_types, number_of
from .journal import Event, Journal, Kind
from .pending import Pending
from .region import numbers
from .result import MinimizeResult
from .schedules import check_memory
from .settings import Settings
from .tracker import Status

_ARGUMENTS = 22  # Of `Minimizer`. A pickle gives them all by name.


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

    _is_pickled: bool

    def __new__(cls, *args: Any, **kwargs: Any) -> "Minimizer":
        search = super().__new__(cls)
        search._is_pickled = len(kwargs) == _ARGUMENTS
        return search

    def __init__(
        self,
        bounds: Any = None,
        *,
        x0: Any = None,
        scale: Any = None,
        integrality: Any = None,
        constraints: Any = None,
        max_evals: float | None = None,
        max_steps: float | None = None,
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
        self._arguments = {name: _copied(value) for name, value in locals().items() if name != "self"}
        self._journal = Journal(choose_seed(seed))
        self._pending: Pending | None = None  # It is made from the journal whenever it is None.
        if not self._is_pickled:  # An old pickle may hold bounds that only its state can explain.
            warn_if_coarse(self._settings, self._current().like.dtype)

    @cached_property
    def _settings(self) -> Settings:
        return Settings({**self._arguments, "seed": self._journal.seed})

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the search has ended by itself."""
        return self._current().tracker.status is not None

    @property
    def result(self) -> MinimizeResult:
        """The search so far. Until a value has been told, `x` is NaN and `fun` is infinite."""
        return self._current().result()

    def ask(self, n: int | None = None) -> Tensor:
        """Points to evaluate, (n, d). Without `n`, as many as the search can best use now.

        It may be called again before the points have been told, and then gives others.
        """
        count = 0 if n is None else _checks.whole("n", n, 1)
        check_memory(count, self._settings.region.low)
        return self._record(Event(Kind.ASK, count))

    def tell(self, points: Any, values: Any) -> None:
        """Give the values of some points, (n, d), or the value of one, (d,).

        They may come in any order, and may be points of your own. None or NaN marks one that failed.
        """
        self._tell(Kind.TELL, points, values)

    def _tell(self, kind: Kind, points: Any, values: Any) -> None:
        if isinstance(values, (Mapping, set, bytes)) or hasattr(values, "columns"):
            raise TypeError(
                f"tell needs the values in the order of the points, got a {type(values).__name__}."
            )
        rows = self._checked(points)
        values = values.reshape(-1).tolist() if hasattr(values, "reshape") else values
        given = list(values) if hasattr(values, "__iter__") else [values]
        if len(given) != len(rows):
            raise ValueError(f"tell got {len(given)} value(s) for {len(rows)} point(s). Give one for each.")
        scores = as_values([number_of(value, "tell was given a value for which fn") for value in given])
        self._record(Event(kind, len(rows), told=torch.column_stack([rows, scores])))

    def _checked(self, points: Any) -> Tensor:
        domain, dim = self._current().domain, self._settings.region.dim
        if hasattr(points, "__len__") and not len(points):
            return domain.width.new_empty(0, dim)
        rows = torch.atleast_2d(numbers("points", points, dims=2))
        if rows.shape[1] != dim:
            raise ValueError(f"points must have shape (n, {dim}) or ({dim},), got {tuple(rows.shape)}.")
        inside = domain.rounded(rows.clamp(domain.low, domain.high))
        if (wrong := ((inside - rows).abs() > 1e-6 * rows.abs()).any(1)).any():
            raise ValueError(
                "points must lie within the bounds, and be whole where integrality says so; "
                f"got {rows[wrong][0]}."
            )
        return inside

    def state_dict(self) -> dict[str, Any]:
        """All that was asked and told, as tensors and numbers. `torch.load(weights_only=True)` reads it."""
        state = {**self._journal.state_dict(self._settings.region.dim), "problem": self._problem()}
        if self._pending and self.done:
            result = vars(self.result)
            state["limits"] = self._limits()
            state["result"] = {name: result[name] for name in ("x", "fun", "success", "message")}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a search. The arguments must be given again, but for the seed.

        With the same ones it goes on bit for bit. If it cannot, as with a larger `max_evals` or on a machine
        that rounds differently, it warns, and goes on from where the points told so far lead.
        """
        journal = Journal.from_state_dict(state_dict)
        for name, own in self._problem().items():
            if (stored := state_dict["problem"].get(name)) != own:
                raise ValueError(
                    f"The state dict is of another problem: it has {name}={stored!r:.200}, not {own!r:.200}."
                )
        tracker = self._resume(journal).tracker
        if state_dict.get("limits") == self._limits():  # A search that has ended keeps its result.
            stored = state_dict["result"]
            tracker.result = replace(self.result, **{**stored, "x": stored["x"].to(tracker.x, copy=True)})
            tracker.status = tracker.status or Status.SEARCHED

    def _limits(self) -> list[Any]:
        settings = self._settings
        return [settings.budget, settings.max_steps, settings.tol, settings.patience, *settings.method]

    def _problem(self) -> dict[str, Any]:
        region = self._settings.region
        return {
            "bounds": [region.low.tolist(), region.high.tolist()],
            "integrality": None if region.whole is None else region.whole.tolist(),
            "maximize": self._settings.sign < 0,
        }

    def __reduce__(self) -> Any:
        return partial(type(self), **self._arguments), (), self.state_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        try:
            self.load_state_dict(state)
        except ValueError:  # Format 1 read some bounds of two coordinates as (low, high), and used up a zip.
            low, high = state["problem"]["bounds"]
            self._arguments["bounds"] = state["points"].new_tensor([low, high]).unbind()
            vars(self).pop("_settings", None)
            self.load_state_dict(state)

    @torch.no_grad()
    def _applied(self, pending: Pending, event: Event) -> Any:
        if event.told is None:
            return pending.ask(event.count or None)
        values = self._settings.losses(event.told[:, -1])
        return pending.tell(event.told[:, :-1], values, event.kind is Kind.KNOW)

    def _record(self, event: Event) -> Any:
        """After an error in here, the next call makes the search again from the journal."""
        pending, journal, self._pending = self._current(), self._journal, None
        try:
            if (points := self._applied(pending, event)) is not None:
                event.checksum = _checksum(points)
        except KeyboardInterrupt:
            if event.told is not None:  # The values were sound, and may have been costly.
                journal.events.append(event)
            raise
        journal.events.append(event)
        journal.steps = pending.tracker.nit
        journal.stopped_at = journal.steps if pending.tracker.status is Status.CALLBACK else 0
        self._pending = pending
        return points

    def _current(self) -> Pending:
        return self._pending or self._resume(self._journal)

    def _resume(self, journal: Journal) -> Pending:
        if (pending := self._replayed(journal)) is None:
            _checks.warn(
                "CBO cannot repeat the stored search bit for bit: the arguments, the release or the "
                "machine's rounding differ. It goes on from the points told so far."
            )
            return self._resume(journal.resumed(self._settings.region.dim))
        self._journal, self._pending, journal.steps = journal, pending, pending.tracker.nit
        return pending

    def _replayed(self, journal: Journal) -> Pending | None:
        """Gives None if the search does not ask for the same points."""
        settings = copy.copy(self._settings)
        settings.seed, settings.resumed_at = journal.seed, journal.resumed_at
        settings.callback = (lambda run: run.nit == journal.stopped_at) if journal.stopped_at else None
        domain = domain_for(settings, input_types(settings))
        if journal.resumed_at and (told := journal.events[0].told) is not None:
            domain = replace(domain, recent=_recent(told, settings))
        settings.seed += journal.resumed_at  # With its old seed, it would ask for the same points again.
        with torch.no_grad():
            runs = begin(settings, domain, _no_function)
            pending = Pending(runs, domain, generator_for((settings.seed, -2), torch.device("cpu")))
        for event in journal.events:
            points = self._applied(pending, event)
            if points is not None and not math.isnan(event.checksum) and _checksum(points) != event.checksum:
                return None
        settings.callback = self._settings.callback
        return pending


def _recent(told: Tensor, settings: Settings) -> Tensor | None:
    """Picks the points that show where a search was: a swarm's last, or those that led CMA-ES to its best."""
    points, values = told[:, :-1], settings.losses(told[:, -1])
    if len(values.unique()) < 3:
        return None
    if settings.method and settings.method.get("noise") != "covariance":
        return points
    count = 20 + 5 * settings.region.dim
    return points[: values.argmin() + count // 2][-count:]


def _no_function(points: Tensor) -> Tensor:
    raise ValueError("This variant evaluates points of its own, which takes minimize and a function.")


def _copied(value: Any) -> Any:
    """Copies an argument, which the user may change later. Functions and their `args` stay the user's own."""
    if isinstance(value, dict):
        return {name: part if name == "args" else _copied(part) for name, part in value.items()}
    if isinstance(value, (list, tuple, Iterator, ValuesView)):
        return (tuple if isinstance(value, tuple) else list)(map(_copied, value))
    if isinstance(value, Tensor):
        return value.detach().clone()
    twin = value if callable(value) else copy.copy(value)
    if hasattr(twin, "lb") and hasattr(twin, "__dict__"):
        vars(twin).update(_copied(vars(value)))
    return twin


def _checksum(points: Tensor) -> float:
    return math.fsum(value / (k + 1) for k, value in enumerate(points.flatten()[:64].tolist())) + len(points)
