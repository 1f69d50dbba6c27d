"""What calls of the closure leave out: compilation, torch's notices about our means, and work for others."""

import math
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ... import _internals

_NOISE = re.compile(r"There is a performance drop|Using `torch.compile\(module\)` when there are global")
_FILTER = ("ignore", _NOISE, UserWarning, None, 0)


@contextmanager
def eager_and_silent() -> Iterator[None]:
    # Not warnings.catch_warnings: that would repeat the closure's own once-only warnings at every step.
    filters: Any = warnings.filters
    filters.insert(0, _FILTER)
    try:
        with torch.compiler.set_stance("force_eager"), _internals.no_vmap_notices():
            yield
    finally:
        with suppress(ValueError):
            filters.remove(_FILTER)


def nothing(*args: Any, **kwargs: Any) -> None:
    pass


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


@contextmanager
def no_fused_attention() -> Iterator[None]:
    """The ordinary call, being watched, cannot take that path, which gives other values at padding."""
    enabled = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(enabled)


def mute(modules: list[nn.Module], metrics: bool) -> None:
    """Shadow the methods that a replay must not run. Putting the modules back takes the shadows away."""
    metric, lightning = _loaded("Metric", "torchmetrics") if metrics else (), lightning_modules()
    for module in modules:
        if isinstance(module, metric):
            vars(module).update(forward=_withheld, update=_withheld, compute=_withheld)
        elif isinstance(module, lightning):
            vars(module).update(log=nothing, log_dict=nothing, print=nothing, manual_backward=Tensor.backward)
        elif isinstance(module, nn.parallel.DistributedDataParallel):
            # Its forward talks to the other ranks, which may make another number of calls.
            vars(module)["forward"] = module.module
