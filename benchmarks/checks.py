"""What the checks cost: a default step, against the same step with no audit or comparison."""

import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import common
import torch

from torch_cbo._closure import batched, notices, scorer
from torch_cbo._closure.losses import Losses

CYCLE = 16  # Steps from one audit to the next.


def trusting(scoring: Any) -> Any:
    """The model's own weights are still scored among the particles, but nothing is compared."""
    recording, loop, size = scoring.recording, scoring.loop, scoring._chunk_size(True)
    scored = batched.call_batched(recording, loop.replay, scoring.blocks, size, (), (), [])
    return Losses.with_own(scored, loop.count)[0], recording.watcher.reads.found, "batched"


def seconds(step: Callable[[], Any], checked: bool) -> float:
    with ExitStack() as stack:
        if not checked:
            stack.enter_context(patch.object(scorer._Scoring, "run", trusting))
            for name in ("check_staleness", "check_spread"):
                stack.enter_context(patch.object(notices.Notices, name, lambda *arguments: None))
        start = time.perf_counter()
        step()
        return time.perf_counter() - start


def row(name: str, data: common.Data, cycles: int) -> list[str]:
    """The two take turns step by step. Each place in the cycle has its median, so audits count in full."""
    steps = {}
    for checked in (True, False):
        torch.manual_seed(0)
        trainer, batches = common.cbo(common.MODELS[name]()), common.digits.batches(data[0], 128)
        steps[checked] = trainer, batches
    pairs: list[dict[bool, float]] = []
    for turn in range(CYCLE * (cycles + 1)):
        pairs.append({})
        for checked in (True, False)[:: 1 if turn // CYCLE % 2 else -1]:
            trainer, batches = steps[checked]
            x, y = next(batches)
            pairs[-1][checked] = seconds(lambda: trainer.step(x, y, 1), checked)
    places = [pairs[CYCLE + place :: CYCLE] for place in range(CYCLE)]
    ratio = statistics.mean(statistics.median(pair[True] / pair[False] for pair in place) for place in places)
    return [
        name,
        f"{1e3 * statistics.median(pair[True] for pair in pairs):.1f}",
        f"{100 * (1 - 1 / ratio):.1f}%",
    ]


if __name__ == "__main__":
    data = common.mnist(common.parser(__doc__).parse_args().data)
    cycles = {"linear": 200, "mlp": 100, "cnn": 16}
    common.table(
        ["model", "ms a step", "the checks' share"], (row(name, data, n) for name, n in cycles.items())
    )
