"""Predict the cost of each road, and be judged by the route that follows. CBO trains on that regret."""

import argparse
import copy
import statistics
from collections.abc import Callable

import routes
import torch
from torch import nn

from torch_cbo import CBO

BATCH = 256
SPO_LRS = 0.001, 0.003, 0.01, 0.03, 0.1


def least_squares(train: routes.Split) -> nn.Module:
    x, costs = train
    solution = torch.linalg.lstsq(nn.functional.pad(x, (0, 1), value=1), costs).solution
    model = nn.Linear(routes.FEATURES, routes.EDGES)
    model.load_state_dict({"weight": solution[:-1].T, "bias": solution[-1]})
    return model


def tuned(start: nn.Module, train: routes.Split, steps: int, adam_lr: float | None = None) -> nn.Module:
    """By CBO on the regret; or, given an lr, by Adam on the surrogate SPO+."""
    model, (x, costs) = copy.deepcopy(start), train
    optimizer = torch.optim.Adam(model.parameters(), adam_lr) if adam_lr else CBO(model.parameters())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, optimizer.defaults["lr"] / 10)
    for _ in range(steps):
        rows = torch.randint(len(x), (BATCH,))
        if adam_lr:
            optimizer.zero_grad()
            routes.spo_plus(model(x[rows]), costs[rows]).backward()
            optimizer.step()
        else:
            optimizer.step(lambda: routes.regret(model(x[rows]), costs[rows]))
        schedule.step()
    return model


def regret_on(split: routes.Split) -> Callable[[nn.Module], float]:
    return lambda model: routes.regret(model(split[0]), split[1]).item()


def compare(degree: int, seed: int, samples: int, steps: int) -> dict[str, float]:
    """Both trainers start from least squares. SPO+ alone is tuned, on validation samples of its own."""
    torch.manual_seed(seed)
    train, validation, test = routes.generate(degree, seed, samples, 10_000, 10_000)
    start = least_squares(train)
    spo = min((tuned(start, train, 3 * steps, lr) for lr in SPO_LRS), key=regret_on(validation))
    models = {"Least squares": start, "SPO+": spo, "CBO": tuned(start, train, steps)}
    return {name: regret_on(test)(model) for name, model in models.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degrees", type=int, nargs="+", default=[6, 8], help="1 is linear")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5), help="each is another town")
    parser.add_argument("--samples", type=int, default=5000)
    parser.add_argument("--steps", type=int, default=1000)
    args = parser.parse_args()
    for degree in args.degrees:
        results = [compare(degree, seed, args.samples, args.steps) for seed in args.seeds]
        for name in results[0]:
            regrets = [result[name] for result in results]
            each = ", ".join(f"{regret:.2f}" for regret in regrets)
            print(f"Degree {degree}, {name}: regret {statistics.fmean(regrets):.2f}% ({each})", flush=True)
