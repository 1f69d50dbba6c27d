"""Ctrl-C at any line of a step leaves torch as it was, and the run wholly before or wholly after the step."""

import copy
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from helpers import probe, torchs_state, way
from torch import nn

from torch_cbo import CBO, _process

# Those that change torch or the model.
FILES = ("_process", "_internals", "_optim.step", "loop.loop", "replay", "recording")
X = torch.linspace(-1, 1, 8).view(4, 2)


class Halve(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x / 2


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen, self.layer = nn.Linear(2, 2).requires_grad_(False), nn.Linear(2, 2)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        return Halve.apply(self.layer(self.frozen(x)) + self.calls.add_(1) + torch.rand(2))


def step(model, optimizer, read, stop_at=None):
    """How often each line ran. `stop_at` is a line, and the time at which it is interrupted."""
    lines = Counter()

    def trace(frame, event, arg):
        lines[line := (frame.f_code.co_filename, frame.f_lineno)] += event == "line"
        if event == "line" and (line, lines[line]) == stop_at:
            raise KeyboardInterrupt
        return trace

    def enter(frame, event, arg):
        name = frame.f_globals.get("__name__", "")
        return (
            trace
            if name.startswith("torch_cbo") and name.endswith(FILES) and frame.f_code.co_name[0] != "<"
            else None
        )

    tracer = sys.gettrace()
    sys.settrace(enter)
    try:
        optimizer.step(lambda: read(probe(model(X))))
    finally:
        sys.settrace(tracer)
    return lines


def state(model, optimizer):
    held = [(type(p), p.tolist()) for p in model.state_dict(keep_vars=True).values()]
    return held, optimizer.particles.tolist(), [list(vars(module)) for module in model.modules()]


@pytest.mark.filterwarnings("ignore:CBO runs")
@pytest.mark.parametrize(
    "read, threads", [(lambda loss: loss, 0), (torch.Tensor.item, 1)], ids=["batched", "looped"]
)
def test_ctrl_c_at_the_first_or_the_last_run_of_any_line(read, threads):
    def fresh():
        model, optimizer = copy.deepcopy(run)
        optimizer._run.scorer = copy.deepcopy(run[1]._run.scorer)
        torch.manual_seed(1)
        return model, optimizer

    with ThreadPoolExecutor(1) as pool:
        list(pool.map(int, range(threads)))
        run, clean = (model := Net(), CBO(model.parameters(), 0.1, n_particles=4, seed=0)), torchs_state()
        step(*run, read)
        before, lines, after = state(*run), step(*(unbroken := fresh()), read), state(*unbroken)
        stops = [(line, time) for line, count in lines.items() if count for time in {1, count}]
        assert {Path(file).stem for (file, _), _ in stops} >= {"_process", "_internals", "step", "recording"}
        for stop in stops:
            try:
                step(*(broken := fresh()), read, stop)
            except KeyboardInterrupt:
                assert torchs_state() == clean, stop
            assert state(*broken) in (before, after), stop
        step(*(last := fresh()), read)
    assert state(*last) == after and way(last[1]) == way(unbroken[1])


def test_a_function_that_fails_leaves_no_mode_or_transform_behind():
    def careless():
        torch.set_grad_enabled(False)
        torch.overrides.BaseTorchFunctionMode().__enter__()
        torch._C._functorch._vmap_increment_nesting(2, "same")
        torch._C.DisableTorchFunction().__enter__()
        _process.override(nn.Linear, "extra_repr", str)
        _process.before_modules(print)
        raise OSError

    with torch.device("cpu"):
        clean = torchs_state()
        with pytest.raises(OSError):
            _process.scoped(careless)
        assert torchs_state() == clean and nn.Linear(1, 1).extra_repr().startswith("in_features")
