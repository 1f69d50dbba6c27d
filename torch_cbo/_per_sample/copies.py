"""The consensus of each sample, for the swarm's own particles. The paper's update then moves those."""

from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.swarm import Swarm
from .._optim.run import Run, State
from .._optim.settings import Settings
from .._trace.trace import Value, constant
from .plan import Plan
from .products import Product
from .scoring import Credited, credited
from .update import changed, fitted

_MOST = 2**25  # Numbers in all particles' outputs of all layers.


def can_serve(plan: Plan, n_particles: int) -> bool:
    """The particles' outputs of the layers must come from the trace, and are all kept at once."""
    outputs: list[Any] = [product.op.outputs[0] for index in plan.rows for product in plan.products[index]]
    return plan.credits is not None and n_particles * sum(map(Value.numel, outputs)) <= _MOST


def score(run: Run, settings: Settings, plan: Plan, swarm: Swarm) -> tuple[Credited, list[Value]]:
    """Gives the credits, and the outputs of the layers, whose stacks are in their scores."""
    outputs = [_on_own_input(plan, product) for index in plan.rows for product in plan.products[index]]
    return credited(run, settings, plan, plan.particles(swarm.blocks, {}, None), outputs), outputs


def _on_own_input(plan: Plan, product: Product) -> Any:
    """Gives the layer's output for the input that it has at the model's own weights."""
    op, (input, weight, bias, transposed) = product.op, product.op.args
    if product.bias is not None and product.bias.dim() == 1:
        bias = product.bias
    if not input.varies and bias is op.args[2]:
        return op.outputs[0]
    return plan.extension.add(replace(op, args=(constant(input.tensor), weight, bias, transposed)))[0]


def consensus(
    settings: Settings, plan: Plan, state: State, credit: Credited, outputs: list[Value]
) -> dict[int, Tensor]:
    """Gives that of the tensors of linear layers."""
    (swarm, size, *_), stacks, means = state, zip(credit.scores.stacks, outputs, strict=False), {}
    pulls = F.pad(credit.pulls.T[swarm.share.start : swarm.share.stop], (0, 1)).contiguous()  # For no sample.
    has_failures = not credit.scores.losses.isfinite().all()
    for layer in (layer for layer in plan.layers if layer.rows):
        rows, like, calls = plan.rows[layer.weight], swarm.consensus[layer.weight], []
        for owner, (stack, output) in zip(rows.owners, stacks, strict=False):
            own = torch.empty_like(stack[0], dtype=like.dtype)  # Passes in one layout are ten times as fast.
            added = stack - own.copy_(output.tensor)
            added = added.nan_to_num_(0, 0, 0) if has_failures else added
            calls.append(torch.sum(added.mul_(pulls[:, owner, None].to(like)), 0, out=own))
        (mean,) = settings.processes.total([rows.by_sample(calls)])
        if layer.rate:  # The particles' spread has lr in it already.
            plain = replace(layer, rate=1, adapts=False)
            means[plain] = rows.mean(mean) if mean.shape[1] > layer.rows else mean
    sizes = settings.rule(size).exploration
    return changed(swarm.consensus, fitted(plan, settings, credit, swarm.consensus, means, sizes))
