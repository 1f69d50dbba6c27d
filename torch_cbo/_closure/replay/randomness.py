"""Random generators, which are put back so that every particle meets the same draws."""

import ctypes
import random
import sys
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import torch

from .journal import Journal, Place


class _Generator(Place):
    def holds(self, state: Any) -> bool:
        """Whoever asks takes care of the `sources` itself."""
        return True


class _Source(_Generator):
    def __init__(self, get: Callable[[], Any], put: Callable[[Any], Any]) -> None:
        self._get, self._put = get, put

    def read(self) -> Any:
        return self._get()

    def write(self, state: Any) -> None:
        self._put(state)


class _GlobalNumpy(_Generator):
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

    def _holds(self, state: tuple[bytes | None, Any]) -> bool:
        # A spare Gaussian draw is kept outside those bytes.
        return state[0] is not None and not state[1]["has_gauss"] and state[0] == self._fingerprint()

    def read(self) -> Any:
        if not self._holds(self._known):
            self._known = self._fingerprint(), self._module.get_state(legacy=False)
        return self._known

    def write(self, state: Any) -> None:
        if state is not self._known or not self._holds(state):
            self._module.set_state(state[1])
            self._known = state


_global_numpy = cache(_GlobalNumpy)


def note_globals(journal: Journal, devices: Iterable[torch.device]) -> None:
    journal.add("random", _Source(random.getstate, random.setstate))
    journal.add("torch", _Source(torch.get_rng_state, torch.set_rng_state))
    if numpy := sys.modules.get("numpy.random"):
        journal.add("numpy", _global_numpy(numpy))
    for device in devices:
        if device.type not in ("cpu", "meta"):
            backend = torch.get_device_module(device)
            get, put = partial(backend.get_rng_state, device), partial(backend.set_rng_state, device=device)
            journal.add(device, _Source(get, put))


def sources(journal: Journal) -> list[Place]:
    return [place for place, _ in journal.entries() if isinstance(place, _Generator)]


def is_generator(kind: type) -> bool:
    numpy = sys.modules.get("numpy.random")
    kinds = (numpy.Generator, numpy.RandomState, numpy.BitGenerator) if numpy else ()
    return issubclass(kind, (torch.Generator, random.Random, *kinds)) and not issubclass(
        kind, random.SystemRandom
    )


def note_generator(journal: Journal, generator: Any) -> None:
    if isinstance(generator, random.Random):
        source = _Source(generator.getstate, generator.setstate)
    elif isinstance(generator, torch.Generator):
        source = _Source(generator.get_state, generator.set_state)
    elif hasattr(generator, "get_state"):
        source = _Source(partial(generator.get_state, legacy=False), generator.set_state)
    else:
        bits = getattr(generator, "bit_generator", generator)
        source = _Source(
            lambda: getattr(generator, "bit_generator", bits).state, partial(setattr, bits, "state")
        )
    journal.add(id(generator), source)
