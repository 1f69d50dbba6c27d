"""A small model, its data, and the plain loop that each framework must equal."""

import copy

import torch
import torch.nn.functional as F
from helpers import data, last_losses
from torch import nn
from transformers import TrainingArguments

SWARM = {"n_particles": 6, "seed": 3}  # No lr, so that a run that is given one differs.


class Net(nn.Module):
    def __init__(self, noisy=False):
        super().__init__()
        middle = (nn.Dropout(0.3), nn.BatchNorm1d(8)) if noisy else ()
        self.layers = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), *middle, nn.Linear(8, 3))

    def forward(self, x, labels=None):
        logits = self.layers(x)
        return {"logits": logits} if labels is None else {"loss": F.cross_entropy(logits, labels)}


def twins(build=Net):
    model = build()
    return model, copy.deepcopy(model)


def mean_loss(model, group):
    return sum(model(**batch)["loss"] / len(group) for batch in group)


def rows(count=18):
    """In batches of 4, five, of which the last is short."""
    return [{"x": x, "labels": y} for x, y in zip(*data(count=count), strict=True)]


def stacked(samples, size=4):
    return list(torch.utils.data.DataLoader(samples, size))


def arguments(**changes):
    fixed = {"use_cpu": True, "disable_tqdm": True, "report_to": "none", "dataloader_pin_memory": False}
    run = {"per_device_train_batch_size": 4, "num_train_epochs": 1, "train_sampling_strategy": "sequential"}
    rest = {"lr_scheduler_type": "constant", "logging_steps": 1, "save_strategy": "no"}
    return TrainingArguments("out", **{**fixed, **run, **rest, **changes})


def plain_loop(model, optimizer, loss, batches, accumulate=1, epochs=1, scheduler=None):
    """`loss` takes the model and a step's batches. Returns each step's loss."""
    losses = []
    model.train()
    for start in [*range(0, len(batches), accumulate)] * epochs:
        group = batches[start : start + accumulate]
        torch.manual_seed(len(losses))
        losses.append(float(optimizer.step(lambda: loss(model, group))))
        if scheduler:
            scheduler.step()
    return losses


def assert_same_run(optimizer, reference):
    assert len(last_losses(reference).unique()) > 1, "the particles must differ, or this shows nothing"
    assert optimizer.diagnostics.step == reference.diagnostics.step
    torch.testing.assert_close(last_losses(optimizer), last_losses(reference), rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(optimizer.particles, reference.particles, rtol=1e-4, atol=1e-4)
