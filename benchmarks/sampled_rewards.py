"""A policy draws a digit for each image of MNIST, and is paid 1 if it is right. REINFORCE against CBO."""

import statistics
from collections.abc import Iterator
from typing import Any

import torch
from common import Trainer, mnist, parser, table, train
from torch import Tensor, nn
from torch.distributions import Categorical

from torch_cbo import CBO

REWARDS, SECONDS, BATCH, PARTICLES = 1_000_000, 5, 128, 100


def reinforce(model: nn.Module, lr: float, entropy: float) -> Trainer:
    """The batch's mean reward is the baseline. Without a bonus for entropy, some runs end far behind."""
    optimizer = torch.optim.Adam(model.parameters())

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        policy = Categorical(logits=model(x), validate_args=False)
        rewards = ((actions := policy.sample()) == y).float()
        optimizer.param_groups[0]["lr"] = lr * factor
        optimizer.zero_grad()
        gain = (rewards - rewards.mean()) * policy.log_prob(actions) + entropy * policy.entropy()
        (-gain.mean()).backward()
        optimizer.step()

    return Trainer(step)


def swarm(model: nn.Module, per_sample: bool) -> Trainer:
    """Actions are drawn by adding Gumbel noise to the logits, which CBO can batch."""
    optimizer = CBO(model.parameters(), n_particles=PARTICLES, maximize=True, per_sample=per_sample)

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        noise = -torch.empty(len(y), 10).exponential_().log()

        def closure() -> Tensor:
            rewards = ((model(x) + noise).argmax(1) == y).float()
            return rewards if per_sample else rewards.mean()

        optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * factor
        optimizer.step(closure)

    return Trainer(step)


def rows() -> Iterator[list[str]]:
    data = mnist(args.data, args.validate)
    methods: list[tuple[str, Any, int, dict[str, Any]]] = [
        *(
            (f"REINFORCE, lr={lr}, entropy={entropy}", reinforce, 1, {"lr": lr, "entropy": entropy})
            for lr in args.lrs
            for entropy in args.entropies
        ),
        ("CBO", swarm, PARTICLES, {"per_sample": False}),
        ("CBO, per_sample=True", swarm, PARTICLES, {"per_sample": True}),
    ]
    for name, method, tries, settings in methods:
        cells = []
        for limit in ({"steps": REWARDS // (BATCH * tries)}, {"seconds": SECONDS}):
            runs = [train("mlp", method, data, seed, batch=BATCH, **limit, **settings) for seed in range(3)]
            accuracies = [run[0][2] for run in runs]
            cells.append(f"{statistics.mean(accuracies):.1f}% ({min(accuracies):.1f})")
        yield [name, *cells]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--lrs", type=float, nargs="+", default=[0.003], help="of REINFORCE")
    arguments.add_argument("--entropies", type=float, nargs="+", default=[0.1], help="weights of its bonus")
    args = arguments.parse_args()
    table(["method", f"after {REWARDS:,} rewards", f"after {SECONDS} s"], rows())
