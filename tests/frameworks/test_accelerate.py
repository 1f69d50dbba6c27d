"""The recipe for accelerate is held to a plain loop, and the program that would lose batches is stopped."""

import multiprocessing
import os
import pickle
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from accelerate import Accelerator
from framework_helpers import (
    SWARM,
    Net,
    arguments,
    assert_same_run,
    mean_loss,
    plain_loop,
    rows,
    stacked,
    twins,
)
from helpers import flat
from torch.optim.lr_scheduler import ExponentialLR
from torch.utils.data import DataLoader

from torch_cbo import CBO
from torch_cbo.transformers import CBOTrainer

pytestmark = pytest.mark.usefixtures("fresh_state")


class Program:
    def __init__(self, model, accumulate, count=18, **options):
        self.accelerator = Accelerator(cpu=True, gradient_accumulation_steps=accumulate, **options)
        self.cbo = CBO(model.parameters(), **SWARM)
        self.model, self.prepared, self.loader, self.scheduler = self.accelerator.prepare(
            model, self.cbo, DataLoader(rows(count), 4), ExponentialLR(self.cbo, 0.8)
        )

    def recipe(self, optimizer):
        model, group, losses = self.model, [], []
        for batch in self.loader:
            with self.accelerator.accumulate(model):
                group.append(batch)
                if self.accelerator.sync_gradients:
                    losses.append(optimizer.step(lambda: mean_loss(model, group)))
                    self.scheduler.step()
                    group.clear()
        return losses

    def naive(self):
        model = self.model
        for batch in self.loader:
            with self.accelerator.accumulate(model):
                self.prepared.step(lambda: model(**batch)["loss"])
                self.scheduler.step()


def reference(model, accumulate, epochs=1, loss=mean_loss):
    optimizer = CBO(model.parameters(), **SWARM)
    losses = plain_loop(
        model, optimizer, loss, stacked(rows()), accumulate, epochs, ExponentialLR(optimizer, 0.8)
    )
    return optimizer, losses


@pytest.mark.parametrize("accumulate", [1, 2, 3])
def test_in_the_recipe_every_micro_batch_counts_through_either_optimizer(accumulate):
    model, twin = twins()
    program = Program(model, accumulate)
    losses = program.recipe(program.cbo)
    program.recipe(program.prepared)
    optimizer, expected = reference(twin, accumulate, epochs=2)
    assert_same_run(program.cbo, optimizer)
    assert list(map(float, losses)) == pytest.approx(expected[: len(expected) // 2])


def test_without_accumulation_the_naive_program_is_right():
    model, twin = twins()
    (program := Program(model, 1)).naive()
    assert_same_run(program.cbo, reference(twin, 1)[0])


@pytest.mark.parametrize("scheduled", [False, True])
def test_with_accumulation_the_naive_program_is_stopped_before_it_loses_a_batch(scheduled):
    program = Program(Net(), 2)
    if scheduled:
        ExponentialLR(program.prepared, 0.5)  # It patches the wrapper's step too.
    with pytest.raises(RuntimeError, match="lose this micro-batch.*if accelerator.sync_gradients"):
        program.naive()
    assert program.cbo.diagnostics is None


def test_the_guard_spares_other_optimizers_later_schedulers_and_pickles():
    program, other = Program(Net(), 2), torch.ones(1, requires_grad=True)
    sgd = program.accelerator.prepare(torch.optim.SGD([other], 1.0))
    program.recipe(program.prepared)
    schedule = ExponentialLR(program.prepared, 0.5)
    program.recipe(program.prepared)
    assert schedule.optimizer._opt_called and program.cbo.diagnostics.step == 6
    for _ in range(2):
        with program.accelerator.accumulate():
            sgd.step(lambda: other.sum().backward())
    assert other.item() == 0
    (program := Program(Net(), 1)).naive()
    assert torch.equal(
        pickle.loads(pickle.dumps(program.prepared)).optimizer.particles, program.cbo.particles
    )


def test_load_state_resumes_exactly():
    whole = Program(Net(noisy=True), 2)
    whole.recipe(whole.cbo)
    whole.accelerator.save_state("saved")
    whole.recipe(whole.cbo)
    resumed = Program(Net(noisy=True), 2)
    resumed.accelerator.load_state("saved")
    resumed.recipe(resumed.cbo)
    assert torch.equal(resumed.cbo.particles, whole.cbo.particles)


def test_bf16_scores_under_autocast():
    def loss(model, group):
        with torch.autocast("cpu", torch.bfloat16):
            return mean_loss(model, group)

    model, twin = twins()
    program = Program(model, 2, mixed_precision="bf16")
    program.recipe(program.cbo)
    assert_same_run(program.cbo, reference(twin, 2, loss=loss)[0])


def one_of_two(rank, model):
    """Forked, to be spared the imports."""
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
    store = dist.FileStore(os.path.abspath("store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=60))
    first, second = twins(lambda: model)
    program = Program(first, 2, count=24, step_scheduler_with_optimizer=False)
    program.recipe(program.cbo)
    results = {"accelerate": flat(first.parameters()), "wrapper": type(program.model).__name__}

    def train(**swarm):
        schedule = ExponentialLR(optimizer := CBO(second.parameters(), **SWARM, **swarm), 0.8)
        args = arguments(gradient_accumulation_steps=2)
        (trainer := CBOTrainer(second, args, None, rows(24), optimizers=(optimizer, schedule))).train()
        return [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]

    results["logged"], results["trainer"] = train(), flat(second.parameters())
    with pytest.raises(ValueError, match='needs distributed="data"'):
        train(distributed="particles")
    torch.save(results, f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.skipif(sys.platform != "linux", reason="Forking is safe only on Linux.")
def test_two_processes_end_where_one_ends_in_the_recipe_and_in_the_trainer():
    model = Net()
    processes = [
        multiprocessing.get_context("fork").Process(target=one_of_two, args=(r, model)) for r in (0, 1)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
        process.kill()
    assert [process.exitcode for process in processes] == [0, 0]
    optimizer = CBO(model.parameters(), **SWARM)
    losses = plain_loop(model, optimizer, mean_loss, stacked(rows(24)), 4, 1, ExponentialLR(optimizer, 0.8))
    for results in (torch.load(f"{rank}.pt") for rank in (0, 1)):
        assert results["wrapper"] == "DistributedDataParallel" and results["logged"] == pytest.approx(losses)
        for name in ("accelerate", "trainer"):
            torch.testing.assert_close(results[name], flat(model.parameters()), rtol=1e-4, atol=1e-4)
