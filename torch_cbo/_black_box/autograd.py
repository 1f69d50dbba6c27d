"""Joins a box to autograd and to torch.func. Any derivative but the gradient is an error.

torch takes off the wrappers of its function transforms before it calls `forward`. So fn is called there, and
the gradient is worked out in the `forward` of a second function.
"""

from typing import Any

import torch
from torch import Tensor

from .._internals import select_members


def refuse(ctx: Any, *_: Any) -> Any:
    raise NotImplementedError(
        "BlackBox estimates a gradient in the backward pass, and has no second or forward-mode derivative. "
        "Use backward(), torch.autograd.grad or torch.func.grad, and do not differentiate their result."
    )


class _Function(torch.autograd.Function):
    jvp = staticmethod(refuse)

    @classmethod
    def vmap(cls, info: Any, dims: Any, *args: Any) -> Any:
        members = [cls.apply(*select_members(args, dims, i)) for i in range(info.batch_size)]
        return tuple(map(torch.stack, zip(*members, strict=True))), 0


class Evaluation(_Function):
    """Gives fn's output, the position of its estimate in `estimates`, and the tensors to save.

    Under vmap, that list gets an estimate for each member. It is a `UserList`, which torch does not copy.
    """

    @staticmethod
    def forward(z: Tensor, estimates: Any, evaluate: Any, inputs: Any) -> tuple[Tensor, ...]:
        estimate, own, *saved = evaluate(z.detach(), *inputs)
        estimates.append(estimate)
        return own.clone(), torch.tensor(len(estimates) - 1, device="cpu"), own, *saved

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.estimates = inputs[1]
        ctx.save_for_backward(*output[1:])

    @staticmethod
    def backward(ctx: Any, incoming: Tensor, *_: Any) -> Any:
        # The saved tensors lead back to z, so that a second derivative meets the error.
        return *_Gradient.apply(ctx.estimates, incoming, *ctx.saved_tensors), None, None, None


class _Gradient(_Function):
    backward = staticmethod(refuse)

    @staticmethod
    def forward(estimates: Any, incoming: Tensor, position: Tensor, *saved: Tensor) -> tuple[Tensor]:
        return (estimates[position].backward(incoming, *saved),)

    @staticmethod
    def setup_context(*_: Any) -> None:
        """Saves nothing, since it has no backward pass."""
