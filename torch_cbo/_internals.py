"""Every use of torch's private interfaces."""

import weakref
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch._functorch.vmap import lazy_load_decompositions
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

_Function = TypeVar("_Function", bound=Callable[..., Any])
_C: Any = torch._C

no_function_modes = _C.DisableTorchFunction
no_dispatch_modes = _disable_current_modes
no_autocast = _C._DisableAutocast
is_any_autocast_enabled: Callable[[], bool] = _C._is_any_autocast_enabled
copy_all = torch._foreach_copy_  # One call, which no signal handler can interrupt.
PACKERS = torch._pack_padded_sequence, torch._pad_packed_sequence  # What torch.nn.utils.rnn calls.
MODULE_CALL = "_call_impl"  # The method that runs a module's hooks and its forward.
PRE_HOOKS = torch.nn.modules.module._global_forward_pre_hooks  # They run before every module.


def make_fx(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a function that calls `function`, and returns the graph of its operators."""
    from torch.fx.experimental import proxy_tensor

    return proxy_tensor.make_fx(lambda *tensors: function(*tensors))


def never_compiled(function: _Function) -> _Function:
    """As torch.compiler.disable, without importing the compiler before the first call."""
    return cast(_Function, torch._disable_dynamo(function))


class _ModeStack:
    """This thread's function modes, or its dispatch modes.

    A mode is pushed directly, since entering a dispatch mode also sets flags that all threads share.
    """

    def __init__(self, kind: str, *key: None) -> None:
        self.depth, self._push, self._pop = (
            getattr(_C, f"_{verb}_torch_{kind}_stack") for verb in ("len", "push_on", "pop")
        )
        self._at, self._key = getattr(_C, f"_get_{kind}_stack_at"), key

    def cut(self, depth: int) -> None:
        while self.depth() > depth:
            self._pop(*self._key)

    def within(self, mode: Any, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Calls `function` under `mode`."""
        depth = self.depth()
        self._push(mode)
        try:
            return function(*args, **kwargs)
        finally:
            self.cut(depth)

    def is_innermost(self, mode: Any) -> bool:
        return bool(depth := self.depth()) and self._at(depth - 1) is mode

    def without(self, mode: Any, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Calls `function` without `mode`, if that is the innermost."""
        if not self.is_innermost(mode):
            return function(*args, **kwargs)
        self._pop(*self._key)
        try:
            return function(*args, **kwargs)
        finally:
            self._push(mode)


FUNCTION_MODES, DISPATCH_MODES = _ModeStack("function"), _ModeStack("dispatch", None)


class DispatchMode(TorchDispatchMode):
    supports_higher_order_operators = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """A step runs uncompiled in any case, so torch need not wrap each call of the mode."""
        return False


with (_modes_on := no_function_modes()):  # Each exit from it goes back to how things stood here.
    pass


def _transforms() -> int:
    return _C._functorch.maybe_current_level() or 0


def is_transformed() -> bool:
    """Tells whether a transform of torch.func, or forward-mode differentiation, is running."""
    return bool(_transforms()) or torch.autograd.forward_ad._current_level >= 0


def unwrapped(tensor: Tensor) -> Tensor:
    """Gives the plain tensor behind one that belongs to a transform of torch.func."""
    while _C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _C._functorch.get_unwrapped(tensor)
    return tensor


def thread_state() -> Callable[[], None]:
    """Gives a function that puts torch's state for this thread back to how it is now."""
    function_modes, dispatch_modes, transforms = FUNCTION_MODES.depth(), DISPATCH_MODES.depth(), _transforms()
    grad, modes_are_on = torch.is_grad_enabled(), _C._is_torch_function_enabled()

    def restore() -> None:
        if modes_are_on:
            _modes_on.__exit__(None, None, None)
        FUNCTION_MODES.cut(function_modes)
        DISPATCH_MODES.cut(dispatch_modes)
        while _transforms() > transforms:
            _C._functorch._vmap_decrement_nesting()
        torch.set_grad_enabled(grad)

    return restore


class Schema(NamedTuple):
    """What an operator declares of its arguments."""

    names: list[str]
    defaults: dict[str, Any]
    written: list[str]
    outs: list[str]  # Those of them that are given as out=, and are not read.


@lru_cache(4096)
def schema(operator: Any) -> Schema:
    arguments = operator._schema.arguments
    return Schema(
        [argument.name for argument in arguments],
        {argument.name: argument.default_value for argument in arguments},
        [argument.name for argument in arguments if argument.alias_info and argument.alias_info.is_write],
        [argument.name for argument in arguments if argument.is_out],
    )


def named(function: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Gives all the arguments of an operator by name, and the keywords of any other function."""
    if not isinstance(function, torch._ops.OpOverload):
        return kwargs
    names, defaults, *_ = schema(function)
    return defaults | dict(zip(names, args, strict=False)) | kwargs


def is_higher_order(operator: Any) -> bool:
    """Tells whether it takes functions, as torch.cond does. What those read is out of sight."""
    return isinstance(operator, torch._ops.HigherOrderOperator)


@lru_cache(4096)
def takes_generator(operator: Any) -> bool:
    """Tells whether its family of overloads takes the same arguments and a generator."""
    family, wanted = operator.overloadpacket, {*schema(operator).names, "generator"}
    return any(set(schema(getattr(family, name)).names) == wanted for name in family.overloads())


def vmap(function: Callable[..., Sequence[Any]], stacks: list[Tensor], size: int) -> list[Any]:
    """Does what torch.vmap does, several times faster, for a function that returns a flat list."""
    lazy_load_decompositions()
    functorch = _C._functorch
    functorch._set_vmap_fallback_warning_enabled(False)  # It would be printed for each operator with no rule.
    level = functorch._vmap_increment_nesting(size, "error")
    try:
        results = function(*[functorch._add_batch_dim(stack, 0, level) for stack in stacks])
        return [
            functorch._remove_batch_dim(r, level, size, 0) if isinstance(r, Tensor) else r for r in results
        ]
    finally:
        functorch._vmap_decrement_nesting()
        functorch._set_vmap_fallback_warning_enabled(True)


_script_names: weakref.WeakKeyDictionary[Any, list[str]] = weakref.WeakKeyDictionary()


def script_attributes(module: Any) -> tuple[Any, list[str]]:
    """Gives the C++ object behind a ScriptModule, and the names of its plain attributes."""
    if module not in _script_names:
        listed = _C._jit_debug_module_iterators(module._c)["named_attributes"]
        plain = (Tensor, int, float, str, list, tuple, dict, type(None))
        _script_names[module] = [name for name, value in listed if isinstance(value, plain)]
    return module._c, _script_names[module]


def is_parameter(tensor: Tensor) -> bool:
    """Tells whether it is a module's parameter, or a view of one."""
    return isinstance(tensor if tensor._base is None else tensor._base, torch.nn.Parameter)


def buffers_of(module: torch.nn.Module) -> dict[str, Any]:
    """Gives the dict in which a module holds them, where `functional_call` puts others."""
    return module._buffers


def is_replica(module: torch.nn.Module) -> bool:
    """Tells whether DataParallel made it."""
    return vars(module).get("_is_replica", False)


def has_forward_hooks(module: torch.nn.Module) -> bool:
    return bool(module._forward_pre_hooks or module._forward_hooks)


def needs_derivative(tensor: Tensor) -> bool:
    """Whether autograd, forward mode or a function transform follows it. vmap hides `requires_grad`."""
    while _C._functorch.is_batchedtensor(tensor):
        tensor = _C._functorch.get_unwrapped(tensor)
    if torch.is_grad_enabled() and tensor.requires_grad:
        return True
    if torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        return True
    is_wrapped = _C._functorch.is_functorch_wrapped_tensor(tensor)
    return is_wrapped and needs_derivative(_C._functorch.get_unwrapped(tensor))


def select_members(values: Any, dims: Any, index: int) -> Any:
    """Takes one member of each tensor that a custom vmap rule was given, however deep it lies."""
    return torch.utils._pytree.tree_map(lambda v, d: v if d is None else v.select(d, index), values, dims)


def gradient_hooks(param: Tensor) -> list[Callable[[Tensor], Any]]:
    """Gives what `register_hook` was called with."""
    return list((param._backward_hooks or {}).values())
