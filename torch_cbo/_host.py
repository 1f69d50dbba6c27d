"""Reads values back from an accelerator. Each read makes the host wait, so several tensors go together."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def all_to_host(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Makes one copy of their bytes for each device, so that each keeps its dtype."""
    results = list(tensors)
    for device in {tensor.device for tensor in results if not tensor.is_cpu}:
        there = {k: tensor for k, tensor in enumerate(results) if tensor.device == device}
        parts = [torch.cat([tensor.detach().reshape(-1)]).view(torch.uint8) for tensor in there.values()]
        pieces = torch.cat(parts).cpu().split(list(map(len, parts)))
        for (k, tensor), piece in zip(there.items(), pieces, strict=True):
            results[k] = piece.clone().view(tensor.dtype).view(tensor.shape)
    return results


def number(scalar: Tensor) -> Any:
    """Gives a float on the CPU, where Python's arithmetic costs far less than torch's; or else the tensor."""
    return scalar.item() if scalar.is_cpu else scalar
