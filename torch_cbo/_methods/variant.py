"""The method that a `Variant`'s parts make up."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..variants import Memory, Mirror, Step, Variant
from .points import PointMethod

T = TypeVar("T")


def method_of(variant: Any, given: Iterable[str] = ()) -> PointMethod:
    """Refuses what is no variant, and the names in `given` that make no sense beside it."""
    if not isinstance(variant, (Variant, PointMethod)):
        raise TypeError(f"variant must be an instance such as torch_cbo.variants.Memory(); got {variant!r}.")
    for name in given:
        if name in variant.refuses:
            raise ValueError(f"{type(variant).__name__} cannot go with {name}: {variant.refuses[name]}.")
    return VariantMethod(variant) if isinstance(variant, Variant) else variant


def _is_separable(variant: Variant) -> bool:
    """A variant that places particles in its own way may tie coordinates together, as a simplex does."""
    if type(variant) is Mirror:
        return variant.map == "sparse"
    return type(variant).place in (Variant.place, Memory.place) and type(variant).answer is Variant.answer


class VariantMethod(PointMethod):
    def __init__(self, variant: Variant) -> None:
        self._variant, self.refuses, self.separable = variant, variant.refuses, _is_separable(variant)
        self.finds_minima = type(variant).minima is not Variant.minima

    def defaults(self, budget: int, dim: int) -> dict[str, Any]:
        return self._variant.defaults(budget, dim)

    def could_have_made(self, x: Tensor) -> bool:
        """A mirror map takes the dual points to the particles, apart from weights that were put back."""
        if type(self._variant) is not Mirror or self.separable:
            return True
        mapped = self._variant.place(self._step(), torch.zeros_like(x))
        return bool(torch.isclose(mapped, x, rtol=1e-4).all(1).any())

    def _step(self, losses: Tensor | None = None) -> Step:
        context = self.context
        if losses is None:
            losses = torch.full(self.x.shape[:2], torch.inf, dtype=torch.float64, device="cpu")
        return Step(
            x=self.x,
            values=losses,
            state=dict(self.state),
            index=context.index,
            total=context.total,
            gamma=context.scheme.gamma,
            beta=context.beta,
            scale=context.scale,
            low=context.low,
            high=context.high,
            generator=context.generator,
            mean=context.group_means,
            noise=context.noise_of,
            evaluate=context.evaluate,
            new_batch=context.new_batch,
        )

    def start(self) -> None:
        step = self._step()
        self.x = self._checked("start", _without_autocast(self._variant.start, step), step.x.shape)
        for name, tensor in step.state.items():
            if not isinstance(tensor, Tensor) or tensor.shape[:1] != self.x.shape[:1]:
                raise ValueError(f"step.state[{name!r}] must be a tensor whose first dimension is the runs'.")
        self.state = step.state

    def tell(self, losses: Tensor) -> None:
        self._told = self._step(losses)
        _without_autocast(self._move, self._told)

    def _move(self, step: Step) -> None:
        variant, (runs, _, dim) = self._variant, step.x.shape
        consensus = self._checked("consensus", variant.consensus(step), (runs, 1, dim), step.x.shape)
        self.consensus, self._state_at_consensus = consensus, dict(step.state)
        change = variant.drift(step, consensus) + variant.noise(step, consensus)
        exploration = self.context.exploration()
        x = variant.place(step, change if exploration is None else change + exploration)
        if step.state.keys() != self.state.keys():
            raise ValueError(
                f"step.state must keep the names that start gave it, but has {sorted(step.state)}."
            )
        self.x, self.state = self._checked("place", x, step.x.shape).to(step.x.dtype), step.state

    def answer(self) -> Tensor:
        step, (runs, _, dim) = replace(self._told, state=self._state_at_consensus), self._told.x.shape
        answer = _without_autocast(lambda step: self._variant.answer(step, self.consensus), step)
        return self._checked("answer", answer, (runs, 1, dim))

    def minima(
        self, run: int, x: Tensor, losses: Tensor, evaluate: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        state = {name: tensor[run : run + 1] for name, tensor in self._told.state.items()}
        step = replace(self._told, x=x, values=losses, state=state, evaluate=evaluate)
        return _without_autocast(self._variant.minima, step)

    def _checked(self, part: str, value: Any, *shapes: tuple[int, ...]) -> Tensor:
        if not isinstance(value, Tensor) or value.shape not in shapes:
            wanted = " or ".join(str(tuple(shape)) for shape in shapes)
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"{type(self._variant).__name__}.{part} must return a tensor of shape {wanted}, got {got}."
            )
        return value


def _without_autocast(part: Callable[[Step], T], step: Step) -> T:
    """Autocast is meant for the user's loss. It would round the variant's own products too."""
    device = step.x.device.type
    if not (torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)):
        return part(step)
    evaluate = torch.autocast(device, torch.get_autocast_dtype(device))(step.evaluate)
    with torch.autocast(device, enabled=False):
        return part(replace(step, evaluate=evaluate))
