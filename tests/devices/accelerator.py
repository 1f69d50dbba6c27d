"""A real accelerator, and a pretend one, so that the tests can leave the CPU on any machine.

The pretend one is a torch backend written in Python. Its tensors lie in the CPU's memory, and each operator
runs the CPU's kernel on that memory. Around that, it has the rules of a GPU:

- It refuses tensors and generators of the CPU, except for scalars and indices.
- It has a random state of its own. Dropout that is not in place draws in another way, as the fused kernel in
  torch's Dropout.cpp does.
- It notes each operator for which the host would have to wait, in `reads`.
- It can lack float64. Then it also refuses a copy to float64 on the CPU, since torch's mps/operations/Copy.mm
  casts on the device.
- It can refuse tensors above a size.

A backend cannot be taken out of a process again, so test_accelerator.py starts a new one for it.
"""

import contextlib
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torch_cbo._core import update

aten, CpuGenerator = torch.ops.aten, torch.Generator
CPU_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# These only describe memory, so the CPU's kernels serve tensors of any device.
VIEWS = {aten.as_strided, aten.view, aten._reshape_alias, aten.unfold, aten.set_, aten.is_set_to}
TAKE_INDICES = {aten.index, aten.index_put_, aten._index_put_impl_}
# torch would split these into operators that only a backend in C++ can give.
WHOLE = "convolution", "convolution_backward", "native_layer_norm", "native_group_norm"


def tree_leaves(value):
    """As torch's own, which would take most of the time of these tests."""
    if isinstance(value, (list, tuple, dict)):
        return [
            leaf for part in (value.values() if type(value) is dict else value) for leaf in tree_leaves(part)
        ]
    return [value]


def tree_map_only(kind, change, value):
    if type(value) is dict:
        return {key: tree_map_only(kind, change, part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)([tree_map_only(kind, change, part) for part in value])
    return change(value) if isinstance(value, kind) else value


def makes_the_host_wait(operator, args):
    if operator.overloadpacket in TAKE_INDICES:
        return any(index is not None and index.dtype == torch.bool and not index.is_cpu for index in args[1])
    return bool({torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operator.tags))


class Real(TorchDispatchMode):
    """While it is entered, it notes each operator that reads from the device."""

    def __init__(self):
        super().__init__()
        self.reads, self.device = [], torch.empty(0, device=torch.accelerator.current_accelerator()).device
        backend = torch.get_device_module(self.device)
        self.get_rng_state, self.set_rng_state = backend.get_rng_state, backend.set_rng_state

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        if any(isinstance(value, torch.Tensor) and not value.is_cpu for value in args):
            is_copy = operator.overloadpacket in (aten._to_copy, aten.copy_) and result.is_cpu
            self.reads += [str(operator)] * (is_copy or makes_the_host_wait(operator, args))
        return result


class Pretend(contextlib.nullcontext):
    """It is also what `torch.get_device_module` gives for the device."""

    def __init__(self):
        super().__init__()
        self.reads, self.has_float64, self.largest_tensor, self.free_memory = [], True, None, 2**32
        self._generator, self._generators = CpuGenerator(), weakref.WeakValueDictionary()
        _setup_privateuseone_for_python_backend("pretend", self)
        self.device = torch.device("pretend", 0)
        self._libraries = fallback, whole = [torch.library.Library(name, "IMPL") for name in ("_", "aten")]
        fallback.fallback(self._dispatch, "PrivateUse1")
        for operator in (getattr(aten, name).default for name in WHOLE):
            whole.impl(operator, lambda *a, op=operator, **k: self._dispatch(op, *a, **k), "PrivateUse1")
        update.Generator = self.generator  # torch.Generator cannot make one for a backend in Python.
        torch.autograd.set_multithreading_enabled(False)

    def is_available(self):
        return True

    is_initialized = is_available

    def _is_in_bad_fork(self):
        return False

    def current_device(self):
        return 0

    def device_count(self):
        return 1

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]

    def manual_seed_all(self, seed):
        self._generator.manual_seed(seed + 1)

    def get_rng_state(self, device=None):
        return self._generator.get_state()

    def set_rng_state(self, state, device=None):
        self._generator.set_state(state)

    def mem_get_info(self, device=None):
        return self.free_memory, 2**32

    def memory_allocated(self, device=None):
        return 0

    memory_reserved = memory_allocated

    def generator(self, device):
        if device.type == "cpu":
            return CpuGenerator()
        made = type("Generator", (CpuGenerator,), {"device": self.device})()
        self._generators[made._cdata] = made
        return made

    def _holds(self, tensor):
        return tensor.device.type == self.device.type

    def _dispatch(self, operator, *args, **kwargs):
        with torch._C.DisableTorchFunction(), torch._C._AutoDispatchBelowADInplaceOrView():
            if operator.overloadpacket in VIEWS:
                return operator.redispatch(CPU_KERNELS, *args, **kwargs)
            if operator.overloadpacket is aten._copy_from:
                return self._copy(*args[:2])
            self._check(operator, args, kwargs)
            given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and self._holds(t)]
            twins = {id(tensor): self._on_cpu(tensor) for tensor in given}
            call = tree_map_only(torch.Tensor, lambda t: twins.get(id(t), t), (args, kwargs))
            result = self._compute(
                operator, *tree_map_only(torch.device, lambda _: torch.device("cpu"), call)
            )
            written = {id(twins[id(tensor)]): tensor for tensor in given}
            return tree_map_only(torch.Tensor, lambda t: self._on_device(t, written.get(id(t))), result)

    def _copy(self, source, target):
        if not self._holds(target):
            self._check_type(target)
            self.reads.append("copy")
        self._on_cpu(target).copy_(self._on_cpu(source))
        return target

    def _check(self, operator, args, kwargs):
        indices = [i for i in args[1] if i is not None] if operator.overloadpacket in TAKE_INDICES else []
        for value in tree_leaves((args, kwargs)):
            if isinstance(value, CpuGenerator) and value._cdata not in self._generators:
                raise RuntimeError(f"{operator} on {self.device} was given a generator of the CPU.")
            is_stray = isinstance(value, torch.Tensor) and value.dim() and not self._holds(value)
            if is_stray and not any(value is index for index in indices):
                raise RuntimeError(f"{operator} was given tensors on two devices, {self.device} and the CPU.")
        if makes_the_host_wait(operator, args):
            self.reads.append(str(operator))

    def _check_type(self, tensor):
        if tensor.dtype == torch.float64 and not self.has_float64:
            raise TypeError(f"{self.device} has no float64.")

    def _compute(self, operator, args, kwargs):
        if operator.overloadpacket is aten.native_dropout:
            x, p = args[:2]
            kept = torch.rand(x.shape, generator=self._generator).flatten()
            kept = (kept if x.is_contiguous() else kept.flip(0)).view(x.shape) > p
            return x * kept / (1 - p), kept
        types = (str(argument.type) for argument in operator._schema.arguments)
        # Python is handed a number where C++ had wrapped one in a tensor, and that needs another overload.
        has_number = any(
            t == "Tensor" and isinstance(a, int | float) for t, a in zip(types, args, strict=False)
        )
        function = operator.overloadpacket if has_number else operator
        if torch.Tag.nondeterministic_seeded not in operator.tags:
            return function(*args, **kwargs)
        with torch.random.fork_rng([]):
            torch.set_rng_state(self.get_rng_state())
            result = function(*args, **kwargs)
            self.set_rng_state(torch.get_rng_state())
        return result

    def _on_cpu(self, tensor):
        if not self._holds(tensor):
            return tensor
        twin = torch.empty(0, dtype=tensor.dtype, device="cpu")
        return twin.set_(
            tensor.untyped_storage().memory, tensor.storage_offset(), tensor.shape, tensor.stride()
        )

    def _on_device(self, twin, tensor):
        """`tensor`, if it is given, is one that the operator wrote to, and may have resized."""
        self._check_type(twin)
        memory = twin.untyped_storage()
        if tensor is not None and tensor.untyped_storage().nbytes() == memory.nbytes():
            storage = tensor.untyped_storage()
        elif memory.nbytes() > (self.largest_tensor or memory.nbytes()):
            raise torch.OutOfMemoryError(f"{self.device} is out of memory.")
        else:
            storage = torch._C._construct_storage_from_data_pointer(
                memory.data_ptr(), self.device, memory.nbytes()
            )
            storage.memory = memory
        tensor = torch._C._acc.create_empty_tensor((0,), twin.dtype) if tensor is None else tensor
        place = storage, twin.storage_offset(), twin.shape, twin.stride()
        aten.set_.source_Storage_storage_offset.redispatch(CPU_KERNELS, tensor, *place)
        return tensor
