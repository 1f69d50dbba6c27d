"""How many particles to score at once, if more than one.

It follows from sizes, never timings, so that runs on a CPU repeat exactly.
"""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch.nn.parameter import is_lazy

from .. import _memory
from .._core.block import Block
from .._core.low_rank import LowRank
from .kernels import FACTORING
from .kernels.lookup import SUMS
from .replay.recording import Recording
from .replay.watcher import Watcher

_CACHE_BYTES = 20 * 2**20  # A chunk's largest activation on a CPU.
_MEMORY_BYTES = 128 * 2**20  # All of a chunk's activations and weights, unless a device has more to spare.
_ALIVE = 3  # Of a call's activations, one in so many is taken to be alive at a time.
_MANY = 64  # Particles, among which one more is no cost.
# On a CPU, batching slows these: they have no kernel, and vmap's rules copy or use grouped convolutions.
_AWKWARD = (
    F.conv3d,
    F.conv_transpose1d,
    F.conv_transpose2d,
    F.conv_transpose3d,
    F.group_norm,
    F.instance_norm,
    F.interpolate,
)
_AWKWARD_BYTES = 2**19
_AMPLE_BYTES = 3 * 2**19  # An activation that keeps a CPU busy without other particles' beside it.


def _largest(watcher: Watcher) -> int:
    """Of one particle's activations. An embedding that is summed at once is likely never to be written."""
    if looked_up := watcher.sizes.made[F.embedding]:
        readers = {reader for function, reader in pairwise(watcher.functions) if function is F.embedding}
        if readers <= SUMS:
            return min(watcher.sizes.largest, watcher.sizes.made.total() - looked_up + 1)
    return watcher.sizes.largest


def loop_is_faster(recording: Recording) -> bool:
    """Batching saves calls, passes over the weights, and work in first layers and convolutions."""
    watcher, made = recording.watcher, recording.watcher.sizes.made
    awkward, total = sum(made[function] for function in _AWKWARD), made.total()
    is_ample = _largest(watcher) >= _AMPLE_BYTES and watcher.sizes.paired < total
    is_ample = is_ample and not (made[F.conv1d] or made[F.conv2d])
    if not (is_ample or awkward >= max(_AWKWARD_BYTES, total / 8)) or not recording.params[0].is_cpu:
        return False
    held = (param for module in recording.modules for param in module.parameters(recurse=False))
    return (
        sum({id(param): param.nbytes for param in (*held, *recording.params) if not is_lazy(param)}.values())
        <= total
    )


def _written_out(recording: Recording, blocks: list[Block]) -> int:
    """At most, in bytes for each particle."""
    readers = recording.watcher.reads.readers
    return sum(
        param.nbytes
        for param, block in zip(recording.params, blocks, strict=True)
        if not (isinstance(block, LowRank) and readers[id(param)] <= FACTORING)
    )


def budget(device: torch.device) -> int:
    """Bytes for a chunk. An accelerator gives half of what is free, since the need is only an estimate."""
    free = None if device.type == "cpu" else _memory.free(device)
    return _MEMORY_BYTES if free is None else max(free // 2, 1)


def chunk_size(recording: Recording, blocks: list[Block], has_kernels: bool, memory: int) -> int:
    sizes, params, n_particles = recording.watcher.sizes, recording.params, len(blocks[0])
    weights = _written_out(recording, blocks) if has_kernels else sum(param.nbytes for param in params)
    largest = _largest(recording.watcher) if has_kernels else sizes.largest
    size = memory // (max(sizes.made.total() // _ALIVE, sizes.largest + largest) + weights)
    if params[0].device.type == "cpu":
        size = min(size, max(_CACHE_BYTES // largest, 8 * sizes.shared // sizes.total, 2))
    # A power of two splits no pair, and fills whole vectors when particles become channels.
    return n_particles if size >= n_particles else 2 ** (max(size, 1).bit_length() - 1)


def chunks(count: int, extra: int, size: int) -> list[tuple[int, int]]:
    """Start and stop, for `count` particles and `extra` more. Those join the last chunk unless it is tiny.

    Only the first of them is needed. A second keeps a mirrored pair whole.
    """
    extra = 1 if size < count < _MANY else extra
    starts = list(range(0, count if size >= min(4, count) else count + extra, size))
    return list(zip(starts, [*starts[1:], count + extra], strict=True))
