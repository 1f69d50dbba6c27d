"""Layers with side effects, and a reference that deep-copies everything for each particle."""

import copy
import random
from collections import OrderedDict, UserDict, defaultdict, deque
from dataclasses import dataclass, field

import numpy as np
import torch
import torch.nn.functional as F
from helpers import flat, last_losses, put
from torch import nn

WIDTH = 4


@dataclass
class Books:
    calls: int = 0
    lengths: list = field(default_factory=list)


class Slotted:
    __slots__ = ("calls", "later")

    def __init__(self):
        self.calls = 0


class Effect(nn.Module):
    """Holds one of everything. Each effect changes some of it, and its output depends on what it found."""

    def __init__(self, name):
        super().__init__()
        self.name, self.calls, self.hidden = name, 0, None
        self.own = nn.Linear(WIDTH, WIDTH)
        self.teacher = nn.Linear(WIDTH, WIDTH).requires_grad_(False)
        self.loose = torch.ones(WIDTH)
        self.alias = self.loose[1:3]
        self.register_buffer("queue", torch.zeros(40, WIDTH))
        self.register_buffer("pointer", torch.zeros((), dtype=torch.long))
        self.register_buffer("grows", torch.zeros(0))
        self.register_buffer("expanded", torch.ones(1).expand(WIDTH))
        self.nested = {"train": [[]], "by name": defaultdict(list), "tensors": (torch.zeros(2),)}
        self.recent, self.seen, self.ordered = deque(maxlen=2), set(), OrderedDict(a=1, b=2)
        self.books, self.slotted, self.mapping = Books(), Slotted(), UserDict(n=0)
        self.array = np.zeros(WIDTH)
        self.generators = [np.random.default_rng(1), np.random.RandomState(2), random.Random(3)]
        self.torchs = torch.Generator().manual_seed(4)

    def forward(self, x):
        return EFFECTS[self.name](self, x + self.own(x))


EFFECTS = {}


def effect(function):
    EFFECTS[function.__name__] = function
    return function


@effect
def counter(m, x):
    m.calls += 1
    return x / m.calls


@effect
def attribute_in_place(m, x):
    m.loose *= 1.1
    return x * m.loose


@effect
def through_an_alias(m, x):
    m.alias.add_(0.5)
    m.loose[2:].mul_(0.9)
    return x * m.loose


@effect
def out_argument(m, x):
    torch.add(m.loose, 0.5, out=m.loose)
    return x * m.loose


@effect
def inplace_argument(m, x):
    return x * F.dropout(m.loose, 0.3, inplace=True) + F.leaky_relu(m.loose.sub_(1), inplace=True)


@effect
def running_mean(m, x):
    m.loose.mul_(0.5).add_(x.detach().mean(0))
    return x - m.loose


@effect
def teacher_in_place(m, x):
    with torch.no_grad():
        for t, s in zip(m.teacher.parameters(), m.own.parameters(), strict=True):
            t.data.mul_(0.7).add_(s.data, alpha=0.3)
    return x - m.teacher(x)


@effect
def teacher_by_data(m, x):
    for t, s in zip(m.teacher.parameters(), m.own.parameters(), strict=True):
        t.data = t.data * 0.7 + s.data * 0.3
    return x - m.teacher(x)


@effect
def teacher_by_foreach(m, x):
    with torch.no_grad():
        torch._foreach_lerp_(list(m.teacher.parameters()), list(m.own.parameters()), 0.3)
    return x - m.teacher(x)


@effect
def queue(m, x):
    start = int(m.pointer)
    m.queue[start : start + 2] = x.detach()[:2]
    m.pointer += 2
    return x + m.queue.sum(0)


@effect
def new_buffer(m, x):
    m.register_buffer(f"made{len(m._buffers)}", x.detach().mean(0))
    return x / len(m._buffers)


@effect
def resized_buffer(m, x):
    m.grows.resize_(len(m.grows) + 1).fill_(0.5)
    return x * m.grows.sum() * m.expanded


@effect
def reshaped_in_place(m, x):
    m.queue.t_()
    return x / len(m.queue)


@effect
def hidden_state(m, x):
    x = x if m.hidden is None else x + m.hidden
    m.hidden = x.detach().tanh()
    return x


@effect
def nested_containers(m, x):
    m.nested["train"][0].append(x.detach().sum())
    m.nested["by name"][len(m.nested["by name"])].append(1)
    m.nested["tensors"][0].add_(1)
    return x / (len(m.nested["train"][0]) + len(m.nested["by name"]) + m.nested["tensors"][0].sum())


@effect
def other_containers(m, x):
    m.recent.append(sum(m.recent) + 1)
    m.seen.add(len(m.seen))
    m.ordered.move_to_end(next(iter(m.ordered)))
    return x / (m.recent[0] + len(m.seen) + next(iter(m.ordered.values())))


@effect
def plain_objects(m, x):
    m.books.calls += 1
    m.books.lengths.append(len(x))
    m.slotted.calls += 1 + hasattr(m.slotted, "later")
    m.slotted.later = True
    m.mapping["n"] += 1
    return x / (m.books.calls + len(m.books.lengths) + m.slotted.calls + m.mapping["n"])


@effect
def numpy_array(m, x):
    m.array += 0.3
    return x + torch.tensor(m.array)


@effect
def through_numpy(m, x):
    m.loose.numpy()[0] += 1
    return x * m.loose


@effect
def own_generators(m, x):
    return x + sum(g.random() for g in m.generators) + torch.rand(WIDTH, generator=m.torchs)


@effect
def global_generators(m, x):
    return x + random.random() + np.random.normal() + torch.randn(WIDTH)


@effect
def switches_mode(m, x):
    m.own.train(not m.own.training)
    return x * (1 + m.own.training)


@effect
def adds_a_hook(m, x):
    m.own.register_forward_hook(_halve)
    return x


def _halve(module, inputs, output):
    return output / 2


@effect
def only_on_some_branches(m, x):
    if x.sum() > 0:
        m.loose += 1
        m.nested["train"].append(random.random())
    return x * m.loose


@effect
def sets_its_weights_once(m, x):
    if not m.calls:
        m.own.bias.data.copy_(x.detach().mean(0) + 3)
    m.calls = 1
    return x + m.own.bias


@effect
def clamps_its_weights(m, x):
    m.own.weight.data = m.own.weight.data.clamp(-0.3, 0.3)
    return m.own(x)


def described(value):
    """All the state in `value` but the trained weights, as plain values that can be compared."""
    if isinstance(value, nn.Parameter) and value.requires_grad:
        return tuple(value.shape)
    if isinstance(value, (torch.Tensor, np.ndarray)):
        return tuple(value.shape), value.tolist()
    if isinstance(value, (torch.Generator, np.random.RandomState)):
        return described(value.get_state())
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, random.Random):
        return value.getstate()
    if isinstance(value, dict):  # A hook's key is a number from a global count.
        return [
            (None if callable(part) and not isinstance(key, str) else key, described(part))
            for key, part in value.items()
        ]
    if isinstance(value, (list, tuple, deque)):
        return [described(part) for part in value]
    if isinstance(value, Slotted):
        return value.calls, hasattr(value, "later")
    return (type(value), described(vars(value))) if isinstance(value, (nn.Module, Books, UserDict)) else value


def random_state():
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


def set_random_state(state):
    random.setstate(state[0])
    np.random.set_state(state[1])
    torch.set_rng_state(state[2])


def trained(model):
    return [p for p in model.parameters() if p.requires_grad]


def assert_step_equals_reference(optimizer, model, batch, loss):
    """`loss(model, batch)` may change both. The reference calls it once on a deep copy for each particle."""
    start, expected = random_state(), []
    for particle in [*optimizer.particles, flat(trained(model))]:
        twin, twins_batch = copy.deepcopy((model, batch))
        put(trained(twin), particle)
        set_random_state(start)
        expected.append(float(torch.as_tensor(loss(twin, twins_batch), dtype=torch.float64).detach()))
    end, shift = random_state(), flat(trained(twin)) - flat(trained(model))
    set_random_state(start)
    particles, before = optimizer.particles, flat(trained(model))
    assert float(optimizer.step(lambda: loss(model, batch))) == expected.pop()
    expected = torch.tensor(expected, dtype=torch.float64)
    torch.testing.assert_close(last_losses(optimizer), expected, rtol=1e-9, atol=1e-9)
    assert described((model, batch, random_state())) == described((twin, twins_batch, end))
    if "per sample" not in optimizer.diagnostics.training.values():
        weights = torch.softmax(-optimizer.diagnostics.beta * expected, 0)
        moves = flat(trained(model)) != before + shift  # A weight that had no effect stays where it is.
        mean = weights @ particles + shift
        assert moves.any() or len(expected.unique()) == 1
        torch.testing.assert_close(flat(trained(model))[moves], mean[moves], rtol=0, atol=1e-6)
