"""Every mode, variant and face on the accelerator that torch finds, or else a pretend one.

Give pytest this file alone.
"""

import contextlib
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from accelerator import Pretend, Real
from helpers import chunk_sizes, data, flat, last_losses, put, small_net, trainable, way
from kernel_uses import USES
from torch import nn

from torch_cbo import CBO, BlackBox, Minimizer, minimize, sample, schemes, variants
from torch_cbo._optim import settings as optimizer_settings
from torch_cbo._trace import program, scorer

IS_REAL = torch.accelerator.is_available()
GPU = Real() if IS_REAL else Pretend()
DEVICE = GPU.device
pretend_only = pytest.mark.skipif(IS_REAL, reason="it sets the rules of the pretend accelerator")
real_only = pytest.mark.skipif(not IS_REAL, reason="it needs a real accelerator's kernels or allocator")


@pytest.fixture(autouse=True)
def _like_mps():
    GPU.has_float64, GPU.largest_tensor, GPU.free_memory = False, None, 2**32
    torch.backends.cudnn.allow_tf32 = False  # It would round the loop and the batch apart.


def reads_in(function):
    GPU.reads.clear()
    with GPU:
        function()
    return len(GPU.reads)


def task(count=32):
    return [tensor.to(DEVICE) for tensor in data(count=count)]


def step_and_compare(optimizer, closure, tolerance=1e-4):
    """With the plain loop, in which each particle starts from the same random state on both devices."""
    params, states, expected = trainable(optimizer), (torch.get_rng_state(), GPU.get_rng_state()), []
    weights = flat(param.cpu() for param in params)
    for particle in optimizer.particles:
        put(params, particle)
        expected.append(float(torch.as_tensor(closure()).detach()))
        torch.set_rng_state(states[0])
        GPU.set_rng_state(states[1])
    put(params, weights)
    optimizer.step(closure)
    assert len(set(expected)) > 1
    assert last_losses(optimizer).tolist() == pytest.approx(expected, rel=tolerance, abs=tolerance / 10)


@pytest.mark.parametrize(
    "read",
    [
        *(torch.Tensor.tolist, torch.Tensor.item, torch.Tensor.cpu, torch.Tensor.nonzero, bool, float),
        *(lambda t: t[t > 0].sum(), lambda t: torch.equal(t, t + 1), lambda t: t.numpy(force=True)),
    ],
)
def test_the_accelerator_counts_each_kind_of_read(read):
    value = torch.ones(1, device=DEVICE)
    assert reads_in(lambda: value * 2) == 0 and reads_in(lambda: read(value)) in (1, 2)


@pytest.mark.parametrize(
    "fault, message",
    [
        (lambda t: t + torch.ones(2), "two devices"),
        (lambda t: t.normal_(generator=torch.Generator()), "generator of the CPU"),
        (lambda t: t.double(), "no float64"),
        (lambda t: t.to("cpu", torch.float64), "no float64"),
    ],
)
@pretend_only
def test_the_accelerator_refuses_what_a_gpu_would(fault, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        fault(torch.ones(2, device=DEVICE))


MODES = {
    "default": {},
    "batch": {"per_sample": False},
    "batch, decay": {"per_sample": False, "weight_decay": 0.01},
    "chunks": {"chunk_size": 4},
    "odd": {"n_particles": 15, "lr": 0.2},
    "independent": {"noise": "independent"},
    "paper": {"lr": 0, "beta": 30, "scheme": schemes.Euler(1, 1, 0.3)},
    "decay": {"weight_decay": 0.01},
    "rank 1": {"rank": 1},
    "rank 2, decay": {"rank": 2, "weight_decay": 0.01},
    "Adam": {"variant": variants.Adam()},
    "Mirror, decay": {"variant": variants.Mirror(), "weight_decay": 0.01},
    "Mirror on a sphere": {"variant": variants.Mirror("sphere", 3.0)},
    "Memory": {"variant": variants.Memory(inertia=0.2)},
    "covariance": {"noise": "covariance", "lr": 0.06},
    "Heaviside": {"variant": variants.Heaviside()},
}
# Besides the losses: the credits of the samples; a weight decay's penalty; and for a variant, whether the
# weights were changed from outside, whether its answer is finite, and the losses of its own points.
READS = dict.fromkeys(["default", "chunks", "odd", "rank 1", "batch, decay"], 2)
READS |= {"decay": 3, "rank 2, decay": 3, "covariance": 2, "Adam": 3, "Mirror on a sphere": 3}
READS |= {"Mirror, decay": 4, "Memory": 4, "Heaviside": 4}


@pytest.mark.parametrize("mode", MODES)
def test_a_mode_gives_the_loops_losses_in_few_reads_and_resumes(mode):
    model, (x, y) = small_net().to(DEVICE), task()
    optimizer = CBO(model.parameters(), **{"n_particles": 16, **MODES[mode]})

    def closure():
        return F.cross_entropy(model(x), y)

    for _ in range(2):
        step_and_compare(optimizer, closure)
    reads = [reads_in(lambda: optimizer.step(closure)) for _ in range(10)]
    assert sorted(reads[3:])[3] <= READS.get(mode, 1)  # A tensor whose probe is weak has its size read.
    assert max(reads[3:]) <= READS.get(mode, 1) + 1 and way(optimizer) == "batched"
    assert reads_in(lambda: optimizer.diagnostics.as_dict()) == 1 and optimizer.diagnostics.spread > 0

    resumed = CBO(model.parameters(), **{"n_particles": 16, **MODES[mode]})
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.particles.device == DEVICE and torch.equal(resumed.particles, optimizer.particles)


def test_a_settled_step_reads_once():
    model, (x, y) = small_net().to(DEVICE), task()
    optimizer = CBO(model.parameters(), lr=0.2, n_particles=8, per_sample=False)
    reads = [reads_in(lambda: optimizer.step(lambda: F.cross_entropy(model(x), y))) for _ in range(17)]
    assert reads[1:] == [1] * 16


def test_ask_and_tell_take_losses_on_the_device():
    point = torch.ones(4, device=DEVICE, requires_grad=True)
    optimizer = CBO([point], n_particles=16)
    reads = [reads_in(lambda: optimizer.tell(optimizer.ask().square().sum(1))) for _ in range(40)]
    assert max(reads[1:]) == 1 and point.norm() < 0.5


def test_a_large_low_rank_swarm_does_not_read_for_each_tensor(monkeypatch):
    monkeypatch.setattr(optimizer_settings, "_LARGE_BYTES", 0)
    model, (x, y) = small_net().to(DEVICE), task()
    optimizer = CBO(model.parameters(), lr=0.2, n_particles=8, rank=1)
    for _ in range(3):
        before = flat(model.parameters())
        reads = reads_in(lambda: optimizer.step(lambda: F.cross_entropy(model(x), y)))
    move = float((flat(model.parameters()) - before).norm())
    assert reads == 2 and optimizer.diagnostics.consensus_move == pytest.approx(move, rel=1e-4)


@pytest.mark.filterwarnings("ignore:CBO runs the closure once")
def test_the_loop_reads_all_its_losses_at_once():
    model, (x, y) = small_net().to(DEVICE), task()
    optimizer = CBO(model.parameters(), lr=0.2, n_particles=16)

    def closure():
        return F.cross_entropy(model(x), y) + 0 * model[0].bias.data_ptr()

    step_and_compare(optimizer, closure)
    assert reads_in(lambda: optimizer.step(closure)) <= 2 and way(optimizer) == "loop"


def test_tied_losses_take_two_reads():
    model, (x, _) = small_net().to(DEVICE), task()
    optimizer = CBO(model.parameters(), lr=0.01, n_particles=16)
    reads = [reads_in(lambda: optimizer.step(lambda: (model(x) > 99).float().mean())) for _ in range(4)]
    assert max(reads[1:]) <= 2


class Hard(nn.Module):
    """Filters, a norm, and binary weights that are applied to a sequence."""

    def __init__(self):
        super().__init__()
        self.filters, self.norm = nn.Conv1d(1, 3, 2), nn.LayerNorm(4)
        self.tokens, self.head = nn.Linear(4, 8), nn.Linear(24, 3)

    def forward(self, x):
        x = F.linear(self.norm(self.filters(x[:, None])), self.tokens.weight.sign(), self.tokens.bias)
        return F.linear(x.relu().flatten(1), (32 * self.head.weight).round() / 32, self.head.bias)


@pytest.mark.parametrize("settings", [{}, {"weight_decay": 1e-3, "n_particles": 15}], ids=str)
@pytest.mark.parametrize("build", [small_net, Hard])
def test_per_sample_trains_in_few_reads(build, settings):
    model, (x, y), losses = build().to(DEVICE), task(64), []
    optimizer = CBO(model.parameters(), per_sample=True, **{"n_particles": 16, **settings})

    def step():
        losses.append(optimizer.step(lambda: F.cross_entropy(model(x), y, reduction="none")))

    reads = [reads_in(step) for _ in range(15)]
    # The losses; then one for each transformed weight, for the layer on a sequence, and for each penalty.
    most = 2 if build is small_net else 7 if "weight_decay" in settings else 5
    assert max(reads[3:]) <= most and losses[-1] < 0.7 * losses[0]


@real_only
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_deep_network_is_fine_tuned(dtype):
    blocks = nn.TransformerEncoder(nn.TransformerEncoderLayer(256, 4, 512, batch_first=True), 3)
    model = nn.Sequential(nn.Embedding(50, 256), blocks, nn.Linear(256, 4)).to(DEVICE, dtype)
    optimizer, tokens = CBO(model.parameters()), torch.randint(50, (16, 8), device=DEVICE)
    losses = [
        optimizer.step(lambda: F.cross_entropy(model(tokens).mean(1), tokens[:, 0] % 4)) for _ in range(20)
    ]
    assert losses[-1] < losses[0] / 2 and optimizer.diagnostics.consensus_move > 0
    assert optimizer.diagnostics.training["0.weight"].startswith("per sample, with")


def attention(model, x, **options):
    return model(x, x, x, **options)[0]


DRAWING = {
    "dropout": (lambda: nn.Linear(8, 8), lambda m, x: F.dropout(F.dropout(m(x))) + torch.rand_like(x)),
    "dropout in place": (
        lambda: nn.Linear(8, 8),
        lambda m, x: F.dropout(m(x), inplace=True) * torch.rand_like(x),
    ),
    "dropout with gaps": (lambda: nn.Linear(8, 8), lambda m, x: F.dropout(m(x)[:, 0])),
    "dropout of channels": (lambda: nn.Linear(8, 8), lambda m, x: F.dropout1d(m(x))),
    "transformer": (lambda: nn.TransformerEncoderLayer(8, 2, 16, 0.3, batch_first=True), lambda m, x: m(x)),
    "attention with weights": (lambda: nn.MultiheadAttention(8, 2, 0.3), attention),
    "causal attention": (
        lambda: nn.Linear(8, 8),
        lambda m, x: F.scaled_dot_product_attention(h := m(x)[None], h, h, dropout_p=0.3, is_causal=True),
    ),
    "a draw on the CPU": (lambda: nn.Linear(8, 8), lambda m, x: m(x) + torch.randn(8).to(DEVICE)),
}


@pytest.mark.parametrize("name", DRAWING)
def test_all_particles_meet_the_same_draws_in_a_batch(name):
    build, call = DRAWING[name]
    model, x = build().to(DEVICE), torch.randn(4, 6, 8, device=DEVICE)
    optimizer = CBO(model.parameters(), lr=0.5, n_particles=6)
    for _ in range(2):
        step_and_compare(optimizer, lambda: (call(model, x) - 1).square().mean())
    assert way(optimizer) == "batched"


@pytest.mark.parametrize("how", ["by name", "like a tensor", "by default"])
def test_draws_are_repeated_on_a_device_that_holds_no_parameter(how):
    model, (x, _), there = small_net(), data(), torch.zeros(3, device=DEVICE)
    draw = {
        "by name": lambda: torch.randn(3, device=DEVICE.type),
        "like a tensor": lambda: torch.randn_like(there),
        "by default": lambda: torch.randn(3),
    }[how]
    optimizer = CBO(model.parameters(), lr=0.5, n_particles=6)
    with DEVICE if how == "by default" else contextlib.nullcontext():
        step_and_compare(optimizer, lambda: (model(x) - draw().cpu()).square().mean())


def test_a_model_may_lie_on_two_devices():
    first, second, (x, y) = nn.Linear(5, 4), nn.Linear(4, 3).to(DEVICE), data()
    optimizer = CBO([*first.parameters(), *second.parameters()], n_particles=8, weight_decay=0.01)
    for _ in range(3):
        step_and_compare(optimizer, lambda: F.cross_entropy(second(first(x).to(DEVICE)).cpu(), y))
    assert math.isfinite(sum(optimizer.diagnostics.as_dict().values()))


def chunks_of_a_step(optimizer, model, x):
    with chunk_sizes() as sizes:
        step_and_compare(optimizer, lambda: model(x).square().mean())
    return sizes[:1]


@pretend_only
def test_chunks_follow_the_free_memory():
    model, (x, _), sizes = small_net().to(DEVICE), task(1024), []
    for GPU.free_memory in (2**30, 2**21, 2**19):
        sizes += chunks_of_a_step(CBO(model.parameters(), lr=0.5, n_particles=64, per_sample=False), model, x)
    assert sizes == [64, 8, 2]


@pytest.mark.parametrize("chunk_size", [None, 48])
@pretend_only
def test_running_out_of_memory_makes_the_chunks_smaller_for_a_while(chunk_size, monkeypatch):
    monkeypatch.setattr(scorer, "_REGROWTH", 3)
    model, (x, _) = small_net().to(DEVICE), task(1024)
    optimizer, GPU.largest_tensor = (
        CBO(model.parameters(), 0.5, n_particles=64, chunk_size=chunk_size, per_sample=False),
        20 * 2**15,
    )
    sizes = chunks_of_a_step(optimizer, model, x)
    GPU.largest_tensor = None
    sizes += [chunks_of_a_step(optimizer, model, x)[0] for _ in range(3)]
    assert sizes == [16, 16, 16, 32] and way(optimizer) == "batched"


@pytest.mark.filterwarnings("ignore:CBO runs the closure once")
def test_a_step_for_which_no_batch_fits_takes_the_loop(monkeypatch):
    def run(*arguments):
        raise RuntimeError("MPS backend out of memory")

    model, (x, _) = small_net().to(DEVICE), task(1024)
    monkeypatch.setattr(program.Program, "run", run)
    step_and_compare(
        optimizer := CBO(model.parameters(), lr=0.5, n_particles=8), lambda: model(x).square().mean()
    )
    assert "ran out of memory" in optimizer.diagnostics.scoring


@pytest.mark.skipif(DEVICE.type != "cuda", reason="it limits CUDA's allocator")
def test_a_step_goes_on_when_the_allocator_really_runs_out():
    model, x = nn.Linear(8, 4096).to(DEVICE), torch.randn(4096, 8, device=DEVICE)
    optimizer = CBO(model.parameters(), lr=0.5, n_particles=64, chunk_size=64, per_sample=False)
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(2**31 / torch.cuda.mem_get_info()[1])
    try:
        assert chunks_of_a_step(optimizer, model, x)[0] < 32 and way(optimizer) == "batched"
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


@real_only
@pytest.mark.parametrize("settings", [{}, {"rank": 1}, {"n_particles": 5, "chunk_size": 2}], ids=str)
@pytest.mark.parametrize("function", USES, ids=lambda function: getattr(function, "__name__", ""))
def test_each_kernel_gives_the_loops_losses(function, settings):
    with DEVICE:
        params, closure = USES[function]()
        optimizer = CBO(params, **{"lr": 0.8, "n_particles": 6, **settings})
        for _ in range(2):
            step_and_compare(optimizer, closure)
    assert way(optimizer) == "batched"


def images():
    layers = (
        nn.Conv2d(3, 8, 3),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(8, 8, 3),
        nn.Flatten(),
    )
    return nn.Sequential(*layers, nn.Dropout(), nn.Linear(8, 3)), torch.randn(16, 3, 8, 8)


def sequences():
    layer = nn.TransformerEncoderLayer(32, 2, 16, batch_first=True)
    return nn.Sequential(layer, nn.Flatten(), nn.Linear(128, 3)), torch.randn(16, 4, 32)


class Recurrent(nn.LSTM):
    def forward(self, x):
        return super().forward(x)[0][-1]


def steps():
    return Recurrent(4, 3, num_layers=2), torch.randn(5, 16, 4)


@real_only
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("build", [images, sequences, steps])
@pytest.mark.parametrize("is_training", [False, True])
def test_fused_layers_stay_batched_in_each_precision(build, dtype, is_training):
    torch.backends.cudnn.allow_tf32 = True
    (model, x), y = (part.to(DEVICE) for part in build()), torch.randint(3, (16,), device=DEVICE)
    optimizer = CBO(model.train(is_training).parameters(), lr=0.3, n_particles=16)

    def closure():
        with torch.autocast(DEVICE.type, dtype, enabled=dtype != torch.float32):
            return F.cross_entropy(model(x), y)

    for _ in range(3):
        step_and_compare(optimizer, closure, tolerance=5e-2 if dtype == torch.bfloat16 else 1e-2)
    assert way(optimizer) == "batched"


BOXES = {
    "a loss": lambda box, z, y: box(lambda z, y: (z.argmax(1) != y).float())(z, y).mean(),
    "a layer": lambda box, z, y: F.cross_entropy(box(torch.round)(z), y),
    "NumPy": lambda box, z, y: box(lambda z, y: np.not_equal(np.argmax(z, 1), y))(z, y).mean(),
}


@pytest.mark.parametrize("kind", BOXES)
def test_a_black_box_trains(kind):
    model, (x, y), boxes = small_net().to(DEVICE), task(64), []
    adam = torch.optim.Adam(model.parameters(), 0.05, foreach=False)

    def box(fn):
        boxes.extend([] if boxes else [BlackBox(fn).to(DEVICE)])
        return boxes[0]

    for _ in range(30):
        adam.zero_grad()
        reads = reads_in(lambda: BOXES[kind](box, model(x), y).backward())
        adam.step()
    assert (model(x).argmax(1) == y).float().mean() > 0.85 and (reads <= 3 or kind == "NumPy")


def bowl(x):
    return (x - 0.5).square().sum()


def numpy_bowl(x):
    return np.square(np.asarray(x) - 0.5).sum()


@pytest.mark.parametrize(
    "fn, settings, least",
    [
        (bowl, {}, 0),
        (numpy_bowl, {}, 0),
        (bowl, {"integrality": [True, False]}, 0.25),
        (bowl, {"n_particles": 20, "gamma": 0.3, "zeta": 0.8, "batch_size": 10}, 0),
        *((bowl, {"variant": v()}, 0) for v in (variants.Adam, variants.Heaviside, variants.Memory)),
        *((bowl, {"variant": v()}, 0) for v in (variants.Mirror, variants.Polarized)),
        (bowl, {"constraints": {"type": "ineq", "fun": lambda x: -np.asarray(x).sum()}}, 0.5),
        (numpy_bowl, {"constraints": {"type": "eq", "fun": lambda x: x.sum()}}, 0.5),
    ],
)
def test_minimize_takes_bounds_on_the_device(fn, settings, least):
    high = torch.full((2,), 2.0, device=DEVICE)
    result = minimize(fn, (-high, high), max_evals=600, seed=0, **settings)
    assert result.fun == pytest.approx(least, abs=0.03)


def test_a_minimizer_takes_bounds_and_values_on_the_device():
    high = torch.full((2,), 2.0, device=DEVICE)
    search = Minimizer((-high, high), max_evals=60, seed=0)
    while not search.done:
        points = search.ask(5)[1:]
        search.tell(points, torch.stack([bowl(x) for x in points]))
    search.load_state_dict(search.state_dict())
    assert search.result.x.device == DEVICE and search.result.fun < 0.03


def test_sample_takes_a_start_on_the_device():
    high = torch.full((2,), 4.0, device=DEVICE)
    points = sample(bowl, high / 4, seed=0, n_particles=200, max_evals=3000)
    assert points.device == DEVICE and (points.mean(0) - 0.5).abs().max() < 0.3
