"""CBO's diagnostics in a Lightning Trainer."""

import math
import re
from typing import TYPE_CHECKING, Any

import torch

from . import _checks
from ._black_box.module import BlackBox
from ._optim.optimizer import CBO
from .diagnostics import Diagnostics

if TYPE_CHECKING:
    import lightning.pytorch as pl
else:
    pl = _checks.extra("lightning.pytorch", "lightning")

__all__ = ["CBOCallback"]

_DIVERGED = 1e3  # Times the least spread seen.
_COLLAPSED = 10  # Times the rounding error of the weights.


def _is_monitored(trainer: Any) -> bool:
    """Whether a callback or a scheduler watches one of our fields, which it may read at any step."""
    watchers = (*trainer.callbacks, *trainer.lr_scheduler_configs)
    return any(re.match(r"cbo\d*/", str(getattr(watcher, "monitor", ""))) for watcher in watchers)


class CBOCallback(pl.Callback):
    """Logs each field of `CBO.diagnostics` as `cbo/<field>`, every `log_every_n_steps` steps.

    With several CBO optimizers, the later ones log under `cbo1/`, `cbo2/` and so on. At the same interval it
    checks, and warns once, if the swarm has collapsed or is diverging. EarlyStopping, ModelCheckpoint and
    schedulers can monitor any of the fields, and always find the last step's.

    Each `BlackBox` in the module logs its own as `cbo/<its name in the module>/<field>`, with any optimizer.

    Args:
        stop_at_spread: Stop training at the first step whose spread is at most this: the swarm has reached
            consensus. It costs a pass over the swarm at every step.
    """

    def __init__(self, stop_at_spread: float | None = None) -> None:
        if stop_at_spread is not None:
            stop_at_spread = _checks.number("stop_at_spread", stop_at_spread, 0)
        self._stop_at_spread = stop_at_spread
        self._optimizers: dict[str, CBO] = {}
        self._boxes: dict[str, BlackBox] = {}
        self._least_spread: dict[str, float] = {}
        self._warner = _checks.Warner()

    def on_train_start(self, trainer: "pl.Trainer", pl_module: "pl.LightningModule") -> None:
        found = [optimizer for optimizer in trainer.optimizers if isinstance(optimizer, CBO)]
        self._boxes = {name: part for name, part in pl_module.named_modules() if isinstance(part, BlackBox)}
        if not (found or self._boxes):
            names = [type(optimizer).__name__ for optimizer in trainer.optimizers]
            raise ValueError(
                f"CBOCallback needs configure_optimizers to return a CBO optimizer, got {names}. "
                "Or it needs a BlackBox that is a part of the module."
            )
        self._optimizers = {f"cbo{index or ''}": optimizer for index, optimizer in enumerate(found)}
        self._least_spread, self._warner = {}, _checks.Warner()

    def _records(self) -> dict[str, Diagnostics]:
        return {name: record for name, o in self._optimizers.items() if (record := o.diagnostics)}

    def _publish(self, trainer: "pl.Trainer") -> dict[str, float]:
        """Offer the last step's fields to the callbacks that monitor a metric."""
        records = self._records().items()
        values = {f"{name}/{k}": float(v) for name, record in records for k, v in record.as_dict().items()}
        for name, box in self._boxes.items():
            values.update({f"cbo/{name}/{field}": value for field, value in box.diagnostics.items()})
        trainer.callback_metrics.update({k: torch.tensor(v, device="cpu") for k, v in values.items()})
        return values

    def on_train_batch_end(self, trainer: "pl.Trainer", pl_module: "pl.LightningModule", *batch: Any) -> None:
        records = self._records()
        # Lightning's own LearningRateMonitor asks the same question in the same way.
        if trainer._logger_connector.should_update_logs and not trainer.fit_loop._should_accumulate():
            values = self._publish(trainer)
            for logger in trainer.loggers if values else ():
                logger.log_metrics(values, step=trainer.fit_loop.epoch_loop._batches_that_stepped)
            for name, record in records.items():
                self._check(name, record)
        elif trainer.is_last_batch or _is_monitored(trainer):
            self._publish(trainer)
        if self._stop_at_spread is not None:
            agreed = bool(records) and all(
                record.spread <= self._stop_at_spread for record in records.values()
            )
            trainer.should_stop |= trainer.strategy.reduce_boolean_decision(agreed)

    def on_train_end(self, trainer: "pl.Trainer", pl_module: "pl.LightningModule") -> None:
        self._optimizers, self._boxes = {}, {}

    def _check(self, name: str, record: Diagnostics) -> None:
        consensus, spread = self._optimizers[name].consensus, record.spread
        least = self._least_spread[name] = min(self._least_spread.get(name, math.inf), spread or math.inf)
        if spread <= _COLLAPSED * torch.finfo(consensus.dtype).eps * float(consensus.norm()):
            if self._stop_at_spread is None:
                self._warn("has collapsed", record, "It can no longer move: raise lr, or stop the run.")
        elif not spread < _DIVERGED * least and (record.predicted_contraction >= 1 or not record.exploring):
            self._warn("is diverging", record, "Lower zeta, or bring gamma nearer to 1.")

    def _warn(self, state: str, record: Diagnostics, remedy: str) -> None:
        facts = f"its spread is {record.spread:.3g} at step {record.step}"
        self._warner.once(state, f"CBO's swarm {state}: {facts}. {remedy}")
