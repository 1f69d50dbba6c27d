"""CBO in skorch's estimators."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from . import _checks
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
        if step_fn is None:
            return super()._step_optimizer(step_fn)
        has_run = False

        def replay() -> Any:
            shadow(self, notify=nothing)
            shadow(self.history, record=nothing, record_batch=nothing)
            return step_fn()

        def closure() -> Any:
            nonlocal has_run
            is_replay, has_run = has_run, True
            return scoped(replay) if is_replay else step_fn()

        super()._step_optimizer(closure)

    def train_step(self, batch: Any, **fit_params: Any) -> dict[str, Any]:
        return _reduced(super().train_step(batch, **fit_params))

    def validation_step(self, batch: Any, **fit_params: Any) -> dict[str, Any]:
        return _reduced(super().validation_step(batch, **fit_params))

    def set_params(self, **kwargs: Any) -> Any:
        """On a fitted net, a setting of the optimizer starts a new swarm about the present weights.

        skorch would only write it into the parameter groups, where `seed` does nothing, `n_particles` is
        refused, and the next `fit` forgets it. Changing `lr` from one number to another keeps the swarm.
        """
        anew = {name: value for name, value in kwargs.items() if self._takes_new_swarm(name, value)}
        for name, value in anew.items():
            setattr(self, name, value)
        super().set_params(**{name: value for name, value in kwargs.items() if name not in anew})
        if anew:
            self._initialize_optimizer()
        return self

    def _takes_new_swarm(self, name: str, value: Any) -> bool:
        if not self.initialized_:
            return False
        if name == "lr":
            return value is None or self.lr is None
        return name.startswith("optimizer__") and not name.startswith("optimizer__param_groups__")
