"""Fornasier, Klock and Riedl's recipe for MNIST (arXiv 2111.08136), beside our default on the same network.

It has their network, start, scheme, batches, schedules and renewal of the swarm. It departs in two ways:

- Each batch of particles moves toward its own consensus, and all batches do so at once. They move the whole
  swarm toward one batch's consensus after another, which makes ten moves for each of ours.
- They run 100 epochs, and this as many as fit into the time.
"""

import argparse
import math
import time
from collections.abc import Callable
from itertools import islice

import digits
import torch
import torch.nn.functional as F
from torch import nn

from torch_cbo import CBO

PARTICLES, PARTICLE_BATCH, SAMPLE_BATCH = 100, 10, 60
LAMBDA, SIGMA, H, BETA = 1.0, math.sqrt(0.4), 0.1, 50.0
STILL = 1e-5  # If the consensus moves less, noise is added to all particles.


def network() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 10), nn.ReLU(), nn.BatchNorm1d(10, affine=False))


def recipe(model: nn.Module, steps_per_epoch: int) -> CBO:
    """After epoch e, β doubles and σ is multiplied by log₂(e + 1) / log₂(e + 2)."""

    def zeta(step: int) -> float:
        return SIGMA * math.sqrt(H) / math.log2(step // steps_per_epoch + 2)

    def renew(*_: object) -> None:
        if (record := optimizer.diagnostics).consensus_move < STILL:
            particles = optimizer.particles
            optimizer.particles = particles + zeta(record.step) * torch.randn_like(particles)

    optimizer = CBO(
        model.parameters(),
        lr=0,
        n_particles=PARTICLES,
        batch_size=PARTICLE_BATCH,
        noise="independent",
        gamma=LAMBDA * H,
        zeta=zeta,
        beta=lambda step: BETA * 2.0 ** min(step // steps_per_epoch, 100),
    )
    optimizer.particles = torch.randn_like(optimizer.particles)
    optimizer.register_step_post_hook(renew)
    return optimizer


def accuracy(model: nn.Module, test: digits.Split) -> float:
    """Batch normalization takes the test set's own statistics, as the running ones lag behind the swarm."""
    with torch.no_grad():
        return 100 * (model(test[0]).argmax(1) == test[1]).float().mean().item()


def curve(
    make: Callable[[nn.Module, int], CBO], train: digits.Split, test: digits.Split, seconds: float
) -> list[tuple[float, float]]:
    """Gives the seconds and the test accuracy, ten times in each epoch."""
    model, steps, batches = network(), len(train[1]) // SAMPLE_BATCH, digits.batches(train, SAMPLE_BATCH)
    optimizer, points, spent = make(model, steps), [], 0.0
    while spent < seconds:
        start = time.perf_counter()
        for x, y in islice(batches, steps // 10):
            optimizer.step(lambda: F.cross_entropy(model(x), y))
        spent += time.perf_counter() - start
        points.append((spent, accuracy(model, test)))
    return points


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="data", help="MNIST's folder")
    parser.add_argument(
        "--minutes", type=float, default=10, help="for the recipe; the default gets a twentieth"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="recipe.png")
    args = parser.parse_args()
    data, (figure, axes) = digits.load(args.data), plt.subplots(figsize=(6, 3.5), layout="constrained")
    methods = {"The recipe": (recipe, 60), "CBO's default": (lambda model, _: CBO(model.parameters()), 3)}
    for name, (make, share) in methods.items():
        torch.manual_seed(args.seed)
        points = curve(make, *data, share * args.minutes)
        print(f"{name}: test accuracy {points[-1][1]:.1f}% after {len(points) / 10:g} epochs", flush=True)
        axes.plot(*zip(*points, strict=True), label=name)
    axes.set(xscale="log", xlabel="Seconds", ylabel="Test accuracy, %")
    axes.legend()
    figure.savefig(args.out, dpi=110)
