"""Notices the libraries that would call `step` wrongly, without importing them. Only the stack shows them."""

import inspect
import sys
from functools import wraps
from types import MethodType
from typing import Any

from .._checks import Warner
from .settings import Settings

_SKORCHS_LR = 0.01
_DROPPED = (
    "CBO would lose this micro-batch: while accelerator.sync_gradients is False, a prepared optimizer's step "
    "discards its closure, and no gradient carries the batch to the next step. Collect the micro-batches in "
    "a list, and call step only `if accelerator.sync_gradients:`, with a closure that averages the loss over "
    "the list. Or set gradient_accumulation_steps=1."
)
_PLAIN_TRAINER = (
    "CBO.step needs a closure, which transformers' Trainer does not pass. Write "
    "`from torch_cbo.transformers import CBOTrainer`, and use CBOTrainer(…) in place of Trainer(…), with the "
    "same arguments."
)
_PLAIN_NET = (
    "CBO was given skorch's default lr=0.01, which suits SGD, and explores too little with it. Pass lr=None "
    "to the net, or use torch_cbo.skorch.CBOMixin. If you mean it, pass optimizer__lr=0.01."
)


def _caller(module: str) -> Any:
    """The object whose method, defined in `module`, is running further up the stack."""
    frame = inspect.currentframe() if module in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__") == module and "self" in frame.f_code.co_varnames:
            return frame.f_locals.get("self")
        frame = frame.f_back
    return None


def notice(closure: Any, settings: Settings, warner: Warner) -> None:
    if closure is None and _caller("transformers.trainer") is not None:
        raise TypeError(_PLAIN_TRAINER)
    if _SKORCHS_LR in settings.lr.values() and _is_skorchs_default():
        warner.once("skorch", _PLAIN_NET)
    guard_accumulation()


def _is_skorchs_default() -> bool:
    """With the mixin, whose default is None, an lr of this value was asked for."""
    net = _caller("skorch.net")
    is_plain = net is not None and _caller("torch_cbo.skorch") is None
    return is_plain and net.lr == _SKORCHS_LR and not hasattr(net, "optimizer__lr")


def guard_accumulation() -> None:
    """If accelerate's wrapper is calling, make it raise from now on where it would discard a closure.

    The optimizer itself never hears of those calls, and cannot serve them later: by then the closure's
    variables hold another batch.
    """
    wrapper = _caller("accelerate.optimizer")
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
