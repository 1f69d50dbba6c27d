"""Runs on_accelerator.py in a process of its own, since the pretend accelerator cannot be taken out again."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch allows no backend in Python.",
)
def test_on_an_accelerator():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("on_accelerator.py")]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
