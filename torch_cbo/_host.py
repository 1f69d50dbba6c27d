"""Reads values back from an accelerator. Each read makes the host wait, so all that are ready go together."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.waiting: WeakSet[Readback] = WeakSet()


_this_thread = _ThisThread()


class Readback:
    """A value that the host will need. It comes along with the next read, and must not change until then."""

    def __init__(self, tensor: Tensor, compute: Callable[[Tensor], Tensor] | None = None) -> None:
        """With `compute`, the value is `compute(tensor)`, which a CPU works out only if it is asked for."""
        self._tensor, self._compute = tensor, compute
        if not tensor.is_cpu:
            _this_thread.waiting.add(self)

    def _computed(self) -> Tensor:
        if self._compute is not None:
            self._tensor, self._compute = self._compute(self._tensor), None
        return self._tensor

    def get(self) -> Tensor:
        """The value, on the CPU."""
        if not self._computed().is_cpu:
            by_device = defaultdict[torch.device, list[Readback]](list)
            for each in {self, *_this_thread.waiting}:
                by_device[each._computed().device].append(each)
            _this_thread.waiting.clear()
            for group in by_device.values():
                for each, tensor in zip(group, _copied([each._tensor for each in group]), strict=True):
                    each._tensor = tensor
        return self._tensor


def _copied(tensors: list[Tensor]) -> list[Tensor]:
    """In one copy of their bytes, so that each keeps its dtype."""
    if len(tensors) == 1:
        return [tensors[0].detach().cpu()]
    parts = [torch.cat([tensor.detach().reshape(-1)]).view(torch.uint8) for tensor in tensors]
    pieces = torch.cat(parts).cpu().split([len(part) for part in parts])
    return [
        p.clone().view(tensor.dtype).view(tensor.shape) for p, tensor in zip(pieces, tensors, strict=True)
    ]


def to_host(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_cpu else Readback(tensor).get()


def number(scalar: Tensor) -> Any:
    """A float on the CPU, where Python's arithmetic costs far less than torch's. On a device, the tensor."""
    return scalar.item() if scalar.is_cpu else scalar


def all_to_host(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [each.get() for each in list(map(Readback, tensors))]
