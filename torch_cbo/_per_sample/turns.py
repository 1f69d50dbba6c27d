"""What particles cost, by the sizes in a trace and never by timings: their form, and who moves in a step."""

from .._optim.settings import Settings
from . import rows
from .layers import Turn
from .plan import Plan

_ROWS = -4  # In the key of random numbers.
# Work is counted in bytes written.
_PRODUCT = 8  # Multiplications in a matrix product that take as long as writing a byte.
_FIXED = 2**24  # What a step costs whatever its size.
_TOGETHER = 1.5  # If a step with all tensors costs at most so many cheap ones, it is worth that.
_COPIES = 2.0  # The same for whole copies.
_MOST_COPIED = 2**15  # Weights of linear layers.
_LONGEST = 256  # Steps from one turn to the next.


def _work(plan: Plan, n_particles: int, cheap: list[int], costly: list[int]) -> float:
    """The `cheap` weights get offsets to their outputs, and the particles differ in the `costly` tensors."""
    sources, varied = plan.uses.sources, sum(1 << plan.positions[index] for index in {*cheap, *costly})

    def times(varies: object) -> int:
        return 2 + n_particles * bool(varies)  # The first call counts twice.

    outputs = (value for op in plan.recording.ops if not op.is_view for value in op.outputs if value)
    written = sum(value.nbytes * times(sources[value] & varied) for value in outputs)
    products = sum(
        product.work * times(sources.get(product.input, 0) & varied or index in costly)
        for index, products in plan.products.items()
        for product in products
    )
    return _FIXED + written + products / _PRODUCT


def prefers_offsets(plan: Plan, settings: Settings) -> bool:
    """Tells whether whole copies of the weights would take much longer than offsets to the outputs.

    Copies also mislead where they make a much weaker layer on average, since the samples are fitted to that
    one. So it is with signs that flip at random, and with the summed noise of very many weights.
    """
    count = sum(settings.params[index].numel() for index in plan.rows)
    if count > _MOST_COPIED or any(layer.rows and layer.bends for layer in plan.layers):
        return True
    whole = _work(plan, settings.n_particles, [], list(settings.params))
    return whole > _COPIES * _work(plan, settings.n_particles, list(plan.rows), [])


def turn_of(plan: Plan, settings: Settings, steps: int) -> Turn:
    in_layers = {index for layer in plan.layers for index in layer.tensors}
    others = [index for index in settings.params if index not in in_layers]
    period = _period(plan, settings.n_particles, others)
    is_costly = steps % period == period - 1
    layers = [layer for layer in plan.layers if period == 1 or bool(layer.rows) != is_costly]
    inputs = {
        layer.weight: rows.some(plan.products[layer.weight], plan.generator(_ROWS))
        for layer in layers
        if not layer.rows
    }
    return Turn(layers, others if is_costly else [], inputs, period)


def _period(plan: Plan, n_particles: int, others: list[int]) -> int:
    """One step in so many is for the tensors whose particles cost most, so that they get half the time.

    They get less if they learn less. With a period of 1, all tensors move in every step.
    """
    cheap, signals = list(plan.rows), {layer.weight: layer.signal for layer in plan.layers if not layer.rows}
    if not (cheap and (costly := [*others, *signals])):
        return 1
    little, much = _work(plan, n_particles, cheap, []), _work(plan, n_particles, [], costly)
    if _work(plan, n_particles, cheap, costly) <= _TOGETHER * little:
        return 1
    return min(1 + max(round(much / little / max(signals.values(), default=1)), 1), _LONGEST)
