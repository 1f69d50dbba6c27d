"""CBO in skorch's estimators."""

import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from . import _checks
from ._optim.admission import SHARDED
from ._optim.optimizer import CBO
from ._process import nothing, scoped, shadow

if TYPE_CHECKING:
    _Net: Any
else:
    _checks.extra("skorch", "skorch")
    _Net = object

__all__ = ["CBOMixin"]


def _reduced(step: dict[str, Any]) -> dict[str, Any]:
    """The history takes one number, also when the criterion gives one for each sample."""
    return {**step, "loss": step["loss"].float().mean()} if getattr(step["loss"], "ndim", 0) else step


def _is_accelerated(net: Any) -> bool:
    return isinstance(net, getattr(sys.modules.get("skorch.hf"), "AccelerateMixin", ()))


def _refuse_what_cannot_work(accelerator: Any) -> None:
    if accelerator.scaler is not None:
        raise ValueError(
            'CBO has no gradients for the gradient scaler of mixed_precision="fp16". Give AccelerateMixin an '
            'accelerator with mixed_precision="bf16".'
        )
    if (steps := accelerator.gradient_accumulation_steps) > 1:
        raise ValueError(
            f"With gradient_accumulation_steps={steps}, AccelerateMixin would drop all but one batch in "
            f"{steps}, since no gradient carries them to CBO's step. Set it to 1, and raise batch_size."
        )
    if any(getattr(accelerator.state, f"{name}_plugin", None) for name in ("deepspeed", "fsdp")):
        raise ValueError(SHARDED.partition(" Use DDP")[0] + " Use AccelerateMixin with DDP.")


def _continue_schedule(scheduler: Any, old: list[dict[str, Any]], optimizer: Any, has_new_lr: bool) -> None:
    """A scheduler keeps its starting values in the groups. A new lr takes the old one's place among them."""
    groups = optimizer.param_groups
    if "initial_lr" not in groups[0]:
        for index, group in enumerate(groups):
            before, lr = old[min(index, len(old) - 1)], group["lr"]
            group.update({name: value for name, value in before.items() if name.endswith("lr")})
            if has_new_lr:
                start = before.get("initial_lr")
                group.update(initial_lr=lr, lr=lr * before["lr"] / start if start else lr)
    if scheduler is not None:  # It may be running, if a callback changed the settings.
        scheduler.optimizer, scheduler.base_lrs = optimizer, [g.get("initial_lr", g["lr"]) for g in groups]


class CBOMixin(_Net):
    """Makes a skorch net train with CBO. It comes first among the bases.

    Example::

        class Classifier(CBOMixin, NeuralNetClassifier):
            pass

        Classifier(module, optimizer__n_particles=50).fit(x, y)

    `optimizer` defaults to CBO, and `lr` to None, which leaves it to CBO. The callbacks and the history see
    each batch once, at the net's own weights. The criterion needs no gradient.
    """

    def __init__(self, *args: Any, optimizer: Any = CBO, lr: float | None = None, **kwargs: Any) -> None:
        super().__init__(*args, optimizer=optimizer, lr=lr, **kwargs)

    def _step_optimizer(self, step_fn: Callable[[], Any] | None) -> None:
        super()._step_optimizer(step_fn and self._closure(step_fn))

    def _step_with_closure(self, step_fn: Callable[[], Any]) -> None:
        closure = self._closure(step_fn)
        for name in self._optimizers:
            getattr(self, name + "_").step(closure)

    def _closure(self, step_fn: Callable[[], Any]) -> Callable[[], Any]:
        has_run = False

        def replay() -> Any:
            shadow(self, notify=nothing)
            shadow(self.history, record=nothing, record_batch=nothing)
            return step_fn()

        def closure() -> Any:
            nonlocal has_run
            is_replay, has_run = has_run, True
            return scoped(replay) if is_replay else step_fn()

        return closure

    def train_step(self, batch: Any, **fit_params: Any) -> dict[str, Any]:
        train_step = partial(super().train_step, batch, **fit_params)

        def step() -> dict[str, Any]:
            if _is_accelerated(self):  # That mixin passes no closure, wherever it stands among the bases.
                _refuse_what_cannot_work(self.accelerator)
                shadow(self, _step_optimizer=self._step_with_closure)
            return train_step()

        return _reduced(scoped(step))

    def validation_step(self, batch: Any, **fit_params: Any) -> dict[str, Any]:
        return _reduced(super().validation_step(batch, **fit_params))

    def set_params(self, **kwargs: Any) -> Any:
        """On a fitted net, a setting of the optimizer starts a new swarm about the present weights.

        skorch would only write it into the parameter groups, where `seed` does nothing, `n_particles` is
        refused, and the next `fit` forgets it. Changing `lr` from one number to another keeps the swarm.
        An `LRScheduler` goes on from where it was.
        """
        optimizer = getattr(self, "optimizer_", None)
        groups = [dict(group) for group in getattr(optimizer, "param_groups", ())]
        anew = {name: value for name, value in kwargs.items() if self._takes_new_swarm(name, value)}
        for name, value in anew.items():
            setattr(self, name, value)
        super().set_params(**{name: value for name, value in kwargs.items() if name not in anew})
        if anew:
            self._initialize_optimizer()
        if optimizer is not None and self.optimizer_ is not optimizer:
            has_new_lr = not {"lr", "optimizer__lr", "optimizer__param_groups"}.isdisjoint(kwargs)
            for _, callback in self.callbacks_:
                if hasattr(callback, "lr_scheduler_"):
                    _continue_schedule(callback.lr_scheduler_, groups, self.optimizer_, has_new_lr)
        return self

    def _takes_new_swarm(self, name: str, value: Any) -> bool:
        if not self.initialized_:
            return False
        if name == "lr":
            return value is None or self.lr is None
        return name.startswith("optimizer__") and not name.startswith("optimizer__param_groups__")
