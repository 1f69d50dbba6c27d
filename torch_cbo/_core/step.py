"""The one step that `CBO`, `minimize` and `sample` all take, and the parts that it is made of."""

from collections.abc import Callable
from typing import Protocol, TypeVar

Particles = TypeVar("Particles")
Losses = TypeVar("Losses")
_Asked = TypeVar("_Asked", covariant=True)
_Told = TypeVar("_Told", contravariant=True)


class Method(Protocol[_Asked, _Told]):
    """Holds particles and moves them. It knows no module, closure or function.

    A `Weighting` turns its losses into weights. A method that wraps another is a method too.
    """

    def ask(self) -> _Asked:
        """The particles to score."""

    def tell(self, losses: _Told) -> None:
        """Move the particles, given their losses: float64 on the CPU, where lower is better."""


# Particles in, losses out. A scorer that wraps another is a scorer too.
Scorer = Callable[[Particles], Losses]


def step(method: Method[Particles, Losses], scorer: Scorer[Particles, Losses]) -> None:
    particles = method.ask()
    losses = scorer(particles)
    method.tell(losses)
