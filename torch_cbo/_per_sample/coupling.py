"""Finds whether a layer's rows belong each to one sample's loss. Some samples' rows are disturbed, to see."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from .. import _process
from .._core.swarm import Block
from .._loop.audit import keep_outer_state
from .._loop.loop import Loop, Particles
from .._trace import kernels
from .._trace.program import Edit
from .._trace.recording import Recording
from .._trace.scorer import Scorer
from .._trace.trace import Op, Trace, Value
from .products import Origins
from .rows import Layout

Layers = dict[int, Layout]  # By the weight.

_SIZES = 1.0, 30.0  # Of the noise, in units of the row itself. A step function may not feel the first.
# How far the other samples' losses move, as a share of the move of those disturbed.
_NONE, _STRONG = 1e-7, 0.25
_TRIALS, _SMALL = 12, 0.3  # How many samples, or small groups, are disturbed in turn, and by how much.
_RANKINGS = {"max", "min", "amax", "amin", "aminmax", "topk", "kthvalue", "sort", "median", "nanmedian"}


class _Disturb:
    """Edits one call. `sizes` has one for each sample of each accumulated batch.

    A quantiser may take its range from the whole batch, which ties the samples together but does no harm. So
    the first call adds to `ranges` each single number that a ranking gives, and later calls are given those.
    """

    def __init__(
        self,
        layers: Layers,
        sizes: list[Tensor],
        generator: torch.Generator,
        ranges: list[Tensor],
        trace: Trace,
    ) -> None:
        self._layers, self._sizes, self._generator, self._ranges = layers, sizes, generator, ranges
        self._origins, self._ranked, self._held = Origins(trace.inputs), set[Value | None](), 0

    def __call__(self, op: Op) -> list[Edit]:
        product, outputs = self._origins.see(op), op.outputs
        if product and (layout := self._layers.get(self._origins.of[product.weight])):
            return [Edit(partial(self._disturbed, layout, self._sizes[op.part]))]
        is_ranking = getattr(op.func, "__name__", "").partition(".")[0] in _RANKINGS
        if op.is_inner or not (is_ranking or not self._ranked.isdisjoint(op.inputs)):
            return []
        numbers = [k for k, value in enumerate(outputs) if value and value.numel() == 1]
        if is_ranking or op.is_view:
            self._ranked.update(value for value in outputs if value and value.numel() > 1)
        return [Edit(self._as_at_first, output=k) for k in numbers]

    def _as_at_first(self, stack: Tensor) -> Tensor:
        if self._held == len(self._ranges):
            self._ranges.append(stack.reshape(()).clone())
        self._held += 1
        return self._ranges[self._held - 1].to(stack).expand(stack.shape).clone()

    def _disturbed(self, layout: Layout, sizes: Tensor, stack: Tensor) -> Tensor:
        if (found := layout.unflattened(stack.shape[1:], len(sizes))) is None:
            return stack
        rows = stack.reshape(found[0]).movedim(found[1], -2)
        noise = sizes[:, None] * torch.randn(rows.shape[-2:], generator=self._generator, device="cpu")
        scale = rows.abs().mean(-1, keepdim=True).nan_to_num(0, 0, 0)
        rows = rows + noise.to(rows) * scale.masked_fill(scale == 0, 1)
        return rows.movedim(-2, found[1]).reshape(stack.shape)


class RowCheck:
    """`positions` are those of the weights among the parameters of the trace."""

    def __init__(
        self,
        scorer: Scorer,
        recording: Recording,
        ops: list[Op],
        counts: list[int],
        positions: dict[int, int],
        generator: torch.Generator,
    ) -> None:
        self._scorer, self._recording, self._ops, self._counts = scorer, recording, ops, counts
        self._positions, self._generator, self._count = positions, generator, sum(counts)
        dtype = recording.loss.dtype
        self._rounding = 2 * torch.finfo(dtype).eps if dtype.is_floating_point else 0.0

    def lines_up(self, layers: Layers) -> bool | None:
        """Checks all these layers at once. None means that no loss moved, or that they move by themselves."""
        if self._count < 2:
            return None
        half, losses = self._shuffled() < self._count // 2, partial(self._losses, layers, [])
        own = losses(half * 0.0, torch.Generator())

        def change(sizes: Tensor) -> Tensor:
            return (losses(sizes, self._generator) - own).nan_to_num_(0, 0, 0)

        moved = next((moved for size in _SIZES if (moved := change(half * size)).any()), None)
        if moved is None:
            return None
        disturbed, others = _typical(moved[half]), _typical(moved[~half])
        if others <= _NONE * disturbed:
            return True
        if _typical(change(half * 0.0)[~half]) > others / 4:
            return None
        return others <= _STRONG * disturbed and not self._is_weakly_coupled(own, change)

    def _is_weakly_coupled(self, own: Tensor, change: Callable[[Tensor], Tensor]) -> bool:
        """In a contrastive loss most samples move all other losses a little, or many move a few.

        A term that all losses share does not count, and nor does the rare row that sets a channel's range.
        That row too moves only a few losses if they are errors, so there a few count no more than many.
        """
        count, order, votes = self._count, self._shuffled(), 0
        few = 4 if len(own.unique()) > 0.9 * count else 1
        for trial in range(trials := min(_TRIALS, count)):
            chosen = order // max(count // 32, 1) == trial
            changes = change(chosen * _SMALL)
            noise = self._rounding * (own.abs() + own.abs().nanmedian() + changes.abs())
            moved = ((changes - changes[~chosen].median()).abs() > noise)[~chosen]
            votes += 0 if not moved.any() else 1 if 2 * moved.sum() > len(moved) else few
        return 2 * votes > trials

    def _shuffled(self) -> Tensor:
        return torch.randperm(self._count, generator=self._generator, device="cpu")

    def _losses(
        self, layers: Layers, ranges: list[Tensor], sizes: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Scores one particle, which differs from the model only by its edits."""
        recording, nothing = self._recording, self._recording.params[0].new_zeros(1, 0)
        layers = {self._positions[index]: layout for index, layout in layers.items()}
        editor = partial(_Disturb, layers, list(sizes.split(self._counts)), generator, ranges)
        particles = Particles(
            [recording.trace.value(nothing[0])], [nothing[0]], [Block(nothing[0], nothing, False)], editor
        )
        if recording.value.varies and not recording.tracer.escape:
            with suppress(Exception):  # The loop has the last word.
                program = self._scorer.program(recording, particles, self._ops, [recording.value])
                return program.run(particles.blocks, 1, kernels.KERNELS)[0][0].cpu().double()
        return _process.scoped(_looped, Loop(recording, particles))


def _looped(loop: Loop) -> Tensor:
    keep_outer_state(loop)
    return loop.losses([0])[0]


def _typical(changes: Tensor) -> float:
    return float(changes.square().mean().sqrt())
