"""Random generators, which are put back so that every particle meets the same draws."""

import ctypes
import random
import re
import sys
from collections.abc import Callable, Hashable, Iterable
from functools import cache, lru_cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ... import _internals
from .undo_log import Stream, Tape, UndoLog

TORCH, PYTHON, NUMPY = "torch", "random", "numpy"  # The groups of the global generators.
_MAY_DRAW = re.compile(
    "rand|dropout|normal|uniform|bernoulli|nomial|poisson|exponential|geometric|cauchy|gamma|dirichlet|gumbel"
    "|rrelu|fractional|attention|lstm|gru|rnn|lowrank"
)


class _Generator(Stream):
    def __init__(self, get: Callable[[], Any], put: Callable[[Any], Any]) -> None:
        self._get, self._put = get, put

    def read(self) -> Any:
        return self._get()

    def write(self, state: Any) -> None:
        self._put(state)

    def holds(self, state: Any) -> bool:
        if isinstance(state, Tensor):
            return torch.equal(state, self._get())
        return isinstance(state, tuple) and state == self._get()


class _GlobalNumpy(Stream):
    """Its state is slow to get and to set, so that is skipped while the generator's bytes stay the same."""

    _BYTES = 625 * 4  # MT19937's words and its position.

    def __init__(self, module: Any) -> None:
        self._module = module
        self._bits: Any = None
        self._memory: Any = None
        self._known: tuple[bytes | None, Any] = None, None

    def _fingerprint(self) -> bytes | None:
        bits = getattr(self._module, "get_bit_generator", lambda: None)()
        if bits is not self._bits:
            self._bits, self._memory = bits, None
            if type(bits) is self._module.MT19937:
                self._memory = (ctypes.c_char * self._BYTES).from_address(self._bits.ctypes.state_address)
        return self._memory and self._memory.raw

    def _surely_holds(self, state: tuple[bytes | None, Any]) -> bool:
        # A spare Gaussian draw is kept outside those bytes.
        return state[0] is not None and not state[1]["has_gauss"] and state[0] == self._fingerprint()

    def holds(self, state: tuple[bytes | None, Any]) -> bool:
        now = self.read()
        return now[0] is not None and (now[0], now[1]["has_gauss"]) == (state[0], state[1]["has_gauss"])

    def read(self) -> Any:
        if not self._surely_holds(self._known):
            self._known = self._fingerprint(), self._module.get_state(legacy=False)
        return self._known

    def write(self, state: Any) -> None:
        if state is not self._known or not self._surely_holds(state):
            self._module.set_state(state[1])
            self._known = state


_global_numpy = cache(_GlobalNumpy)


def note_globals(log: UndoLog, devices: Iterable[torch.device]) -> None:
    log.add(PYTHON, _Generator(random.getstate, random.setstate), PYTHON)
    log.add(TORCH, _Generator(torch.get_rng_state, torch.set_rng_state), TORCH)
    if numpy := sys.modules.get("numpy.random"):
        log.add(NUMPY, _global_numpy(numpy), NUMPY)
    for device in (*devices, *_internals.default_devices()):
        note_device(log, device)


def note_device(log: UndoLog, name: torch.device | str | int) -> None:
    """The global generator of a device that is about to be used."""
    if (device := torch.device(name)).type not in ("cpu", "meta") and device not in log.entries:
        backend = torch.get_device_module(device)
        get, put = partial(backend.get_rng_state, device), partial(backend.set_rng_state, device=device)
        log.add(device, _Generator(get, put), TORCH)


def named_globals(values: Iterable[Any], names: frozenset[str]) -> set[Hashable]:
    """The global generators that a function names, given its variables' values and all names in its code."""
    modules = {getattr(value, "__name__", "") for value in values if type(value) is type(sys)}
    uses_numpy = "numpy.random" in modules or ("numpy" in modules and "random" in names)
    return {*[PYTHON] * ("random" in modules), *[NUMPY] * uses_numpy}


def is_generator(kind: type) -> bool:
    numpy = sys.modules.get("numpy.random")
    kinds = (numpy.Generator, numpy.RandomState, numpy.BitGenerator) if numpy else ()
    return issubclass(kind, (torch.Generator, random.Random, *kinds)) and kind is not random.SystemRandom


def note_generator(log: UndoLog, generator: Any, group: Hashable = None) -> None:
    if isinstance(generator, random.Random):
        place = _Generator(generator.getstate, generator.setstate)
    elif isinstance(generator, torch.Generator):
        place = _Generator(generator.get_state, generator.set_state)
    elif hasattr(generator, "get_state"):
        place = _Generator(partial(generator.get_state, legacy=False), generator.set_state)
    else:
        bits = getattr(generator, "bit_generator", generator)
        place = _Generator(
            lambda: getattr(generator, "bit_generator", bits).state, partial(setattr, bits, "state")
        )
    log.add(id(generator), place, group)


@lru_cache(4096)
def _may_draw(func: Any) -> bool:
    return bool(_MAY_DRAW.search(getattr(func, "__name__", "")))


class PrivateDraws(TorchFunctionMode):
    """While other threads exist, replays draw from a copy of torch's generator, and never rewind that one.

    The copy skips what others drew between two draws of the ordinary call.
    """

    def __init__(self, log: UndoLog) -> None:
        self._log, self._copy, self._skips = log, torch.Generator().set_state(torch.get_rng_state()), Tape()
        self._is_replay = self._drew = False
        note_generator(log, self._copy)
        log.add("skips", self._skips)

    def around(self, function: Callable[[], Any], is_replay: bool) -> Any:
        self._is_replay, log = is_replay, self._log
        if TORCH in log.claimed or (is_replay and not (self._drew or log.others_may_have_run())):
            return function()
        return _internals.FUNCTION_MODES.within(self, function)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _may_draw(func):
            return _internals.DISPATCH_MODES.within(_Draws(self._draw), partial(func, *args, **kwargs or {}))
        return func(*args, **kwargs or {})

    def _draw(self, operator: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        like = args[0] if args and isinstance(args[0], Tensor) else None
        device = kwargs.get("device") or (like.device if like is not None else torch.device("cpu"))
        if device.type != "cpu" or not _internals.takes_generator(operator):
            self._log.claimed.add(TORCH)
            return operator(*args, **kwargs)
        here = self._copy.get_state()
        if not self._is_replay:
            self._drew = True
            if not torch.equal(here, there := torch.get_rng_state()):
                self._skips.add((here, there))
                self._copy.set_state(there)
            # This moves the global generator on. Another thread may just have, so its result is not used.
            operator(*(arg.clone() if isinstance(arg, Tensor) else arg for arg in args), **kwargs)
        elif (skip := self._skips.peek()) and torch.equal(here, skip[0]):
            self._copy.set_state(self._skips.take()[1])
        return operator.overloadpacket(*args, **{**kwargs, "generator": self._copy})


class _Draws(_internals.DispatchMode):
    def __init__(self, draw: Callable[..., Any]) -> None:
        super().__init__()
        self._draw = draw

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        return (
            self._draw(func, args, kwargs) if _internals.draws(func, args, kwargs) else func(*args, **kwargs)
        )
