"""The layer itself, and its buffers."""

from collections import UserList
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks, _process
from .._calling import nested, widened
from .._core.update import choose_seed
from .._internals import needs_derivative, never_compiled
from .autograd import Evaluation
from .call import Call, Widening
from .estimate import Estimate
from .replays import Replays
from .scorer import Scorer
from .sigma import SLOTS


class _Kept(Tensor):
    """A buffer that gives its value in place of unwritten memory.

    `from_pretrained` builds a model on the meta device, and takes `empty_like` of each buffer that the
    checkpoint lacks. Nothing tells the box of that.
    """

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = nn.Parameter.__torch_function__(func, types, args, kwargs or {})
        return result.copy_(args[0]) if func is torch.empty_like else result


class BlackBox(nn.Module):
    """Makes a function that has no gradient into a layer that any torch optimizer can train through.

    The value is `fn(z, *args, **kwargs)` itself. For the backward pass, each sample gets N particles
    z + σε and their Gibbs-weighted mean z*. The gradient is (z − z*) / (βσ²).

    Example::

        box = BlackBox(lambda logits, y: logits.argmax(1) != y)
        box(model(x), y).mean().backward()
        adam.step()

    Args:
        fn: Takes z, (B, …), and gives a loss for each sample, (B,), or an output for later layers, (B, …).
            It may be written for tensors or for NumPy's arrays.
        n_particles: N. Each batch is evaluated at z and at N other points; for one score of a large batch,
            at up to 32·N.
        sigma: σ, in the unit of z; or None to let it set itself, for each entry of z.
        beta: β, in the inverse unit of the loss; or None to let it set itself.
        batch_dims: How many leading dimensions of z count the samples. 0 is for one score of the whole batch.
        batched: True stacks the particles into one long batch, and False calls fn for each particle. None
            uses `torch.vmap` if fn allows it.
        workers: Processes that share the particles out; -1 for all cores. They need joblib.
        seed: Seeds the particles. None takes one draw from torch's generator.

    Attributes:
        sigma: A buffer with the σ of the next call, for z's widest entries; 0 until the first backward
            pass.
        beta: A buffer with the β of the last backward pass.
        diagnostics: A dict that describes the last backward pass; empty before the first.
    """

    _version = 2  # Of the stored format.
    sigma: Tensor
    beta: Tensor

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        n_particles: int = 16,
        sigma: float | None = None,
        beta: float | None = None,
        batch_dims: int = 1,
        batched: bool | None = None,
        workers: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function, got {fn!r:.80}.")
        if _checks.one_of("batched", batched, None, False, True) and workers != 1:
            raise ValueError("workers shares out single particles, so it cannot go with batched=True.")
        self.fn = fn
        self._settings: dict[str, Any] = {  # Plain values, so that a pickle names no private class.
            "n_particles": _checks.whole("n_particles", n_particles, 2),
            "sigma": None if sigma is None else _checks.number("sigma", sigma, 0, strict=True),
            "beta": None if beta is None else _checks.number("beta", beta, 0),
            "batch_dims": _checks.whole("batch_dims", batch_dims, 0),
            "batched": batched,
            "workers": _checks.worker_count(workers),
        }
        for name, value in (
            ("sigma", float(sigma or 0)),
            ("beta", float(beta or 0)),
            ("_rule", [0.0] * 4),  # The other fields of `sigma.State`.
            ("_counters", [choose_seed(seed) % 2**63, 0]),  # The seed, and the number of calls.
        ):
            self.register_buffer(name, torch.tensor(value, device="cpu"))
        self._settle(torch.get_default_device())
        self.diagnostics: dict[str, float] = {}
        self._scorer = Scorer(self._settings)

    def _settle(self, device: torch.device) -> None:
        """Keeps the buffers in float32 and int64, and on the CPU in place of the meta device."""
        self._buffers.setdefault("_extents", torch.zeros(2, SLOTS, device="cpu"))  # Format 1 has none.
        is_meta = device.type == "meta"
        for name, buffer in self.named_buffers(recurse=False):
            buffer = (buffer.float() if buffer.is_floating_point() else buffer).to(
                "cpu" if is_meta else device
            )
            self._buffers[name] = buffer.as_subclass(_Kept if is_meta else Tensor)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """All of `to`, `half`, `type` and `to_empty` come here. The buffers take only their device."""
        kept = self._buffers.copy()
        device = super()._apply(fn, recurse).sigma.device
        self._buffers = kept
        self._settle(device)
        return self

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        state.setdefault(prefix + "_extents", self._extents)  # Format 1 has none.
        super()._load_from_state_dict(state, prefix, *args)
        self._settle(self.sigma.device)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_scorer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._settle(self.sigma.device)
        self._scorer = Scorer(self._settings)

    def extra_repr(self) -> str:
        settings = [f"{name}={value}" for name, value in self._settings.items() if value is not None]
        return ", ".join([getattr(self.fn, "__name__", type(self.fn).__name__), *settings])

    @never_compiled
    def forward(self, z: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
        """Gives fn(z, *args, **kwargs). Only z gets a gradient. If it needs none, fn is called just once."""
        if not isinstance(z, Tensor) or z.is_complex() or z.layout != torch.strided:
            got = f"{z.dtype} and {z.layout}" if isinstance(z, Tensor) else f"a {type(z).__name__}"
            raise TypeError(f"BlackBox takes one dense, real tensor first, got {got}.")
        if z.dim() < (dims := self._settings["batch_dims"]):
            raise ValueError(f"batch_dims={dims}, but z has shape {tuple(z.shape)}.")
        arguments, device = nested(self._detached, (args, kwargs)), z.device.type
        nested(self._detached, [*self.parameters()])
        with ExitStack() as stack:
            # As torch's losses do, it runs in float32 under autocast. Half precision would round the offsets.
            if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
                z, arguments = nested(widened, (z, arguments))
                stack.enter_context(torch.autocast(device, enabled=False))
                stack.enter_context(Widening())
            if (is_needed := needs_derivative(z)) and z.numel() and not z.is_meta:
                inputs = arguments, dict(self._buffers)  # As inputs, so that torch.func unwraps them.
                return Evaluation.apply(z, UserList(), partial(_process.scoped, self._evaluate), inputs)[0]
            own = self._scorer.input_types(lambda arrays: Call(self.fn, arguments, dims, arrays)(z.detach()))
        own = self._detached(own)
        return own + z.sum() if is_needed else own  # Then z has no values, and its sum only joins the graph.

    def _detached(self, value: Any) -> Any:
        """Warns if the value is a tensor that needs a derivative."""
        if not (isinstance(value, Tensor) and needs_derivative(value)):
            return value
        self._scorer.warner.once(
            "gradient",
            "CBO's BlackBox gives a gradient to its first argument alone, but another argument, or a tensor "
            "that fn uses, requires one. Join all that is to be trained into z, and detach the rest.",
        )
        return value.detach()

    @torch.enable_grad()
    def _evaluate(self, z: Tensor, arguments: Any, buffers: dict[str, Tensor]) -> Any:
        """Makes all calls of fn. Gives the estimate, and the tensors that its backward pass takes."""
        dims = self._settings["batch_dims"]
        replays = self._scorer.input_types(lambda arrays: Replays(Call(self.fn, arguments, dims, arrays), z))
        try:
            self._detached(replays.first)
            estimate = Estimate(self, buffers)
            saved = estimate.forward(replays)
        except BaseException:
            replays.undo()
            self._scorer = Scorer(self._settings)  # An error of fn says nothing about the shortcuts.
            raise
        return estimate, *saved
