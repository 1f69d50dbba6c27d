"""Random small programs give the plain loop's losses, and leave what one plain call would.

A program works on a few registers of one shape, some of which are views of each other or outlive the call.
The audit is switched off, so that a wrong trace cannot hide behind the loop.
"""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import BATCHED, LOOP, check, data, flat, last_losses, probe, put, small_net, way
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from torch_cbo import CBO
from torch_cbo._loop.audit import Audit

pytestmark = pytest.mark.filterwarnings("ignore:CBO runs")
SIDE, REGISTERS = 4, 5


class Machine(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.norm = nn.Linear(SIDE, SIDE), nn.BatchNorm1d(SIDE)
        self.register_buffer("memory", torch.randn(2, SIDE, SIDE))
        self.array, self.generator = np.ones((SIDE, SIDE)), torch.Generator().manual_seed(1)
        self.double()

    def forward(self, x, program):
        registers = [self.layer(x), x.clone(), self.memory[0], self.memory.permute(2, 1, 0)[..., 0], x * 0]
        for name, first, second, target in program:
            result = INSTRUCTIONS[name](self, registers[first], registers[second])
            if result is not None:
                registers[target] = result
        return probe(self.layer(sum((k + 1) * register for k, register in enumerate(registers)).sin()))


def assign(target, index, value):
    target[index] = value.clone()


def replace_data(m, a, b):
    fresh = a.clone()
    view, fresh.data = fresh.T, b.tanh()
    return fresh + view


def write_after_reading_through_numpy(m, a, b):
    product = a * torch.from_numpy(m.array)
    m.array += 0.25
    return product


def gradient(m, a, b):
    with torch.enable_grad():
        z = a.detach().clone().requires_grad_()
        return torch.autograd.grad(F.layer_norm(m.layer(z), [SIDE]).sin().sum(), z)[0]


IN_TORCH = {
    "layer": lambda m, a, b: m.layer(a).tanh(),
    "norm": lambda m, a, b: m.norm(a + torch.eye(SIDE)),
    "statistics": lambda m, a, b: a + m.norm.running_mean,
    "product": lambda m, a, b: (a @ b).tanh(),
    "weight": lambda m, a, b: a * m.layer.weight.T,
    "transpose": lambda m, a, b: a.T,
    "data": lambda m, a, b: a.data,
    "reshape": lambda m, a, b: a.reshape(2, -1).reshape(SIDE, SIDE),
    "strided": lambda m, a, b: (
        a.clone(memory_format=torch.contiguous_format).as_strided((SIDE, SIDE), (1, 3)) + 0
    ),
    "pick": lambda m, a, b: b + a[b[0].argmax()],
    "one-hot": lambda m, a, b: F.one_hot(a.argmax(1), SIDE) * b,
    "gradient": gradient,
    "add in place": lambda m, a, b: a.add_(b.sin()),
    "rectify in place": lambda m, a, b: F.leaky_relu(a, 0.3, inplace=True),
    "scale a row": lambda m, a, b: assign(a, 1, a[1] * 0.5),
    "scale a column": lambda m, a, b: a[:, 2].mul_(b[0].cos()).new_ones(SIDE, SIDE),
    "chunks": lambda m, a, b: torch.cat([part.cos_() for part in a.split(2, 1)][::-1], 1),
    "copy a block": lambda m, a, b: assign(a, (slice(1, 3), slice(None, None, 2)), b[:2, :2]),
    "fill the diagonal": lambda m, a, b: a.diagonal().fill_(0.5).new_ones(SIDE, SIDE) * a,
    "masked write": lambda m, a, b: a.masked_fill_(b > 0.1, -0.5),
    "indexed write": lambda m, a, b: assign(a, torch.tensor([3, 0]), b[:2]),
    "zero": lambda m, a, b: a.zero_(),
    "out": lambda m, a, b: torch.sin(b * 2, out=a),
    "transpose in place": lambda m, a, b: a.t_(),
    "replace data": replace_data,
    "shared buffer": lambda m, a, b: m.memory[1].lerp_(a.clone(), 0.5),
    "NumPy's memory": write_after_reading_through_numpy,
    "dropout": lambda m, a, b: F.dropout(a, 0.3),
    "noise": lambda m, a, b: a + torch.randn_like(a),
    "noise in place": lambda m, a, b: a.uniform_(),
    "own generator": lambda m, a, b: torch.normal(a, 0.1, generator=m.generator),
    "bernoulli": lambda m, a, b: torch.bernoulli(a.sigmoid()) + b,
    "multinomial": lambda m, a, b: b.gather(1, torch.multinomial(a.softmax(1), SIDE, True)),
    "distribution": lambda m, a, b: torch.distributions.Normal(a, 1.0).log_prob(b).tanh(),
    "assertion": lambda m, a, b: a if a.isfinite().all() else None,
}
LEAVING = {
    "item": lambda m, a, b: b * np.sin(a[0, 1].item()),
    "NumPy": lambda m, a, b: torch.from_numpy(np.sin(a.numpy())),
    "list": lambda m, a, b: torch.tensor(a.tolist(), dtype=a.dtype),
    "tensor of tensors": lambda m, a, b: b + torch.tensor([*a[0]]),
    "branch": lambda m, a, b: a.neg_() if b[1, 1] > 0 else b.sin(),
    "count": lambda m, a, b: b + len(a[a > 0]),
    "slice": lambda m, a, b: b + a[: a[2].argmax() + 1].sum(),
    "write through a pick": lambda m, a, b: assign(a[b[0].argmax()], 0, b[1, 1]),
}
INSTRUCTIONS = IN_TORCH | LEAVING


def programs(names):
    register = st.integers(0, REGISTERS - 1)
    return st.lists(
        st.tuples(st.sampled_from(list(names)), register, register, register), min_size=1, max_size=8
    )


def state(machine):
    return (
        dict(machine.named_buffers()),
        torch.tensor(machine.array),
        machine.generator.get_state(),
        torch.get_rng_state(),
    )


def compare(program, swarm):
    torch.manual_seed(0)
    machine, x = Machine(), torch.randn(SIDE, SIDE, dtype=torch.float64)
    optimizer = CBO(machine.parameters(), **{"lr": 0.5, "n_particles": 4, "seed": 0, **swarm})
    for _ in range(2):
        start, expected = torch.get_rng_state(), []
        for particle in [*optimizer.particles, flat(machine.parameters())]:
            put(list((twin := copy.deepcopy(machine)).parameters()), particle)
            torch.set_rng_state(start)
            expected.append(torch.no_grad()(twin)(x, program))
        left = state(twin)
        torch.set_rng_state(start)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Audit, "wrong", lambda *args, **kwargs: [])
            loss = optimizer.step(lambda: torch.no_grad()(machine)(x, program))
        torch.testing.assert_close(torch.cat([last_losses(optimizer), loss[None]]), torch.stack(expected))
        torch.testing.assert_close(state(machine), left, atol=0, rtol=0)
    return optimizer


SWARMS = st.sampled_from([{}, {"rank": 1}, {"n_particles": 5, "chunk_size": 2}])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(programs(IN_TORCH), SWARMS)
def test_programs_that_stay_in_torch(program, swarm):
    optimizer = compare(program, swarm)
    assert way(optimizer) == BATCHED or "indexed by" in optimizer.diagnostics.scoring


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(programs(IN_TORCH), programs(LEAVING), programs(INSTRUCTIONS), SWARMS)
def test_programs_in_which_a_value_leaves_torch(start, middle, end, swarm):
    compare(start[:4] + middle[:1] + end[:3], swarm)


@pytest.mark.parametrize("name", INSTRUCTIONS)
def test_each_instruction_on_an_activation(name):
    optimizer = compare([(name, 0, 0, 1), (name, 2, 0, 4)], {})
    assert name in LEAVING or way(optimizer) == BATCHED


def with_a_way_out(h):
    try:
        return torch.linalg.cholesky(h.T @ h - 0.25 * torch.eye(3)).sum()
    except torch.linalg.LinAlgError:
        return 100 + 0 * h.sum()


def with_its_own_scale(h):
    return (
        torch.quantize_per_tensor_dynamic(h.detach(), torch.qint8, False).int_repr().float().mean() + h.sum()
    )


@pytest.mark.filterwarnings("ignore:CBO runs", "ignore:.*quantize")
@pytest.mark.parametrize("loss", [with_a_way_out, with_its_own_scale])
def test_the_trace_itself_knows_when_it_does_not_hold(loss, monkeypatch):
    monkeypatch.setattr(Audit, "wrong", lambda *args, **kwargs: [])
    model, (x, _) = small_net(), data(count=12)
    check(model.parameters(), lambda: loss(model(x)), lr=0.5, path=LOOP)
