"""Keeps the values that `nn.TransformerEncoder` gives at padded positions.

Where it needs no gradient, it drops those positions and fills them with zeros afterwards. It does not do so
under a function mode, which would change the loss of a closure that reads them, as `.mean(1)` does.
"""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

from torch import Tensor, nn

from ... import _process
from .undo_log import Tape


class _NoLayers(list[nn.Module]):
    """The first can be looked at, but none runs."""

    def __iter__(self) -> Iterator[nn.Module]:
        return iter(())


def _variant(encoder: nn.Module, **attributes: Any) -> Any:
    vars(twin := copy(encoder)).update(attributes)
    return twin


def keep_zeros(decisions: Tape, unwatched: Callable[..., Any] | None) -> None:
    """In the ordinary call torch decides, `unwatched`. Replays, which have no gradients, follow it."""
    plain = _process.original(nn.TransformerEncoder, "forward")

    def forward(
        self: Any, src: Tensor, mask: Any = None, src_key_padding_mask: Any = None, is_causal: Any = None
    ) -> Any:
        padding, norm = src_key_padding_mask, self.norm
        if padding is None or self.layers[0].training:
            return plain(self, src, mask, padding, is_causal)
        if unwatched is None:
            drops = decisions.take()
        else:
            empty = _variant(self, layers=_NoLayers([self.layers[0]]), norm=None)
            decisions.add(drops := unwatched(plain, empty, src, mask, padding, is_causal) is not src)
        padding = padding != 0 if drops else padding
        output = plain(_variant(self, use_nested_tensor=False, norm=None), src, mask, padding, is_causal)
        output = output.masked_fill(padding.unsqueeze(-1), 0) if drops else output
        return output if norm is None else norm(output)

    _process.override(nn.TransformerEncoder, "forward", forward)
