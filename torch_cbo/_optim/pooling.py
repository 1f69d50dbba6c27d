"""Joins what several processes have scored, and notices if their swarms differ. Rounding is no difference."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.swarm import Swarm, flatten
from .._host import all_to_host
from .._trace.recording import Recording
from .._values import as_float64, write
from .messages import Purpose
from .processes import ProcessGroup
from .run import Run, Scored
from .settings import Settings

_SAMPLED = 2**16  # Entries of a tensor.
_TOLERANCE = 1e-4


def _checksum(tensors: Iterable[Tensor]) -> list[float]:
    samples = (tensor.reshape(-1)[:: 1 + tensor.numel() // _SAMPLED] for tensor in tensors)
    parts = [part.tolist() for part in all_to_host(torch.stack([x.sum(), x.norm()]) for x in samples)]
    return [sum(total for total, _ in parts), math.hypot(*(length for _, length in parts))]


def _match(checksum: list[float], other: list[float]) -> bool:
    if not math.isfinite(sum(checksum) + sum(other)):
        return math.isfinite(sum(checksum)) == math.isfinite(sum(other))
    return math.dist(checksum, other) <= _TOLERANCE * math.hypot(*checksum)


def wait_for_closures(processes: ProcessGroup) -> None:
    processes.wait(Purpose.CLOSURE)


def wait_for_end(processes: ProcessGroup) -> None:
    processes.wait(Purpose.END)


def agree(run: Run, settings: Settings) -> None:
    """Starts all processes from rank 0's seed and weights; and again whenever the tensors change."""
    processes, (swarm, size, *_) = settings.processes, run.state
    if processes.size == 1 or run.agreed == (key := (processes, list(settings.params))):
        return
    scheme, weights = settings.scheme, list(settings.params.values())
    description = {
        "shapes": [tuple(param.shape) for param in weights],
        "steps taken": swarm.steps,
        "distributed": run.distributed,
        "n_particles": settings.n_particles,
        "settings": (scheme.gamma, scheme.zeta, settings.noise, settings.rank, settings.beta),
        "per_sample": settings.per_sample,
        "lr": settings.lr,
        "adapt": size is not None and size.factor,
    }
    # Processes that split the particles have only the centre in common.
    shared = (
        buffer.center - swarm.buffer_consensus[members] if processes.splits_particles else buffer.rows
        for members, buffer in swarm.buffers.items()
    )
    everyone = processes.agree(description, (swarm.seed, _checksum(shared)))
    seed, first = everyone[0]
    if differing := [rank for rank, (_, other) in enumerate(everyone) if not _match(first, other)]:
        if swarm.steps:
            raise ValueError(
                f"Ranks 0 and {differing[0]} hold different swarms. Load the same state dict on all, or "
                "pass distributed=None to let each optimize by itself."
            )
        swarm = Swarm(seed, 0, swarm.n_particles, range(swarm.n_particles))
    write(weights, processes.from_first(weights))
    run.state, run.agreed = run.state._replace(swarm=replace(swarm, seed=seed)), key


def _padded(held: Tensor, swarm: Swarm) -> Tensor:
    """Puts a value for each particle held in its place among zeros."""
    return F.pad(held, (swarm.share.start, swarm.n_particles - swarm.share.stop))


def penalty(swarm: Swarm, decay: dict[int, float], processes: ProcessGroup) -> Tensor:
    """Gives Σ decay/2 · |Xⁱ|² over the tensors, for all particles, (N,)."""
    parts = [rate / 2 * swarm.blocks[index].square_distances(0.0) for index, rate in decay.items() if rate]
    return processes.total([_padded(flatten(parts, len(swarm.share)).sum(1).cpu(), swarm)])[0]


def pooled(run: Run, settings: Settings, swarm: Swarm, scored: Scored, recording: Recording | None) -> Scored:
    """Gives every process the losses of all particles, on all processes' data, and all that those read."""
    reads, masks = scored.reads, scored.masks
    processes, weights = settings.processes, _checksum(swarm.buffer_consensus.values())
    own = float(recording.own_loss.mean()) if recording else math.nan
    marks = {"the steps taken": swarm.steps, "lr": sum(settings.lr.values()), "beta": settings.beta or 0}
    # For each tensor: whether all of it is read, whether it is read as a padded embedding, and that row.
    uses = [(reads.get(i, 0) is None, reads.get(i) is not None, reads.get(i) or 0) for i in settings.params]
    sent = (
        _padded(scored.losses, swarm),
        [*marks.values()],
        weights,
        [own, scored.sets_weights, len(masks)],
        uses,
    )
    parts = [as_float64(part).view(-1) for part in sent]
    means = (processes.pool(torch.cat(parts)) / processes.size).split([len(part) for part in parts])
    losses, (mean_marks, mean_weights, (mean_own, any_sets, any_masks)) = (
        means[0],
        map(Tensor.tolist, means[1:4]),
    )
    differing = [
        name for name, mean in zip(marks, mean_marks, strict=True) if not math.isclose(marks[name], mean)
    ]
    if differing or not _match(weights, mean_weights):
        raise ValueError(
            f"The ranks' swarms have come to differ, in {differing[0] if differing else 'the weights'}. "
            "Between steps, change the model and the optimizer in the same way on every rank."
        )
    if (
        processes.splits_particles
        and math.isfinite(own)
        and not math.isclose(own, mean_own, rel_tol=1e-3, abs_tol=1e-9)
    ):
        run.warner.once(
            "data",
            'CBO with distributed="particles" needs the same batch on every rank, but the ranks have '
            "different losses at the same weights. Drop the DistributedSampler, and seed them alike.",
        )
    shares = zip(settings.params, means[4].view(-1, 3).tolist(), strict=True)
    reads = {
        i: None if whole else round(row / padded) for i, (whole, padded, row) in shares if whole or padded
    }
    losses = losses * processes.size if processes.splits_particles else losses
    masks = _joined_masks(settings, scored) if any_masks else {}
    return scored._replace(losses=losses, reads=reads, sets_weights=any_sets > 0, masks=masks)


def _joined_masks(settings: Settings, scored: Scored) -> dict[int, Tensor]:
    """A weight may move if it counts in any process."""
    own = {index: scored.masks.get(index, torch.tensor(True)).cpu() for index in scored.reads}
    joined: dict[int, Tensor] = {}
    for index, mask in (item for masks in settings.processes.everyone(own) for item in masks.items()):
        joined[index] = mask | joined.get(index, False)
    return {index: mask.to(settings.params[index].device) for index, mask in joined.items() if not mask.all()}
