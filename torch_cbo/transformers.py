"""CBO in the Trainer of Hugging Face's transformers."""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from . import _checks, _process
from ._optim.admission import SHARDED
from ._optim.optimizer import CBO

if TYPE_CHECKING:
    hf: Any  # The Trainer's methods differ from release to release.
else:
    hf = _checks.extra("transformers", "transformers")
    _checks.extra("accelerate", "transformers")

__all__ = ["CBOTrainer"]

_COUNTS = {"_metrics", "_total_train_tokens"}  # TRL's trainers add to these in each call.
_ADAMS_LR = 1e-2  # A learning_rate below this was most likely chosen for another optimizer.


def _refuse_what_cannot_work(args: Any, accelerator: Any = None) -> None:
    """A launcher's settings show only in the accelerator."""
    if args.fp16 or getattr(accelerator, "scaler", None) is not None:
        raise ValueError("CBO has no gradients for the gradient scaler of fp16=True. Use bf16=True.")
    state = getattr(accelerator, "state", None)
    plugins = (getattr(state, f"{name}_plugin", None) for name in ("deepspeed", "fsdp", "megatron_lm"))
    layout = args.parallelism_config or getattr(state, "parallelism_config", None)
    splits_model = layout is not None and layout.total_size > layout.dp_replicate_size
    if args.deepspeed or args.fsdp or any(plugins) or splits_model:
        raise ValueError(SHARDED.partition(" Use DDP")[0] + " Use DDP.")


def _checked(optimizer: Any, args: Any) -> CBO:
    """The CBO inside accelerate's wrapper."""
    while not isinstance(optimizer, CBO) and hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, CBO):
        raise TypeError(f"CBOTrainer needs a CBO optimizer, got {type(optimizer).__name__}. Use Trainer.")
    if args.world_size > 1 and optimizer._run.distributed != "data":
        raise ValueError(
            'CBOTrainer gives each process its own batches, so CBO needs distributed="data", got '
            f"{optimizer._run.distributed!r}."
        )
    if args.gradient_accumulation_steps > 1 and optimizer.param_groups[0]["per_sample"]:
        raise ValueError(
            "With per_sample=True each layer must meet all the samples in one call. Set "
            "gradient_accumulation_steps=1, and raise per_device_train_batch_size."
        )
    return optimizer


def _sum(terms: list[Tensor]) -> Tensor:
    wide = [term.to(torch.promote_types(term.dtype, torch.float32)) for term in terms]
    return sum(wide[1:], wide[0])


class _Steps:
    """Holds back a step's calls of `training_step`, and makes them the closure of `optimizer.step()`."""

    def __init__(self, trainer: Any, cleanup: ExitStack) -> None:
        self._trainer, self._cleanup = trainer, cleanup
        self._training_step, self._get_batch_samples = trainer.training_step, trainer.get_batch_samples
        self._report = trainer._maybe_log_save_evaluate
        self._optimizer: CBO | None = None
        self._calls: list[tuple[Any, ...]] = []
        self._losses: list[Tensor] = []  # What the ordinary calls returned, until it is reported.
        _process.shadow(
            trainer,
            get_batch_samples=self._begin,
            training_step=self._hold,
            _maybe_log_save_evaluate=self._end,
        )

    def _begin(self, *args: Any, **kwargs: Any) -> Any:
        self._calls, self._losses = [], []
        if (optimizer := _checked(self._trainer.optimizer, self._trainer.args)) is not self._optimizer:
            self._optimizer = optimizer
            self._cleanup.enter_context(optimizer.register_step_pre_hook(self._supply))
        return self._get_batch_samples(*args, **kwargs)

    def _hold(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        self._calls.append((model, inputs, args, kwargs))
        return torch.zeros((), device=self._trainer.args.device)

    def _supply(self, optimizer: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if not self._calls or any(map(callable, (*args, *kwargs.values()))):
            return None
        calls, self._calls = self._calls, []
        return (optimizer, self._closure(calls)), {}

    def _closure(self, calls: list[tuple[Any, ...]]) -> Callable[[], Tensor]:
        trainer, training_step, losses = self._trainer, self._training_step, self._losses

        def micro_batch(is_replay: bool, model: nn.Module, inputs: Any, args: Any, kwargs: Any) -> Tensor:
            parts: list[Tensor] = []  # The Trainer would differentiate these, as it weighted them.
            _process.shadow(trainer.accelerator, backward=lambda loss, **_: parts.append(loss))
            if is_replay:
                counts = {name: copy.deepcopy(vars(trainer)[name]) for name in _COUNTS & vars(trainer).keys()}
                _process.shadow(trainer, log=_process.nothing, **counts)
            returned = training_step(model, copy.copy(inputs), *args, **kwargs)
            if not is_replay:
                losses.append(returned.detach().float().mean())
            return _sum(parts or [returned]).detach()

        def closure() -> Tensor:
            is_replay = bool(losses)
            return _sum([_process.scoped(micro_batch, is_replay, *call) for call in calls])

        return closure

    def _end(self, total: Tensor, grad_norm: Any, *args: Any, **kwargs: Any) -> Any:
        """Add the step's losses to the Trainer's running total, which `_hold` left at what it was."""
        trainer = self._trainer
        steps = max(trainer.state.global_step - trainer._globalstep_last_logged, 1)
        for loss in self._losses:
            is_filtered = trainer.args.logging_nan_inf_filter and not loss.isfinite()
            total += total / steps if is_filtered else loss.to(total.device)
        self._losses = []
        return self._report(total, None, *args, **kwargs)


class CBOTrainer(hf.Trainer):
    """transformers' Trainer, with the same arguments, that trains with CBO.

    The optimizer is `CBO(trainable parameters, seed=args.seed)`. Give it settings with
    `optimizer_cls_and_kwargs=(CBO, {…})`, or pass your own in `optimizers`. `args.learning_rate` becomes its
    `lr` only from 0.01 up. A lower one suits AdamW, and CBO then finds its own step size.

    Each particle is scored on all the micro-batches of a step, by the sum that the Trainer would have
    differentiated. The loss needs no gradient.
    """

    def create_accelerator_and_postprocess(self) -> None:
        _refuse_what_cannot_work(self.args)
        super().create_accelerator_and_postprocess()
        _refuse_what_cannot_work(self.args, self.accelerator)

    def create_optimizer(self, model: nn.Module | None = None) -> torch.optim.Optimizer:
        if self.optimizer is None:
            make, given = self.optimizer_cls_and_kwargs or (CBO, {})
            if isinstance(make, type) and not issubclass(make, CBO):
                raise TypeError(f"CBOTrainer needs a CBO optimizer, got {make.__name__}. Use Trainer.")
            settings = {"seed": self.args.seed, **given}
            if "lr" not in settings and (lr := self._given_lr()) is not None:
                settings["lr"] = lr
            if "params" not in settings:
                decay = 0 if "weight_decay" in settings else self.args.weight_decay
                settings["params"] = self._groups(self.model if model is None else model, decay)
            self.optimizer: Any = make(settings.pop("params"), **settings)
        return self.optimizer

    def _given_lr(self) -> float | None:
        if not 0 < (lr := self.args.learning_rate) < _ADAMS_LR:
            return lr
        if lr != hf.TrainingArguments.learning_rate:
            _checks.warn(
                f"CBOTrainer leaves out learning_rate={lr:g}, which suits AdamW, and CBO finds its own step "
                f'size. If you mean it for CBO, pass optimizer_cls_and_kwargs=(CBO, {{"lr": {lr:g}}}).'
            )
        return None

    def _groups(self, model: nn.Module, weight_decay: float) -> list[dict[str, Any]]:
        """As in the Trainer, biases and norms do not decay."""
        decayed = set(self.get_decay_parameter_names(model) if weight_decay else ())
        trainable = [(name, param) for name, param in model.named_parameters() if param.requires_grad]
        if not trainable:
            raise ValueError("CBOTrainer has nothing to train: every parameter has requires_grad=False.")
        groups: list[dict[str, Any]] = [
            {"params": [param for name, param in trainable if name in decayed], "weight_decay": weight_decay},
            {"params": [param for name, param in trainable if name not in decayed]},
        ]
        return [group for group in groups if group["params"]]

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Adds the last step's diagnostics to the training loss, as `cbo/<field>`."""
        if "loss" in logs and (record := _checked(self.optimizer, self.args).diagnostics):
            logs.update({f"cbo/{name}": float(value) for name, value in record.as_dict().items()})
        super().log(logs, *args, **kwargs)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        train = super().train

        def run(cleanup: ExitStack) -> Any:
            _Steps(self, cleanup)
            return train(*args, **kwargs)

        with ExitStack() as cleanup:
            return _process.scoped(run, cleanup)
