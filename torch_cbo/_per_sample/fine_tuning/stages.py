"""Gives particles where they pay. A *stage* is a set of sites that get their offsets together.

Only what follows its sites is run again, so a late stage can afford many particles, while an early one gets a
pair in some of the steps. Costs follow from shapes, and are counted in multiplications.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce
from itertools import compress
from operator import or_

from ..._trace.trace import Op, Value
from .sites import Kind, Site, matrix_of

_WRITING = 16  # What writing one number costs,
_PARTICLE = 2**20  # what any particle does,
_STEP = 2**29  # and any step.
_RATIO = 3  # Of the costs of the first and the last site of a stage.
_MOST_PAIRS = 48
_MINOR = 0.1  # The particles of a stage may cost about one pass a step; or this share, if it earns little.
_DEEP, _LARGE = 6, 2**20  # Matrices, and their weights.
_QUANTISED = "linear_dynamic"  # Its matrix is hidden in a packed object.


@dataclass
class Stage:
    sites: list[Site]  # If there are none, the particles are offsets to the parameters that have no site.
    pairs: int
    period: int  # It has particles in one step of so many.
    is_head: bool = False  # Whether it is a last layer with few outputs.
    is_minor: bool = False

    @property
    def width(self) -> int:
        return sum(site.width for site in self.sites)


def is_fine_tuning(ops: list[Op], params: list[Value], is_free: bool) -> bool:
    """Tells whether particles would run a deep and large network; or, if `is_free`, a mostly frozen one."""
    matrices = {_origin(matrix): matrix for matrix in map(matrix_of, ops) if matrix is not None}
    packed = [op.inputs[0].shape[-1] * op.outputs[0].shape[-1] for op in ops if op.name == _QUANTISED]  # type: ignore[union-attr]
    sizes = [matrix.numel() for matrix in matrices.values()] + packed
    if len(sizes) >= _DEEP and sum(sizes) >= _LARGE:
        return True
    frozen = [matrix.numel() for matrix in matrices.values() if matrix not in params] + packed
    return is_free and len(frozen) > 1 and sum(frozen) > 4 * sum(map(Value.numel, params))


def _origin(matrix: Value) -> object:
    """A layer that runs many times counts once."""
    return matrix if matrix.varies else matrix.tensor.data_ptr()


def _cost(op: Op) -> int:
    written = 0 if op.is_view else max(value.numel() for value in (*op.outputs, op.inputs[0]) if value)
    if (matrix := matrix_of(op)) is not None:
        outputs = next(filter(None, op.outputs)).numel()
        return outputs * (_WRITING + matrix.numel() // matrix.shape[op.args[3:] == (True,)])
    if op.name in ("mm", "bmm", "addmm"):
        return next(filter(None, op.outputs)).numel() * (_WRITING + op.inputs[-1].shape[-2])
    return written * (_WRITING + op.inputs[0].shape[-1] // 2 if op.name == _QUANTISED else _WRITING)


def _costs(ops: list[Op]) -> tuple[list[int], dict[Value | None, int], set[Value]]:
    """Gives each operation's cost, the operations that follow each value, and the values before layers."""
    own, after, early = list(map(_cost, ops)), dict[Value | None, int](), set[Value]()
    for position, op in reversed(list(enumerate(ops))):  # A set of operations has a bit for each.
        following = reduce(or_, (after.get(value, 0) for value in op.outputs), 1 << position)
        after.update({value: following | after.get(value, 0) for value in op.inputs})
        if matrix_of(op) or op.name == _QUANTISED or not early.isdisjoint(op.outputs):
            early.update(op.inputs)
    return own, after, early


def stages_of(ops: list[Op], sites: list[Site], has_others: bool, n_particles: int | None) -> list[Stage]:
    """A head and a stream each get a stage of their own, so that no other offsets drown theirs."""
    own, after, early = _costs(ops)
    whole = _PARTICLE + sum(own)

    @cache
    def cost(site: Site) -> int:
        return _PARTICLE + sum(compress(own, map(int, reversed(f"{after.get(site.output, 0):b}"))))

    def is_head(site: Site) -> bool:
        return site.kind is Kind.MATRIX and site.output not in early and site.width <= _MOST_PAIRS

    def stage(members: list[Site], share: float, is_minor: bool) -> Stage:
        pairs = (
            share * (_MINOR if is_minor else 1) * (whole + _STEP) / 2 / max(map(cost, members), default=whole)
        )
        count = max(1, min(int(pairs), _MOST_PAIRS, sum(site.width for site in members) or 1))
        count, period = (-(-n_particles // 2), 1) if n_particles else (count, math.ceil(1 / pairs))
        return Stage(members, count, period, any(map(is_head, members)), is_minor)

    apart = [site for site in reversed(sites) if site.is_stream or is_head(site)]
    groups: list[list[Site]] = []
    for site in sorted((site for site in sites if site not in apart), key=cost):
        if groups and cost(site) <= _RATIO * cost(groups[-1][0]):
            groups[-1].append(site)
        else:
            groups.append([site])
    has_stream = any(site.is_stream for site in sites)
    stages = [stage([site], min(2 / len(apart), 1), False) for site in apart]
    stages += [stage(group, 1 / len(groups), has_stream) for group in groups]
    return stages + [stage([], 1, True)] * has_others
