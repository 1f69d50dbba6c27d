"""How often the tensors whose particles cost most take their turn. It follows from sizes, never timings."""

from torch import Tensor

from ..._closure.replay.recording import Recording

# Work is counted in bytes written.
_PRODUCT = 8  # Multiplications in a matrix product that take as long as writing a byte.
_FIXED = 2**24  # What a step costs whatever its size.
_TOGETHER = 1.5  # If a step with all tensors costs at most so many cheap ones, there are no turns.
_LONGEST = 256  # Steps from one turn to the next.


def period(
    recording: Recording, cheap: list[Tensor], costly: list[Tensor], n_particles: int, signal: float
) -> int:
    """One step in so many is the `costly` tensors' alone, which gives them about half of the time.

    They get less if their `signal` is below 1. With a period of 1, all tensors move in every step.
    `cheap` are the weights of layers whose outputs get offsets.
    """
    if not (cheap and costly):
        return 1
    little, much = (_work(recording, cheap, [], n_particles), _work(recording, [], costly, n_particles))
    if _work(recording, cheap, costly, n_particles) <= _TOGETHER * little:
        return 1
    return min(1 + max(round(much / little / signal), 1), _LONGEST)


def _work(recording: Recording, cheap: list[Tensor], costly: list[Tensor], n_particles: int) -> float:
    watcher = recording.watcher
    assert watcher.tracer is not None
    varied, own = watcher.lineage.of_inputs([*cheap, *costly]), set(map(id, costly))

    def times(varies: object) -> int:
        return 2 + n_particles * bool(varies)  # The ordinary call, and a replay.

    written = sum(o.size * times(o.sources & varied) for o in watcher.outputs if o.is_new)
    products = sum(
        call.work * times(call.sources & varied or key in own)
        for key, calls in watcher.tracer.calls.items()
        for call in calls
    )
    return _FIXED + written + products / _PRODUCT
