"""Notices the libraries that would call `step` wrongly, without importing them."""

import inspect
import sys
from functools import wraps
from types import MethodType
from typing import Any

from .. import _process
from .._checks import Warner
from .settings import Settings

FROZEN = "CBO has nothing to train: every tensor in params has requires_grad=False."
_SKORCHS_LR = 0.01
_DROPPED = (
    "CBO would lose this micro-batch: while accelerator.sync_gradients is False, a prepared optimizer's step "
    "discards its closure, and no gradient carries the batch to the next step. Collect the micro-batches in "
    "a list, and call step only `if accelerator.sync_gradients:`, with a closure that averages the loss over "
    "the list. Or set gradient_accumulation_steps=1."
)
_PLAIN_TRAINER = (
    "CBO.step needs a closure that returns the loss, got none. Write optimizer.step(lambda: "
    "loss_fn(model(x), y)), and use no gradient scaler. transformers' Trainer passes none: write `from "
    "torch_cbo.transformers import CBOTrainer`, and use CBOTrainer(…) in its place, with the same arguments."
)
_PLAIN_NET = (
    "CBO was given skorch's default lr=0.01, which suits SGD, and explores too little with it. Pass lr=None "
    "to the net, or use torch_cbo.skorch.CBOMixin. If you mean it, pass optimizer__lr=0.01."
)


def notice(closure: Any, settings: Settings, warner: Warner) -> None:
    if closure is None and "transformers.trainer" in sys.modules:
        raise TypeError(_PLAIN_TRAINER)
    if not callable(closure):
        got = "none" if closure is None else f"a {type(closure).__name__}"
        raise TypeError(
            f"CBO.step needs a closure that returns the loss, got {got}. Write "
            "optimizer.step(lambda: loss_fn(model(x), y)), and use no gradient scaler."
        )
    if not settings.params:
        warner.once("frozen", FROZEN)
    if _SKORCHS_LR in settings.lr.values() and _is_skorchs_default(closure):
        warner.once("skorch", _PLAIN_NET)
    guard_accumulation()


def _is_skorchs_default(closure: Any) -> bool:
    """The mixin passes a closure of its own. Its default is None, so an lr of this value was asked for."""
    if not inspect.isfunction(closure) or closure.__module__ != "skorch.net":
        return False
    net: Any = inspect.getclosurevars(closure).nonlocals.get("self")
    return getattr(net, "lr", None) == _SKORCHS_LR and not hasattr(net, "optimizer__lr")


def guard_accumulation() -> None:
    """If accelerate's wrapper is calling, make it raise from now on where it would discard a closure.

    The optimizer itself never hears of those calls, and cannot serve them later: by then the closure's
    variables hold another batch.
    """
    wrapper = _process.caller("accelerate.optimizer")
    if wrapper is None or hasattr(wrapper.step, "_guards_cbo"):
        return
    patched = vars(wrapper).get("step")  # By a scheduler, whose marks `wraps` carries over.

    @wraps(patched or type(wrapper).step)
    def step(self: Any, closure: Any = None) -> Any:
        if closure is not None and not self.gradient_state.sync_gradients:
            raise RuntimeError(_DROPPED)
        return patched(closure) if patched else type(self).step(self, closure)

    vars(step)["_guards_cbo"] = True
    wrapper.step = MethodType(step, wrapper)
