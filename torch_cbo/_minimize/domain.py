"""Where `minimize` starts its particles and where they may go, in one dtype on one device."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from .._values import as_float64
from .region import Region


def unit_about(x: Tensor, width: Tensor) -> Tensor:
    """The length against which a swarm has settled at x: the width, unless that dwarfs x."""
    return width.minimum(10 * x.abs().clamp_(min=1)).masked_fill_(width == 0, 1)


@dataclass(frozen=True)
class Domain:
    """Each tensor is (d,). `width` is the unit in which the spread of a swarm is measured.

    Particles move freely in the integer coordinates too, and are rounded only to be evaluated.
    """

    width: Tensor
    x0: Tensor | None  # Or a swarm, (n, d).
    low: Tensor
    high: Tensor
    whole: Tensor | None
    closed: bool  # Whether every bound is finite.
    swarms: int = 1  # As in `Region`.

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
            loose = torch.ones_like(least) if x0 is None or x0.dim() == 1 else x0.std(0, correction=0)
            width = ((high - low) / 2).where((high - low).isfinite(), loose.where(loose > 0, 1).to(dtype))
        return Domain(
            width.to(device, dtype),
            None if x0 is None else x0.to(dtype).clamp(low, high).to(device),
            low.to(device),
            high.to(device),
            None if whole is None else whole.to(device),
            bool((high - low).isfinite().all()),
            region.swarms,
        )

    def of_run(self, run: int) -> "Domain":
        return (
            self if self.x0 is None or self.swarms == 1 else replace(self, x0=self._starts()[run], swarms=1)
        )

    def _starts(self) -> Tensor:
        assert self.x0 is not None
        return self.x0.reshape(self.swarms, -1, len(self.width))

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
    def start_size(self) -> int | None:
        """The number of start points, if a swarm of them was given."""
        return None if self.x0 is None or (count := self._starts().shape[1]) == 1 else count

    @property
    def is_point(self) -> bool:
        return torch.equal(self.rounded(self.low), self.rounded(self.high))

    @property
    def is_discrete(self) -> bool:
        """Whether every coordinate is an integer, or fixed."""
        return self.whole is not None and bool((self.whole | (self.low == self.high)).all())

    def start(self, runs: int, n: int, generator: Generator) -> Tensor:
        """(runs, n, d): uniform over the box; or normal about x0 with x0 itself first; or the swarm x0."""
        if self.x0 is None:
            return self.scatter((runs, n), generator)
        if self.start_size:
            return self._starts().expand(runs, -1, -1).clone()
        points = self.width.new_empty(runs, n, len(self.width))
        points.normal_(generator=generator)[:, 0] = 0
        return self.confine(self._starts() + self.width * points)

    def scatter(self, count: tuple[int, ...], generator: Generator) -> Tensor:
        """(*count, d), from anywhere that the minimum may be: the box, and every scale about x0."""
        points = self.width.new_empty(*count, len(self.width))
        if self.x0 is None:
            return self.confine(torch.lerp(self.low, self.high, points.uniform_(generator=generator)))
        reach = 10 ** self.width.new_empty(*count, 1).uniform_(-1, 1, generator=generator)
        middle = self.x0.reshape(-1, len(self.width)).mean(0)
        return self.confine(middle + self.width * reach * points.normal_(generator=generator))

    def confine(self, points: Tensor) -> Tensor:
        """Reflect at the bounds. Clamping would pile the particles up on them, and ruin the search."""
        low, high = self.low, self.high
        clamped = points.clamp(low, high)
        if torch.equal(clamped, points):
            return points
        size = high - low
        folded = high - ((points - low).remainder(2 * size) - size).abs()
        if not self.closed:
            folded = folded.where(size.isfinite(), 2 * clamped - points)
        folded = folded.nan_to_num_(0.0).clamp_(low, high)  # For rounding, overflow, and low = high.
        return torch.where(clamped == points, points, folded)

    def rounded(self, points: Tensor) -> Tensor:
        return points if self.whole is None else torch.where(self.whole, points.round() + 0.0, points)

    def spread(self, gaps: Tensor) -> Tensor:
        """The root mean square of gaps (..., n, d), in units of `width`: (...)."""
        return (gaps / self.width.masked_fill(self.width == 0, 1)).square().mean((-2, -1)).sqrt()
