"""The optimizer's step: trace the closure, score the particles, weigh them, find their consensus, update.

Nothing is changed until `_commit`, so a step that fails leaves the model and the swarm as they were.
"""

import math
import weakref
from collections.abc import Callable, Container
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _internals
from .._core.bounds import confined
from .._core.swarm import Swarm
from .._core.update import redrawn, shortened, updated, weighted_mean
from .._core.weighting import by_sample_size, with_beta
from .._loop.loop import Particles
from .._methods import written_out
from .._per_sample import copies
from .._per_sample import step as per_sample
from .._per_sample.credit import NoCredit
from .._per_sample.fine_tuning import step as fine_tuning
from .._per_sample.plan import Plan
from .._per_sample.report import Report
from .._per_sample.scoring import in_all
from .._per_sample.turns import prefers_offsets
from .._step_size import rule as step_size
from .._trace import reach
from .._trace.recording import Recording
from .._trace.scorer import Scores
from .._values import Closure
from . import callers, pooling, refit, trainer
from .run import Record, Run, Scored, State
from .settings import Settings

Score = Callable[[Swarm], Scored]
_NEEDS_GRAPH = "saved tensor hooks"  # In the error of torch.func.grad, if a large model has no graph.
_STALL = (
    f"CBO's loss has not fallen in {step_size.STALLED} steps. If the model is at its best, all is well. "
    "Otherwise leave out lr and any scheduler, check `maximize`, take larger batches or more particles, and "
    "see in optimizer.diagnostics.training how each tensor trains."
)


def with_closure(run: Run, settings: Settings, closure: Any) -> Any:
    code = getattr(getattr(closure, "func", closure), "__code__", type(closure))
    if code is not run.code or not settings.params:
        callers.notice(closure, settings, run.warner)
        run.code = code
    if not settings.params:
        with torch.enable_grad():
            return closure()
    _check(run, settings)
    settings.clamp_weights()
    if run.recorder is None and not isinstance(closure, partial):
        recording = run.scorer.recording(settings, code, settings.may_fine_tune(run))
        first_call: Closure = partial(recording.record, closure, closure)
    else:
        recording, first_call = trainer.begin(run, closure, settings, code)
    if settings.processes.size > 1:
        recording.before_collective = partial(pooling.wait_for_closures, settings.processes)

    commit = None
    try:
        result = first_call()
        if not recording.finish():
            return None
        with torch.no_grad():
            commit = _fine_tuned(run, settings, recording)
            if commit is None:
                state, record = _stepped(run, settings, recording)
                commit = _finished(run, record.settings, state, record, recording)
            if recording.is_vector:
                result = (
                    recording.loss if recording.loss.is_floating_point() else recording.loss.float()
                ).mean()
        commit()
    except BaseException as error:
        (commit or recording.undo)()
        if recording.forgetting and _NEEDS_GRAPH in str(error) and run.recorder is None:
            run.scorer.note(recording, differentiates=True)
            return with_closure(run, settings, closure)
        raise
    return result.detach().clone() if isinstance(result, Tensor) else result


def _fine_tuned(run: Run, settings: Settings, recording: Recording) -> Callable[[], None] | None:
    """Prepares a step that keeps no swarm, if that suits the network."""
    if not (settings.may_fine_tune(run) and (tuned := fine_tuning.step(run, settings, recording))):
        return None
    state, described, writes = tuned
    run.scorer.note(recording)
    _watch_progress(run, settings, state.size, described.mean_loss * (-1 if settings.maximize else 1))
    if settings.processes.size > 1:
        pooling.wait_for_end(settings.processes)
    return partial(_commit, run, writes, state, None, described)


def _stepped(run: Run, settings: Settings, recording: Recording) -> tuple[State, Record]:
    """Takes each sample's consensus where that is possible, and otherwise the batch's."""
    report: Callable[[], dict[str, str]] = dict
    if recording.forgetting:
        recording.forgetting.remember()
    if settings.credits_samples:
        try:
            return _by_samples(run, settings, recording)
        except NoCredit as reason:
            if settings.per_sample:
                raise ValueError(
                    f"per_sample=True is not possible, because {reason}. Leave it out."
                ) from None
            report = Report(settings.params, recording.finder.modules, [], {}, otherwise=str(reason))
    state = followed(run, settings, recording.weights(), settings.in_place)
    state, record = _moved(run, settings, state, partial(_score, run, settings, recording))
    record.training = report
    return state, record


def _by_samples(run: Run, settings: Settings, recording: Recording) -> tuple[State, Record]:
    plan = in_all(settings.processes, partial(Plan, run, settings, recording))
    if settings.may_be_cheap and not (run.state.swarm.buffers or run.keeps_copies):
        settings = replace(settings, is_cheap=settings.processes.everyone(prefers_offsets(plan, settings))[0])
    state = followed(run, settings, recording.weights(), settings.in_place)
    can_serve = not settings.is_cheap and copies.can_serve(plan, settings.n_particles)
    if not all(settings.processes.everyone(can_serve)):
        if settings.bounds:
            raise NoCredit(
                "bounds need whole copies of the weights, whose outputs the trace cannot give here"
            )
        return per_sample.step(run, settings, state, plan, partial(_objective, run, settings))
    credit, outputs = copies.score(run, settings, plan, state.swarm)
    scored = _objective(run, settings, state.swarm, credit.scores, recording, regressed=plan.rows)
    layers = partial(copies.consensus, settings, plan, state, credit, outputs)
    state, record = _moved(run, settings, state, lambda swarm: scored, layers)
    record.weights, record.samples = credit.weights, credit.samples
    record.training = Report(settings.params, recording.finder.modules, plan.layers, plan.reasons)
    return state, record


@torch.no_grad()
def with_losses(run: Run, settings: Settings, losses: Tensor) -> None:
    """Takes the same step with losses that the user has computed. Every weight is taken to count."""
    scores = Scores(losses, dict.fromkeys(range(len(settings.params))), "ask and tell")
    score = lambda swarm: _objective(run, settings, swarm, scores)  # noqa: E731
    state, record = _moved(run, settings, current(run, settings), score)
    commit = _finished(run, settings, state, record)
    try:
        commit()
    except BaseException:
        commit()
        raise


def _moved(
    run: Run,
    settings: Settings,
    state: State,
    score: Score,
    layers: Callable[[], dict[int, Tensor]] | None = None,
) -> tuple[State, Record]:
    """`layers` gives the tensors whose consensus comes from each sample's."""
    swarm, size = state.swarm, state.size
    scored = score(swarm)
    guard = not math.isfinite(scored.objective.sum())
    if guard and not scored.objective.isfinite().any():
        raise scored.failure()
    if state.variant is not None:
        swarm, variant, weights = written_out.moved(state, settings, scored, score)
        return state._replace(swarm=swarm, variant=variant), Record(scored, weights, state.swarm, settings)

    losses = step_size.without_probes(scored.objective, size)
    weights = with_beta(settings.beta, by_sample_size)(losses)
    size, stats = step_size.read_probes(swarm, scored.objective, size, settings)
    if stats and layers:
        stats = step_size.with_explosions(stats, losses)
    size, rejects_step = step_size.decide(size, stats, settings.multiplier(size))
    if size and stats and not stats.is_flat and len(settings.bounds) == len(settings.params):
        size = step_size.within_room(size, state.size or size, swarm, settings)
    if rejects_step:
        swarm = redrawn(swarm, swarm.buffer_consensus, settings.rule(size, at_start=True))
    else:
        consensus = weighted_mean(
            swarm, weights.values, guard, settings.processes.total if settings.is_split else list
        )
        for members, buffer in swarm.buffers.items() if settings.bounds else ():
            if buffer.mirrored:  # The centre keeps off the bounds, but the weights may reach them.
                consensus[members] += swarm.buffer_consensus[members] - buffer.center
        for index, tensor in layers().items() if layers else ():
            swarm.changed({}, consensus).consensus[index].copy_(tensor)
        rule = settings.rule(size)
        # The old gaps could carry the swarm out of where the loss is finite, or compound a far probe.
        if size and (guard or (stats and stats.is_flat)):
            rule.keeps_gaps = False
        swarm = updated(swarm, shortened(swarm, consensus, rule.move), rule, _reusable_buffers(run))
    if size:
        size = step_size.place_probes(swarm, size, settings, stats, None if rejects_step else state.swarm)
    return State(swarm, size), Record(scored, weights, state.swarm, settings)


def _score(run: Run, settings: Settings, recording: Recording, swarm: Swarm) -> Scored:
    particles = Particles(recording.trace.inputs, recording.params, list(swarm.blocks.values()))
    scores = run.scorer.score(recording, particles, settings.chunk_size)
    if recording.is_vector:
        scores = scores._replace(losses=scores.losses.mean(1))
    return _objective(run, settings, swarm, scores, recording)


def _objective(
    run: Run,
    settings: Settings,
    swarm: Swarm,
    scores: Scores,
    recording: Recording | None = None,
    has_decay: bool = True,
    regressed: Container[int] = (),
) -> Scored:
    """Gives what is minimised: the losses of all processes, with their sign, plus Σ decay/2 · |Xⁱ|²."""
    indices = list(settings.params)
    reads = {indices[position]: row for position, row in scores.reads.items()}
    losses, sets_weights = scores.losses, bool(recording and recording.tracer.entry_weights)
    masks = reach.movable(settings.params, recording, reads, regressed)
    scored = Scored(losses, losses, reads, sets_weights, scores.way, recording is not None, masks)
    if settings.processes.size > 1:
        losses = (scored := pooling.pooled(run, settings, swarm, scored, recording)).losses
    objective = -losses if settings.maximize else losses
    if has_decay and any(settings.weight_decay.values()):
        objective = objective + pooling.penalty(swarm, settings.weight_decay, settings.processes)
    return scored._replace(objective=objective)


def _reusable_buffers(run: Run) -> Swarm | None:
    """Gives up the swarm before the last step, after completing any diagnostics that the user holds."""
    if run.last is None:
        return None
    if run.described is not None:
        described, run.described = weakref.ref(run.described), None
        if (kept := described()) is not None:
            kept._motion.begin()
    run.last.before_is_whole = False
    return run.last.before


def _finished(
    run: Run, settings: Settings, state: State, record: Record, recording: Recording | None = None
) -> Callable[[], None]:
    """Prepares the end of a step. What it returns cannot fail, and may be called twice."""
    scored = record.scored
    if scored.masks or len(scored.reads) < len(settings.params) or {*scored.reads.values()} != {None}:
        state = refit.without_unused(state, record.before, scored, settings)
    if recording and scored.sets_weights and not run.asked:
        state = refit.along_with_closure(settings, state, recording)
    state = _within_bounds(state, settings)
    swarm, described = state.swarm, None
    record.after, record.factor = swarm, state.size.factor if state.size else 1.0
    write = partial(_internals.copy_all, list(settings.params.values()), list(swarm.consensus.values()))
    if swarm.steps <= step_size.STALLED:
        _watch_progress(run, settings, state.size, float(scored.objective.nanmedian()))
    if run.state.swarm.steps and not run.state.swarm.buffers:  # Fine-tuning goes on in the next step.
        state = State(Swarm(swarm.seed, swarm.steps, swarm.n_particles, swarm.share), run.state.size)
    if settings.in_place:  # The diagnostics cannot wait, since the old weights are about to be overwritten.
        (described := record.describe())._motion.begin()
        state = state._replace(
            swarm=state.swarm.shifted_to({i: settings.params[i].detach() for i in settings.in_place})
        )
        record = None  # type: ignore[assignment]
    if settings.processes.size > 1:
        pooling.wait_for_end(settings.processes)
    return partial(_commit, run, [write], state, record, described)


def _watch_progress(run: Run, settings: Settings, size: step_size.StepSize | None, loss: float) -> None:
    """Warns if the first steps of a run have not lowered the loss beyond its noise."""
    steps, losses = run.state.swarm.steps, run.first_losses
    if size is not None:  # The particles' losses would fall with the radius.
        loss = size.losses[-1] if size.losses else math.nan
    if len(losses) >= steps < step_size.STALLED and any(settings.lr.values()):
        losses[steps:] = [loss]
        if len(losses) == step_size.STALLED and not step_size.has_fallen(losses):
            run.warner.once("stalled", _STALL)


def _commit(run: Run, writes: list[Callable[[], None]], state: State, record: Any, described: Any) -> None:
    with torch.no_grad():
        while writes:
            writes[-1]()
            writes.pop()
    torch.clear_autocast_cache()  # It would go on serving low-precision copies of the old weights.
    run.state, run.last, run.described, run.asked, run.consolidated = state, record, described, False, None


def _check(run: Run, settings: Settings) -> None:
    if settings.given is not run.checked or settings.params.keys() != run.state.swarm.shapes.keys():
        run.check(settings)
    if settings.processes.size > 1:
        pooling.agree(run, settings)


def current(run: Run, settings: Settings) -> State:
    """Gives the state as a step would find it now."""
    run.check(settings)
    if not settings.params:
        raise ValueError(callers.FROZEN)
    return followed(run, settings, list(settings.params.values()))


def followed(run: Run, settings: Settings, weights: list[Tensor], in_place: Any = ()) -> State:
    """Carries the swarm along with whatever has happened to the weights since the last step."""
    state, tensors = run.state, dict(zip(settings.params, weights, strict=True))
    if run.asked and tensors.keys() == state.swarm.shapes.keys():  # The model may hold a particle on trial.
        return state
    if state.variant is None and state.swarm.fits(tensors, settings.ranks, settings.share):
        return _within_bounds(state._replace(swarm=state.swarm.following(tensors, in_place)), settings)
    return _within_bounds(refit.refitted(state, settings, tensors), settings)


def _within_bounds(state: State, settings: Settings) -> State:
    if not settings.bounds:
        return state
    sizes = settings.rule(state.size).exploration if state.size else {}
    share = 0.5 if state.size and state.size.has_ties else 0.1  # A loss with steps needs wide offsets.
    return state._replace(swarm=confined(state.swarm, settings.bounds, sizes, share))
