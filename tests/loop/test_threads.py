"""A step neither repeats nor undoes what other threads do, and they do not disturb its losses."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import (
    BATCHED,
    LOOP,
    check,
    data,
    last_losses,
    loop_losses,
    probe,
    small_net,
    torchs_state,
    way,
)
from torch import nn

from torch_cbo import CBO, _process

pytestmark = pytest.mark.filterwarnings("ignore:CBO runs")
READS = [lambda loss: loss, torch.Tensor.item]
PATHS = pytest.mark.parametrize("read", READS, ids=["batched", "looped"])
DRAWS = {
    "torch": lambda: torch.rand(1, dtype=torch.float64).item(),
    "python": lambda: random.random(),
    "numpy": lambda: np.random.normal(),
}


def seed():
    torch.manual_seed(0)
    random.seed(0)
    np.random.seed(0)


@pytest.fixture
def elsewhere():
    """`elsewhere(job)` is a function that has a thread, which is already running, do the job just then."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()

        def elsewhere(job):
            opaque = SimpleNamespace(lock=threading.Lock(), job=job)  # The closure cannot see into it.
            return lambda: pool.submit(opaque.job).result()

        yield elsewhere


@PATHS
@pytest.mark.parametrize("kind", DRAWS)
def test_another_threads_draws_go_on_as_if_there_were_no_step(elsewhere, kind, read):
    model, (x, _), drawn = nn.Sequential(nn.Linear(5, 5).requires_grad_(False), small_net()), data(), []
    draw = elsewhere(lambda: drawn.append(DRAWS[kind]()))
    optimizer = CBO(model.parameters(), n_particles=6, chunk_size=4)
    seed()
    for _ in range(3):
        optimizer.step(lambda: draw() or read(probe(model(x))))
    seed()
    assert len(drawn) >= 5 and drawn == [DRAWS[kind]() for _ in drawn]


@PATHS
@pytest.mark.parametrize("kind", DRAWS)
def test_a_closure_with_noise_of_its_own_shares_torchs_generator(elsewhere, kind, read):
    model, (x, _), drawn, noises = nn.Linear(5, 3), data(), [], []
    draw = elsewhere(lambda: drawn.append(DRAWS[kind]()))
    optimizer = CBO(model.parameters(), n_particles=6, chunk_size=4)

    def closure():
        draw()
        first = F.dropout(torch.randn_like(x))
        draw()
        noises.append((first + torch.empty(5).uniform_())[torch.randperm(16)].tolist())
        return read(probe(model(x * torch.tensor(noises[-1]))))

    for _ in range(3):
        noises.clear()
        optimizer.step(closure)
        assert len(noises) > 2 * (read is READS[1]) and noises == noises[:1] * len(noises)
    assert way(optimizer) == (BATCHED if read is READS[0] else LOOP)
    if kind != "torch" or "generator" in torch.ops.aten.randn_like.overloads():  # Not in torch 2.6.
        assert len(set(drawn)) == len(drawn)


def unnamed(kind):
    """A draw that cannot be found from the closure's variables."""
    return SimpleNamespace(lock=threading.Lock(), draw=DRAWS[kind])


@PATHS
@pytest.mark.parametrize("is_busy", [False, True])
@pytest.mark.parametrize("kind", DRAWS)
def test_other_threads_change_nothing_of_a_run_that_draws(kind, is_busy, read):
    def run(other):
        seed()
        layers = nn.Linear(5, 5).requires_grad_(False), nn.Dropout(), nn.Linear(5, 4)
        model, (x, _), source = nn.Sequential(nn.Sequential(*layers[:2]), layers[2]), data(), unnamed(kind)
        attend = nn.MultiheadAttention(4, 2, 0.3)
        optimizer = CBO([*model.parameters(), *attend.parameters()], n_particles=6, chunk_size=4, seed=0)
        for _ in range(3):
            optimizer.step(lambda: other() or read(probe(attend(*[model(x + source.draw())[None]] * 3)[0])))
        return optimizer.particles.tolist(), DRAWS[kind](), way(optimizer)

    alone = run(int)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        assert run(lambda: is_busy and pool.submit(int).result()) == alone


@pytest.mark.parametrize("named", ["random", "numpy"])
def test_a_generator_that_the_closure_names_is_put_back_though_the_loss_hides_it(elsewhere, named):
    p, drawn, work = nn.Parameter(torch.zeros(3)), [], elsewhere(int)
    closures = {
        "random": lambda: work() or drawn.append(random.random()) or p.sum().item(),
        "numpy": lambda: work() or drawn.append(np.random.rand()) or p.sum().item(),
    }
    CBO([p], n_particles=6, chunk_size=2).step(closures[named])
    assert len(drawn) > 3 and len(set(drawn)) == 1


@pytest.mark.skipif(
    not _process._cpu_times_are_fine(), reason="an idle thread cannot be told from a busy one"
)
@pytest.mark.parametrize("kind", DRAWS)
def test_an_idle_thread_keeps_nothing_from_being_put_back(kind, elsewhere):
    threading.Event().wait(0.05)  # Until the other thread has gone to sleep.
    p, drawn, source = nn.Parameter(torch.zeros(3)), [], unnamed(kind)
    optimizer = CBO([p], n_particles=6, chunk_size=2)
    seed()
    with pytest.raises(TypeError, match="returned None"):
        optimizer.step(lambda: drawn.append(source.draw()))
    optimizer.step(lambda: drawn.append(source.draw()) or p.sum().item())
    assert len(drawn) > 3 and len(set(drawn)) == 1


@PATHS
def test_what_another_thread_stores_stays_and_the_closures_own_state_advances_once(elsewhere, read):
    model, (x, _), shared = small_net(), data(), {"hidden": torch.zeros(16, 3), "next": torch.zeros(())}
    fetched = []

    def prefetch():
        fetched.append(shared["next"].item())
        shared["next"], shared[len(fetched) % 8] = shared["next"] + 1, x + len(fetched)

    fetch, optimizer = elsewhere(prefetch), CBO(model.parameters(), n_particles=6, chunk_size=4)

    def closure():
        fetch()
        shared["hidden"] = (model(x) + shared["hidden"].detach()).tanh()
        return read(probe(shared["hidden"]))

    for _ in range(2):
        advanced = (model(x) + shared["hidden"]).tanh()
        optimizer.step(closure)
        assert torch.equal(shared["hidden"], advanced)
    assert fetched == list(range(len(fetched))) and torch.equal(shared[len(fetched) % 8], x + len(fetched))


@PATHS
def test_outer_state_that_the_loss_depends_on_is_put_back_in_any_case(elsewhere, read):
    p, clock, work = nn.Parameter(torch.zeros(3)), {"time": torch.zeros(())}, elsewhere(int)

    def closure():
        clock["time"] = clock["time"] + 1 + work()
        return read(p.sum() + clock["time"])

    optimizer = CBO([p], n_particles=6, chunk_size=2)
    for step in (1, 2):
        expected = optimizer.particles.sum(1) + step
        optimizer.step(closure)
        torch.testing.assert_close(last_losses(optimizer).float(), expected)
    assert clock["time"] == 2


@PATHS
@pytest.mark.parametrize(
    "hold", [list, nn.ModuleList, lambda models: models[:1]], ids=["list", "modules", "unseen"]
)
def test_another_threads_model_keeps_what_it_did(elsewhere, hold, read):
    theirs, (x, _), calls = nn.Sequential(nn.Linear(5, 5), nn.BatchNorm1d(5)), data(), []
    theirs.calls, models = 0, hold([small_net(), theirs])

    def infer():
        calls.append(theirs(x).shape)
        theirs.calls += 1

    work, optimizer = elsewhere(infer), CBO(models[0].parameters(), n_particles=6, chunk_size=4)
    for _ in range(2):
        optimizer.step(lambda: work() or read(probe(models[0](x))))
    assert theirs.calls == theirs[1].num_batches_tracked == len(calls)


def test_another_thread_may_use_a_frozen_module_whose_result_is_reused(elsewhere):
    backbone, head, (x, _), wrong = nn.Linear(5, 5).requires_grad_(False), small_net(), data(), []
    expected = backbone(2 * x)
    serve = elsewhere(lambda: wrong.append(not torch.equal(backbone(2 * x), expected)))
    check(head.parameters(), lambda: serve() or probe(head(backbone(x))))
    assert wrong and not any(wrong)


class Floor(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.floor()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


floor = Floor.apply


def test_another_thread_has_its_straight_through_gradient_meanwhile(elsewhere):
    model, (x, _), gradients = small_net(), data(), []

    def differentiate():
        z = torch.ones(1, requires_grad=True)
        gradients.append(torch.autograd.grad(Floor.apply(z) + floor(z), z)[0].item())

    work = elsewhere(differentiate)
    check(model.parameters(), lambda: work() or probe(Floor.apply(model(x) * 9) + floor(model(x) * 5)))
    assert set(gradients) == {2}


@pytest.mark.parametrize("reads", [READS[:1] * 2, READS, READS[1:] * 2], ids=["batched", "mixed", "looped"])
@pytest.mark.parametrize("lead", [0, 1, 2])
def test_steps_that_take_turns_within_their_closures_equal_steps_taken_alone(reads, lead):
    """They share a frozen backbone, and each closure can reach the other's model."""
    backbone, (x, _), before = (
        nn.Sequential(nn.Linear(5, 5), nn.Tanh()).requires_grad_(False),
        data(),
        torchs_state(),
    )
    models = [nn.Sequential(small_net(k), nn.BatchNorm1d(3)) for k in range(2)]
    turn = SimpleNamespace(
        lock=threading.Lock(), batons=[threading.Semaphore(1 - k) for k in range(2)], done=[]
    )

    def give_way(k):
        turn.batons[1 - k].release()
        assert turn.done or turn.batons[k].acquire(timeout=30)

    def loss(k, pause):
        h = models[k][0](backbone(x + k))
        pause(k)
        return reads[k](probe(floor(models[k][1](h) * 1000) / 1000))

    def train(k):
        assert turn.batons[k].acquire(timeout=30)
        try:
            for _ in range(lead * k):
                give_way(k)
            optimizer = CBO(models[k].parameters(), n_particles=6, chunk_size=4, seed=k)
            for _ in range(3):
                expected = loop_losses(optimizer, lambda: loss(k, int), models[k])
                optimizer.step(lambda: loss(k, give_way))
                torch.testing.assert_close(last_losses(optimizer), expected, atol=2e-3, rtol=0)
            return models[k][1].num_batches_tracked
        finally:
            turn.done.append(k)
            turn.batons[1 - k].release()

    with ThreadPoolExecutor(2) as pool:
        barrier = threading.Barrier(2)
        assert list(pool.map(lambda k: barrier.wait() * 0 + train(k), range(2))) == [3, 3]
    assert torchs_state() == before
    assert not any("forward" in vars(module) for model in (backbone, *models) for module in model.modules())
