"""A step put together from a variant's parts, for the optimizer and the minimiser alike."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..variants import Step, Variant


def admit(variant: Any, given: Iterable[str]) -> Variant:
    """Refuses what is no variant, and the names in `given` that make no sense beside it."""
    if not isinstance(variant, Variant):
        raise TypeError(f"variant must be an instance such as torch_cbo.variants.Memory(); got {variant!r}.")
    for name in given:
        if name in variant.refuses:
            raise ValueError(f"{type(variant).__name__} cannot go with {name}: {variant.refuses[name]}.")
    return variant


def started(variant: Variant, step: Step) -> Tensor:
    step.state.clear()
    x = _checked(variant, "start", variant.start(step), step.x.shape)
    for name, tensor in step.state.items():
        if not isinstance(tensor, Tensor) or tensor.shape[:1] != x.shape[:1]:
            raise ValueError(f"step.state[{name!r}] must be a tensor whose first dimension is the runs'.")
    return x


def advanced(
    variant: Variant, step: Step, exploration: Tensor | None = None
) -> tuple[Tensor, Callable[[], Tensor], Tensor]:
    """The consensus, a way to the answer, and the next particles."""
    whole, one, names = step.x.shape, (len(step.x), 1, step.x.shape[2]), set(step.state)
    consensus = _checked(variant, "consensus", variant.consensus(step), one, whole)
    state = dict(step.state)

    def answer() -> Tensor:
        return _checked(variant, "answer", variant.answer(replace(step, state=state), consensus), one)

    change = variant.drift(step, consensus) + variant.noise(step, consensus)
    x = variant.place(step, change if exploration is None else change + exploration)
    if names != step.state.keys():
        raise ValueError(f"step.state must keep the names that start gave it, but has {sorted(step.state)}.")
    return consensus, answer, _checked(variant, "place", x, whole).to(step.x.dtype)


def _checked(variant: Variant, part: str, value: Any, *shapes: tuple[int, ...]) -> Tensor:
    if not isinstance(value, Tensor) or value.shape not in shapes:
        wanted = " or ".join(str(tuple(shape)) for shape in shapes)
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"{type(variant).__name__}.{part} must return a tensor of shape {wanted}, got {got}."
        )
    return value
