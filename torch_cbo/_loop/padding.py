"""Keeps the values that `nn.TransformerEncoder` gives at padded positions.

Where it needs no gradient, it drops those positions and fills them with zeros afterwards. It does not do so
under a function mode, which would change the loss of a closure that reads them, as `.mean(1)` does.
"""

from collections.abc import Iterator
from copy import copy
from typing import Any

from torch import Tensor, nn

from .. import _internals, _process
from .undo_log import Tape


class _NoLayers(list[nn.Module]):
    """The first can be looked at, but none runs."""

    def __iter__(self) -> Iterator[nn.Module]:
        return iter(())


def _variant(encoder: nn.Module, **attributes: Any) -> Any:
    vars(twin := copy(encoder)).update(attributes)
    return twin


def keep_zeros(decisions: Tape, tracer: Any = None) -> None:
    """In the first call torch decides, unseen by the `tracer`. Replays have no gradients, and follow it."""
    plain = _process.original(nn.TransformerEncoder, "forward")

    def forward(
        self: Any, src: Tensor, mask: Any = None, src_key_padding_mask: Any = None, is_causal: Any = None
    ) -> Any:
        padding, norm = src_key_padding_mask, self.norm
        if padding is None or self.layers[0].training:
            return plain(self, src, mask, padding, is_causal)
        if tracer is None:
            drops = decisions.take()
        else:
            empty = _variant(self, layers=_NoLayers([self.layers[0]]), norm=None)
            with _internals.no_function_modes():
                output = _internals.DISPATCH_MODES.without(
                    tracer, plain, empty, src, mask, padding, is_causal
                )
            decisions.add(drops := output is not src)
        padding = padding != 0 if drops else padding
        output = plain(_variant(self, use_nested_tensor=False, norm=None), src, mask, padding, is_causal)
        output = output.masked_fill(padding.unsqueeze(-1), 0) if drops else output
        return output if norm is None else norm(output)

    _process.override(nn.TransformerEncoder, "forward", forward)
