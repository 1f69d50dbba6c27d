"""How the processes meet, so that none waits for another that has failed.

Every exchange begins with a message of one fixed length, which says what each process has come for. So a
process that fails need not know what the others will send next.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum

import torch
import torch.distributed as dist
from torch import Tensor

_INLINE = 256  # Numbers that travel in the message itself. More take a second one.


class Purpose(IntEnum):
    FAULT = 0
    AGREEMENT = 1  # On the swarm that all start from.
    CLOSURE = 2  # The closure is about to communicate, as DistributedDataParallel does.
    DATA = 3
    END = 4  # Of a step, which all then keep.


class SharedError(RuntimeError):
    """All processes know of it already."""


def communication_device() -> torch.device:
    """Where messages are sent from: the CPU, or with NCCL alone, the current GPU."""
    devices = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    return torch.device("cpu" if "cpu" in devices else devices[0])


def _summed(values: Tensor) -> Tensor:
    dist.all_reduce(total := values.to(communication_device(), copy=True))
    return total.cpu()


def all_reduce(purpose: Purpose, values: Tensor | None = None) -> Tensor:
    """Wait for the others, and return the sum of their `values`, which are float64 on the CPU."""
    message = torch.zeros(len(Purpose) + _INLINE, dtype=torch.float64, device="cpu")
    values, message[int(purpose)] = message[:0] if values is None else values, 1
    place = slice(len(Purpose), len(Purpose) + len(values))
    if fits := len(values) <= _INLINE:
        message[place] = values
    while True:
        total = _summed(message)
        counts = {each: int(n) for each, n in zip(Purpose, total[: len(Purpose)].tolist(), strict=True) if n}
        if len(counts) == 1 or purpose is Purpose.FAULT:
            return total[place] if fits else _summed(values)
        if Purpose.FAULT in counts:
            raise SharedError(
                f"The step failed on {counts[Purpose.FAULT]} other process(es), whose error says why. "
                "The weights and the swarm are as they were."
            )
        if counts.keys() != {Purpose.CLOSURE, Purpose.DATA}:
            raise SharedError(
                "The ranks are out of step: only some of them have loaded a state dict, or changed which "
                "tensors train. Do the same on every rank. The weights and the swarm are as they were."
            )
        if purpose is Purpose.CLOSURE:  # Only some closures call the module. The others send again.
            return values


@contextmanager
def reporting_faults() -> Iterator[None]:
    """An error within meets the other processes at their next message, and is raised there too."""
    try:
        yield
    except BaseException as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, SharedError):
            cause = cause.__cause__
        if cause is None:
            with suppress(RuntimeError):  # The first error says more than a broken connection does.
                all_reduce(Purpose.FAULT)
        raise
