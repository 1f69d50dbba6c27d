"""Finds the samples in a trace: which rows of the layers belong together, and where they are summed.

Each row that enters a layer starts as a sample of its own. An operation that mixes rows, as attention does,
joins them into one sample. An operation that would join them all is left out of that, and its result is
*shared*: a sum over the samples, or some other statistic of the batch.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._trace.kernels import RECURRENT, general
from .._trace.program import call
from .._trace.trace import Op, Value, assembled, form_of, values_in, without_repeats
from .products import Product
from .terms import MATRIX_PRODUCTS, is_sum

_REMEMBERED = 128
_MOVES = {"cat", "stack", "flip", "roll", "repeat", "index", "index_select", "index_put", "index_put_"}
_PAIRINGS = {*MATRIX_PRODUCTS, "baddbmm", "scaled_dot_product_attention", "_cdist_forward", "_euclidean_dist"}


@dataclass
class Samples:
    """Operations are named by their positions, so that this serves every trace of the same form.

    An *owner* is a tensor with the sample of each element, and with size 1 where that stays the same. It
    has `count` for an element of no sample.
    """

    count: int
    rows: dict[int, Tensor]  # The owner of the rows of each layer's input,
    sums: dict[int, Tensor] = field(default_factory=dict)  # and of what each sum over the samples adds up.
    owned: set[int] = field(default_factory=set)  # The operations that keep the samples apart,
    mixers: set[int] = field(default_factory=set)  # those that mix them all and are no sums,
    shared: set[int] = field(default_factory=set)  # and all whose results are shared.
    has_batch_norm: bool = False
    has_read_values: bool = False  # Whether it holds only for the indices of this batch.
    arranged: dict[int, Any] = field(default_factory=dict)  # A cache for `rows.py`.


class KnownSamples:
    """Finds the samples once for each form of trace. Each length of a sequence has its own form."""

    def __init__(self) -> None:
        self._known: dict[Any, Samples] = {}

    def of(
        self,
        ops: list[Op],
        inputs: list[Value],
        products: dict[Op, Product],
        sites: Mapping[Op, int] = {},
        by_token: bool = False,
    ) -> Samples:
        """`sites` have the dimension of their channels. With `by_token`, attention keeps queries apart."""
        if (key := (hash(repr(form_of(ops, inputs))), len(sites), by_token)) in self._known:
            return self._known[key]
        if len(self._known) >= _REMEMBERED:
            self._known.clear()
        if not (samples := _found(ops, products, sites, by_token)).has_read_values:
            self._known[key] = samples
        return samples


def _found(ops: list[Op], products: dict[Op, Product], sites: Mapping[Op, int], by_token: bool) -> Samples:
    follower, samples = _Follower(by_token), Samples(0, {})
    needed = {value for op in ops for value in op.inputs}.union(ops[-1].outputs)
    for position, op in enumerate(ops):
        if (product := products.get(op)) and product.input not in follower.shared:
            samples.rows[position] = follower.rows(product)
        outputs = [value for value in op.outputs if value and value in needed]
        owned = [follower.owners[value] for value in op.inputs if value in follower.owners]
        if owned and follower.follows(op, outputs):
            samples.owned.add(position)
            samples.has_batch_norm |= "batch_norm" in op.name and op.named()["training"] and len(owned[0]) > 1
        elif owned or not follower.shared.isdisjoint(op.inputs):
            follower.shared.update(outputs)
            samples.shared.add(position)
            if owned and is_sum(op) and follower.is_summed(op):
                samples.sums[position] = owned[0]
            elif owned:
                samples.mixers.add(position)
        if op in sites and outputs[0] not in follower.shared:
            samples.rows[position] = follower.of_site(op, outputs[0], sites[op])
    samples.has_read_values = follower.has_read_values
    return _numbered(samples, follower.labels)


def _numbered(samples: Samples, labels: Tensor) -> Samples:
    """Numbers the samples that reach a sum, in the order of their first rows."""
    is_summed = torch.zeros_like(labels, dtype=torch.bool)
    for owner in samples.sums.values():
        is_summed[labels[owner]] = True
    is_summed[0] = False
    samples.count = int(is_summed.sum())
    numbers = torch.where(is_summed, is_summed.cumsum(0) - 1, samples.count)[labels]
    for owners in (samples.rows, samples.sums):
        owners.update({position: compact(numbers[owner]) for position, owner in owners.items()})
    return samples


def compact(owner: Tensor) -> Tensor:
    """Gives size 1 to each dimension along which nothing changes."""
    owner = without_repeats(owner)
    for dim in reversed(range(owner.dim())):
        if owner.shape[dim] > 1 and (owner == owner.narrow(dim, 0, 1)).all():
            owner = owner.narrow(dim, 0, 1)
    return owner


def _filled(owner: Tensor) -> Tensor:
    """Compacts it further: constants that lie beside one sample's elements count as that sample's."""
    owner = compact(owner)
    for dim in reversed(range(owner.dim())):
        if owner.shape[dim] > 1 and ((owner == (last := owner.amax(dim, keepdim=True))) | (owner == 0)).all():
            owner = last
    return owner


class _Follower:
    """Here owners hold the numbers of rows, and 0 for none. `labels` gives the first row of each's sample."""

    def __init__(self, by_token: bool) -> None:
        self._by_token, self._sources = by_token, dict[Value, Tensor]()
        self.labels = torch.zeros(1, dtype=torch.int64, device="cpu")
        self.owners: dict[Value, Tensor] = {}
        self.shared: set[Value] = set()
        self.has_read_values = False

    def rows(self, product: Product) -> Tensor:
        """Gives the owner of a layer's rows. A convolution's rows are its images."""
        input, dims = product.input, product.weight.dim() - 1
        shape = input.shape[:-dims]
        if input not in self.owners:
            new = len(self.labels) + torch.arange(shape.numel(), device="cpu")
            self.labels = torch.cat([self.labels, new])
            self.owners[input] = new.view(*shape, *[1] * dims)
        return self.owners[input].flatten(-dims).amax(-1)

    def of_site(self, op: Op, output: Value, dim: int) -> Tensor:
        """Gives the owner of a site's output. Sites that take the same input have the same rows."""
        if output not in self.owners:
            shape = output.shape[:dim]
            if (new := self._sources.get(op.inputs[0])) is None or len(new) != shape.numel():
                new = self._sources[op.inputs[0]] = len(self.labels) + torch.arange(
                    shape.numel(), device="cpu"
                )
                self.labels = torch.cat([self.labels, new])
            self.owners[output] = new.view(*shape, *[1] * -dim)
        owner = self.owners[output]
        return owner.view(*[1] * (output.dim() - owner.dim()), *owner.shape).amax(dim, keepdim=True)

    def follows(self, op: Op, outputs: list[Value]) -> bool:
        """Finds the owners of the outputs. False means that the operation mixes all its samples."""
        if _only_moves(op):
            found = self._moved(op)
            self.owners.update({output: _filled(found[op.outputs.index(output)]) for output in outputs})
            return self.shared.isdisjoint(op.inputs)
        labels, owned = self.labels, [value for value in op.inputs if value in self.owners]
        if (
            self._by_token and op.func is F.scaled_dot_product_attention
        ):  # Rows of keys stand for their queries.
            self.owners[outputs[0]] = self.owners[owned[0]].amax(-1, keepdim=True)
            return self.owners[outputs[0]].shape[-2] == outputs[0].shape[-2]
        owners = {}
        for output in outputs:
            owner, *others = (self._reaching(op, value, output) for value in owned)
            for other in others:
                owner = self._joined(owner, other)
            owners[output] = compact(self.labels[owner])
        may_end = self.labels is not labels or (is_sum(op) and op.name not in MATRIX_PRODUCTS)
        for output, owner in owners.items():
            count = len(owner[owner > 0].unique())
            if (may_end and count <= 1) or any(self._outnumbers(v, output, count) for v in op.inputs):
                self.labels = labels
                return False
        self.owners.update(owners)
        return True

    def is_summed(self, op: Op) -> bool:
        """A product of matrices is a sum over the samples only if they lie along its inner dimension."""
        if op.name not in MATRIX_PRODUCTS:
            return self.shared.isdisjoint(op.inputs)
        inner = -1, -2 if op.args[1].dim() > 1 and op.args[3:] != (False,) else -1
        owners = [(self.owners.get(value), dim) for value, dim in zip(op.args[:2], inner, strict=True)]
        return all(owner is None or owner.shape[dim] == owner.numel() for owner, dim in owners)

    def _outnumbers(self, value: Value, output: Value, count: int) -> bool:
        """A shared value may act on the samples if it is the same for all, as their mean is."""
        return value in self.shared and without_repeats(value.tensor).numel() * count > output.numel()

    def _moved(self, op: Op) -> list[Tensor]:
        """Does to the owners what the operation does to the elements."""
        if op.name == "reshape":
            return [_reshaped(self.owners[op.inputs[0]], op.inputs[0].shape, op.outputs[0].shape)]  # type: ignore[union-attr]
        indices = _indices(op)
        self.has_read_values |= bool(indices)
        none = self.labels[0]
        tensors = [
            v.tensor.cpu() if v in indices else self.owners.get(v, none).expand(v.shape) for v in op.inputs
        ]
        if op.func is assembled:
            views = tuple(view._replace(dtype=torch.int64) for view in op.args[0])
            return list(assembled(views, *(tensor[None] for tensor in tensors)))
        pairs = zip(op.inputs, tensors, strict=True)
        return call(op, op.inputs, [tensor.clone() if v in op.written else tensor for v, tensor in pairs])

    def _reaching(self, op: Op, value: Value, output: Value) -> Tensor:
        """Gives the owner of an input in the dimensions of an output, and joins the rows that are mixed."""
        owner, named, dims = self.owners[value], op.named(), range(value.dim())
        if op.func in RECURRENT or op.name == "_ctc_loss":
            kept = _batch_dim(op, value)
            owner = self._merged(owner, [dim for dim in dims if dim != kept])
            return owner.view(-1, *[1] * (output.dim() - 1 - _batch_dim(op, output)))
        if op.name == "index_select" and value is op.args[2]:
            return owner.view(-1, *[1] * (output.dim() - 1 - named["dim"] % output.dim()))
        if key := next((key for key in ("dim", "dims") if key in named), None):
            mixed = [named[key]] if isinstance(named[key], int) else named[key] or list(dims)
            owner = self._merged(owner, mixed)
            return owner if output.dim() >= value.dim() else owner.squeeze(mixed)
        if op.is_pointwise or op.func is general.copied:
            return owner.view(*[1] * (output.dim() - value.dim()), *owner.shape) if owner.dim() else owner
        if op.func is F.cross_entropy and output.dim() > 1:
            return self._merged(owner, [1]).squeeze(1) if value.dim() > output.dim() else owner
        # Any other operation is taken to keep apart the leading dimensions whose sizes it keeps.
        most = value.dim() - (0 if op.name not in _PAIRINGS else 1 if value is op.inputs[0] else 2)
        if op.name in _PAIRINGS and op.inputs.count(value) > 1:
            most = value.dim() - 2
        kept = 0
        while kept < min(most, output.dim()) and value.shape[kept] == output.shape[kept]:
            kept += 1
        owner = self._merged(owner, list(dims[kept:]))
        return owner.reshape(owner.shape[:kept] + (1,) * (output.dim() - kept))

    def _merged(self, owner: Tensor, dims: list[int]) -> Tensor:
        if not owner.dim() or all(owner.shape[dim] == 1 for dim in dims):
            return owner
        self._joined(owner, last := owner.amax(dims, keepdim=True))
        return last

    def _joined(self, first: Tensor, second: Tensor) -> Tensor:
        """Makes one sample of each pair of rows that meet."""
        owner = torch.maximum(first, second)
        a, b = (self.labels[torch.where(each > 0, each, owner).flatten()] for each in (first, second))
        while not torch.equal(a, b):
            labels = self.labels.scatter_reduce(0, torch.maximum(a, b), torch.minimum(a, b), "amin")
            while not torch.equal(labels, further := labels[labels]):
                labels = further
            self.labels, a, b = labels, labels[a], labels[b]
        return owner


def _reshaped(owner: Tensor, old: torch.Size, new: torch.Size) -> Tensor:
    """Leaves out the last dimensions if the owner stays the same along them, since they may be long."""
    owner = owner.view(*[1] * (len(old) - owner.dim()), *owner.shape)
    kept = max((dim + 1 for dim, size in enumerate(owner.shape) if size > 1), default=0)
    for lead in range(kept, len(old)):
        for count in (k for k in range(len(new) + 1) if new[:k].numel() == old[:lead].numel()):
            rows = owner.view(owner.shape[:lead]).expand(old[:lead])
            return rows.reshape((*new[:count], *[1] * (len(new) - count)))
    return owner.expand(old).reshape(new)


def _indices(op: Op) -> list[Value]:
    named = op.named() if op.name in _MOVES else {}
    return values_in([named.get("indices"), named.get("index")])


def _only_moves(op: Op) -> bool:
    if op.func is general.copied or op.name in ("view_as_real", "view_as_complex"):
        return False
    is_move = op.is_view or (op.name in _MOVES and not op.named().get("accumulate"))
    return is_move and op.name != "__getitem__" and not any(index.varies for index in _indices(op))


def _batch_dim(op: Op, value: Value) -> int:
    is_first = op.func in RECURRENT and op.args[-1] and value in (op.args[0], op.outputs[0])
    return 0 if is_first or value.dim() == 1 else 1
