"""Run by test_distributed.py as each of two processes. It saves what it reached, for the tests to judge."""

import math
import os
import sys
import warnings
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from helpers import data, flat, small_net, train
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning_helpers import Classifier, loader, trainer
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

from torch_cbo import CBO, BlackBox, variants
from torch_cbo._optim import step as stepping
from torch_cbo.lightning import CBOCallback

SWARMS = {
    "dense": {"n_particles": 10, "weight_decay": 0.01},
    "odd": {"n_particles": 7, "noise": "independent"},
    "too many for one message": {"n_particles": 300},
    "low rank": {"n_particles": 10, "rank": 1},
    "adapting": {"n_particles": 10, "adapt": True},
    "adapting, low rank": {"n_particles": 32, "rank": 1, "adapt": True},
}


def plain_run(mode, swarm, rank=0, size=1):
    """Ranks start from different weights and seeds."""
    model = small_net(rank, torch.float64)
    optimizer = CBO(model.parameters(), lr=0.5, seed=rank, distributed=mode, **SWARMS[swarm])
    for step in range(4):
        x, y = data(step, dtype=torch.float64)
        part = slice(rank, None, size) if mode == "data" else slice(None)
        optimizer.step(lambda: F.cross_entropy(model(x[part]), y[part]))
    return model, optimizer


def fine_tuning_run(rank):
    """A frozen network, of which only the biases train."""
    model = torch.nn.Sequential(small_net(rank), torch.nn.Linear(3, 5), small_net(rank)).requires_grad_(False)
    optimizer = CBO([model[0][0].bias.requires_grad_()])
    before = model[0][0].bias.clone()
    train(model, optimizer, range(rank, 6, 2))
    return before, optimizer.consensus, optimizer.diagnostics.training


def remembering_run(rank=0, size=1):
    model = small_net(rank, torch.float64)
    optimizer = CBO(model.parameters(), n_particles=6, seed=rank, variant=variants.Memory())
    for step in range(4):
        x, y = data(step, dtype=torch.float64)
        optimizer.step(lambda: F.cross_entropy(model(x[rank::size]), y[rank::size]))
    return optimizer.particles


def error_of(function):
    try:
        function()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def fault(mode, rank):
    model, optimizer = plain_run(mode, "dense", rank, 2)
    before = optimizer.particles
    errors = [
        error_of(lambda: optimizer.step(lambda: model[0].bias.sum() + 1 // (1 - rank))),
        error_of(lambda: optimizer.step(None if rank else lambda: model[0].bias.sum())),
        error_of(lambda: optimizer.step(lambda: model[0].bias.sum() * math.nan)),
    ]
    unchanged = torch.equal(before, optimizer.particles)
    train(model, optimizer, [0])
    return errors, unchanged, optimizer.consensus


def errors_in_steps(optimizer, closures):
    errors = [error_of(lambda: optimizer.step(closure)) for closure in closures]
    return errors, flat(optimizer.param_groups[0]["params"])


def faults_around_ddp(rank):
    """Rank 1 fails before the forward pass, then before a backward pass that another optimizer needs."""
    model = torch.nn.parallel.DistributedDataParallel(
        torch.nn.Sequential(small_net(), torch.nn.BatchNorm1d(3))
    )
    (x, y), optimizer = data(rank), CBO(model.module[0].parameters(), n_particles=8)

    def closure(before=0, between=0):
        loss = 0 // (1 - rank * before) + F.cross_entropy(model(x), y)
        (loss + 0 // (1 - rank * between)).backward()
        return loss

    return errors_in_steps(
        optimizer, [closure, lambda: closure(before=1), lambda: closure(between=1), closure]
    )


def fault_in_the_move(mode, rank):
    (model, optimizer), (x, y) = plain_run(mode, "dense", rank, 2), data(dtype=torch.float64)
    before, errors = optimizer.particles, []
    for name in ("weighted_mean", "updated"):
        with mock.patch.object(stepping, name, side_effect=MemoryError) if rank else nullcontext():
            errors += errors_in_steps(optimizer, [lambda: F.cross_entropy(model(x), y)])[0]
    return (
        errors,
        torch.equal(before, optimizer.particles),
        errors_in_steps(optimizer, [lambda: model(x).sum()]),
    )


def drifting_apart(rank):
    """Each change is made on rank 1 alone. It gives the errors of the two steps after each."""

    def other_swarm(model, optimizer):
        alone = CBO(
            small_net(0, torch.float64).parameters(), 0.5, seed=rank, distributed=None, **SWARMS["dense"]
        )
        alone.tell(alone.ask().sum(1))
        optimizer.load_state_dict(alone.state_dict())

    changes = {
        "loads": lambda model, optimizer: rank and optimizer.load_state_dict(optimizer.state_dict()),
        "freezes": lambda model, optimizer: rank and model[0].bias.requires_grad_(False),
        "weights": lambda model, optimizer: rank and model[0].reset_parameters(),
        "lr": lambda model, optimizer: rank and optimizer.param_groups[0].update(lr=0.1),
        "bad lr": lambda model, optimizer: rank and optimizer.param_groups[0].update(lr=-1),
        "other swarm": other_swarm,
    }
    errors = {}
    for name, change in changes.items():
        change(*(run := plain_run("data", "dense", rank, 2)))
        errors[name] = errors_in_steps(run[1], [lambda: run[0][2].bias.square().sum()] * 2)
    return errors


def wrapped_in_ddp(rank):
    model = torch.nn.parallel.DistributedDataParallel(
        torch.nn.Sequential(small_net(), torch.nn.BatchNorm1d(3))
    )
    optimizer = CBO(model.parameters(), n_particles=8, chunk_size=2 + 2 * rank)
    for step in range(3):
        x, y = data(2 * step + rank)

        def closure():
            (loss := F.cross_entropy(model(x), y)).backward()
            return loss

        optimizer.step(closure)
    return optimizer.consensus


def black_box_in_ddp(rank):
    """Both ranks have the same batch, so only their particles differ."""
    net, seen = small_net(rank), []
    box = BlackBox(lambda z: seen.append(z) or z.round(), batched=False, seed=rank)
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Sequential(net, box))
    adam = torch.optim.Adam(model.parameters(), 0.01)
    for step in range(3):
        x, y = data(step)
        adam.zero_grad()
        F.cross_entropy(model(x), y).backward()
        adam.step()
    return flat(net.parameters()), box.diagnostics["sigma"], seen[:2]


def per_sample_run(mode, rank=0, size=1):
    model = torch.nn.Sequential(torch.nn.LayerNorm(5), small_net(rank)).double()
    optimizer = CBO(model.parameters(), n_particles=10, seed=rank, distributed=mode, per_sample=True)
    for step in range(4):
        x, y = data(step, dtype=torch.float64)
        part = slice(rank, None, size) if mode == "data" else slice(None)
        optimizer.step(lambda: F.cross_entropy(model(x[part]), y[part], reduction="none"))
    return optimizer.consensus


def filters_run(mode, rank=0, size=1):
    """Filters, a layer on a sequence and a quantised last layer. It gives the weights and the last loss."""
    torch.manual_seed(0)
    conv, tokens, head = layers = torch.nn.Conv1d(1, 3, 2), torch.nn.Linear(4, 4), torch.nn.Linear(12, 3)
    params = [param for layer in layers for param in layer.parameters()]
    optimizer = CBO(params, n_particles=16, seed=0, distributed=mode, per_sample=True)
    x, y = (t[rank::size] if mode == "data" else t for t in data(count=63))

    def closure():
        logits = F.linear(tokens(conv(x[:, None])).flatten(1), (8 * head.weight).round() / 8, head.bias)
        return F.cross_entropy(logits, y, reduction="none")

    losses = [optimizer.step(closure) for _ in range(20)]
    return flat(params), losses[-1]


def uneven(rank):
    """Each rank sets a weight from its own data, and only rank 1 uses the embedding."""
    shift, unused = (torch.nn.Parameter(torch.zeros(2)) for _ in range(2))
    embedding = torch.nn.Embedding(3, 2, padding_idx=1)
    optimizer = CBO([shift, unused, embedding.weight], n_particles=8)

    def closure():
        shift.data.add_(100 * rank)
        return shift.sum() + (embedding(torch.arange(3)).sum() if rank else 0)

    optimizer.step(closure)
    return shift.detach(), unused.detach(), embedding.weight.detach()


def checkpointed(mode, rank, folder):
    (model, optimizer), other = plain_run(mode, "dense", rank, 2), small_net(7, torch.float64)
    resumed = CBO(other.parameters(), distributed=mode, **SWARMS["dense"])
    dcp.save(get_optimizer_state_dict(model, optimizer), checkpoint_id=folder / mode)
    dcp.load(state := get_optimizer_state_dict(other, resumed), checkpoint_id=folder / mode)
    set_optimizer_state_dict(other, resumed, state)
    other.load_state_dict(model.state_dict())
    return optimizer.particles, resumed.particles


def lightning_run(mode, epochs, **fit):
    strategy = DDPStrategy(cluster_environment=TorchElasticEnvironment(), process_group_backend="gloo")
    options = {"use_distributed_sampler": False, "callbacks": [CBOCallback()], "log_every_n_steps": 1}
    fitter, batches = trainer(max_epochs=epochs, devices=2, strategy=strategy, **options), loader()
    if mode == "data":
        sampler = torch.utils.data.DistributedSampler(batches.dataset, shuffle=False)
        batches = torch.utils.data.DataLoader(batches.dataset, 8, sampler=sampler)
    fitter.fit(Classifier(torch.float64, distributed=mode), batches, **fit)
    return fitter


def main(folder, rank):
    torch.set_num_threads(1)
    warnings.filterwarnings("error", "CBO")
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), 2, rank)
    results = {"opted out": plain_run(None, "dense", rank)[1].consensus, "ddp": wrapped_in_ddp(rank)}
    for mode in ("data", "particles"):
        for swarm in SWARMS:
            model, optimizer = plain_run(mode, swarm, rank, 2)
            own = optimizer.state_dict()
            optimizer.consolidate_state_dict()
            results[mode, swarm] = flat(model.parameters()), optimizer.particles, own, optimizer.state_dict()
        results[mode, "checkpointed"] = checkpointed(mode, rank, folder)
        results[mode, "per sample"] = per_sample_run(mode, rank, 2)
        results[mode, "filters"] = filters_run(mode, rank, 2)
        results[mode, "fault"] = fault(mode, rank)
        results[mode, "move"] = fault_in_the_move(mode, rank)
        lightning_run(mode, 1).save_checkpoint(folder / f"{mode}.ckpt")
        runs = lightning_run(mode, 2), lightning_run(mode, 2, ckpt_path=folder / f"{mode}.ckpt")
        results[mode, "lightning"] = [run.optimizers[0].consensus for run in runs]
    results["variant"] = remembering_run(rank, 2)
    results["fine-tuning"] = fine_tuning_run(rank)
    results["black box"] = black_box_in_ddp(rank)
    results["around ddp"], results["apart"] = faults_around_ddp(rank), drifting_apart(rank)
    results["uneven"] = uneven(rank)
    model = small_net()
    results["mismatch"] = error_of(lambda: train(model, CBO(model.parameters(), n_particles=4 + rank), [0]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(model, CBO(model.parameters(), distributed="particles"), [rank, rank])
    results["other data"] = [str(warning.message) for warning in caught]
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(os.environ["RANK"]))
