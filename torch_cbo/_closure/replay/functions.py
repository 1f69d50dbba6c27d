"""What a torch function does to its arguments, as far as its name and schema tell."""

from enum import Enum, auto
from functools import lru_cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_T: Any = Tensor
# The same for every particle, and no reading of a parameter's values.
METADATA = {
    *(getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim", "requires_grad")),
    *(getattr(Tensor, name).__get__ for name in ("layout", "is_cuda", "is_cpu", "is_sparse", "is_nested")),
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.is_floating_point, Tensor.__len__, Tensor.__hash__),
}
LAYOUT = {
    Tensor.stride,
    Tensor.is_contiguous,
    Tensor.element_size,
    Tensor.is_complex,
    torch.is_floating_point,
}
BACKWARD = {Tensor.backward, torch.autograd.backward}
GET_GRAD, SET_GRAD, SET_DATA = _T.grad.__get__, _T.grad.__set__, _T.data.__set__
# A gradient reads as None, so zero_grad() and clipping leave another optimizer's gradients alone.
MUTED = {*BACKWARD, GET_GRAD, SET_GRAD, Tensor.retain_grad, Tensor.register_hook}
SET_REQUIRES_GRAD = {Tensor.requires_grad_, _T.requires_grad.__set__}
TO_NUMPY = {Tensor.numpy, Tensor.__array__}
# Common ones that, when they work in place, write their first argument and nothing else.
WRITE_FIRST_ALONE = {F.relu, F.silu, F.hardtanh, F.leaky_relu, Tensor.add_, Tensor.mul_, Tensor.__iadd__}

_OPERATORS = "add sub mul div truediv floordiv mod pow and or xor lshift rshift matmul".split()  # noqa: SIM905
_IN_PLACE = {"__setitem__", *(f"__i{name}__" for name in _OPERATORS)}
_MAY_WRITE = ("batch_norm", "instance_norm", "embedding", "fused", "rrelu")
_BORROWS = {"__get__", "as_tensor", "asarray", "frombuffer", "from_dlpack", "from_numpy", "from_file"}


class Effect(Enum):
    MAKES = auto()  # Writes nothing, and its result is new or a view of an argument.
    BORROWS = auto()  # Writes nothing, but its result may be older memory.
    IN_PLACE = auto()  # Writes its first argument.
    EXPOSES = auto()  # Lets its first argument be written by other means than torch's operators.
    UNKNOWN = auto()


@lru_cache(4096)
def effect(func: Any) -> Effect:
    name, module = getattr(func, "__name__", ""), getattr(func, "__module__", None) or "torch"
    if func in TO_NUMPY or name in ("apply_", "map_", "map2_", "__dlpack__", "data_ptr"):
        return Effect.EXPOSES
    if name in _IN_PLACE or (name.endswith("_") and not name.endswith("__")):
        return Effect.IN_PLACE
    if module.partition(".")[0] != "torch" or module.startswith("torch._ops"):
        return Effect.UNKNOWN
    if any(word in name for word in _MAY_WRITE):
        return Effect.UNKNOWN
    return Effect.BORROWS if name in _BORROWS else Effect.MAKES


def effect_with(func: Any, kwargs: dict[str, Any]) -> Effect:
    """Two common functions write only if their options say so."""
    if (func is F.batch_norm and kwargs.get("training") is False) or (
        func is F.embedding and kwargs.get("max_norm", 0) is None
    ):
        return Effect.MAKES
    return effect(func)
