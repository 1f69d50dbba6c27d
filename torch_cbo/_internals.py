"""torch's private interfaces. Without one of vmap's, the scorer drops to a path that does not need it."""

import weakref
from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._functorch import vmap as torch_vmap
from torch.utils._python_dispatch import TorchDispatchMode

_Function = TypeVar("_Function", bound=Callable[..., Any])
_C: Any = torch._C

no_function_modes: Any = getattr(_C, "DisableTorchFunction", nullcontext)
is_any_autocast_enabled: Callable[[], bool] = getattr(_C, "_is_any_autocast_enabled", lambda: True)
# What pack_padded_sequence and pad_packed_sequence call.
PACKERS = [getattr(torch, name, None) for name in ("_pack_padded_sequence", "_pad_packed_sequence")]


def never_compiled(function: _Function) -> _Function:
    """As torch.compiler.disable, without importing the compiler before the first call."""
    return getattr(torch, "_disable_dynamo", torch.compiler.disable)(function)


class _ModeStack:
    """This thread's function modes, or its dispatch modes.

    A mode is pushed directly, since entering a dispatch mode also sets flags that all threads share.
    """

    def __init__(self, kind: str, *key: None) -> None:
        names = (f"_{verb}_torch_{kind}_stack" for verb in ("len", "push_on", "pop"))
        found: list[Any] = [getattr(_C, name, None) for name in (*names, f"_get_{kind}_stack_at")]
        self._exists = all(found)
        self._len, self._push, self._pop, self._at = found
        self._key = key

    def modes(self) -> list[Any]:
        return list(map(self._at, range(self._len()))) if self._exists else []

    def set(self, modes: list[Any]) -> None:
        for _ in self.modes():
            self._pop(*self._key)
        for mode in modes:
            self._push(mode)

    def within(self, mode: Any, function: Callable[..., Any], *args: Any) -> Any:
        """Call `function` under `mode`."""
        if not self._exists:
            with mode:
                return function(*args)
        depth = self._len()
        self._push(mode)
        try:
            return function(*args)
        finally:
            while self._len() > depth:
                self._pop(*self._key)

    def without(self, mode: Any, function: Callable[..., Any], *args: Any) -> Any:
        """Call `function` without `mode`, if that is the innermost."""
        if not self._exists or not (depth := self._len()) or self._at(depth - 1) is not mode:
            return function(*args)
        self._pop(*self._key)
        try:
            return function(*args)
        finally:
            self._push(mode)


FUNCTION_MODES, DISPATCH_MODES = _ModeStack("function"), _ModeStack("dispatch", None)


def default_devices() -> list[torch.device]:
    """Those of `torch.set_default_device` and of `with torch.device(…)`."""
    return [mode.device for mode in FUNCTION_MODES.modes() if type(mode).__name__ == "DeviceContext"]


class DispatchMode(TorchDispatchMode):
    supports_higher_order_operators = True


with (_modes_on := no_function_modes()):  # Each exit from it goes back to how things stood here.
    pass


def _transforms() -> int:
    return getattr(_C._functorch, "maybe_current_level", int)() or 0


def thread_state() -> Callable[[], None]:
    """What puts torch's state for this thread back to how it is now."""
    modes = FUNCTION_MODES.modes(), DISPATCH_MODES.modes()
    transforms, grad = _transforms(), torch.is_grad_enabled()
    modes_are_on = getattr(_C, "_is_torch_function_enabled", bool)()

    def restore() -> None:
        if modes_are_on:
            _modes_on.__exit__(None, None, None)
        FUNCTION_MODES.set(modes[0])
        DISPATCH_MODES.set(modes[1])
        while _transforms() > transforms:
            _C._functorch._vmap_decrement_nesting()
        torch.set_grad_enabled(grad)

    return restore


@lru_cache(4096)
def _arguments(operator: Any) -> tuple[list[str], list[str], list[str]]:
    """All names, those that the schema marks as written, and running statistics, which it does not mark."""
    arguments = getattr(getattr(operator, "_schema", None), "arguments", [])
    names = [argument.name for argument in arguments]
    written = [
        argument.name for argument in arguments if argument.alias_info and argument.alias_info.is_write
    ]
    return names, written, [name for name in names if name in ("running_mean", "running_var")]


def written_by(operator: Any, args: Any, kwargs: dict[str, Any]) -> list[Any]:
    names, written, statistics = _arguments(operator)
    if not (written or statistics):
        return []
    given = dict(zip(names, args, strict=False), **kwargs)
    if given.get("training", given.get("use_input_stats", True)):
        written = written + statistics
    return [given.get(name) for name in written]


def draws(operator: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether it draws from a global generator. Attention and recurrent layers do so only for dropout."""
    if torch.Tag.nondeterministic_seeded not in getattr(operator, "tags", ()):
        return False
    given = {a.name: a.default_value for a in operator._schema.arguments}
    given.update(zip(given.copy(), args, strict=False), **kwargs)
    is_on = all(given.get(name) not in (0, False) for name in ("dropout_p", "dropout", "train", "training"))
    return is_on and given.get("generator") is None


@lru_cache(4096)
def takes_generator(operator: Any) -> bool:
    """Whether its family of overloads takes the same arguments and a generator."""
    family, wanted = operator.overloadpacket, {*_arguments(operator)[0], "generator"}
    return any(set(_arguments(getattr(family, name))[0]) == wanted for name in family.overloads())


_script_names: weakref.WeakKeyDictionary[Any, list[str]] = weakref.WeakKeyDictionary()


def script_attributes(module: Any) -> tuple[Any, list[str]]:
    """The C++ object behind a ScriptModule, and the names of its plain attributes."""
    if module not in _script_names:
        lister: Any = getattr(_C, "_jit_debug_module_iterators", None)
        listed = lister(module._c)["named_attributes"] if lister else []
        plain = (Tensor, int, float, str, list, tuple, dict, type(None))
        _script_names[module] = [name for name, value in listed if isinstance(value, plain)]
    return module._c, _script_names[module]


def vmap_notices(enabled: bool) -> None:
    """vmap prints one, past Python's filters, for each operator that it has to loop over."""
    getattr(_C._functorch, "_set_vmap_fallback_warning_enabled", bool)(enabled)


def vmap(function: Callable[[Tensor], Tensor], stack: Tensor) -> Tensor:
    """torch.vmap with randomness="same", for one tensor in and out. Its handling of containers is slow.

    If it raises, it is left to `thread_state` to end the transform.
    """
    torch_vmap.lazy_load_decompositions()
    _C._functorch.maybe_current_level()  # Without this function, `thread_state` could not.
    level = _C._functorch._vmap_increment_nesting(size := stack.shape[0], "same")
    result = _C._functorch._remove_batch_dim(function(wrap(stack, level)), level, size, 0)
    _C._functorch._vmap_decrement_nesting()
    return result


def outside_vmap(function: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
    """For tensors that are not batched. Even for those, vmap replaces a GPU's dropout by the CPU's draws."""
    with getattr(_C, "_DisableFuncTorch", nullcontext)():
        return function(*args, **kwargs)


def vmap_level() -> int:
    """How many vmaps, or other function transforms, are running."""
    return torch._C._functorch.current_level()


def wrap(stack: Tensor, level: int) -> Tensor:
    """A stack (n, ...) as the tensor (...) that code under vmap sees."""
    return torch._C._functorch._add_batch_dim(stack, 0, level)


def unwrap(tensor: Tensor, level: int) -> Tensor | None:
    """The stack (n, ...) behind a tensor under vmap; None if all particles share the tensor."""
    stack, dim = torch._C._functorch._unwrap_batched(tensor, level)
    return None if dim is None else stack.movedim(dim, 0) if dim else stack


def is_batched(tensor: Tensor) -> bool:
    test = getattr(torch._C._functorch, "is_batchedtensor", None)
    return test is not None and test(tensor)


def is_wrapped(tensor: Tensor) -> bool:
    """Whether it belongs to any running function transform."""
    test = getattr(torch._C._functorch, "is_functorch_wrapped_tensor", None)
    return test is not None and test(tensor)


def with_base(tensor: Tensor) -> list[Tensor]:
    """It, and the tensor of which it is a view."""
    return [tensor] if tensor._base is None else [tensor, tensor._base]


def global_hook_tables() -> list[Any]:
    """For hooks before every module, for the marks of those that take keywords, and for hooks after.

    Registering has a moment at which no handle exists, and torch's handle leaves the mark behind.
    """
    names = "pre_hooks", "hooks_with_kwargs", "hooks"
    tables = [getattr(torch.nn.modules.module, f"_global_forward_{name}", None) for name in names]
    return [] if None in tables else tables


def is_custom_function_call(function: Any) -> bool:
    """Whether it is what `autograd.Function.apply` calls under vmap, with the class as first argument."""
    return function is getattr(torch.autograd.function, "custom_function_call", None)


def pass_for(tensor: Tensor, param: Tensor) -> None:
    """Give `tensor` the attributes of `param`, and make `isinstance` take it for a parameter."""
    vars(tensor).update(vars(param), _is_param=isinstance(param, torch.nn.Parameter))


def own_parameters(module: torch.nn.Module) -> Any:
    """The dict in which a module holds them, where `functional_call` puts others."""
    return module._parameters


def is_replica(module: torch.nn.Module) -> bool:
    """Whether DataParallel made it."""
    return vars(module).get("_is_replica", False)


def has_forward_hooks(module: torch.nn.Module, after: bool) -> bool:
    """Before its call; or, if asked, `after` it."""
    return bool(module._forward_pre_hooks or (after and module._forward_hooks))


def version(tensor: Tensor) -> int:
    """A count that grows whenever the tensor is changed in place."""
    return tensor._version


def needs_derivative(tensor: Tensor) -> bool:
    """Whether autograd, forward mode or a function transform follows it. vmap hides `requires_grad`."""
    while is_batched(tensor):
        tensor = _C._functorch.get_unwrapped(tensor)
    if torch.is_grad_enabled() and tensor.requires_grad:
        return True
    if torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        return True
    return is_wrapped(tensor) and needs_derivative(_C._functorch.get_unwrapped(tensor))


def select_members(values: Any, dims: Any, index: int) -> Any:
    """Takes one member of each tensor that a custom vmap rule was given, however deep it lies."""
    return torch.utils._pytree.tree_map(lambda v, d: v if d is None else v.select(d, index), values, dims)
