"""Whether a layer's rows belong each to one sample's loss. Some samples' rows are disturbed, to see."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ..._host import to_host
from ..._values import tensors_in
from ..loop import Loop
from ..replay.recording import Recording
from .offsets import LayerMode, Layout, first_of, with_first
from .products import Product

_SIZES = 1.0, 30.0  # Of the noise, in units of the row itself. A step function may not feel the first.
# How far the other samples' losses move, as a share of the move of those disturbed.
_NONE, _STRONG = 1e-7, 0.25
_TRIALS, _SMALL = 12, 0.3  # How many samples, or small groups, are disturbed in turn, and by how much.
_EXTREMES = {
    getattr(owner, name)
    for owner in (torch, Tensor)
    for name in ("max", "min", "amax", "amin", "aminmax", "quantile")
}


class _Disturbed(LayerMode):
    """`sizes` has one for each sample.

    A quantiser may take its range from the whole batch, which ties the samples together but does no harm. So
    the first replay adds each extreme of a whole batch to `ranges`, and later replays are given those.
    """

    def __init__(
        self,
        layers: list[tuple[Tensor, Layout]],
        sizes: Tensor,
        generator: torch.Generator,
        ranges: list[Any],
    ) -> None:
        super().__init__(layers, len(sizes))
        self._sizes, self._generator, self._ranges, self._taken = sizes, generator, ranges, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if func in _EXTREMES and args and self._count and not args[0].numel() % self._count:
            for extreme in (t for t in tensors_in((result,)) if t.numel() == 1):
                if self._taken == len(self._ranges):
                    self._ranges.append(extreme.detach().reshape(()).clone())
                extreme.detach().copy_(self._ranges[self._taken])
                self._taken += 1
        return result

    def call(self, func: Any, args: Any, kwargs: dict[str, Any], found: list[tuple[int, Product]]) -> Any:
        output = first_of(result := func(*args, **kwargs))
        if (layout := self._layouts[found[-1][0]].unflattened(output.shape, self._count)) is None:
            return result
        rows = output.reshape(layout[0]).movedim(layout[1], -2)
        noise = self._sizes[:, None] * torch.randn(rows.shape[-2:], generator=self._generator, device="cpu")
        scale = rows.abs().mean(-1, keepdim=True).nan_to_num(0, 0, 0)
        rows = rows + noise.to(rows) * scale.masked_fill(scale == 0, 1)
        return with_first(result, rows.movedim(-2, layout[1]).reshape(output.shape).contiguous())


class RowCheck:
    """Use it within `recording.replaying()`. `own` are the losses of the ordinary call."""

    def __init__(self, recording: Recording, own: Tensor, generator: torch.Generator) -> None:
        self._recording, self._own, self._generator = recording, own.double(), generator
        self._rounding = 2 * torch.finfo(own.dtype).eps if own.is_floating_point() else 0.0
        self._ranges = defaultdict[int, list[Any]](list)  # For each part of the closure.
        if not _EXTREMES.isdisjoint(recording.watcher.functions):
            self._change([], torch.zeros(len(own), device="cpu"))

    def lines_up(self, layers: list[tuple[Tensor, Layout]]) -> bool | None:
        """For all these layers at once. None if no loss moved, or if the losses move by themselves."""
        if (count := len(self._own)) < 2:
            return None
        half = self._shuffled() < count // 2
        for size in _SIZES:
            if (change := self._change(layers, half * size)).any():
                break
        else:
            return None
        disturbed, others = (_typical(change[rows]) for rows in (half, ~half))
        if others <= _NONE * disturbed:
            return True
        if _typical(self._change(layers, half * 0.0)[~half]) > others / 4:
            return None
        return others <= _STRONG * disturbed and not self._is_weakly_coupled(layers)

    def _is_weakly_coupled(self, layers: list[tuple[Tensor, Layout]]) -> bool:
        """In a contrastive loss most samples move all other losses a little, or many move a few.

        A term that all losses share does not count, and nor does the rare row that sets a channel's range.
        That row too moves only a few losses if they are errors, so there a few count no more than many.
        """
        count, order, votes = len(self._own), self._shuffled(), 0
        few = 4 if len(self._own.unique()) > 0.9 * count else 1
        for trial in range(trials := min(_TRIALS, count)):
            chosen = order // max(count // 32, 1) == trial
            change = self._change(layers, chosen * _SMALL)
            noise = self._rounding * (self._own.abs() + self._own.abs().nanmedian() + change.abs())
            moved = ((change - change[~chosen].median()).abs() > noise)[~chosen]
            votes += 0 if not moved.any() else 1 if 2 * moved.sum() > len(moved) else few
        return 2 * votes > trials

    def _shuffled(self) -> Tensor:
        return torch.randperm(len(self._own), generator=self._generator, device="cpu")

    def _change(self, layers: list[tuple[Tensor, Layout]], sizes: Tensor) -> Tensor:
        recording, parts = self._recording, sizes.split(self._recording.counts)
        recording.around = lambda part: _Disturbed(layers, parts[part], self._generator, self._ranges[part])
        return (to_host(Loop(recording, []).raw(recording.weights)).double() - self._own).nan_to_num_(0, 0, 0)


def _typical(changes: Tensor) -> float:
    return changes.square().mean().sqrt().view(1).tolist()[0]
