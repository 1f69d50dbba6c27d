"""Swing up Gymnasium's pendulum. The simulator scores the particles, and ask and tell connect the two."""

import argparse

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call
from tqdm import trange

from torch_cbo import CBO

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=250)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
torch.manual_seed(args.seed)

N = 32
policy = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1), nn.Tanh())
shapes = {name: p.shape for name, p in policy.named_parameters()}
simulators = gymnasium.make_vec("Pendulum-v1", N)


def returns(particles: Tensor, seeds: list[int]) -> np.ndarray:
    """One episode for each row of weights, from the start that its seed gives."""
    parts = particles.split([shape.numel() for shape in shapes.values()], dim=1)
    weights = {name: part.view(N, *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}
    act = torch.vmap(lambda own, state: 2 * functional_call(policy, own, state))
    states, total = simulators.reset(seed=list(seeds))[0], np.zeros(N)
    for _ in range(200):  # Every episode has this length.
        states, rewards, *_ = simulators.step(act(weights, torch.from_numpy(states)).numpy())
        total += rewards
    return total


def report(name: str, weights: Tensor) -> None:
    unseen = [returns(weights.expand(N, -1), list(range(first, first + N))) for first in (10**6, 2 * 10**6)]
    print(f"{name}: mean return {np.mean(unseen):.0f} over {2 * N} unseen starts")


optimizer = CBO(policy.parameters(), lr=0.6, n_particles=N, maximize=True)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps, 0.15)
report("Untrained", best := optimizer.consensus)
for step in trange(args.steps, desc="CBO", leave=False):
    optimizer.tell(returns(optimizer.ask(), [step] * N))  # The same start for all, so that luck cancels.
    schedule.step()
report("CBO", optimizer.consensus)

for step in trange(args.steps, desc="Hill climbing", leave=False):
    candidates = torch.cat([best[None], best + 0.1 * torch.randn(N - 1, len(best))])
    best = candidates[int(returns(candidates, [step] * N).argmax())]
report("Hill climbing, with as many episodes", best)
