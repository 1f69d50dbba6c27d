"""A few numbers by which processes notice that their swarms differ. Rounding is no difference."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._host import Readback

_SAMPLED = 2**16  # Entries of a tensor.
_TOLERANCE = 1e-4


class Checksum(NamedTuple):
    total: float
    length: float

    def matches(self, other: "Checksum") -> bool:
        if not math.isfinite(sum(self) + sum(other)):
            return math.isfinite(sum(self)) == math.isfinite(sum(other))
        return math.dist(self, other) <= _TOLERANCE * math.hypot(*self)


def _moments(tensor: Tensor) -> Tensor:
    sample = tensor.reshape(-1)[:: 1 + tensor.numel() // _SAMPLED]
    return torch.stack([sample.sum(), torch.linalg.vector_norm(sample)])


def begin(tensors: Iterable[Tensor]) -> list[Readback]:
    return [Readback(_moments(tensor)) for tensor in tensors]


def finish(begun: list[Readback]) -> Checksum:
    parts = [each.get().tolist() for each in begun]
    return Checksum(sum(total for total, _ in parts), math.hypot(*(length for _, length in parts)))
