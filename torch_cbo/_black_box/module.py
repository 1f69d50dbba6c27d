"""The layer itself."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks, _process
from .._core.noise import choose_seed, generator_for
from .._core.swarm import working_dtype
from .._host import Readback, all_to_host
from .._internals import never_compiled
from .._optim.processes import Team
from .._values import tensors_in
from . import sigma as rule
from . import swarm
from . import workers as _workers
from .backward import Pass, Report, WithGradient
from .call import Call, Form, detached, widened
from .replays import Replays
from .scorer import Scorer

_FLAT_STEPS = 30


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
        n_particles: N. Each batch is evaluated at z and at N other points.
        sigma: σ, in the unit of z; or None to let it set itself.
        beta: β, in the inverse unit of the loss; or None to let it set itself.
        batch_dims: How many leading dimensions of z count the samples. 0 is for one score of the whole batch.
        batched: True stacks the particles into one long batch, and False calls fn for each particle. None
            uses `torch.vmap` if fn allows it.
        workers: Processes that share the particles out; -1 for all cores.
        seed: Seeds the particles. None takes one draw from torch's generator.

    Attributes:
        sigma: A buffer with the σ of the next call; 0 until the first backward pass.
        beta: A buffer with the β of the last backward pass.
        diagnostics: A dict that describes the last backward pass; empty before the first.
    """

    sigma: Tensor
    beta: Tensor
    _rule: Tensor
    _counters: Tensor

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
            "workers": _workers.checked(workers),
        }
        self.register_buffer("sigma", torch.tensor(self._settings["sigma"] or 0.0))
        self.register_buffer("beta", torch.tensor(self._settings["beta"] or 0.0))
        self.register_buffer("_rule", torch.zeros(len(rule.State._fields) - 1))
        # The seed, and the number of calls.
        self.register_buffer("_counters", torch.tensor([choose_seed(seed) % 2**63, 0]))
        self.diagnostics: dict[str, float] = {}
        self._forget()

    def _forget(self) -> None:
        self._scorer = Scorer(self._settings["batched"], self._settings["workers"])
        self._form = Form()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: part for name, part in super().__getstate__().items() if name not in ("_scorer", "_form")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget()

    def extra_repr(self) -> str:
        named = (
            [] if isinstance(self.fn, nn.Module) else [getattr(self.fn, "__name__", type(self.fn).__name__)]
        )
        return ", ".join([*named, *(f"{k}={v}" for k, v in self._settings.items() if v is not None)])

    @never_compiled
    def forward(self, z: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
        """fn(z, *args, **kwargs). Only z gets a gradient. If it needs none, fn is called just once."""
        if not isinstance(z, Tensor) or z.is_complex() or z.layout != torch.strided:
            got = f"{z.dtype} and {z.layout}" if isinstance(z, Tensor) else f"a {type(z).__name__}"
            raise TypeError(f"BlackBox takes one dense, real tensor first, got {got}.")
        if z.dim() < (dims := self._settings["batch_dims"]):
            raise ValueError(f"batch_dims={dims}, but z has shape {tuple(z.shape)}.")
        call, device = Call(self.fn, args, kwargs, dims), z.device.type
        # As torch's losses do, it runs in float32 under autocast. Half precision would round the offsets.
        if is_cast := torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
            z, call = widened(z), call.mapped(widened)
        with torch.autocast(device, enabled=False) if is_cast else nullcontext():
            if not (torch.is_grad_enabled() and z.requires_grad and z.numel()):
                return self._form.apply(lambda call: call(z.detach()), call)
            return _process.isolated(self._with_gradient, z, call)

    def _with_gradient(self, z: Tensor, call: Call) -> Tensor:
        self._check_gradients(call)
        center, settings = z.detach(), self._settings
        read = all_to_host([self._counters, self.sigma.view(1), rule.scales(center)])
        (seed, calls), (stored,), (deviation, mean) = map(Tensor.tolist, read)
        size = math.hypot(deviation, mean)
        sigma = settings["sigma"] or rule.usable(stored, center, deviation, size)
        rank = Team.current("data").rank
        samples, generator = z.shape[: call.batch_dims].numel(), generator_for((seed, calls, rank), z.device)
        offsets, held = swarm.draw(center, samples, settings["n_particles"], generator, calls)
        replays = self._form.apply(partial(Replays, z=center), call.mapped(detached))
        try:
            outputs = self._scorer.score(replays, torch.add(center, offsets, alpha=sigma).to(z.dtype), held)
        except BaseException:
            replays.undo()
            raise
        replays.finish()
        self._counters[1] += 1
        backward = Pass(samples, sigma, settings["beta"], partial(self._learner, size))
        return WithGradient.apply(z, backward, replays.own, outputs, offsets)

    def _check_gradients(self, call: Call) -> None:
        others = tensors_in((*call.args, *call.kwargs.values(), *self.parameters()))
        if any(tensor.requires_grad for tensor in others):
            self._scorer.warner.once(
                "gradient",
                "CBO's BlackBox gives a gradient to its first argument alone, but another argument or a "
                "parameter of fn requires one. Join all that is to be trained into z, and detach the rest.",
            )

    def _learner(self, size: float) -> Report:
        return partial(self._learn, size, Readback(self._rule))

    def _learn(
        self, size: float, stored: Readback, reading: rule.Reading, diagnostics: dict[str, float]
    ) -> float:
        """From the σ of that call, so that several calls before one backward pass do not add up."""
        state = rule.State(diagnostics["sigma"], *stored.get().tolist())
        state = state if self._settings["sigma"] else rule.updated(state, reading, size)
        for buffer, value in (
            (self.sigma, state.sigma),
            (self.beta, diagnostics["beta"]),
            (self._rule, state[1:]),
        ):
            # In float32 at least, even if the model was cast to half precision.
            buffer.data = torch.tensor(value, dtype=working_dtype(buffer), device=buffer.device)
        self.diagnostics = diagnostics
        if state.flat_steps == _FLAT_STEPS:
            self._scorer.warner.once(
                "flat",
                f"CBO's BlackBox has given no gradient for {_FLAT_STEPS} steps: at no sigma that it tried "
                "did the particles' losses differ. Check that fn's output depends on z, and is finite.",
            )
        # Gradients go by 1 / σ. The one before a wide start would otherwise rule Adam's momentum for long.
        return diagnostics["sigma"] / state.sigma if state.narrow_spread else 1.0
