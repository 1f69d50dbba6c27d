"""Keeps one bad row, with a huge input or a huge loss, from deciding the step for all the others."""

import math

import torch
from torch import Tensor

_SHARE = 0.05  # Of the rows, that may be outliers.
_TIMES = 4.0  # How much larger than the largest of the others a row may be.
_FEW = 1024  # Rows, up to which Python sorts them in less time than the calls of torch take.


def shrinkage(sizes: Tensor) -> Tensor | None:
    """A factor for each row: 1, or less for an outlier, or 0 if its size is not finite.

    None if a CPU sees at once that all are 1.
    """
    rank = min(2 + int(_SHARE * (count := sizes.shape[0])), count)
    ranked = sorted(sizes.tolist()) if sizes.is_cpu and count <= _FEW else []
    if ranked and math.isfinite(sum(ranked)) and ranked[-1] <= _TIMES * ranked[-rank]:
        return None
    is_finite, sizes = sizes.isfinite(), sizes.nan_to_num(0, 0, 0)
    limit = _TIMES * sizes.topk(rank, sorted=False).values.min()
    return torch.where(limit > 0, limit / sizes, 1).clamp_(max=1).mul_(is_finite)


def changes(samples: Tensor, own: Tensor) -> Tensor:
    """How far each particle moved each sample's loss from its `own`, (B, N); NaN where it is not finite."""
    if not math.isfinite((moved := samples - own.unsqueeze(1)).sum()):
        samples = samples.nan_to_num(torch.nan, torch.nan, torch.nan)
        moved = samples - torch.where(own.isfinite(), own, samples.nanmean(1))[:, None]
    return moved


def limited(moved: Tensor) -> Tensor:
    factors = shrinkage(moved.nan_to_num(0).abs_().amax(1))
    return moved if factors is None else moved * factors.unsqueeze(1)
