"""What replays leave out: logging, metrics, and talk with other processes."""

import math
import sys
from typing import Any

import torch
from torch import Tensor, nn

from ..._process import nothing, shadow


def _withheld(*args: Any, **kwargs: Any) -> Tensor:
    """Stands in for a metric. If the loss needs its value, the NaN sends the scorer to another path."""
    return torch.tensor(math.nan)


def _loaded(name: str, *modules: str) -> tuple[type, ...]:
    return tuple(filter(None, (getattr(sys.modules.get(module), name, None) for module in modules)))


def lightning_modules() -> tuple[type, ...]:
    return _loaded("LightningModule", "lightning.pytorch", "pytorch_lightning")


def to_mute(modules: list[nn.Module]) -> list[nn.Module]:
    kinds = (*_loaded("Metric", "torchmetrics"), *lightning_modules(), nn.parallel.DistributedDataParallel)
    return [module for module in modules if isinstance(module, kinds)]


def mute(modules: list[nn.Module], metrics: bool) -> None:
    for module in modules:
        if isinstance(module, lightning_modules()):
            shadow(module, log=nothing, log_dict=nothing, print=nothing, manual_backward=Tensor.backward)
        elif isinstance(module, nn.parallel.DistributedDataParallel):
            # Its forward talks to the other ranks, which may make another number of calls.
            shadow(module, forward=module.module)
        elif metrics:
            shadow(module, forward=_withheld, update=_withheld, compute=_withheld)
