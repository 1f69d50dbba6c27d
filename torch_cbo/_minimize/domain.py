"""Where `minimize` starts its particles and where they may go, in one dtype on one device."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from .._core.bounds import reflected
from .._values import as_float64
from .region import Region

if TYPE_CHECKING:
    from .constraints import FeasibleSet


@dataclass(frozen=True)
class Domain:
    """Each tensor is (d,). `width` is the unit in which the spread of a swarm is measured.

    Particles move freely in the integer coordinates too, and are rounded only to be evaluated.
    """

    width: Tensor
    x0: Tensor | None  # As in `Region`.
    low: Tensor
    high: Tensor
    whole: Tensor | None
    closed: bool  # Whether every bound is finite.
    feasible: "FeasibleSet | None" = None
    recent: Tensor | None = None  # (n, d): where an earlier search last looked, if this one goes on from it.

    @staticmethod
    def of(region: Region, dtype: torch.dtype, device: torch.device) -> "Domain":
        least, most, whole = region.low, region.high, region.whole
        if whole is not None:  # Each integer gets a stretch of the same length.
            least, most = (least.ceil() - 0.5).where(whole, least), (most.floor() + 0.5).where(whole, most)
        low, high = least.to(dtype), most.to(dtype)
        # A bound that this dtype rounded outward is moved one step in; one halfway would round to outside.
        ties = low < low if whole is None else whole
        low = torch.where((low < least) | ties & low.isfinite(), low.nextafter(high), low)
        high = torch.where((high > most) | ties & high.isfinite(), high.nextafter(low), high)
        x0, width = region.x0, region.scale
        if width is None:
            loose = torch.ones_like(least) if x0 is None else x0.std((0, 1), correction=0)
            width = ((high - low) / 2).where((high - low).isfinite(), loose.where(loose > 0, 1).to(dtype))
        return Domain(
            width.to(device, dtype),
            None if x0 is None else x0.to(dtype).clamp(low, high).to(device),
            low.to(device),
            high.to(device),
            None if whole is None else whole.to(device),
            bool((high - low).isfinite().all()),
        )

    def of_run(self, run: int) -> "Domain":
        return self if self.x0 is None else replace(self, x0=self.x0[run % len(self.x0), None])

    def exact(self) -> "Domain":
        """The same, in float64 on the CPU."""
        return replace(
            self,
            width=as_float64(self.width),
            x0=None if self.x0 is None else as_float64(self.x0),
            low=as_float64(self.low),
            high=as_float64(self.high),
            whole=None if self.whole is None else self.whole.cpu(),
        )

    @property
    def is_point(self) -> bool:
        return torch.equal(self.rounded(self.low), self.rounded(self.high))

    @property
    def is_discrete(self) -> bool:
        """Whether every coordinate is an integer, or fixed."""
        return self.whole is not None and bool((self.whole | (self.low == self.high)).all())

    def start(self, runs: int, n: int, generator: Generator) -> Tensor:
        """(runs, n, d): uniform over the box; or normal about x0 with x0 itself first; or the swarm x0."""
        if self.recent is not None and len(self.recent) >= n:
            return self.recent[None, -n:].to(self.width)
        if self.x0 is None:
            return self.scatter((runs, n), generator)
        if self.x0.shape[1] > 1:
            return self.x0.expand(runs, -1, -1).clone()
        points = self.width.new_empty(runs, n, len(self.width))
        points.normal_(generator=generator)[:, 0] = 0
        return self.confine(self.x0 + self.width * points)

    def scatter(self, count: tuple[int, ...], generator: Generator) -> Tensor:
        """(*count, d), from anywhere that the minimum may be: the box, and every scale about x0."""
        points = self.width.new_empty(*count, len(self.width))
        if self.x0 is None:
            return self.confine(torch.lerp(self.low, self.high, points.uniform_(generator=generator)))
        reach = 10 ** self.width.new_empty(*count, 1).uniform_(-1, 1, generator=generator)
        middle = self.x0.flatten(0, 1).mean(0)
        return self.confine(middle + self.width * reach * points.normal_(generator=generator))

    def confine(self, points: Tensor) -> Tensor:
        return reflected(points, self.low, self.high)

    def rounded(self, points: Tensor) -> Tensor:
        return points if self.whole is None else torch.where(self.whole, points.round() + 0.0, points)

    def repaired(self, points: Tensor) -> Tensor:
        """Gives what to evaluate in place of these points, (n, d)."""
        return points if self.feasible is None else self.feasible.repaired(points)

    def penalties(self, points: Tensor) -> Tensor:
        """Gives the values of the points that break a constraint, and NaN for those that need fn."""
        if self.feasible is None:
            return torch.full((len(points),), math.nan, dtype=torch.float64, device="cpu")
        return self.feasible.penalties(points)

    def dwarfs(self, x: Tensor) -> bool:
        """Says whether the region is far wider than some coordinate of x calls for."""
        return bool((self.width > 100 * x.abs().clamp_(min=1)).any())

    def unit(self, x: Tensor) -> Tensor:
        """Gives the length against which a swarm has closed in on x.

        Wide bounds say nothing of a function's scale. Nor does the size of x then, since a swarm that starts
        far out may shrink far out, in a narrow valley.
        """
        size = x.abs().clamp_(1, 1 if self.dwarfs(x) else None)
        return self.width.minimum(10 * size).masked_fill_(self.width == 0, 1)

    def distances(self, gaps: Tensor, x: Tensor) -> Tensor:
        """Gives the root mean square of each of the gaps (..., d), in the unit at x."""
        return (gaps / self.unit(x)).square().mean(-1).sqrt()

    def spread(self, gaps: Tensor) -> Tensor:
        """The root mean square of gaps (..., n, d), in units of `width`: (...)."""
        return (gaps / self.width.masked_fill(self.width == 0, 1)).square().mean((-2, -1)).sqrt()
