"""What fn is handed: tensors or arrays, in which dtype. The first sweep finds out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._checks import most_telling
from .calls import REFUSALS, Call
from .objective import Objective
from .problem import Problem
from .region import Region
from .tracker import Runs, Scored

_CPU = torch.device("cpu")


class Form(NamedTuple):
    dtype: torch.dtype
    device: torch.device
    arrays: bool
    grad: bool

    def of(self, points: Tensor) -> Tensor:
        """The CPU does any casting, since MPS would cast first and has no float64."""
        return (points.cpu() if self.device == _CPU else points).to(self.device, self.dtype)


@dataclass(frozen=True)
class OfArrays:
    """A function that is known to take NumPy's arrays."""

    fn: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)


def candidates(region: Region, arrays_only: bool = False) -> list[Form]:
    """In the order to try them."""
    grad = torch.is_grad_enabled()
    usual = Form(region.dtype or torch.get_default_dtype(), region.device, False, grad)
    arrays, tensors = Form(torch.float64, _CPU, True, grad), [usual]
    if region.dtype is None and (region.scipy or not region.resolved_by(usual.dtype)):
        tensors.insert(0, Form(torch.float64, _CPU, False, grad))
    elif region.scipy and region.dtype == torch.float64:  # fn may hold a model in float32.
        tensors.append(usual._replace(dtype=torch.get_default_dtype()))
    return (
        [arrays] if arrays_only else list(dict.fromkeys([*tensors, arrays, tensors[0]._replace(grad=False)]))
    )


def first_sweep(
    forms: list[Form], begin: Callable[[Form], tuple[Runs, Problem]], budget: int
) -> tuple[Form, Runs, Problem, Tensor]:
    """Evaluate the first points in the first form that fn accepts.

    A function that catches its own errors refuses a form by returning its penalty. So if all values are
    equal, the other forms get one point each, if the `budget` has room for that and a new sweep.
    """
    errors: list[Exception] = []
    for position, form in enumerate(forms):
        if errors and not form.grad and form._replace(grad=True) in forms:
            continue  # A call that raises for want of no_grad has already been tried with it.
        method, objective = begin(form)
        try:
            values = objective(method.ask())
        except REFUSALS as error:
            errors.append(error)
            continue
        if values.min() == values.max():
            others = forms[position + 1 :] if budget >= 2 * len(values) + len(forms) else []
            for tried, other in enumerate(others, 1):
                rival, its_objective = begin(other)
                if _value_at(its_objective, rival.ask()[:1]) < values[0]:
                    rival.trackers[0].nfev += len(values) + tried
                    return other, rival, its_objective, its_objective(rival.ask())
            method.trackers[0].nfev += len(others)
        return form, method, objective, values
    raise most_telling(errors)


class FirstAccepted:
    """fn of many points, in the first of the forms that it accepts when it is first called."""

    def __init__(self, forms: list[Form], make: Callable[[Form], Objective]) -> None:
        self._forms, self._make = forms, make
        self._chosen: tuple[Form, Objective] | None = None
        self._tried: list[Objective] = []

    def __call__(self, points: Tensor) -> Tensor:
        if self._chosen is not None:
            form, objective = self._chosen
            return objective(form.of(points))
        errors: list[Exception] = []
        for form in self._forms:
            self._tried.append(objective := self._make(form))
            try:
                values = objective(form.of(points))
            except REFUSALS as error:
                errors.append(error)
                continue
            self._chosen = form, objective
            return values
        raise most_telling(errors)

    def announce(self) -> None:
        if self._chosen is not None:
            self._chosen[1].announce()

    def unfinished(self) -> Scored | None:
        begun = filter(None, map(Objective.unfinished, self._tried[-1:] if self._chosen else self._tried))
        return max(begun, key=lambda scored: len(scored.values), default=None)


def values_at(fn: Callable[..., Any], points: Tensor, region: Region) -> Tensor:
    """fn at some points of the region."""
    return FirstAccepted(candidates(region), lambda f: Objective(Call(fn, (), f.arrays, f.grad), None))(
        points
    )


def _value_at(objective: Problem, point: Tensor) -> float:
    try:
        return float(objective(point))
    except Exception:
        return float("inf")


def warn_if_coarse(region: Region, form: Form) -> None:
    if form.dtype != torch.float64 and not region.resolved_by(form.dtype):
        _checks.warn(
            f"CBO searches in {form.dtype}, which has too few values within these bounds, or about x0. "
            "Give float64 bounds to a function that accepts float64, or shift the problem toward 0."
        )
