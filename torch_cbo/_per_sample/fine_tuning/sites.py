"""Finds the *sites* in a trace: operations at which a parameter acts on the samples' channels."""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._trace.kernels import general, linear
from ..._trace.trace import Op, Value

aten = torch.ops.aten
_CONVOLUTIONS = F.conv1d, F.conv2d, F.conv3d
_KEEP_ORDER = "reshape", "clone", "_to_copy", "alias", "unsqueeze", "squeeze"
_VOCABULARY = 8192  # Outputs, from which a head that is tied to an embedding is left to that.


class Kind(Enum):
    MATRIX = "matrix"  # Of a linear layer or a convolution.
    TABLE = "table"  # Of an embedding.
    SHIFT = "shift"
    GAIN = "gain"
    SUM = "sum"  # It has no parameter, and stands for its followers.


@dataclass(eq=False)
class Site:
    """Parameters are named by their positions among the trace's inputs."""

    kind: Kind
    op: Op
    param: int
    dim: int  # Of the output's channels, from the end.
    value: Value  # The parameter as the operation takes it.
    shift: Value | None = None  # What the operation adds after a gain or a matrix,
    bias: int | None = None  # and the parameter behind that, if it trains with the matrix.
    followers: dict["Site", Any] = field(default_factory=dict)  # Those of a sum, each with its route.
    slopes: list[Value] = field(default_factory=list)  # Their product is that of a vector by its parameter.
    total: Any = None  # The sum that the output is first added to, or else the output;
    factor: float = 1.0  # and what it is multiplied by on the way.

    @property
    def output(self) -> Value:
        return next(filter(None, self.op.outputs))

    @property
    def width(self) -> int:
        return self.output.shape[self.dim]

    @property
    def is_stream(self) -> bool:
        """Whether it is the sum of more than one adapter's two layers."""
        return len(self.followers) > 2

    def lined_up(self, vectors: Tensor) -> Tensor:
        """Gives (..., width) the dimensions that follow the channels in the output."""
        return vectors.view(*vectors.shape, *[1] * (-1 - self.dim))


def matrix_of(op: Op) -> Value | None:
    """Gives the weight of a linear layer or a convolution, whether or not it trains."""
    return op.inputs[1] if op.func is linear.product or op.func in _CONVOLUTIONS else None


class Sites:
    """`others` are the parameters that reach the loss in some other way."""

    def __init__(self, ops: list[Op], inputs: list[Value]) -> None:
        self.found: list[Site] = []
        self.others: set[int] = set()
        self._inputs, self._plain = inputs, {value: k for k, value in enumerate(inputs)}
        self._scaled: dict[Value, Value] = {}  # Frozen tensors times a vector of `_plain`, with that vector.
        self._slopes: defaultdict[Value, list[Value]] = defaultdict(list)
        self._users: defaultdict[Value, list[Op]] = defaultdict(list)
        for op in ops:
            for value in op.inputs:
                self._users[value].append(op)
        for op in ops:
            taken = {value for value in op.inputs if value in self._plain or value in self._scaled}
            if taken and not (any(op.outputs) and self._passes_on(op)):
                sites = self._sites_of(op) if any(op.outputs) else []
                self.found += sites
                taken -= {site.value for site in sites} | {
                    site.shift for site in sites if site.bias is not None
                }
                taken -= {matrix_of(op)} if any(site.kind is Kind.GAIN for site in sites) else set()
                self.others.update(self._plain[self._scaled.get(value, value)] for value in taken)
        tables = {site.param for site in self.found if site.kind is Kind.TABLE}
        self.found = [
            site
            for site in self.found
            if not (site.kind is Kind.MATRIX and site.param in tables and site.width >= _VOCABULARY)
        ]
        for site in self.found:
            self._find_total(site)

    def _passes_on(self, op: Op) -> bool:
        """Follows a parameter through casts, reshapes and `1 +`, and a scale into its frozen matrix."""
        first, output = op.inputs[0], next(filter(None, op.outputs))
        if len(op.inputs) == 1 and (op.name in _KEEP_ORDER or op.name == "add"):
            known: Any = self._plain if first in self._plain else self._scaled
            if known is self._scaled and (op.name == "add" or output.shape[:1] != first.shape[:1]):
                return False
            known[output], self._slopes[output] = known[first], self._slopes[first]
            return True
        if op.name == "exp" and first in self._plain:
            return self._transformed(first, output, output)
        if op.func is not aten.mul.Tensor or len(op.inputs) != 2:
            return False
        scale, frozen = sorted(op.inputs, key=lambda value: value not in self._plain)
        if (
            scale in self._plain
            and not frozen.varies
            and frozen.shape == scale.shape
            and scale.numel() == max(scale.shape, default=0)
        ):
            return self._transformed(scale, output, frozen)
        is_by_row = scale.dim() == output.dim() > 1 and scale.numel() == scale.shape[0] == output.shape[0]
        if scale in self._plain and not frozen.varies and is_by_row:
            self._scaled[output] = scale
        return output in self._scaled

    def _transformed(self, vector: Value, output: Value, slope: Value) -> bool:
        self._plain[output], self._slopes[output] = self._plain[vector], [*self._slopes[vector], slope]
        return True

    def _sites_of(self, op: Op) -> list[Site]:
        weight, bias, dim, named = None, None, -1, op.kwargs
        if (matrix := matrix_of(op)) is not None:
            bias, dim = next(iter(op.inputs[2:]), None), 1 - matrix.dim()
            trained = None if bias is None or self._slopes[bias] else self._plain.get(bias)
            is_grouped = matrix.dim() > 2 and matrix.shape[1] != op.inputs[0].shape[dim]
            if (
                matrix in self._plain
                and matrix.shape == self._inputs[self._plain[matrix]].shape
                and not (is_grouped or self._slopes[matrix])
            ):
                return [Site(Kind.MATRIX, op, self._plain[matrix], dim, matrix, bias, trained)]
            weight = None if op.args[3:] == (True,) else self._scaled.get(matrix)
        elif op.func is F.embedding:
            is_table = op.args[1] in self._inputs and not op.args[0].varies
            return [Site(Kind.TABLE, op, self._plain[op.args[1]], -1, op.args[1])] * is_table
        elif op.func in (F.layer_norm, F.batch_norm):
            weight, bias = named["weight"], named["bias"]
            dim = -1 if op.func is F.layer_norm else 1 - op.inputs[0].dim()
        elif op.func is aten.native_group_norm.default:
            (weight, bias), dim = op.args[1:3], 1 - op.inputs[0].dim()
        elif op.name in ("add", "add_", "mul", "mul_") and len(op.inputs) == 2 and not named:
            vector, other = sorted(op.inputs, key=lambda value: value not in self._plain)
            dims = [k for k in range(-vector.dim(), 0) if vector.shape[k] > 1]
            if len(dims) == 1 and other.dim() > -dims[0] and other not in self._plain:
                (dim,), (weight, bias) = dims, (vector, None) if "mul" in op.name else (None, vector)
        output = next(filter(None, op.outputs))
        return [
            Site(kind, op, self._plain[value], dim, value, bias, slopes=self._slopes[value])
            for kind, value in ((Kind.GAIN, weight), (Kind.SHIFT, bias))
            if value in self._plain and output.dim() > -dim and value.numel() == output.shape[dim]
        ]

    def _find_total(self, site: Site) -> None:
        """An adapter's output starts at 0, so its size must come from what it is added to."""
        site.total, value, factor = site.output, site.output, 1.0
        while len(users := self._users[value]) == 1 and carries(op := users[0]):
            value = next(filter(None, op.outputs))
            if "add" in op.name:
                site.total, site.factor = value, factor
                return
            factor *= op.args[1] if op.name == "mul" and len(op.inputs) == 1 else 1


def carries(op: Op) -> bool:
    """Tells whether a shift of an input shifts the output in the same way. Dropout does on the whole."""
    if not any(op.outputs):
        return False
    if op.name == "mul":
        return (
            not op.args[1].varies and op.args[0].shape == op.args[1].shape
            if len(op.inputs) == 2
            else op.args[1] > 0
        )
    return (
        op.name in _KEEP_ORDER or op.func is general.dropped or (op.name in ("add", "add_") and not op.kwargs)
    )
