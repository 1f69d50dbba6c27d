"""The operations of one call that depend on the weights.

A trace follows memory and not Python objects, so views and `.data` need no special case. It holds no writes:
an operation that writes in place gives a new value, and later reads of that memory are served from it.
"""

import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor

from .. import _internals

_SMALL = 2**14  # Entries of a tensor that is always kept, since it may show which weights were in use.


class View(NamedTuple):
    """Where a tensor lies in its storage, and how it reads that."""

    shape: Size
    stride: tuple[int, ...]
    offset: Any
    dtype: torch.dtype
    is_negated: bool  # Wholly or in its imaginary part.


def is_plain(tensor: Tensor) -> bool:
    return tensor.layout is torch.strided and not tensor.is_nested


def _view_of(tensor: Tensor) -> View:
    if not is_plain(tensor):
        return View(Size(), (), 0, tensor.dtype, False)
    is_negated = tensor.is_conj() or tensor.is_neg()
    return View(tensor.shape, tensor.stride(), tensor.storage_offset(), tensor.dtype, is_negated)


def without_repeats(tensor: Tensor) -> Tensor:
    """Undoes an `expand`."""
    if not is_plain(tensor) or 0 not in tensor.stride():
        return tensor
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """Finds the tensors among `values`, and in their lists and tuples."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += tensors_in(value)
    return found


class Value:
    """A tensor as it was at one moment of the call. It varies with the weights, or is a constant."""

    __slots__ = "view", "shape", "dtype", "device", "varies", "tensor", "origin", "recompute", "__weakref__"

    def __init__(self, view: View, device: torch.device, varies: bool) -> None:
        self.view, self.shape, self.dtype = view, view.shape, view.dtype
        self.device, self.varies = device, varies
        self.tensor: Any = None  # That of the call. Only constants are sure to keep it.
        self.origin: tuple[Any, tuple[Any, ...], dict[str, Any]] = None, (), {}  # The call that made it.

    recompute: Callable[[dict["Value", Tensor]], Tensor]  # It is there while the tensor has been let go.

    def __getattr__(self, name: str) -> Any:
        if name != "tensor":
            raise AttributeError(name)
        return self.recompute({})

    def dim(self) -> int:
        return len(self.shape)

    def numel(self) -> int:
        return self.shape.numel()

    @property
    def nbytes(self) -> int:
        return self.shape.numel() * self.dtype.itemsize


def constant(tensor: Tensor, varies: bool = False) -> Value:
    """Makes a value that holds its tensor, and that is no part of any storage which a trace follows."""
    value = Value(_view_of(tensor), tensor.device, varies)
    value.tensor = tensor
    return value


def values_in(arguments: Iterable[Any]) -> list[Value]:
    found = []
    for argument in arguments:
        if type(argument) is Value:
            found.append(argument)
        elif type(argument) in (list, tuple):
            found += values_in(argument)
    return found


@dataclass(eq=False)
class Op:
    """A call of `func`, with values in place of tensors."""

    func: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any] = field(default_factory=dict)
    inputs: list[Value] = field(default_factory=list)
    written: list[Value] = field(default_factory=list)  # The inputs that it changes in place.
    outputs: list[Value | None] = field(default_factory=list)  # Its results, then what `written` became.
    is_view: bool = False  # Whether its results may share memory with its inputs.
    is_pointwise: bool = False
    is_check: bool = False  # Whether it must run though the loss does not use it, since it may fail.
    is_inner: bool = False  # Whether it ran inside a function that was recorded whole.
    checks: tuple["Op", ...] = ()  # Those that must run only if it does.
    obstacle: str = ""  # Why it cannot be repeated for other weights.
    part: int = 0  # The accumulated batch that it belongs to.
    autocast: tuple[str, torch.dtype] | None = None
    draw: Any = None  # Where its random numbers came from.
    masks: tuple[Tensor, ...] = ()  # Those of the dropout inside it.

    @property
    def name(self) -> str:
        return getattr(self.func, "__name__", "").partition(".")[0]

    def named(self) -> dict[str, Any]:
        """Gives the arguments by name: all those of an operator, and the keywords of another function."""
        return _internals.named(self.func, self.args, self.kwargs)


@lru_cache(4096)
def _span(view: View) -> tuple[int, int]:
    """Gives the first byte of a view, and the one after its last."""
    if not view.shape.numel():
        return 0, 0
    last = view.offset + sum(
        (size - 1) * stride for size, stride in zip(view.shape, view.stride, strict=True)
    )
    return view.offset * view.dtype.itemsize, (last + 1) * view.dtype.itemsize


def _covers(view: View, other: View) -> bool:
    (start, stop), (low, high) = _span(view), _span(other)
    has_no_gaps = stop - start == view.shape.numel() * view.dtype.itemsize and 0 not in view.stride
    return view == other or (has_no_gaps and start <= low and high <= stop)


def _columns(view: View, width: int) -> range:
    """Gives the columns that a view takes up, if its storage is seen as rows of this width."""
    start = view.offset % width
    steps = ((size - 1) * (stride % width) for size, stride in zip(view.shape, view.stride, strict=True))
    return range(start, start + sum(steps) + 1)


@lru_cache(2**14)
def _overlap(a: View, b: View) -> bool:
    """Tells whether two views may share an element. It knows the chunks of a matrix to be apart."""
    (start, stop), (low, high) = _span(a), _span(b)
    if stop <= low or high <= start:
        return False
    for width in filter(None, a.stride if a.dtype == b.dtype else ()):
        left, right = sorted((_columns(a, width), _columns(b, width)), key=lambda columns: columns.start)
        if left.stop <= right.start and right.stop <= width:
            return False
    return True


def assembled(views: tuple[View, ...], *stacks: Tensor) -> Tensor:
    """Writes each stack, (n, ...), to its view of one new storage, and reads the last of the `views` back."""
    start = min(_span(view)[0] for view in views) // 16 * 16
    size = -(-(max(_span(view)[1] for view in views) - start) // 16) * 16
    memory = stacks[0].new_empty(len(stacks[0]), size, dtype=torch.uint8)

    def place(view: View) -> Tensor:
        rows, offset = memory.view(view.dtype), view.offset - start // view.dtype.itemsize
        return rows.as_strided((len(rows), *view.shape), (rows.stride(0), *view.stride), offset)

    for view, stack in zip(views, stacks, strict=False):
        target = without_repeats(place(view))
        target.copy_(stack[tuple(map(slice, target.shape))])
    return place(views[-1])


class _Memory:
    """What one storage holds: the `pieces` written to it, in order, and the views whose values are known."""

    def __init__(self) -> None:
        self.pieces: list[Value] = []
        self.views: dict[View, Value] = {}

    def write(self, value: Value) -> None:
        view = value.view
        if self.pieces:
            self.pieces = [piece for piece in self.pieces if not _covers(view, piece.view)]
            self.views = {other: known for other, known in self.views.items() if not _overlap(view, other)}
        self.pieces.append(value)
        self.views[view] = value


class Trace:
    """`inputs` are the values of the parameters. With `keeps_tensors`, every value keeps its tensor."""

    def __init__(self, params: list[Tensor], keeps_tensors: bool = False) -> None:
        self.ops: list[Op] = []
        self.memories: dict[Hashable, _Memory] = {}  # Those that hold anything which varies.
        self.part, self.is_inner = 0, False  # For the next operations.
        self.checks: tuple[Op, ...] = ()  # For them too.
        self.listener: Callable[[Op, list[Any]], None] | None = None  # It is told of each, and its results.
        self._keeps_tensors = keeps_tensors
        self._kept: dict[Hashable, list[Value]] = {}  # The values that hold a tensor in each storage.
        self._apart: dict[int, Tensor] = {}  # Tensors that are followed by their identity.
        self.inputs = [self._written(param, True) for param in params]

    def key(self, tensor: Tensor) -> Hashable:
        """Names a tensor's storage. A weak reference holds no data, and is never mistaken for a later one."""
        if self._apart and id(tensor) in self._apart:
            return id(tensor)
        return weakref.ref(tensor.untyped_storage()) if is_plain(tensor) else id(tensor)

    def set_apart(self, tensor: Tensor) -> None:
        """Follows this tensor by itself, because its place in its storage depends on the weights."""
        self._apart[id(tensor)] = tensor

    def ignores_view(self, tensor: Tensor, is_alike: bool) -> bool:
        """Tells whether a view of `tensor` needs no record: it is constant, or `is_alike` in its layout."""
        return not self._apart and (is_alike or self.key(tensor) not in self.memories)

    def known(self, tensor: Tensor) -> Value | None:
        memory = self.memories.get(self.key(tensor))
        return memory.views.get(_view_of(tensor)) if memory else None

    def knows(self, tensor: Tensor, key: Hashable) -> bool:
        return key in self.memories and _view_of(tensor) in self.memories[key].views

    def value(self, tensor: Tensor) -> Value:
        """Gives the value that a tensor has now."""
        key, view = self.key(tensor), _view_of(tensor)
        if (memory := self.memories.get(key)) is not None:
            if (known := memory.views.get(view)) is not None:
                return known
            pieces = [piece for piece in memory.pieces if _overlap(view, piece.view)]
            if any(piece.varies for piece in pieces):
                return self._assemble(tensor, key, view, pieces)
        return self._new(tensor, key, view, False)

    def _assemble(self, tensor: Tensor, key: Hashable, view: View, pieces: list[Value]) -> Value:
        """Serves a view that was made before its memory was last written."""
        if not any(_covers(piece.view, view) for piece in pieces):
            pieces.insert(0, self._new(tensor, key, view, False))  # What no piece covers is constant.
        views = (*(piece.view for piece in pieces), view)
        value = self.memories[key].views[view] = self._new(tensor, key, view, True)
        op = Op(assembled, (views, *pieces), inputs=pieces, outputs=[value], is_view=True, part=self.part)
        if any(each.is_negated for each in views):
            op.obstacle = "it writes in place to a tensor that also has a conjugate view"
        self.ops.append(op)
        if self.listener:
            self.listener(op, [tensor])
        return value

    def _new(self, tensor: Tensor, key: Hashable, view: View, varies: bool) -> Value:
        value = Value(view, tensor.device, varies)
        if not varies or self._keeps_tensors or view.shape.numel() <= _SMALL:
            value.tensor = tensor
            self._kept.setdefault(key, []).append(value)
            if not varies and is_shared_with_numpy(tensor) and not _internals.is_parameter(tensor):
                _copy_tensors(self._kept.pop(key))  # It may be written where no operator shows it.
        return value

    def _written(self, tensor: Tensor, varies: bool) -> Value:
        if type(key := self.key(tensor)) is int:
            self.set_apart(tensor)
        value = self._new(tensor, key, _view_of(tensor), varies)
        if (memory := self.memories.get(key)) is None:
            memory = self.memories[key] = _Memory()
        memory.write(value)
        return value

    def before_write(self, key: Hashable) -> None:
        """Lets earlier operations keep what they have read from this storage."""
        if key in self._kept:
            _copy_tensors(self._kept.pop(key))

    def pause(self) -> None:
        """Lets them keep all but the parameters, while code runs that is not traced."""
        for key, values in list(self._kept.items()):
            if hasattr(values[0], "recompute") or not _internals.is_parameter(values[0].tensor):
                self.before_write(key)

    def op(self, func: Any, args: Iterable[Any], kwargs: dict[str, Any]) -> Op:
        """Describes a call that is about to be made."""
        op = Op(func, tuple(map(self._converted, args)), {k: self._converted(v) for k, v in kwargs.items()})
        op.inputs = values_in((*op.args, *op.kwargs.values()))
        return op

    def _converted(self, argument: Any) -> Any:
        if isinstance(argument, Tensor):
            return self.value(argument)
        return type(argument)(map(self._converted, argument)) if type(argument) in (list, tuple) else argument

    def add(self, op: Op, results: list[Any], aliased: Iterable[Hashable] = ()) -> None:
        """Records `op` and its results. Those that lie in the `aliased` storages are views."""
        varies = bool(op.obstacle) or any(value.varies for value in op.inputs)
        for result in results:
            if not isinstance(result, Tensor):
                op.outputs.append(None)
            elif (key := self.key(result)) in aliased:
                op.outputs.append(self._viewed(result, key) if varies else None)
                op.is_view = True
            else:
                op.outputs.append(self._written(result, varies) if varies or key in self.memories else None)
                if varies and not is_plain(result):
                    op.obstacle = "it makes a sparse or nested tensor from the weights"
        if varies and (op.is_check or any(op.outputs)):
            op.part, op.is_inner, op.checks = self.part, self.is_inner, self.checks
            for output in filter(None, op.outputs):
                output.origin = op.func, op.args, op.kwargs
            self.ops.append(op)
            if self.listener:
                self.listener(op, results)

    def _viewed(self, tensor: Tensor, key: Hashable) -> Value | None:
        """A view that is known already, as the result of `detach` is, needs no operation."""
        view = _view_of(tensor)
        if key not in self.memories or view in self.memories[key].views:
            return None
        value = self.memories[key].views[view] = self._new(tensor, key, view, True)
        return value


def _copy_tensors(values: list[Value]) -> None:
    for value in (value for value in values if not hasattr(value, "recompute")):
        copy = without_repeats(value.tensor.detach()).clone()
        value.tensor = copy.expand(value.shape) if is_plain(copy) else copy


def is_shared_with_numpy(tensor: Tensor) -> bool:
    """Tells whether it may be. torch marks such memory as not resizable, for good."""
    return tensor.is_cpu and is_plain(tensor) and not tensor.untyped_storage().resizable()


def leading_to(ops: list[Op], outputs: Iterable[Value]) -> list[Op]:
    """Keeps the checks, and what they and `outputs` need. Logs, metrics and statistics drop out here."""
    needed: set[Value | None] = set(outputs)
    kept, checks = [], set[Op]()
    for op in reversed(ops):
        if op.is_check or op in checks or not needed.isdisjoint(op.outputs):
            needed.update(op.inputs)
            checks.update(op.checks)
            kept.append(op)
    return kept[::-1]


def form_of(ops: list[Op], inputs: list[Value]) -> list[Any]:
    """Describes operations without their tensors.

    Two traces of equal form compute the same function of their inputs and constants.
    """
    numbers: dict[Value, int] = {}

    description: list[Any] = []

    def describe(arguments: Iterable[Any]) -> None:
        for argument in arguments:
            if type(argument) is not Value:
                is_nested = isinstance(argument, (list, tuple))
                description.append((len(argument),) if is_nested else argument)
                if is_nested:
                    describe(argument)
            elif argument in numbers:
                description.append([numbers[argument]])
            else:
                numbers[argument] = len(numbers)
                description.append((argument.shape, argument.view.stride, argument.dtype, argument.varies))

    describe(inputs)
    for op in ops:
        description.append((op.autocast, op.part, *op.kwargs))
        describe((op.func, *op.args, *op.kwargs.values(), *op.outputs))
    numbers.clear()  # `describe` refers to itself, and would keep the values until the next collection.
    return description
