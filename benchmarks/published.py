"""The recipe of examples/recipe.py: its accuracy beside the update by hand, and its speed beside CBXpy."""

import math
from itertools import islice

import peers
import torch
import torch.nn.functional as F
from common import Data, Turns, mnist, parser, table
from torch import Tensor, nn
from torch.nn.utils import vector_to_parameters

import digits  # isort: skip
import recipe  # isort: skip
from recipe import BETA, LAMBDA, PARTICLE_BATCH, PARTICLES, SAMPLE_BATCH, SIGMA, STILL, H  # isort: skip

EPOCH = 60_000 // SAMPLE_BATCH


def losses_by_hand(swarm: Tensor, x: Tensor, y: Tensor) -> Tensor:
    weights, biases = swarm[:, :7840].reshape(-1, 784), swarm[:, 7840:].flatten()
    hidden = F.batch_norm(F.linear(x.flatten(1), weights, biases).relu(), None, None, training=True)
    logits = hidden.view(len(x), -1, 10).mT
    return F.cross_entropy(logits, y[:, None].expand(-1, len(swarm)), reduction="none").mean(0)


def by_hand(model: nn.Module, data: Data, epochs: int) -> None:
    swarm, consensus = torch.randn(PARTICLES, 7850), torch.zeros(7850)
    for step, (x, y) in enumerate(islice(digits.batches(data[0], SAMPLE_BATCH), epochs * EPOCH)):
        beta, sigma = BETA * 2 ** (step // EPOCH), SIGMA / math.log2(step // EPOCH + 2)
        losses, order = losses_by_hand(swarm, x, y), torch.randperm(PARTICLES).view(-1, PARTICLE_BATCH)
        best, groups = swarm[losses.argmin()], swarm[order]  # Sums about a particle are exact once all agree.
        last, consensus = consensus, best + (-beta * losses).softmax(0) @ (swarm - best)
        gaps = groups - best - (-beta * losses[order]).softmax(1)[:, None] @ (groups - best)
        swarm = (groups - LAMBDA * H * gaps - sigma * math.sqrt(H) * torch.randn_like(gaps) * gaps).flatten(
            0, 1
        )
        if (consensus - last).norm() < STILL:
            swarm += sigma * math.sqrt(H) * torch.randn_like(swarm)
    vector_to_parameters(consensus, model.parameters())


def ours(model: nn.Module, data: Data, epochs: int) -> None:
    optimizer = recipe.recipe(model, EPOCH)
    for x, y in islice(digits.batches(data[0], SAMPLE_BATCH), epochs * EPOCH):
        optimizer.step(lambda: F.cross_entropy(model(x), y))


def accuracy(method: object, data: Data, seed: int, epochs: int) -> str:
    torch.manual_seed(seed)
    method(model := recipe.network(), data, epochs)
    return f"{recipe.accuracy(model, data[1]):.1f}"


def speed(data: Data) -> list[str]:
    """CBXpy moves one batch of particles in a step, so it takes ten to move them all."""
    (x, y), model, theirs = next(digits.batches(data[0], SAMPLE_BATCH)), recipe.network(), recipe.network()
    theirs[-1].track_running_stats, theirs[-1].running_mean, theirs[-1].running_var = False, None, None
    optimizer, settings = recipe.recipe(model, EPOCH), {"dt": H, "lamda": LAMBDA, "sigma": SIGMA}
    batched = peers.cbxpy_bare(theirs, batch_args={"size": PARTICLE_BATCH, "partial": True}, **settings)
    whole = peers.cbxpy_bare(theirs, **settings)
    steps = {
        "ours": lambda: optimizer.step(lambda: F.cross_entropy(model(x), y)),
        "batched": lambda: [batched.step(x, y, 1) for _ in range(PARTICLES // PARTICLE_BATCH)],
        "whole": lambda: whole.step(x, y, 1),
    }
    torch.empty(31 * 2**20, dtype=torch.uint8)  # As in speed.py: it spares the peer its page faults.
    turns = Turns(steps, 8)
    return [
        f"{turns.milliseconds('ours'):.1f}",
        *(f"{turns.ratio(k, 'ours'):.2f}×" for k in ("batched", "whole")),
    ]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--epochs", type=int, default=1)
    args = options.parse_args()
    data = mnist(args.data)
    table(["ms a step", "speed against CBXpy", "and against it without batches"], [speed(data)])
    rows = (
        [m.__name__, *(accuracy(m, data, seed, args.epochs) for seed in range(3))] for m in (ours, by_hand)
    )
    table(["test accuracy, %", "seed 0", "seed 1", "seed 2"], rows)
