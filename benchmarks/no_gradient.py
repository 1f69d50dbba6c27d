"""Networks with no gradient on MNIST: per_sample=True beside PolyStep and a surrogate gradient."""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import peers
import torch.nn.functional as F
from common import MODELS, Trainer, cbo, mnist, parser, table, train
from hard_networks import NETWORKS
from polystep import HybridSubspace, ParamLayout, PolyStepOptimizer
from torch import Tensor, nn

MODELS.update(NETWORKS)
MODELS.update({f"{name}, surrogate": partial(build, surrogate=True) for name, build in NETWORKS.items()})


class Scheduled:
    """One of PolyStep's schedules. It follows the clock, as those of the other methods do."""

    def __init__(self, start: float, end: float) -> None:
        self.start, self.end, self.factor = start, end, 1.0

    def at(self, iteration: int | None = None) -> float:
        return self.end + (self.start - self.end) * self.factor


def polystep(model: nn.Module, rank: int, size: int | None = None, **settings: Any) -> Trainer:
    """A pair of numbers among the settings is the start and the end of a schedule."""
    schedules = {name: Scheduled(*value) for name, value in settings.items() if isinstance(value, tuple)}
    subspace = HybridSubspace.from_layout(ParamLayout.from_module(model), rank=rank, max_subspace_dim=size)
    optimizer = PolyStepOptimizer(model, subspace=subspace, solver="softmax", **{**settings, **schedules})
    loss = nn.CrossEntropyLoss()

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        for schedule in schedules.values():
            schedule.factor = factor
        optimizer.step_batch(x, y, loss_fn=loss)

    return Trainer(step)
