"""How a user's function is called: on tensors or on arrays, and under vmap or in a loop.

`minimize`, its constraints and `BlackBox` all call their functions through this.
"""

import copy
import dis
import gc
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
InputType = TypeVar("InputType")

_REFUSALS = (TypeError, AttributeError, ValueError, RuntimeError, IndexError, AssertionError)
_ABOUT_TYPES = ("tensor", "numpy", "dtype", "unexpected keyword", "invalid combination", "step must be")

# Code in these packages is taken to have no side effects, but for a write into a tensor.
_PURE_PACKAGE = re.compile(r"(torch|torch_cbo|math|_operator|abc|contextlib|enum|functools|typing)(\..*)?")
_PURE_BUILTIN = re.compile("abs|all|any|get|getattr|hasattr|isinstance|items|keys|len|max|min|pow|sum|values")
# Writes that may outlast the call; and `except`, which would hide that vmap has failed.
_IMPURE_OPCODE = re.compile("(STORE|DELETE)_(ATTR|GLOBAL|SUBSCR|SLICE)|.*_EXC_MATCH")
# A profiler is not told of the calls of NumPy's generators, so they are known by name.
_DRAW = re.compile(
    "rand(om|n|int)?|(log|multivariate_)?normal|standard_.*|uniform|integers|choice|permutation|shuffle"
    "|poisson|binomial|exponential|laplace"
)


def nested(change: Callable[[Any], Any], value: Any) -> Any:
    """Applies `change` to all that lies in tuples, lists and dicts, and copies only those that change."""
    if not isinstance(value, (tuple, list, dict)):
        return change(value)
    old = list(value.values() if isinstance(value, dict) else value)
    new = [nested(change, part) for part in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return value
    if isinstance(value, dict):
        changed = copy.copy(value)  # A subclass may have attributes or defaults.
        for key, part in zip(value, new, strict=True):
            changed[key] = part
        return changed
    return getattr(value, "_make", type(value))(new)


def widened(value: Any) -> Any:
    """Gives a tensor in half precision as one in float32, and anything else as it is."""
    is_half = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    return value.float() if is_half else value


def as_array(value: Any) -> Any:
    """Gives a tensor as NumPy's array, which may share its memory, and anything else as it is."""
    return widened(value).numpy(force=True) if isinstance(value, Tensor) else value


class InputTypes(Generic[InputType]):
    """Finds the first of some input types that a function accepts, and keeps to it.

    The types are the caller's own values, with tensors first and arrays last: `InputTypes([False, True])`
    tries `attempt(False)` and then `attempt(True)`.
    """

    def __init__(self, candidates: Sequence[InputType]) -> None:
        self.candidates = list(candidates)
        self.is_known = False  # Whether the function has returned a result.

    def __call__(self, attempt: Callable[[InputType], T]) -> T:
        """If all types fail, this raises the first error that is not about types."""
        errors: list[Exception] = []
        for candidate in self.candidates:
            try:
                result = attempt(candidate)
            except _REFUSALS as error:
                errors.append(error)
                if self.is_known and not _is_about_types(error):
                    break
            else:
                # Arrays stay in reserve, since the function may yet refuse tensors on another branch.
                self.candidates = list(dict.fromkeys([candidate, self.candidates[-1]]))
                self.is_known = True
                return result
        raise next((error for error in errors if not _is_about_types(error)), errors[0])


def _is_about_types(error: Exception) -> bool:
    text = str(error).lower()
    return not text.startswith("fn returned") and any(mark in text for mark in _ABOUT_TYPES)


class Shortcut:
    """A faster way to evaluate many points, which is taken until it fails or disagrees with a plain loop."""

    def __init__(self) -> None:
        self.is_on = True
        self.calls = 0
        self.error: Exception | None = None  # The one that turned it off.

    def attempt(self, evaluate: Callable[[], Tensor], agrees: Callable[[Tensor], bool]) -> Tensor | None:
        """Gives the result of `evaluate`, if `agrees` accepts that. None tells the caller to loop.

        An error is not raised. If the function itself is at fault, the loop will raise it.
        """
        if not self.is_on:
            return None
        self.calls += 1
        try:
            values = evaluate()
        except Exception as error:
            values, self.error = None, error.with_traceback(None)  # Its frames hold the points.
        self.is_on = values is not None and agrees(values)
        return values if self.is_on else None


class Vmap(Shortcut):
    """Evaluates a function under vmap, until that fails or disagrees with a plain loop.

    vmap runs the function's Python once for all points, on tensors that are useless afterwards. So a caller
    that does not undo side effects must make one plain call through `watch` first.
    """

    def __init__(self, randomness: str = "error", chunk_size: int | None = None) -> None:
        super().__init__()
        self._randomness, self._chunk_size = randomness, chunk_size

    def watch(self, call: Callable[[], T]) -> T:
        """Makes a plain call, and turns vmap off if that may have had a side effect."""
        if sys.getprofile():  # There can be only one profiler.
            self.is_on = False
            return call()
        collects = gc.isenabled()

        def stop() -> None:
            sys.setprofile(None)
            if collects:
                gc.enable()

        def profile(frame: FrameType, event: str, callee: Any) -> None:
            if _may_have_effect(frame, event, callee):
                self.is_on = False
                stop()

        try:
            gc.disable()  # The finalizers of unrelated objects would count as side effects.
            sys.setprofile(profile)
            return call()
        finally:
            stop()

    def __call__(
        self, fn: Callable[[Tensor], Tensor], points: Tensor, agrees: Callable[[Tensor], bool]
    ) -> Tensor | None:
        """Gives fn at each row of `points`, if `agrees` accepts that. None tells the caller to loop."""
        return self.attempt(lambda: self.map(fn, points), agrees)

    def map(self, fn: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        chunk = (
            self._chunk_size if len(points) > (self._chunk_size or 0) else None
        )  # One chunk is faster whole.
        # The lambda keeps vmap from naming fn by its repr, which may print large arguments.
        vmapped = torch.vmap(lambda x: fn(x), randomness=self._randomness, chunk_size=chunk)
        return _first_time(vmapped, points) if self.calls == 1 else vmapped(points)


def _first_time(vmapped: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Fails on an operation that vmap has no rule for. It would loop anyway, and warn at every call."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "There is a performance drop")
        return vmapped(points)


def _may_have_effect(frame: FrameType, event: str, callee: Any) -> bool:
    """Judges one event of a profiler. It errs toward yes, which costs only time."""
    is_trusted = _PURE_PACKAGE.fullmatch(frame.f_globals.get("__name__", ""))
    if event == "call":
        return not is_trusted and _is_impure(frame.f_code)
    if event != "c_call":
        return False
    name = callee.__name__
    if isinstance(callee.__self__, Tensor):
        return name.endswith("_") and not name.endswith("__")
    return not (
        is_trusted or _PURE_BUILTIN.fullmatch(name) or _PURE_PACKAGE.fullmatch(str(callee.__module__))
    )


@lru_cache(maxsize=256)
def _is_impure(code: CodeType) -> bool:
    """Reads all branches of a function's code, whether or not they ran."""
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    for before, step in pairwise(dis.get_instructions(code)):
        is_in_place = before.opname.startswith("INPLACE") or before.argrepr.endswith("=")  # As in `+=`.
        outer = code.co_freevars + arguments if is_in_place else code.co_freevars
        if _IMPURE_OPCODE.fullmatch(step.opname) or (
            step.opname.startswith("STORE") and step.argval in outer
        ):
            return True
    return any(map(_DRAW.fullmatch, code.co_names))
