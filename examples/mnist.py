"""Train a whole network on MNIST with no gradient, in a plain loop."""

import argparse
from itertools import islice

import digits
import torch
import torch.nn.functional as F
from tqdm import tqdm

from torch_cbo import CBO

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", choices=digits.MODELS, default="wide")
parser.add_argument("--data", default="data", help="MNIST's folder; it is downloaded if need be")
parser.add_argument("--steps", type=int, help="enough for about a minute, if not given")
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()

torch.manual_seed(args.seed)
train, test = digits.load(args.data)
model, steps = digits.MODELS[args.model](), args.steps or digits.STEPS[args.model]
optimizer = CBO(model.parameters())
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, optimizer.defaults["lr"] / 20)

for x, y in (bar := tqdm(islice(digits.batches(train, 128), steps), total=steps)):
    loss = optimizer.step(lambda: F.cross_entropy(model(x), y))
    schedule.step()
    bar.set_postfix(loss=f"{loss:.3f}", refresh=False)

print(f"Test accuracy: {digits.accuracy(model, test):.2%}")
