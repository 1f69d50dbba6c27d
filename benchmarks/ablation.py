"""What each mechanism of the step-size rule earns: a task that needs it, with it and without it."""

import math
import statistics
import warnings
from contextlib import nullcontext
from functools import cache
from typing import Any
from unittest.mock import patch

import adapt
import torch
from common import parser, table
from tasks import SPECIAL

from torch_cbo._step_size import rule

adapt.TASKS |= SPECIAL

_read, _place = rule.read_probes, rule.place_probes


def _blind_to_failures(*args: Any) -> tuple[Any, Any]:
    size, stats = _read(*args)
    return size, None if stats and stats.all_fail else stats


def _placed_as_usual(swarm: Any, size: Any, settings: Any, stats: Any, before: Any) -> Any:
    return _place(swarm, size, settings, None, before)


# For each mechanism: what takes it out, and the task.
MECHANISMS: dict[str, tuple[Any, str]] = {
    "follow the curvature": (patch.object(rule, "_growth", lambda *_: 1), "targets-1e3"),
    "trust it less on a rough loss": (patch.object(rule.Statistics, "roughness", 0.0), "zero-classifier"),
    "do not shrink on a record": (patch.object(rule, "_RECORD", math.inf), "uneven-kinks"),
    "shrink before the first move": (
        patch.object(rule, "_before_first_move", lambda size, _: size._replace(steps=1)),
        "good-network",
    ),
    "start wide from zero": (patch.object(rule.Statistics, "is_blank", False), "zero-classifier"),
    "shrink if noise helps a model that gets worse": (
        patch.object(rule.StepSize, "counted", lambda _, rise: rise),
        "trained-network",
    ),
    "shrink if all fail": (patch.object(rule, "read_probes", _blind_to_failures), "narrow-domain"),
    "shrink if a few losses dwarf the rest": (patch.object(rule, "_SKEW", math.inf), "exponential"),
    "shrink to fit the bounds": (patch.object(rule, "within_room", lambda size, *_: size), "on-bounds"),
    "grow where losses tie": (patch.object(rule, "_growth_among_ties", lambda *_: 1), "stairs"),
    "look past a wall": (patch.object(rule, "_limits", lambda _: (math.inf, math.inf)), "penalty"),
    "the probe that looks far": (patch.object(rule, "_far", lambda _: 1.0), "stairs"),
    "the probe to one side": (patch.object(rule, "place_probes", _placed_as_usual), "edge"),
    "the probe along the path": (patch.object(rule, "_place_path", lambda *_: None), "sine-300"),
    "the probe of one tensor": (patch.object(rule, "_is_weak", lambda *_: False), "two-scales"),
    "shorter moves without progress": (patch.object(rule.StepSize, "move", 1.0), "good-classifier"),
}


@cache
def result(task: str, data: str, seeds: tuple[int, ...], without: str | None) -> float:
    with MECHANISMS[without][0] if without else nullcontext():
        return statistics.fmean(adapt.run(task, data, seed, None)[-1] for seed in seeds)


def row(name: str, data: str, seeds: tuple[int, ...]) -> list[str]:
    task = MECHANISMS[name][1]
    return [name, task, *(f"{result(task, data, seeds, without):.3g}" for without in (None, name))]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--mechanisms", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    options.add_argument("--seeds", type=int, nargs="+", default=[20, 21, 22])
    args = options.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "CBO's loss has not fallen")
    rows = (row(mechanism, args.data, tuple(args.seeds)) for mechanism in args.mechanisms)
    table(["mechanism", "task", "with", "without"], rows)
