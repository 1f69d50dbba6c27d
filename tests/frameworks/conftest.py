import gc
import os

import pytest
from accelerate.state import AcceleratorState, GradientState


def _forget():
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


@pytest.fixture
def fresh_state(monkeypatch, tmp_path):
    """accelerate keeps its settings for the whole process, some of them in the environment."""
    monkeypatch.chdir(tmp_path)
    environment = dict(os.environ)
    _forget()
    gc.freeze()  # Each run of a Trainer collects garbage, which would take longer than the run.
    yield
    gc.unfreeze()
    _forget()
    os.environ.clear()
    os.environ.update(environment)
