"""Watches one call of the closure: what it computes from the weights, and what it changes.

Every operator passes here, TorchScript's and those of a backward pass too. A function that has a kernel is
recorded whole. A value that leaves torch ends the trace's claim to the loss, unless it is a truth value or a
whole number: then the trace holds for the particles that give the same one.
"""

import sys
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache
from types import FrameType, FunctionType
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import _internals
from .._internals import DISPATCH_MODES, FUNCTION_MODES
from .._loop.undo_log import TORCH, Generator, UndoLog
from . import kernels
from .kernels import general
from .trace import Op, Trace, Value, is_plain, tensors_in

aten = torch.ops.aten
_T: Any = Tensor

_NUMBER = "it turns a tensor into a Python number, as .item() and float() do"
_BRANCH = "it branches on a tensor's value, as `if` does; use torch.where"
_METRIC = "it takes its loss from a metric that reads its inputs in Python"
_MEMORY = "it reads a tensor's memory, as NumPy and .tolist() do"

_LIKES = "empty", "zeros", "ones", "full", "rand", "randn", "randint"
_IGNORE_VALUES = {f"{name}_like" for name in _LIKES} | {f"new_{name}" for name in (*_LIKES, "empty_strided")}
_IGNORE_VALUES |= {
    "is_same_size",
    "is_set_to",
    "is_pinned",
    "record_stream",
    "_fused_sdp_choice",
    "_has_same_storage_numel",
}
_OVERWRITE = {"copy_", "fill_", "zero_", "bernoulli_", "normal_", "uniform_", "exponential_", "random_"}
_UNDECLARED = "running_mean", "running_var", "dropout_state"  # Written in training, unknown to the schema.
_SWITCHES = "dropout_p", "dropout", "train", "training", "use_input_stats"
_PLAIN = {Tensor, torch.nn.Parameter}


class Draw(NamedTuple):
    """The generator that an operator drew from, and its state before that."""

    generator: Generator
    state: Tensor
    is_global: bool  # Whether it is torch's own on the CPU, and the operator would also take another.


class _Traits(NamedTuple):
    name: str
    written: list[str]
    is_view: bool
    moves_tensor: bool  # It changes the shape or the place of a tensor, and no element.
    draws: bool
    is_pointwise: bool
    sets_shape: bool  # The values of its inputs decide the shape of its result.


@lru_cache(4096)
def _traits(func: Any) -> _Traits:
    schema, tags = _internals.schema(func), func.tags
    written = schema.written or [name for name in schema.names if name in _UNDECLARED]
    return _Traits(
        func.overloadpacket.__name__,
        schema.names if func.namespace == "c10d" else written,
        func.is_view and not schema.written,
        torch.Tag.inplace_view in tags,
        torch.Tag.nondeterministic_seeded in tags,
        torch.Tag.pointwise in tags,
        torch.Tag.dynamic_output_shape in tags,
    )


def _is_switched_on(given: dict[str, Any]) -> bool:
    """Attention and recurrent layers draw only for dropout, and norms keep statistics only in training."""
    return all(given.get(name) != 0 for name in _SWITCHES)


def _is_pure(func: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Tells whether a function that is recorded whole surely writes nothing and draws nothing."""
    if func in kernels.MAY_DRAW:  # The only float among their arguments is the rate of dropout.
        return not any(isinstance(rate, float) and rate for rate in (*args, kwargs.get("dropout_p")))
    return not kwargs.get("training") and kwargs.get("max_norm") is None


def _rewritten(op: Op) -> Op:
    if (rewrite := kernels.REWRITES.get(op.func)) is not None:
        rewrite(op)
    return op


def leaves(losses: Any) -> list[Tensor]:
    """Finds the tensors to which a backward pass would give gradients."""
    nodes: list[Any] = [loss.grad_fn for loss in tensors_in([losses])]
    seen, found = set(), []
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            nodes += [parent for parent, _ in node.next_functions]
    return found


def _reporting_call() -> FrameType | None:
    """Finds the call of a torchmetrics metric, of Lightning's `log`, or of TRL's loss and logs."""
    found = None
    for frame, module in _frames():
        call = module.partition(".")[0].removeprefix("pytorch_"), frame.f_code.co_name
        if module == "torchmetrics.metric" or call in (("lightning", "log"), ("trl", "compute_loss")):
            found = frame
    return found


def _is_validating() -> bool:
    """Tells whether torchmetrics is checking its arguments, which can only lead to an error."""
    return any(
        m.startswith("torchmetrics.") and f.f_code.co_name.endswith("_validation") for f, m in _frames()
    )


def _frames() -> Iterator[tuple[FrameType, str]]:
    """Yields those inside the closure, each with the name of its module."""
    frame = sys._getframe().f_back
    while frame is not None and frame.f_code is not Tracer.watch.__code__:
        yield frame, frame.f_globals.get("__name__", "")
        frame = frame.f_back


class _Functions(TorchFunctionMode):
    """Sees what happens above the operators, or with none at all."""

    def __init__(self, tracer: "Tracer") -> None:
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracer, kwargs = self._tracer, kwargs or {}
        if func not in _HANDLERS or (_HANDLERS[func] != "_attribute" and not _PLAIN.issuperset(types)):
            return func(*args, **kwargs)
        if func is F.multi_head_attention_forward:
            return FUNCTION_MODES.within(self, _open_attention, *args, **kwargs)
        return DISPATCH_MODES.without(tracer, getattr(tracer, _HANDLERS[func]), func, args, kwargs)


class Tracer(_internals.DispatchMode):
    """Fills `trace`, and enters in `log` whatever older tensor or generator is about to change.

    With `skips_insides`, no operator inside a pure function that is recorded whole is looked at. That is
    faster, but a backward pass needs them.
    """

    def __init__(self, params: list[Tensor], trace: Trace, log: UndoLog, skips_insides: bool) -> None:
        super().__init__()
        self.params, self.trace, self.log, self._skips_insides = params, trace, log, skips_insides
        self.read: set[Hashable] = set()  # Storages.
        self.writes: list[Hashable] = []  # The storage of each write, in order.
        self.entry_weights: dict[int, Tensor] = {}  # By position: the parameters as they were before a write.
        self.exits: list[Value] = []  # The varying values that have left torch.
        self.escape = ""  # Why the trace cannot give the particles' losses.
        self.differentiates = self.needs_gradients = False
        self.has_forgotten = False  # Whether a backward pass was given tensors that the trace does not know.
        self.before_backward: Callable[[], None] | None = None
        self._param_keys = list(map(trace.key, params if trace.inputs else ()))
        self._picked: set[Hashable] = set()  # Storages with a view whose place depends on the weights.
        self._draws: list[tuple[Draw, Any]] | None = None  # Inside a whole function, each with its mask.
        self._obstacle, self._report = "", None  # For the operators of a backward pass; and a report's frame.
        self._has_read = False  # Whether that report has read a value that no check can stand for.

    def watch(self, function: Callable[[], Any]) -> Any:
        return DISPATCH_MODES.within(self, FUNCTION_MODES.within, _Functions(self), function)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if any(kind.__torch_dispatch__ is not Tensor.__torch_dispatch__ for kind in types):
            return NotImplemented  # The subclass runs first, and its operators on plain tensors come here.
        if _internals.is_higher_order(func):
            self.escape = self.escape or f"it calls {func.__name__}, which hides what it reads"
            return func(*args, **kwargs)
        if torch.is_inference_mode_enabled():  # Only autograd would have taken a composite operator apart.
            result = DISPATCH_MODES.within(self, func.decompose, *args, **kwargs)
            if result is not NotImplemented:
                return result
        with _internals.no_function_modes():
            if (traits := _traits(func)).is_view and self.trace.ignores_view(
                args[0], traits.name == "detach"
            ):
                return func(*args, **kwargs)
            return self._operator(func, traits, args, kwargs)

    def _operator(self, func: Any, traits: _Traits, args: Any, kwargs: dict[str, Any]) -> Any:
        trace, tensors = self.trace, tensors_in((*args, *kwargs.values()))
        keys = [] if traits.name in _IGNORE_VALUES else list(map(trace.key, tensors))
        self.read.update(keys)
        written = self._written(func, traits, args, kwargs) if traits.written else []
        self._follow_report()
        obstacle = _METRIC if self._has_read else ""
        varies = bool(obstacle) or not trace.memories.keys().isdisjoint(keys)
        if traits.is_view or traits.moves_tensor:  # A view that is left out is served when it is read.
            varies = (
                varies and traits.is_view and traits.name != "as_strided" and trace.knows(args[0], keys[0])
            )
        op = self._described(func, traits, args, kwargs, written) if varies else None
        for tensor in written:
            self._before_write(tensor, elements=not traits.moves_tensor)
        draw = self._before_draw(func, args, kwargs) if traits.draws else None

        try:
            result = self.draw(draw, func, args, kwargs) if draw else func(*args, **kwargs)
        except Exception:  # The closure may catch it, and take another way.
            self._leave([] if traits.is_view else tensors, "it catches an error that depends on the weights")
            raise

        results = list(result) if isinstance(result, (list, tuple)) else [result]
        results = [None if any(each is tensor for tensor in written) else each for each in results]
        if not traits.is_view:
            self._note_made(results, keys)
        for tensor in written if not traits.moves_tensor else ():  # The operator may have resized it.
            if trace.key(tensor) not in self.log.made:
                self.log.save(tensor)
        if draw and self._draws is not None:
            self._draws.append((draw, result if traits.name == "bernoulli_" and not varies else None))
        if op is not None:
            op.draw, op.obstacle = draw, op.obstacle or obstacle or self._obstacle
            self._record(op, traits, tensors, result, results + written if op.written else written or results)
        return result

    def _note_made(self, results: list[Any], read: list[Hashable]) -> None:
        for key in map(self.trace.key, tensors_in(results)):
            if key not in read:
                self.log.made.setdefault(key, len(self.log.made))

    def _written(self, func: Any, traits: _Traits, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
        given = _internals.named(func, args, kwargs)
        if traits.written[0] in _UNDECLARED and ("backward" in traits.name or not _is_switched_on(given)):
            return []
        return tensors_in(map(given.get, traits.written))

    def _described(self, func: Any, traits: _Traits, args: Any, kwargs: Any, written: list[Tensor]) -> Op:
        """What an operator only overwrites is no input of it."""
        trace, outs = self.trace, _internals.schema(func).outs
        if outs:
            return trace.op(func.overloadpacket, args, {k: v for k, v in kwargs.items() if k not in outs})
        if traits.name in _OVERWRITE and len(sources := tensors_in(args[1:])) <= (
            traits.name != "bernoulli_"
        ):
            op = trace.op(general.copied, (*sources, args[0].shape, args[0].dtype, args[0].device), {})
            op.is_view = True
            return op
        op = trace.op(func, args, kwargs)
        op.is_pointwise = traits.is_pointwise
        if written:
            tensors = tensors_in((*args, *kwargs.values()))
            op.written = [next(v for t, v in zip(tensors, op.inputs, strict=True) if t is w) for w in written]
        if func.namespace == "c10d":
            op.obstacle = "it sends values to other processes"
        return op

    def _record(
        self, op: Op, traits: _Traits, tensors: list[Tensor], result: Any, results: list[Any]
    ) -> None:
        trace, varying = self.trace, [value for value in op.inputs if value.varies]
        if isinstance(result, (int, float, complex)):
            return self._leave(tensors, _NUMBER, is_scalar=traits.name == "_local_scalar_dense")
        if traits.name == "index":
            op.is_check = any(v.varies and v.dtype in (torch.bool, torch.uint8) for v in op.inputs[1:])
        else:
            op.is_check = traits.sets_shape or (result is None and not traits.written)
        op.is_check = op.is_check and bool(varying) and not (op.obstacle or _is_validating())
        if traits.name.startswith("quantize_per") and (len(varying) > 1 or "dynamic" in traits.name):
            op.obstacle = "it makes a quantized tensor whose scale depends on the weights"
        if traits.name == "native_dropout":  # Its mask is a constant.
            op = trace.op(general.dropped, (tensors[0], result[1], op.args[1] if op.draw else 0), {})
            results = results[:1]
        aliased = [] if traits.written else list(map(trace.key, tensors))
        if traits.is_view and type(aliased[0]) is int:
            for view in tensors_in(results):
                trace.set_apart(view)
        trace.add(op if trace.is_inner else _rewritten(op), results, aliased)
        if op.is_check:
            self._settle_check(op)

    def _settle_check(self, op: Op) -> None:
        """A check inside a log or a metric counts only if their result reaches the loss."""
        if self._is_reporting():
            op.is_check, self.trace.checks = False, (*self.trace.checks, op)
        else:
            self.exits += [value for value in op.inputs if value.varies]

    def _before_write(self, tensor: Tensor, elements: bool = True) -> None:
        self._note_change(key := self.trace.key(tensor))
        if key not in self.log.made:
            self.log.save(tensor, elements)
        if key in self._picked or (type(key) is int and is_plain(tensor)):
            self.escape = self.escape or "it writes in place to a tensor that it indexed by a weight's value"

    def _note_change(self, key: Hashable) -> None:
        self.writes.append(key)
        self.trace.before_write(key)
        if key in self._param_keys:
            for position, param in enumerate(self.params):
                if self._param_keys[position] == key and position not in self.entry_weights:
                    self.entry_weights[position] = param.detach().clone()

    def _before_draw(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Draw | None:
        if not _is_switched_on(given := _internals.named(func, args, kwargs)):
            return None
        device = given.get("device") or next((t.device for t in tensors_in(args)), torch.device("cpu"))
        generator = self.log.generator(own := given.get("generator") or device)
        return Draw(
            generator, generator.read(), own == torch.device("cpu") and _internals.takes_generator(func)
        )

    def _is_shared(self, draw: Draw) -> bool:
        """Other threads may draw from torch's generator too, and then the loop cannot simply rewind it."""
        return bool(self.log.threads) and draw.generator is self.log.entries[TORCH].place

    def draw(self, draw: Draw, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if self._is_shared(draw):
            self.log.tape("draws").add(draw.state)
        return func(*args, **kwargs)

    def _is_reporting(self) -> bool:
        self._follow_report()
        self._report = _reporting_call()  # type: ignore[assignment]
        return self._report is not None

    def _follow_report(self) -> None:
        if self._report and self._report is not _reporting_call():
            self._report, self._has_read, self.trace.checks = None, False, ()

    def _leave(self, tensors: list[Tensor], reason: str, is_scalar: bool = False) -> None:
        if _internals.is_transformed():
            tensors = list(map(_internals.unwrapped, tensors))
        values = [value for value in map(self.trace.value, tensors) if value.varies]
        if not values or _is_validating():
            return
        if is_scalar and not (values[0].dtype.is_floating_point or values[0].dtype.is_complex):
            reason = _BRANCH if values[0].dtype == torch.bool else reason
            op = self.trace.op(general.require_equal, (tensors[0], tensors[0].clone(), reason), {})
            op.is_check = True
            self.trace.add(op, [])
            self._settle_check(op)
        elif self._is_reporting():  # It counts only if the report's result reaches the loss.
            self._has_read = True
        else:
            self.exits += values
            self.escape = self.escape or reason

    def _watched(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """The handlers below run without this mode."""
        return DISPATCH_MODES.within(self, func, *args, **kwargs)

    def _whole(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        trace, tensors = self.trace, tensors_in((*args, *kwargs.values()))
        is_usual = tensors and all(type(tensor) in _PLAIN and is_plain(tensor) for tensor in tensors)
        if not is_usual or self._report or _internals.is_transformed() or kwargs.get("out") is not None:
            return self._watched(func, args, kwargs)
        keys = list(map(trace.key, tensors))
        op = None if trace.memories.keys().isdisjoint(keys) else trace.op(func, args, kwargs)
        device, draws = tensors[0].device.type, list[tuple[Draw, Any]]()
        is_cast = _internals.is_any_autocast_enabled() and torch.is_autocast_enabled(device)
        if func in kernels.OPAQUE or (self._skips_insides and not is_cast and _is_pure(func, args, kwargs)):
            results = tensors_in([result := func(*args, **kwargs)])
            self.read.update(keys)
            self._note_made(results, keys)
        else:
            self._draws, trace.is_inner = draws, True
            try:
                results = tensors_in([result := self._watched(func, args, kwargs)])
            finally:
                self._draws, trace.is_inner = None, False
        if op is not None and kwargs.get("max_norm") is None and all(mask is not None for _, mask in draws):
            if draws:
                op.draw, op.masks = draws[0][0]._replace(is_global=False), tuple(mask for _, mask in draws)
            op.autocast = (device, torch.get_autocast_dtype(device)) if is_cast else None
            trace.add(_rewritten(op), results[:1] if func in kernels.OPAQUE else results)
        return result

    def _indexed(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """An index with no dimensions, as in x[x.argmax()], is read as a number, and gives a view."""
        trace, tensor, indices = self.trace, args[0], tensors_in(args[1:])
        if not indices or _internals.is_transformed() or self._report or not is_plain(tensor):
            return self._watched(func, args, kwargs)
        is_picked = all(not index.dim() and index.dtype == torch.int64 for index in indices)
        if not is_picked or not any(trace.value(index).varies for index in indices):
            return self._watched(func, args, kwargs)
        op, result = trace.op(func, args, kwargs), func(*args)
        self.read.add(key := trace.key(tensor))
        self._picked.add(key)
        trace.set_apart(result)
        trace.add(op, [result])
        return result

    def _exposed(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Whoever is given a tensor's memory may read it and write it."""
        tensor = args[0]
        if not _internals.is_transformed():
            self._leave([tensor], _MEMORY)
            self.read.add(key := self.trace.key(tensor))
            self._note_change(key)
            if key not in self.log.made:
                self.log.save_exposed(tensor)
        return func(tensor.detach() if func in (_T.numpy, _T.__array__) else tensor, *args[1:], **kwargs)

    def _converted(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """These read numbers where no operator is seen, as `torch.tensor([loss])` does."""
        if func in (_T.tolist, _T.__float__, _T.__int__, _T.__index__):
            is_scalar = args[0].numel() == 1
            self._leave([args[0]], _MEMORY if func is _T.tolist else _NUMBER, is_scalar)
            self.read.add(self.trace.key(args[0]))
            return func(*args)
        self._leave(tensors_in(a for a in (*args, *kwargs.values()) if not isinstance(a, Tensor)), _NUMBER)
        return self._watched(func, args, kwargs)

    def _attribute(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func == _T.grad.__get__:
            self.needs_gradients |= self.differentiates
        elif not _internals.is_transformed():
            with _internals.no_function_modes():  # A lazy tensor would refuse to be looked at.
                key = self.trace.key(args[0])
                if func == _T.data.__set__:
                    self._note_change(key)
                if key not in self.log.made:
                    self.log.save(args[0], elements=False)
        return func(*args, **kwargs)

    def _hook(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)

    def _backward(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        is_asked = func is torch.autograd.grad
        self.differentiates = True
        self.needs_gradients |= is_asked
        reached = [] if is_asked else leaves(args[0])
        for leaf in reached:
            self.log.save(leaf, elements=False)
        if self.before_backward and reached:
            self.before_backward()
        self._obstacle = "its loss has begun to need gradients" if self._skips_insides else ""
        try:
            return self._watched(func, args, kwargs)
        except RuntimeError:  # The layers that the swarm trains need not be differentiable.
            if is_asked or not {*map(id, self.params)}.issuperset(map(id, reached)):
                raise
        finally:
            self._obstacle = ""


def _opened(function: Any) -> Callable[..., Any]:
    """Copies a torch function that is written in Python, so that a mode sees the functions that it calls."""
    names = function.__globals__ | {"has_torch_function": lambda tensors: False}
    return FunctionType(function.__code__, names, None, function.__defaults__)


_open_attention = _opened(F.multi_head_attention_forward)
_HANDLERS: dict[Any, str] = {
    F.multi_head_attention_forward: "",
    _T.__getitem__: "_indexed",
    **dict.fromkeys(kernels.WHOLE, "_whole"),
    **dict.fromkeys((_T.numpy, _T.__array__, _T.__dlpack__, _T.data_ptr, _T.apply_, _T.map_), "_exposed"),
    **dict.fromkeys((_T.tolist, _T.__float__, _T.__int__, _T.__index__), "_converted"),
    **dict.fromkeys((torch.tensor, torch.as_tensor, torch.asarray, _T.new_tensor), "_converted"),
    **dict.fromkeys((_T.grad.__get__, _T.grad.__set__, _T.data.__set__), "_attribute"),
    **dict.fromkeys((_T.requires_grad_, _T.requires_grad.__set__), "_attribute"),
    **dict.fromkeys((_T.register_hook, _T.retain_grad), "_hook"),
    **dict.fromkeys((_T.backward, torch.autograd.backward, torch.autograd.grad), "_backward"),
}
