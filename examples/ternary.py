"""Train with Adam, round the weights to three values, then let CBO tune the rounded model's error rate."""

import argparse
import copy
from itertools import islice

import digits
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization
from tqdm import tqdm

from torch_cbo import CBO

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", default="data", help="MNIST's folder")
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
train, test = digits.load(args.data)
torch.manual_seed(args.seed)


class Ternary(nn.Module):
    """Each unit's weights become −step, 0 or +step."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.step: Tensor
        self.register_buffer("step", 1.5 * weight.detach().abs().mean(1, keepdim=True))

    def forward(self, weight: Tensor) -> Tensor:
        levels = (weight / self.step).clamp(-1, 1)
        # Only the Adam baseline needs a gradient: straight through the rounding.
        return self.step * (levels + (levels.round() - levels).detach() if self.training else levels.round())


def adam(model: nn.Module, lr: float) -> None:
    optimizer = torch.optim.Adam(model.train().parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    for x, y in islice(digits.batches(train, 128), args.steps):
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
        schedule.step()


def report(name: str, model: nn.Module) -> None:
    print(f"{name}: test accuracy {digits.accuracy(model, test):.2%}")


model = digits.MODELS["mlp"]()
adam(model, 3e-3)
report("Float weights, by Adam", model)

for layer in [module for module in model.modules() if isinstance(module, nn.Linear)]:
    register_parametrization(layer, "weight", Ternary(layer.weight))
report("Rounded to ternary", model)
baseline = copy.deepcopy(model)

optimizer = CBO(model.eval().parameters(), lr=0.02, n_particles=64)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps, 0.002)
for x, y in tqdm(islice(digits.batches(train, 512), args.steps), total=args.steps, leave=False):
    optimizer.step(lambda: (model(x).argmax(1) != y).float().mean())
    schedule.step()
report("Ternary, tuned by CBO on the error rate", model)

adam(baseline, 1e-3)
report("Ternary, tuned by Adam with a straight-through estimator", baseline)
