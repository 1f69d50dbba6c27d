"""Compares losses that were found in a fast way with the plain loop's.

A difference counts if it would matter to the Gibbs weights, and if rounding cannot explain it.
"""

import math
from copy import copy
from functools import partial

import torch
from torch import Tensor

from .. import _process
from .._values import resolution
from .finder import Finder
from .loop import Loop
from .undo_log import UndoLog, Variables

_SHARE = 0.02  # Of the spread of the swarm's losses: a difference that changes a weight by a few percent.
_SAMPLE = 6  # Particles that are scored once a first one has differed.
_MARGIN = 3  # Times the rounding noise that was seen.
_GOLDEN = (math.sqrt(5) - 1) / 2


def _numbers(losses: Tensor) -> list[float]:
    """Gives one number for each row of (n,) or (n, B): a mean with uneven weights, so that order counts."""
    if losses.dim() == 1:
        return losses.tolist()
    count = losses.shape[1]
    weights = (torch.arange(count, dtype=torch.float64, device="cpu").mul(_GOLDEN).frac() + 0.5) / count
    return (losses.nan_to_num(0, 0, 0) @ weights).where(losses.isfinite().any(1), math.nan).tolist()


def _gap(a: float, b: float) -> float:
    """Losses that are not finite all get no weight, so they are alike."""
    if math.isfinite(a) and math.isfinite(b):
        return abs(a - b)
    return math.inf if math.isfinite(a) or math.isfinite(b) else 0.0


def _products_may_be_coarse(device: torch.device) -> bool:
    """An accelerator may round float32 factors to TF32, and cuDNN does so unasked."""
    try:
        return device.type != "cpu" or torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # It was set for one backend alone.
        return True


class Audit:
    """`losses` are those of the loop's particles, and `first` is the loss of the first call."""

    def __init__(self, loop: Loop, losses: Tensor) -> None:
        self._loop, self._losses, recording = loop, _numbers(losses), loop.recording
        self.first = _numbers(recording.own_loss[None])[0]
        finite = (k for k, loss in enumerate(self._losses) if math.isfinite(loss))
        self._order = sorted(finite, key=self._losses.__getitem__)
        ranked = [self._losses[k] for k in self._order] or [0.0]
        low, high = ranked[len(ranked) // 4], ranked[-1 - len(ranked) // 4]
        # The interquartile range; or, where most losses tie, the least gap to them.
        self._allowed = _SHARE * (high - low or min((abs(x - low) for x in ranked if x != low), default=0.0))
        self.all_tie = ranked[0] == ranked[-1]

        values = (value for op in recording.trace.ops for value in op.outputs if value)
        dtypes = {
            value.dtype for value in (*recording.trace.inputs, *values) if value.dtype.is_floating_point
        }
        # A coarse type is summed in float32, and only rounded to itself at the end.
        sums = {torch.promote_types(dtype, torch.float32) for dtype in dtypes or {torch.float32}}
        self._relative = max(map(resolution, sums | {recording.loss.dtype} & dtypes))
        if torch.float32 in dtypes and _products_may_be_coarse(recording.params[0].device):
            dtypes.add(torch.float16)  # TF32 has its digits.
        self._roughness = max(map(resolution, dtypes | sums))

    def agree(self, right: float, other: float, noise: float = 0.0) -> bool:
        gap = _gap(right, other)
        return gap <= max(self._allowed, noise) or (gap < math.inf and gap <= self._relative * abs(right))

    def is_first(self, loss: Tensor) -> bool:
        return self.agree(self.first, _numbers(loss[None])[0])

    def repeats(self, own: Tensor) -> bool:
        """Tells whether another replay gives this loss, if it is not that of the first call."""
        return self.agree(_numbers(own[None])[0], self.replay())

    def replay(self) -> float:
        """Gives the loss at the model's own weights. If it differs, state that threads share is put back."""
        loss = _numbers(self._loop.losses([None]))[0]
        return (
            loss
            if self.agree(self.first, loss) or not self._loop.recording.log.claim_shared()
            else self.replay()
        )

    def wrong(self, checks_all: bool) -> list[tuple[float, float]] | None:
        """Gives pairs of a right loss and a wrong one; or None if the closure does not even repeat itself."""
        count, order = len(self._losses), self._order
        failed = [k for k in range(count) if not math.isfinite(self._losses[k])]
        if not (
            misses := self._misses(
                list(range(count)) if checks_all else [*order[:1], *order[-1:], *failed[:1]]
            )
        ):
            return []
        if not self.agree(self.first, self.replay()):
            return None
        sample = {*list(misses)[:_SAMPLE], *order[:: max(1, len(order) // _SAMPLE)]}
        misses = self._misses(sorted(sample))
        noise = _MARGIN * max((self._noise(k, right) for k, right in misses.items()), default=0.0)
        pairs = [(right, self._losses[k]) for k, right in misses.items()]
        wrong = [(right, other) for right, other in pairs if not self.agree(right, other, noise)]
        is_chance = len(wrong) == 1 and math.isclose(*wrong[0], rel_tol=self._roughness)  # In half precision.
        return [] if is_chance else wrong

    def _misses(self, particles: list[int]) -> dict[int, float]:
        pairs = zip(particles, _numbers(self._loop.losses(particles)), strict=True)
        return {k: right for k, right in pairs if not self.agree(right, self._losses[k])}

    def _noise(self, particle: int, right: float) -> float:
        """Finds how far the loss moves when the weights move by a rounding error, one way and then the other.

        A sign or an argmax that rounding has tipped in the batch is tipped by one of the two.
        """
        weights = [
            block.select(particle, particle + 1).write_out()[0] for block in self._loop.particles.blocks
        ]
        generator = torch.Generator().manual_seed(0)
        signs = [torch.randint(2, w.shape, generator=generator, device="cpu").to(w) * 2 - 1 for w in weights]
        gaps = []
        for size in (self._roughness, -self._roughness):
            moved = [w + size * w * sign for w, sign in zip(weights, signs, strict=True)]
            gaps.append(_gap(right, _numbers(self._loop.losses([moved]))[0]))
        return max((gap for gap in gaps if gap < math.inf), default=0.0)


def keep_outer_state(loop: Loop) -> None:
    """When the scope ends, the caller's counters and histories too are as the first call left them."""
    recording = loop.recording
    finder = Finder(log := UndoLog(_process.OtherThreads()))
    for key, (place, _, group) in recording.log.entries.items():
        if isinstance(place, Variables) and place.label:
            log.add(key, exact := copy(place), group)
            exact.label = ""
    for _, value in recording.finder.opened.values():
        if not callable(value):
            finder.own(value, "outer", depth=1)
    _process.at_exit(partial(log.restore, {}))
