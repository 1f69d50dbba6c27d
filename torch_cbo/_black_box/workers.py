"""Shares the particles out among worker processes.

They are new processes and not forks, so they inherit no thread, lock or pipe. Each particle gets a copy of
fn, its arguments and the global random generators, as the first call found them.
"""

import io
import pickle
import random
from multiprocessing.connection import Connection
from typing import Any

import torch
from torch import Tensor

from .call import Call


def run(workers: int, call: Call, points: Tensor) -> Tensor:
    """Gives fn's outputs for all the points."""
    import cloudpickle
    import joblib
    import numpy

    generators = torch.get_rng_state(), random.getstate(), numpy.random.get_state(legacy=False)

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, Connection):  # A copy of its number would mean another file in the worker.
                raise TypeError("cannot pickle a pipe")
            return super().reducer_override(value)

    Pickler(job := io.BytesIO()).dump((call, generators))
    tasks = (joblib.delayed(_evaluate)(job.getvalue(), point.clone()) for point in points)
    return torch.stack(joblib.Parallel(workers, backend="loky")(tasks))


def _evaluate(job: bytes, point: Tensor) -> Tensor:
    import numpy

    call, (of_torch, of_python, of_numpy) = pickle.loads(job)
    torch.set_rng_state(of_torch)
    random.setstate(of_python)
    numpy.random.set_state(of_numpy)
    return call(point).detach()
