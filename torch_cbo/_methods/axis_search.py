"""Axis search: each particle leaves the best point along one axis, by any distance.

This finds what CMA-ES cannot: the better minima of a function that nearly separates by coordinate.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

_SHORTEST, _LONGEST = -2.0, 0.5  # As powers of ten, in widths.


class AxisSearch:
    """In float64 on the CPU. Before an `ask`, set the best point `x`, its value `fun`, and the number `n`."""

    x: Tensor
    fun: float
    n: int

    def __init__(
        self, width: Tensor, whole: Tensor | None, confine: Callable[[Tensor], Tensor], generator: Generator
    ) -> None:
        self._width, self._whole, self._confine, self._generator = width, whole, confine, generator
        self._wins: dict[int, float] = {}  # For each axis, the place that did best in the last sweep.

    def ask(self) -> Tensor:
        x, wins = self.x, self._wins
        self._axes = axes = torch.randint(len(x), (self.n, 1), generator=self._generator, device="cpu")
        points = x.repeat(self.n, 1).scatter_add_(1, axes, self._steps(axes))
        points[0] = x  # The first particle takes all the winning steps at once, or else just its own.
        if len(wins) > 1:
            points[0, list(wins)] = x.new_tensor(list(wins.values()))
        else:
            points[:1].scatter_add_(1, axes[:1], self._steps(axes[:1]))
        self._points = self._confine(points)
        return self._points

    def tell(self, losses: Tensor) -> None:
        better = (losses < self.fun).nonzero()[:, 0]
        rows = better[losses[better].argsort(descending=True)]
        rows = rows[rows > 0] if len(self._wins) > 1 else rows
        axes = self._axes[rows, 0]
        self._wins = dict(zip(axes.tolist(), self._points[rows, axes].tolist(), strict=True))

    def _steps(self, axes: Tensor) -> Tensor:
        """Of every length, from a small share of a width up to about two."""
        normal = torch.randn(axes.shape, generator=self._generator, dtype=torch.float64, device="cpu")
        powers = torch.empty_like(normal).uniform_(_SHORTEST, _LONGEST, generator=self._generator)
        steps = normal * 10 ** powers.clamp_(max=0) * self._width[axes]
        if self._whole is not None:
            steps = torch.where(self._whole[axes], steps.sign() * steps.abs().ceil(), steps)
        return steps
