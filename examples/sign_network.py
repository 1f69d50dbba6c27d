"""Train a network with sign activations on its errors, sample by sample. Neither has a gradient to follow."""

import argparse
import time
from itertools import islice

import digits
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import tqdm

from torch_cbo import CBO

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", default="data", help="MNIST's folder")
parser.add_argument("--steps", type=int, default=3000)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
train, test = digits.load(args.data)


class SignNetwork(nn.Module):
    def __init__(self, straight_through: bool) -> None:
        super().__init__()
        self.hidden, self.out, self.straight_through = nn.Linear(784, 32), nn.Linear(32, 10), straight_through

    def forward(self, x: Tensor) -> Tensor:
        h = self.hidden(x.flatten(1))
        if self.straight_through:  # The value of the sign, with the gradient of a clamp.
            return self.out(h.clamp(-1, 1) + (h.sign() - h.clamp(-1, 1)).detach())
        return self.out(h.sign())


METHODS = (
    "CBO on the errors",
    "CBO on cross-entropy",
    "Adam on cross-entropy",
    "Adam with a straight-through estimator",
)
for method in METHODS:
    torch.manual_seed(args.seed)
    model, start, swarm = SignNetwork("straight" in method), time.perf_counter(), method.startswith("CBO")
    params = model.parameters()
    optimizer = CBO(params) if swarm else torch.optim.Adam(params, 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
        optimizer, args.steps, optimizer.defaults["lr"] / 10
    )
    for x, y in tqdm(islice(digits.batches(train, 256), args.steps), method, args.steps, leave=False):
        if method == "CBO on the errors":
            optimizer.step(lambda: model(x).argmax(1) != y)
        elif swarm:
            optimizer.step(lambda: F.cross_entropy(model(x), y))
        else:
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()
        schedule.step()
    print(
        f"{method}: test accuracy {digits.accuracy(model, test):.2%} in {time.perf_counter() - start:.0f} s"
    )
