"""What each mechanism of the step-size rule earns: a task that needs it, with it and without it."""

import math
import statistics
from contextlib import nullcontext
from functools import cache
from typing import Any
from unittest.mock import patch

import adapt
import torch
from common import parser, table
from tasks import SPECIAL

from torch_cbo._process import nothing
from torch_cbo._step_size import probes, rule, sample_rule

import control  # isort: skip
import pretrained  # isort: skip
import questions  # isort: skip


adapt.TASKS |= SPECIAL


def _without(function: Any) -> Any:
    lists = {name: [f for f in getattr(rule, name) if f is not function] for name in ("OVERRIDES", "TERMS")}
    return patch.multiple(rule, **lists)


# For each mechanism: what takes it out, and the task.
MECHANISMS: dict[str, tuple[Any, str]] = {
    "shrink when all fail": (_without(rule.when_all_fail), "narrow-domain"),
    "one pair looks inside the domain": (patch.object(probes, "_look_inside_domain", nothing), "edge"),
    "shrink before the first move": (_without(rule.when_too_wide_at_first), "good-network"),
    "grow on a plateau": (_without(rule.when_losses_tie), "stairs"),
    "one pair looks past the plateau": (patch.object(probes, "_look_past_plateau", nothing), "stairs"),
    "start wide from zero": (_without(rule.when_rough_at_zero), "Swimmer-v5"),
    "follow the trend": (_without(rule.follow_the_trend), "routes"),
    "grow on a plane": (_without(rule.grow_on_a_plane), "low-rank targets-1e3"),
    "grow out of noise": (_without(rule.grow_out_of_noise), "MiniLM"),
    "shrink without progress": (_without(rule.shrink_without_progress), "low-rank targets-1e-3"),
    "grow along kinks": (_without(rule.grow_along_kinks), "uneven-kinks"),
    "the probe along the path": (
        patch.object(probes, "_place_path", lambda _, __, size, *___: size),
        "sine-300",
    ),
    "the centre only every fourth step": (patch.object(probes, "_CENTER_EVERY", 1), "routes, N=16"),
    "per sample: grow": (patch.object(sample_rule, "_LOW", -math.inf), "per-sample-1e3"),
    "per sample: grow where losses tie": (
        patch.object(sample_rule, "_TIED", -math.inf),
        "per-sample choices",
    ),
    "per sample: shrink": (patch.object(sample_rule, "_HIGH", math.inf), "per-sample good-network"),
    "per sample: shrink on overshoot": (
        patch.object(sample_rule, "_agreement", lambda *_: 0),
        "per-sample-1e3",
    ),
}


def _minilm(seed: int) -> float:
    train, validation, _ = questions.load()
    return pretrained.trained(pretrained.cbo, seed, 1000, train, validation)[0]


def _swimmer(seed: int) -> float:
    return control.trained_return("Swimmer-v5", "CBO", seed, control.EPISODES["Swimmer-v5"], 1, False)


EXAMPLES = {"MiniLM": _minilm, "Swimmer-v5": _swimmer}


@cache
def result(task: str, data: str, seeds: tuple[int, ...], without: str | None) -> float:
    """A loss, but for the examples, whose scores are better when higher."""
    with MECHANISMS[without][0] if without else nullcontext():
        if task in EXAMPLES:
            return statistics.fmean(map(EXAMPLES[task], seeds))
        return adapt.mean_run(task, data, list(seeds), None)[-1]


def row(name: str, data: str, seeds: tuple[int, ...]) -> list[str]:
    task = MECHANISMS[name][1]
    return [name, task, *(f"{result(task, data, seeds, without):.4g}" for without in (None, name))]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--mechanisms", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    options.add_argument("--seeds", type=int, nargs="+", default=[20, 21, 22])
    args = options.parse_args()
    torch.set_num_threads(1)
    table(
        ["mechanism", "task", "with", "without"],
        (row(m, args.data, tuple(args.seeds)) for m in args.mechanisms),
    )
