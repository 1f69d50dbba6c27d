"""The optimizer's step. It chooses a scorer, takes the core's step, and then commits all of it or nothing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _process
from .._closure.losses import Own
from .._closure.replay.recording import Recording
from .._core.step import step
from .._core.swarm import Swarm
from .._methods.base import OptimizerMethod, Resources, SwarmMethod
from .._methods.per_sample.method import PerSample
from .._values import Closure, write
from . import callers, scoring, trainer
from .messages import Purpose
from .per_sample.scorer import SampleObjective
from .record import Record
from .run import Run
from .scoring import Objective
from .settings import Settings


def with_closure(run: Run, settings: Settings, closure: Any) -> Any:
    run.agree(settings)
    callers.notice(closure, settings, run.warner)
    if not callable(closure):
        got = "none" if closure is None else f"a {type(closure).__name__}"
        raise TypeError(
            f"CBO.step needs a closure that returns the loss, got {got}. Write "
            "optimizer.step(lambda: loss_fn(model(x), y)), and use no gradient scaler."
        )
    if not settings.params:
        return _idle(run, closure)
    recording, ordinary, may_be_empty = trainer.begin(run, closure, settings)
    method = run.current(settings, recording.weights)
    run.scorer.prepare(recording)
    recording.before_collective = partial(run.team().wait, Purpose.CLOSURE)
    if run.resting:
        recording.expect([param for i, param in settings.params.items() if i not in run.resting])
    work = partial(_call_and_step, run, settings, method, recording, ordinary, may_be_empty)
    return _all_or_nothing(run, work, recording.undoer())


def with_losses(run: Run, settings: Settings, losses: Any) -> None:
    run.agree(settings)
    method, params = run.current(settings), list(settings.params.values())
    objective = Objective(scoring.of_user(settings, losses), settings, run.team(), run.warner)
    undo = partial(write, params, [param.detach().clone() for param in params])
    _all_or_nothing(run, partial(_step, run, settings, method, objective), undo)


def _idle(run: Run, closure: Closure) -> Any:
    run.warner.once("frozen", "CBO has nothing to train: every tensor in params has requires_grad=False.")
    with torch.enable_grad():
        return closure()


def _all_or_nothing(run: Run, work: Callable[[], Any], undo: Closure) -> Any:
    state = dict(vars(run))
    try:
        return _process.isolated(work)
    except BaseException:
        vars(run).update(state)
        undo()
        raise


def _call_and_step(
    run: Run,
    settings: Settings,
    method: OptimizerMethod,
    recording: Recording,
    ordinary: Closure,
    may_be_empty: bool,
) -> Any:
    """Call the closure once in the ordinary way, at the model's own weights. The scorer repeats that call."""
    team, entry = run.team(), recording.weights
    result = ordinary()
    if (own := recording.total(recording.losses)) is None and may_be_empty:
        return None
    own = recording.as_loss(own)
    left = [param.detach().clone() for param in recording.params] if recording.set_weights() else entry
    objective: Objective
    if isinstance(method.unwrapped, PerSample):
        result = (own if own.is_floating_point() else own.float()).mean()
        objective = SampleObjective(run, settings, recording, Own(own), method.unwrapped)
    else:
        result = result.detach().clone() if isinstance(result, Tensor) else result
        objective = Objective(
            scoring.of_closure(run.scorer, settings, recording, Own(own)), settings, team, run.warner
        )
    _step(run, settings, method, objective, (entry, left))
    return result


def _step(
    run: Run,
    settings: Settings,
    method: OptimizerMethod,
    objective: Objective,
    weights: tuple[list[Tensor], list[Tensor]] | None = None,
) -> None:
    """With a closure, `weights` are those before its ordinary call and after it."""
    inner, team, homes = method.unwrapped, run.team(), settings.homes()
    before = inner.swarm
    inner.resources = Resources(team.total, run.spare, homes, objective.of_others if weights else None)

    step(method, objective)

    del inner.resources
    _put_back(inner, before, objective.outcome.unused(settings))
    if weights and objective.outcome.set_weights and not run.asked:  # The swarm goes along with the closure.
        changes = zip(inner.swarm.consensus.items(), weights[0], team.mean(weights[1]), strict=True)
        method.follow({i: x + (new.to(x) - old.to(x)) for (i, x), old, new in changes})
    write(list(settings.params.values()), list(inner.swarm.consensus.values()))
    record = Record(objective, settings, before, inner)
    if homes:
        inner.swarm = inner.swarm.shifted_to(homes)
        record.settle(inner.swarm)
    team.wait(Purpose.END)
    run.commit(method, record)


def _put_back(method: SwarmMethod, before: Swarm, unused: dict[int, int | None]) -> None:
    """Tensors, and rows of embeddings, that had no part in the loss would only wander."""
    if not (unused and method.separable):
        return
    swarm = method.swarm.shifted_to({i: before.consensus[i] for i, row in unused.items() if row is None})
    for index, row in unused.items():
        if row is not None:
            swarm.consensus[index][row] = before.consensus[index][row]
            swarm.blocks[index].pin(row, before.consensus[index][row])
    method.swarm = swarm
