"""The particles' losses in one step, as the checks look at them."""

import math
from array import array
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from .._host import Readback, all_to_host, to_host

_GOLDEN = (math.sqrt(5) - 1) / 2


@lru_cache(16)
def _uneven(count: int) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device="cpu").mul(_GOLDEN).frac() + 0.5) / count


def digest(samples: Tensor) -> Tensor:
    """One number for the checks from losses (..., B): a mean with uneven weights, so that order counts.

    A loss that is not finite counts as 0 unless all are so, since it would hide a fault in the others.
    """
    samples, weights = samples.double(), _uneven(samples.shape[-1])
    if all(map(math.isfinite, (plain := samples @ weights).view(-1).tolist())):
        return plain
    return torch.where(samples.isfinite().any(-1), samples.nan_to_num(0, 0, 0) @ weights, plain)


def as_number(loss: Tensor | float) -> float:
    if isinstance(loss, float):
        return loss
    return float(digest(to_host(loss)) if loss.dim() else to_host(loss))


class Own(Readback):
    """The ordinary call's loss, or its losses (B,). It comes to the host with the particles'."""

    def __init__(self, loss: Tensor) -> None:
        super().__init__(loss)
        self.dtype = loss.dtype

    def mean(self) -> float:
        return float(loss.double().mean() if (loss := self.get()).dim() else loss)


class Losses:
    def __init__(self, values: list[float], samples: Tensor | None = None) -> None:
        """With a loss for each sample, `samples` is (n, B), and `values` are its digests."""
        self.values, self.samples = values, samples
        self.ranked = sorted(filter(math.isfinite, values))
        self.all_finite = len(self.ranked) == len(values)
        self.flat = not self.ranked or (self.all_finite and self.ranked[0] == self.ranked[-1])

    @staticmethod
    def of(each: Sequence[Tensor | float]) -> "Losses":
        read = iter(all_to_host(loss for loss in each if isinstance(loss, Tensor)))
        each = [next(read) if isinstance(loss, Tensor) else loss for loss in each]
        samples = [loss.double() for loss in each if isinstance(loss, Tensor) and loss.dim()]
        return Losses(list(map(as_number, each)), torch.stack(samples) if samples else None)

    @staticmethod
    def with_own(scored: Tensor, count: int) -> tuple["Losses", float]:
        """From those of `count` particles, which that of the model's own weights follows."""
        samples = to_host(scored).double() if scored.dim() > 1 else None
        values = (to_host(scored) if samples is None else digest(samples)).tolist()
        return Losses(values[:count], None if samples is None else samples[:count]), values[count]

    def tensor(self) -> Tensor:
        if self.samples is None:
            return torch.frombuffer(array("d", self.values), dtype=torch.float64)
        return self.samples.double()

    def spread(self) -> float:
        """The interquartile range; where most losses tie, the least gap to them; 0 if all do."""
        ranked = self.ranked
        if not ranked:
            return 0.0
        low, high = ranked[len(ranked) // 4], ranked[-1 - len(ranked) // 4]
        return high - low or min((abs(loss - low) for loss in ranked if loss != low), default=0.0)

    def extremes(self) -> list[int]:
        return [self.values.index(self.ranked[end]) for end in (0, -1)]

    def first_not_finite(self) -> list[int]:
        return [] if self.all_finite else [list(map(math.isfinite, self.values)).index(False)]

    def sample(self, count: int) -> list[int]:
        """About `count` particles, from the best to the worst."""
        finite = (i for i, loss in enumerate(self.values) if math.isfinite(loss))
        return sorted(finite, key=self.values.__getitem__)[:: max(1, len(self.ranked) // count)]
