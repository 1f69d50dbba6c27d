"""Each way of calling fn gives what a plain loop over the particles gives."""

import contextlib
import multiprocessing
import os
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from helpers import torchs_state
from torch import nn
from torch.testing import assert_close

from torch_cbo import BlackBox

WAYS = [{}, {"batched": True}, {"batched": False}, {"workers": 2}]
ways = pytest.mark.parametrize("way", WAYS, ids=str)
MODULE_RNG = np.random.default_rng(0)


def run(fn, *args, rows=16, **settings):
    z = torch.randn(rows, 3, generator=torch.Generator().manual_seed(1)).requires_grad_()
    out = BlackBox(fn, **{"seed": 0, **settings})(z, *args)
    out.sum().backward()
    return out.detach(), z.grad


def distance(z, target):
    return (z - target).abs().sum(1)


def in_place(z, target):
    target -= z
    return z.copy_(target).abs_().sum(1)


def into_one_buffer(z, target, buffer=torch.empty(999)):  # noqa: B008
    return buffer[: len(z)].copy_(distance(z, target))


FORMS = {
    "torch": distance,
    "NumPy": lambda z, t: np.abs(z.astype(float) - t).sum(axis=1),
    "NumPy's functions": lambda z, t: np.sum(np.abs(np.subtract(z, t)), axis=1),
    "converts": lambda z, t: np.abs(z.numpy() - t.numpy()).sum(1),
    "mixed": lambda z, t: np.abs(np.asarray(z) - t).sum(1),
    "list": lambda z, t: [sum(map(abs, row)) for row in (z - t).tolist()],
    "branches": lambda z, t: torch.stack([d.sum() if d.sum() > 0 else d.max() for d in (z - t).abs()]),
    "masks": lambda z, t: (d := (z - t).abs())[d >= 0].view(-1, 3).sum(1),
    "in place": in_place,
    "one buffer": into_one_buffer,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@ways
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_function_gives_the_same(form, way):
    target = torch.randn(16, 3)
    expected = run(distance, target.clone(), batched=False)
    assert_close(run(FORMS[form], target, **way), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("fn", "way", "calls"),
    [
        (distance, {}, [16, 16]),
        (distance, {"batched": True}, [16, 256]),
        (distance, {"batched": False}, [16] * 17),
        (FORMS["converts"], {}, [16] * 17),
        (FORMS["converts"], {"batched": True}, [16, 256]),
    ],
)
def test_fn_meets_n_plus_one_points_for_each_sample_and_one_if_no_gradient_is_needed(fn, way, calls):
    seen, z = [], torch.randn(16, 3, requires_grad=True)
    box = BlackBox(lambda z, t: seen.append(len(z)) or fn(z, t), **way)
    box(z, t=torch.zeros(16, 3))  # The first call also compares the fast way with the loop.
    for _ in range(17):
        seen.clear()
        box(z, t=torch.zeros(16, 3)).sum().backward()
        assert seen == calls
    seen.clear()
    with torch.no_grad():
        assert_close(box(z, torch.zeros(16, 3)), z.abs().sum(1))
    assert not box(z.detach(), torch.zeros(16, 3)).requires_grad and seen == [16, 16]


class Simulator:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __call__(self, n):
        return self.rng.random(n)


def sources():
    generator = torch.Generator().manual_seed(0)
    MODULE_RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state
    torch.manual_seed(0), np.random.seed(0), random.seed(0)
    return {
        "torch": torch.rand,
        "dropout": lambda n: nn.functional.dropout(torch.ones(n)),
        "torch's generator": lambda n: torch.rand(n, generator=generator),
        "NumPy": lambda n: np.random.rand(n),
        "Python": lambda n: [random.random() for _ in range(n)],
        "a global generator": lambda n: MODULE_RNG.random(n),
        "an object's generator": Simulator(),
    }


@contextlib.contextmanager
def busy_thread():
    stop = threading.Event()
    thread = threading.Thread(target=lambda: [None for _ in iter(lambda: stop.wait(1e-4), True)])
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@ways
@pytest.mark.parametrize("beside", [contextlib.nullcontext, busy_thread])
@pytest.mark.parametrize("source", list(sources()))
def test_all_particles_meet_the_ordinary_calls_draws_and_the_generator_moves_on_once(source, beside, way):
    draw = sources()[source]
    first, second = (torch.as_tensor(draw(16)).float() for _ in range(2))
    expected, draw = run(lambda z: distance(z, first[:, None]), batched=False), sources()[source]
    with beside():
        found = run(lambda z: distance(z, torch.as_tensor(draw(len(z))).float()[:, None]), **way)
    assert_close(found, expected, atol=1e-4, rtol=1e-4)
    assert torch.equal(torch.as_tensor(draw(16)).float(), second)


@ways
def test_a_module_ends_as_after_one_call(way):
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("level", torch.zeros(()))

        def forward(self, z):
            return distance(z, self.level.add_(1))

    assert_close(run(module := Counting(), **way), run(distance, 1), atol=1e-4, rtol=1e-4)
    assert module.level == 1


def test_workers_are_other_processes(tmp_path):
    def fn(z):
        (tmp_path / str(os.getpid())).touch()
        return z.sum(1)

    run(fn, workers=2)
    assert 2 <= len(list(tmp_path.iterdir())) <= 3


ECHO = [sys.executable, "-uc", "import sys; [print(line, end='') for line in sys.stdin]"]


@pytest.mark.parametrize("kind", ["threads", "a program", "a pipe"])
def test_a_function_with_threads_or_pipes_runs_in_this_process(kind):
    pool, (near, far) = ThreadPoolExecutor(1), multiprocessing.Pipe()
    with pool, subprocess.Popen(ECHO, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as echo:
        send = {
            "threads": lambda number: pool.submit(float, number).result(),
            "a program": lambda number: print(number, file=echo.stdin, flush=True) or echo.stdout.readline(),
            "a pipe": lambda number: near.send(number) or far.recv(),
        }[kind]
        with pytest.warns(UserWarning, match="in this process.*workers.*cannot pickle"):
            found = run(lambda z: [float(send(number)) for number in distance(z, 0).tolist()], workers=2)
    assert_close(found, run(distance, 0), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("sizes", [(32, 4), (4,), (9,)], ids=str)
@pytest.mark.parametrize("n_particles", [2, 16])
def test_a_shared_argument_of_the_batchs_length_is_not_taken_for_rows(sizes, n_particles):
    def cost(z, batch):
        return ((z - batch["targets"][0]) ** 2).sum(1) / batch["prices"].sum()

    prices, settings = torch.rand(sizes[-1]), {"sigma": 0.1, "seed": 0, "n_particles": n_particles}
    stacked, looped = (BlackBox(cost, batched=batched, **settings) for batched in (True, False))
    # An earlier batch shows which argument is shared. Without one, the box must take a slower way.
    with pytest.warns(UserWarning, match="batched=True") if len(sizes) == 1 else contextlib.nullcontext():
        for size in sizes:
            z = torch.randn(size, 3, requires_grad=True)
            batch = {"targets": [torch.randn(size, 3)], "prices": prices}
            assert_close(*(torch.autograd.grad(box(z, batch).sum(), z) for box in (stacked, looped)))


@pytest.mark.parametrize("way", WAYS[:3], ids=str)
def test_tensors_inside_arguments_become_arrays_too(way):
    target = torch.randn(16, 3)
    found = run(lambda z, batch: np.abs(z - batch["t"][0].astype(float)).sum(axis=1), {"t": [target]}, **way)
    assert_close(found, run(distance, target), atol=1e-4, rtol=1e-4)


def test_a_function_that_vmap_gets_wrong_is_looped():
    def forgiving(z):
        try:
            return z[z > -99].view(-1, 3).square().sum(1)
        except RuntimeError:
            return z.sum(1) + 100

    assert_close(run(forgiving), run(forgiving, batched=False))


@pytest.mark.parametrize("kind", ["a variable", "a fixed seed"])
def test_a_function_that_cannot_take_a_longer_batch_is_not_given_one(kind):
    target = torch.randn(16, 3)

    def fn(z):
        seeded = torch.from_numpy(np.random.default_rng(0).random((len(z), 3), np.float32))
        return distance(z, target if kind == "a variable" else seeded)

    with pytest.warns(UserWarning, match="batched=True"):
        assert_close(run(fn, batched=True), run(fn, batched=False))


@ways
@pytest.mark.parametrize(
    "fn",
    [
        lambda z: (z - z.mean(0)).square().sum(1),
        lambda z: z.softmax(0),
        lambda z: z.sum(1).sort().values,
        lambda z: z.flip(0),
        lambda z: z.square().mean().expand(len(z)),
        lambda z: np.cumsum(z.numpy(), 0),
    ],
)
def test_an_output_that_mixes_samples_is_refused(fn, way):
    with pytest.raises(ValueError, match="mixes samples.*batch_dims=0"):
        run(fn, **way)


@pytest.mark.parametrize(
    "fn",
    [
        lambda z: z.sum(1) + torch.from_numpy(np.random.default_rng().random(len(z))),
        lambda z: [sum(random.random() for _ in range(int(9 * abs(row[0])) + 1)) for row in z.tolist()],
    ],
    ids=["an unseeded generator", "draws whose number depends on z"],
)
def test_draws_that_cannot_be_repeated_get_a_warning_and_no_error(fn):
    with pytest.warns(UserWarning, match="cannot compare the particles fairly"):
        assert run(fn)[1].isfinite().all()


@pytest.mark.parametrize(
    ("fn", "error", "cause"),
    [
        (lambda z: z.sum(), ValueError, r"shape \(\) for z of shape \(16, 3\).*batch_dims=0"),
        (lambda z: z.sum(0), ValueError, r"must begin with \(16,\)"),
        (lambda z: np.sum(z.astype(float), axis=0), ValueError, r"must begin with \(16,\)"),
        (lambda z: z[:, : 1 + int(z[0, 0] > 0)], ValueError, "must not depend on z's values"),
        (lambda z: None, TypeError, "fn returned None"),
        (lambda z: (z, z), TypeError, "Stack several results"),
        (lambda z: {"loss": z}, TypeError, "fn returned a dict"),
        (lambda z: z * 1j, TypeError, "complex64"),
    ],
)
def test_a_wrong_result_is_named(fn, error, cause):
    with pytest.raises(error, match=cause):
        run(fn)


@pytest.mark.parametrize("way", WAYS[:3], ids=str)
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("failing", [{0}, {1}, range(1, 99)], ids=str)
def test_an_error_in_fn_reaches_the_user_with_nothing_changed(failing, error, way):
    calls, fails, z = [], [], torch.randn(16, 3, requires_grad=True)

    def fn(z):
        calls.append(None)
        noise = torch.rand(()) if not way else 0
        if fails and len(calls) - 1 in failing:
            raise error("The solver gave up.")
        return distance(z, noise)

    box = BlackBox(fn, **way)
    box(z).sum().backward()

    def everything():
        return [t.clone() for t in (z.grad, torch.get_rng_state(), *box.state_dict().values())]

    before, torchs = everything(), torchs_state()
    calls.clear(), fails.append(True)
    with pytest.raises(error, match="gave up"):
        box(z).sum().backward()
    assert_close(everything(), before, atol=0, rtol=0)
    assert torchs_state() == torchs
    fails.clear(), box(z), calls.clear(), box(z)
    assert len(calls) == (17 if way == {"batched": False} else 2)  # No fast way was given up.


def test_workers_that_get_other_results_are_given_up():
    parent = os.getpid()
    with pytest.warns(UserWarning, match="in this process"):
        found = run(lambda z: z.sum(1) + (os.getpid() != parent), workers=2)
    assert_close(found, run(lambda z: z.sum(1)))


def test_an_error_in_a_worker_reaches_the_user():
    with pytest.raises(ZeroDivisionError):
        run(lambda z: z.sum(1) * (1 / bool(z.abs().max() < 4)), workers=2)


WEIGHT = torch.ones(3, requires_grad=True)


@pytest.mark.parametrize("z_needs_one", [False, True])
@pytest.mark.parametrize(
    ("fn", "args"),
    [
        (FORMS["converts"], [WEIGHT]),
        (lambda z, batch: (z * batch["w"][0]).argmax(1), [{"w": [WEIGHT]}]),
        (nn.Linear(3, 2), []),
        (partial(distance, target=WEIGHT), []),
    ],
)
def test_a_gradient_that_would_be_lost_gets_a_warning(fn, args, z_needs_one):
    with pytest.warns(UserWarning, match="first argument alone"):
        BlackBox(fn)(torch.randn(16, 3, requires_grad=z_needs_one), *args)


@pytest.mark.parametrize(
    "settings",
    [{"n_particles": 1}, {"sigma": 0}, {"beta": -1}, {"batch_dims": -1}, {"batched": "yes"}, {"workers": 0}]
    + [{"workers": 2, "batched": True}, {"seed": 0.5}, {"batch_dims": 3}],
    ids=str,
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        run(torch.sin, **settings)
