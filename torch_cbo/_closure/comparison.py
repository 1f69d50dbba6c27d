"""Whether two losses differ: by enough to matter to the Gibbs weights, and by more than rounding can."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._values import resolution
from .loop import Loop
from .losses import Losses, Own, as_number
from .replay.recording import Recording

_SHARE = 0.02  # Of the spread of the swarm's losses: a difference that changes a weight by a few percent.
_SAMPLE = 6  # Particles that an investigation begins with.
_MARGIN = 3  # Times the rounding noise that was seen.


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


class Comparison:
    """`own` is the loss of the ordinary call."""

    def __init__(self, recording: Recording, loop: Loop, own: Own) -> None:
        self._recording, self._loop, self._own = recording, loop, own
        self._dtypes = [dtype for dtype in recording.watcher.dtypes if dtype.is_floating_point]
        # A coarse type is summed in float32, and only rounded to itself at the end.
        sums = (torch.promote_types(dtype, torch.float32) for dtype in self._dtypes)
        self._relative = max(map(resolution, {*sums, *[own.dtype] * own.dtype.is_floating_point}))

    @cached_property
    def own(self) -> float:
        return as_number(self._own.get())

    def agree(self, right: float, other: float, allowed: float = 0.0) -> bool:
        gap = _gap(right, other)
        return gap <= allowed or (gap < math.inf and gap <= self._relative * abs(right))

    def allowance(self, losses: Losses) -> float:
        return _SHARE * losses.spread()

    def passes(self, losses: Losses, own: float, audited: list[int], allowed: float) -> bool:
        """Whether a fast path gave the right loss for the model's `own` weights, and for some particles."""
        return self.agree(self.own, own, allowed) and not self._misses(losses, audited, allowed)

    def _misses(self, losses: Losses, audited: list[int], allowed: float) -> list[int]:
        pairs = zip(audited, self._loop.some(audited), strict=True)
        return [i for i, right in pairs if not self.agree(right, losses.values[i], allowed)]

    def repeats(self, allowed: float = 0.0) -> bool:
        """Whether a replay at the model's own weights gives the ordinary call's loss."""
        return self.agree(self.own, self.again(allowed), allowed)

    def again(self, allowed: float = 0.0) -> float:
        return self._loop.own(lambda loss: self.agree(self.own, loss, allowed))

    def roughness(self) -> float:
        """The relative error of the coarsest arithmetic in the closure."""
        errors = [resolution(dtype) for dtype in self._dtypes]
        if torch.float32 in self._dtypes and _products_may_be_coarse(self._recording.params[0].device):
            errors.append(resolution(torch.float16))  # TF32 has its digits.
        return max(errors)

    def _noise(self, weights: list[Tensor], right: float) -> float:
        """How far the loss moves when the weights move by a rounding error, one way and then the other.

        A sign or an argmax that rounding has tipped in the batch is tipped by one of the two.
        """
        generator, size = torch.Generator().manual_seed(0), self.roughness()
        signs = [torch.randint(2, w.shape, generator=generator, device="cpu").to(w) * 2 - 1 for w in weights]
        moved = ([w + way * size * w * s for w, s in zip(weights, signs, strict=True)] for way in (1, -1))
        return max(
            (gap for gap in (_gap(right, self._loop.at(each)) for each in moved) if gap < math.inf),
            default=0.0,
        )

    def investigate(
        self, losses: Losses, own: float, audited: list[int], allowed: float
    ) -> tuple[list[tuple[float, float]], float]:
        """After a failed check: pairs of a right loss and a wrong one, and how far rounding moves a loss."""
        loop, wrong, noise = self._loop, [], 0.0
        for sample in ({*self._misses(losses, audited, allowed), *losses.sample(_SAMPLE)}, range(loop.count)):
            cases = [(-1, self.own, own), *((i, loop.particle(i), losses.values[i]) for i in sorted(sample))]
            misses = [case for case in cases if not self.agree(*case[1:], max(self.allowance(losses), noise))]
            for i, right, _ in sorted(misses, key=lambda case: -_gap(*case[1:]))[:_SAMPLE]:
                weights = self._recording.weights if i < 0 else loop.weights(i)
                noise = max(noise, _MARGIN * self._noise(weights, right))
            wrong = [case[1:] for case in misses if not self.agree(*case[1:], noise)]
            if len(wrong) != 1:  # One alone settles nothing, and calls for all the particles.
                break
        return wrong, noise
