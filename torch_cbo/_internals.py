"""torch's private interfaces. Without one of vmap's, the scorer drops to a path that does not need it."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._functorch import vmap as torch_vmap
from torch.utils._python_dispatch import TorchDispatchMode

_Function = TypeVar("_Function", bound=Callable[..., Any])
_C: Any = torch._C

no_function_modes: Any = getattr(_C, "DisableTorchFunction", nullcontext)
# What pack_padded_sequence and pad_packed_sequence call.
PACKERS = [getattr(torch, name, None) for name in ("_pack_padded_sequence", "_pad_packed_sequence")]


def never_compiled(function: _Function) -> _Function:
    """As torch.compiler.disable, without importing the compiler before the first call."""
    return getattr(torch, "_disable_dynamo", torch.compiler.disable)(function)


class DispatchMode(TorchDispatchMode):
    supports_higher_order_operators = True
    _CAN_LIFT = all(hasattr(_C, f"_{verb}_torch_dispatch_stack") for verb in ("len", "pop", "push_on"))

    def __enter__(self) -> Any:
        super().__enter__()
        self._depth = _C._len_torch_dispatch_stack() if self._CAN_LIFT else None
        return self

    def lifted(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call `function` without this mode, if it is the innermost."""
        if not self._CAN_LIFT or _C._len_torch_dispatch_stack() != self._depth:
            return function(*args)
        mode = _C._pop_torch_dispatch_stack(None)
        try:
            return function(*args)
        finally:
            _C._push_on_torch_dispatch_stack(mode)

    def resumed(self, function: Callable[..., Any], *args: Any) -> Any:
        """Within `lifted`, call `function` with this mode again."""
        if not self._CAN_LIFT:
            return function(*args)
        _C._push_on_torch_dispatch_stack(self)
        try:
            return function(*args)
        finally:
            _C._pop_torch_dispatch_stack(None)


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


_script_names: weakref.WeakKeyDictionary[Any, list[str]] = weakref.WeakKeyDictionary()


def script_attributes(module: Any) -> tuple[Any, list[str]]:
    """The C++ object behind a ScriptModule, and the names of its plain attributes."""
    if module not in _script_names:
        lister: Any = getattr(_C, "_jit_debug_module_iterators", None)
        listed = lister(module._c)["named_attributes"] if lister else []
        plain = (Tensor, int, float, str, list, tuple, dict, type(None))
        _script_names[module] = [name for name, value in listed if isinstance(value, plain)]
    return module._c, _script_names[module]


@contextmanager
def no_vmap_notices() -> Iterator[None]:
    """vmap prints one, past Python's filters, for each operator that it has to loop over."""
    enable = getattr(_C._functorch, "_set_vmap_fallback_warning_enabled", bool)
    enable(False)
    try:
        yield
    finally:
        enable(True)


def vmap(function: Callable[[Tensor], Tensor], stack: Tensor) -> Tensor:
    """torch.vmap with randomness="same", for one tensor in and out. Its handling of containers is slow."""
    torch_vmap.lazy_load_decompositions()
    with torch_vmap.vmap_increment_nesting(stack.shape[0], "same") as level:
        return _C._functorch._remove_batch_dim(function(wrap(stack, level)), level, stack.shape[0], 0)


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


def after_every_module(hook: Callable[..., None]) -> Any:
    """A global forward hook that is given keywords too. torch's handle leaves its mark of that behind."""
    module: Any = torch.nn.modules.module
    handle = module.register_module_forward_hook(hook, with_kwargs=True)
    handle.extra_dict_ref += (weakref.ref(module._global_forward_hooks_with_kwargs),)
    return handle


def without_mode(mode: Any, function: Callable[[], Any]) -> Any:
    """Call `function` without this function mode, if it is the innermost."""
    overrides: Any = torch.overrides
    if getattr(overrides, "_get_current_function_mode", bool)() is not mode:
        return function()
    overrides._pop_mode()
    try:
        return function()
    finally:
        overrides._push_mode(mode)


def with_mode(mode: Any, function: Callable[[], Any]) -> Any:
    """Within `without_mode`, call `function` with the mode again."""
    overrides: Any = torch.overrides
    if not hasattr(overrides, "_get_current_function_mode"):
        return function()
    overrides._push_mode(mode)
    try:
        return function()
    finally:
        overrides._pop_mode()


def has_forward_hooks(module: torch.nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def version(tensor: Tensor) -> int:
    """A count that grows whenever the tensor is changed in place."""
    return tensor._version
