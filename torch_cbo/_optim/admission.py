"""Refuses, before any memory is taken, parameters that a swarm cannot be made of."""

import sys
from collections import Counter

import torch
from torch import Tensor

from .. import _memory
from .._core.swarm import row_shape, working_dtype
from .settings import Settings

SHARDED = (
    "CBO cannot train sharded parameters (FSDP, DeepSpeed, tensor parallelism): each particle needs the "
    'whole model. Use DDP, and distributed="particles" if the swarm is too large for one machine.'
)


def check_kind(param: Tensor) -> None:
    distributed_tensor = getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", ())
    marks = ("_is_flat_param", "_fsdp_flattened", "ds_id")
    if isinstance(param, distributed_tensor) or any(hasattr(param, mark) for mark in marks):
        raise ValueError(SHARDED)
    if torch.nn.parameter.is_lazy(param):
        raise ValueError("params has a lazy parameter with no shape yet. Run the model once before CBO(…).")
    if not param.is_floating_point() or param.layout != torch.strided:
        raise TypeError(f"params must be dense, real tensors, got one of {param.dtype} and {param.layout}.")


def _bytes_per_particle(param: Tensor, settings: Settings) -> int:
    """Counts the swarm twice, since a move writes the new one beside the old."""
    size = row_shape(param.shape, settings.rank_of(param.shape)).numel()
    return size * working_dtype(param).itemsize * (1 if settings.mirrored else 2)


def admit(settings: Settings) -> None:
    needed: Counter[torch.device] = Counter()
    for param in settings.params.values():
        check_kind(param)
        needed[param.device] += len(settings.share) * _bytes_per_particle(param, settings)
    for device, size in needed.items():
        if (capacity := _memory.capacity(device)) is not None and size > capacity:
            count = sum(param.numel() for param in settings.params.values())
            raise MemoryError(
                f"A swarm of n_particles={settings.n_particles:,} over {count:,} weights needs "
                f"{size / 2**30:,.1f} GiB of memory on {device}, which has {capacity / 2**30:,.1f} GiB. "
                "Lower n_particles, set rank=1, freeze some layers, or spread the swarm over machines with "
                'distributed="particles".'
            )
