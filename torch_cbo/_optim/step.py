"""One step, all or nothing."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._closure.replay.quiet import eager_and_silent
from .._closure.replay.recording import Recording
from .._core.block import Block
from .._core.swarm import Swarm
from .._values import Closure, as_float64, as_loss, write
from . import callers, per_sample, trainer
from .outcome import Outcome
from .run import Rescore, Run
from .settings import Settings


def step(run: Run, settings: Settings, closure: Any) -> Any:
    run.agree(settings)
    params = list(settings.params.values())
    with _reporting_faults(run, settings):
        callers.notice(closure, settings, run.warner)
        if not callable(closure):
            got = "none" if closure is None else f"a {type(closure).__name__}"
            raise TypeError(
                f"CBO.step needs a closure that returns the loss, got {got}. Write "
                "optimizer.step(lambda: loss_fn(model(x), y)), and use no gradient scaler."
            )
        if not params:
            return _idle(run, closure)
        recording, ordinary, may_be_empty = trainer.begin(run, closure, settings)
        swarm = run.current(settings, entry := recording.weights)
    with _all_or_nothing(run, recording.undoer()):
        with _reporting_faults(run, settings), eager_and_silent():
            result = ordinary()
            own = recording.total(recording.losses)
            if own is None and may_be_empty:
                return None
            own, weights = recording.as_loss(own), _weights_set(recording)
            if settings.rule.per_sample:
                result = (own if own.is_floating_point() else own.float()).mean()
                sampled = per_sample.Step(run, settings, swarm, recording)
                finish = partial(sampled.move, *sampled.score(own, weights is not None))
            else:
                result = result.detach().clone() if isinstance(result, Tensor) else result
                scores = run.scorer.score(recording, own, list(swarm.blocks.values()), settings.chunk_size)
                outcome = Outcome.of(settings, scores.losses, own, weights is not None, scores.reads)
                finish = partial(
                    _move, run, settings, swarm, outcome, partial(_rescore, run, settings, recording, own)
                )
        finish(weights or entry)
    return result


def _move(
    run: Run, settings: Settings, swarm: Swarm, outcome: Outcome, rescore: Rescore | None, left: list[Tensor]
) -> None:
    record = run.moved(settings, swarm, outcome, left, rescore)
    run.finish(settings, record.after, record)


def _rescore(run: Run, settings: Settings, recording: Recording, own: Tensor, blocks: list[Block]) -> Tensor:
    with _reporting_faults(run, settings), eager_and_silent():
        return run.scorer.score(recording, own, blocks, settings.chunk_size).losses


def _weights_set(recording: Recording) -> list[Tensor] | None:
    return [param.detach().clone() for param in recording.params] if recording.set_weights() else None


def _idle(run: Run, closure: Closure) -> Any:
    run.warner.once("frozen", "CBO has nothing to train: every tensor in params has requires_grad=False.")
    with torch.enable_grad():
        return closure()


def tell(run: Run, settings: Settings, losses: Any) -> None:
    run.agree(settings)
    swarm, params = run.current(settings), list(settings.params.values())
    weights = [param.detach().clone() for param in params]
    with _all_or_nothing(run, partial(write, params, weights)):
        with _reporting_faults(run, settings):
            losses = _told(losses, len(swarm.share))
        _move(run, settings, swarm, Outcome.of(settings, losses), None, weights)


def _told(losses: Any, count: int) -> Tensor:
    if not isinstance(losses, Tensor) and getattr(losses, "dtype", object) == object:  # noqa: E721
        try:
            losses = [math.nan if loss is None else as_loss(loss, "").tolist() for loss in losses]
        except (TypeError, ValueError):
            raise ValueError(
                f"losses must have shape ({count},): a number for each particle from ask(), or NaN or None "
                f"where its evaluation failed; got {losses!r:.200}."
            ) from None
    losses = as_float64(losses).clone()
    if losses.shape != (count,):
        raise ValueError(
            f"losses must have shape ({count},), one for each particle from ask(); got {tuple(losses.shape)}."
        )
    return losses


@contextmanager
def _all_or_nothing(run: Run, undo: Closure) -> Iterator[None]:
    state = dict(vars(run))
    try:
        yield
    except BaseException:
        vars(run).update(state)
        undo()
        raise


@contextmanager
def _reporting_faults(run: Run, settings: Settings) -> Iterator[None]:
    try:
        yield
    except BaseException:
        if settings.params:
            device = next(iter(settings.params.values())).device
            run.team().report_fault(Outcome.length(settings), device)
        raise
