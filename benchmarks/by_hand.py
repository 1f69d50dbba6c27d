"""A default step written by hand for `linear` and `mlp`, for speed.py: the least that its arithmetic costs.

It has one flat buffer, and no closure, check, seed, adaptation or way back from an error.
"""

import torch
import torch.nn.functional as F
from common import Trainer
from torch import Tensor, nn

from torch_cbo._core.weighting import by_sample_size

PAIRS, SCALE = 50, 0.01
SIGNS = torch.tensor([[1.0 - 2 * (byte >> bit & 1) for bit in range(8)] for byte in range(256)]) * SCALE
BOTH = torch.tensor([1.0, -1.0]).view(2, 1, 1)


def by_hand(model: nn.Module) -> Trainer:
    """A layer's bias is the last column of its matrix."""
    layers = [module for module in model.modules() if isinstance(module, nn.Linear)]
    centers = [torch.cat([layer.weight, layer.bias[:, None]], 1).detach() for layer in layers]
    sizes = [PAIRS * center.numel() for center in centers]
    buffers = [torch.zeros(-(-sum(sizes) // 64) * 64) for _ in range(2)]
    views = [
        [
            part.view(PAIRS, *c.shape)
            for part, c in zip(buffer[: sum(sizes)].split(sizes), centers, strict=True)
        ]
        for buffer in buffers
    ]

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        inputs, old = F.pad(x.flatten(1), (0, 1), value=1.0).T, views[0]
        offsets = (old[0].flatten(0, 1) @ inputs).view(PAIRS, 1, -1, len(x))
        h = torch.addcmul(centers[0] @ inputs, BOTH, offsets).flatten(0, 1)
        for center, rows in zip(centers[1:], old[1:], strict=True):
            weights = torch.addcmul(center, BOTH, rows[:, None]).flatten(0, 1)
            h = torch.baddbmm(weights[..., -1:], weights[..., :-1], h.relu_())
        losses = F.cross_entropy(h, y.expand(len(h), -1), reduction="none").mean(1).double()
        shares = by_sample_size(losses).values.float()
        words = torch.empty(len(buffers[1]) // 64, dtype=torch.int64).random_(-(2**63), None)
        torch.index_select(SIGNS, 0, words.view(torch.uint8).int(), out=buffers[1].view(-1, 8))
        for center, rows, new in zip(centers, old, views[1], strict=True):
            kept = torch.empty_like(center).normal_(0.1, 0.3)
            center.addcmul_(((shares[0::2] - shares[1::2]) @ rows.flatten(1)).view_as(center), 1 - kept)
            new.addcmul_(rows, kept)
        buffers.reverse()
        views.reverse()

    return Trainer(step)
