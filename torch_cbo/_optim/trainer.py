"""Fits CBO into a Lightning Trainer, without importing Lightning.

Lightning's closure can run only once, and for accumulated batches it runs outside `step`. So each call of
`training_step` is recorded where the strategy makes it, and the traces of those calls are joined.
Only the Trainer's own parts are shadowed: the module stays as its author wrote it.
"""

import inspect
import math
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._loop.replay import lightning_modules
from .._trace.recording import Recording
from .._values import Closure, as_losses, is_vector
from .admission import SHARDED
from .run import Run
from .settings import Settings


def _is_cbo(optimizer: Any) -> bool:
    return isinstance(getattr(optimizer, "_run", None), Run)


class _Shadow:
    """Stands in for one method of one object. A copy or a pickle of the object gets the method back."""

    def __init__(self, owner: Any, name: str) -> None:
        self._method = vars(owner).get(name) or partial(getattr(type(owner), name), owner)
        setattr(owner, name, self)

    @classmethod
    def of(cls, owner: Any, name: str) -> Any:
        return shadow if isinstance(shadow := vars(owner).get(name), cls) else cls(owner, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (self._method,)


class _NotForCBO(_Shadow):
    """Lightning would call backward on every batch, which fails on a loss such as an error rate."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return None if any(map(_is_cbo, (*args, *kwargs.values()))) else self._method(*args, **kwargs)


def _loss(output: Any) -> Any:
    return output.get("loss") if isinstance(output, Mapping) else output


def _replay(module: Any, precision: Any, *args: Any) -> Any:
    with precision.train_step_context():
        return _loss(module.training_step(*args))


def _total(batches: int, first: list[Any], losses: list[Any]) -> Any:
    """The sum that Lightning would have differentiated. No particle may skip a batch that the model took."""
    terms = [
        math.nan if loss is None else loss for loss, own in zip(losses, first, strict=True) if own is not None
    ]
    if len(terms) == batches == 1 or not terms:
        return terms[0] if terms else None
    wide = [t.to(torch.promote_types(t.dtype, torch.float32)) if isinstance(t, Tensor) else t for t in terms]
    return sum(wide[1:], wide[0]) / batches


def _samples(loss: Any) -> Tensor:
    checked = as_losses(loss)
    return loss if isinstance(loss, Tensor) else checked


def _joined(first: list[Any], losses: list[Any]) -> Any:
    """With a loss for each sample, accumulated batches make one long batch."""
    pairs = ((loss, own) for loss, own in zip(losses, first, strict=True) if own is not None)
    parts = [own * math.nan if loss is None else _samples(loss) for loss, own in pairs]
    return torch.cat(parts) if parts else None


def _join(per_sample: bool | None, batches: int, first: list[Any], losses: list[Any]) -> Any:
    if per_sample or (per_sample is None and any(map(is_vector, first))):
        return _joined(first, losses)
    return _total(batches, first, losses)


class _Recorder(_Shadow):
    """The strategy's `training_step`."""

    def __init__(self, strategy: Any, name: str) -> None:
        super().__init__(strategy, name)
        self._strategy = strategy
        self._recording: Recording | None = None
        self._batch: Any = None  # The last one recorded.
        self._losses: list[Any] = []  # Of its parts.
        self._stepping = False

    @property
    def module(self) -> Any:
        return self._strategy.lightning_module

    def _position(self) -> tuple[int, int]:
        return self.module.trainer.current_epoch, self.module.trainer.fit_loop.epoch_loop.batch_idx

    def _open(self, run: Run, settings: Callable[[], Settings]) -> Recording:
        """The recording that this batch belongs to. It begins anew where Lightning zeroes the gradients."""
        batches, position = self.module.trainer.accumulate_grad_batches, self._position()
        if self._recording is None or (position[1] % batches == 0 and position != self._batch):
            given, code = settings(), getattr(type(self.module).training_step, "__code__", None)
            given.clamp_weights()
            self._recording = run.scorer.recording(given, code, given.may_fine_tune(run))
            self._losses = []
            self._recording.join = partial(_join, given.per_sample, batches, self._losses)
        return self._recording

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        optimizer = next(filter(_is_cbo, self._strategy.optimizers), None)
        if optimizer is None or not self.module.automatic_optimization:
            return self._method(*args, **kwargs)
        recording = self._recording if self._stepping else self._open(optimizer._run, optimizer._read)
        assert recording is not None
        self._batch, outputs = self._position(), []

        def first_call() -> Any:
            outputs.append(self._method(*args, **kwargs))
            return (
                loss.clone() if isinstance(loss := _loss(outputs[0]), Tensor) else loss
            )  # A hook may change it.

        replayed = partial(_replay, self.module, self._strategy.precision_plugin, *args)
        self._losses.append(recording.record(first_call, replayed, args))
        if not self._stepping:
            recording.pause()
        return outputs[0]

    def is_behind(self, closure: Closure) -> bool:
        """Whether `closure` is the one that Lightning gave to `optimizer_step`, in whatever wrapping."""
        module = self.module
        if module is None or not module.automatic_optimization or module._current_fx_name != "optimizer_step":
            return False
        if (
            self._recording is not None and self._batch == self._position()
        ):  # That one has been called already.
            return getattr(closure, "__name__", "") == "do_nothing_closure"
        return module.trainer.training

    def begin(self, run: Run, closure: Closure, settings: Settings) -> tuple[Recording, Closure]:
        recording = self._open(run, lambda: settings)
        recording.retarget(list(settings.params.values()))

        def first_call() -> Any:
            self._stepping = True
            try:
                return closure()
            finally:
                self.forget()

        return recording, first_call

    def forget(self) -> None:
        self._recording, self._losses, self._stepping = None, [], False


def _refuse_what_cannot_work(strategy: Any) -> None:
    module, plugin = strategy.lightning_module, strategy.precision_plugin
    if getattr(plugin, "scaler", None) is not None:
        raise ValueError(
            f'CBO cannot run under a gradient scaler (precision="{plugin.precision}"), which calls step() '
            'without the closure. Use precision="bf16-mixed".'
        )
    strategies = {cls.__name__ for cls in type(strategy).__mro__}
    if strategies & {"FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"}:
        raise ValueError(SHARDED)
    if (
        module.automatic_optimization
        and "dataloader_iter" in inspect.signature(module.training_step).parameters
    ):
        raise ValueError("CBO scores each batch many times, so training_step cannot take dataloader_iter.")


def join(run: Run, strategy: Any) -> None:
    """Called when Lightning gives its wrapper of the optimizer a strategy. Fabric's have no module."""
    if isinstance(module := getattr(strategy, "lightning_module", None), lightning_modules()):
        strategy = module.trainer.strategy  # type: ignore[attr-defined]  # Not the wrapper's proxy of it.
        _refuse_what_cannot_work(strategy)
        for name in ("backward", "clip_gradients"):
            _NotForCBO.of(strategy.precision_plugin, name)
        recorder = _Recorder.of(strategy, "training_step")
        recorder.forget()
        run.recorder = weakref.ref(recorder)


def begin(run: Run, closure: Closure, settings: Settings, code: object) -> tuple[Recording, Closure]:
    """Gives a step's recording, and the first call, which fills it."""
    replayed = closure
    if (
        isinstance(closure, partial)
        and len(closure.args) == 3
        and isinstance(closure.args[0], lightning_modules())
    ):
        module, _, replayed = closure.args  # Lightning has wrapped the closure in its hooks.
        if run.recorder is None or run.recorder() is None:
            join(run, module.trainer.strategy)  # type: ignore[attr-defined]
        code = getattr(replayed, "__code__", code)
    if run.recorder and (recorder := run.recorder()) is not None and recorder.is_behind(replayed):
        return recorder.begin(run, closure, settings)
    recording = run.scorer.recording(settings, code, settings.may_fine_tune(run))
    return recording, partial(recording.record, closure, replayed)
