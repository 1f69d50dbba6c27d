"""The sizes of the tensors that a call of the closure makes, by the parameters that each comes from."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple


class Output(NamedTuple):
    """One tensor that a function gave."""

    sources: int  # The parameters behind it, as in `Lineage`.
    function: Any
    size: int  # In bytes.
    is_new: bool  # It is no view.
    first_product: int = 0  # The work of a linear layer whose input all particles share, in the same unit.


class Activations:
    """The sizes, in bytes, of the tensors that differ by particle if the `varied` parameters do."""

    def __init__(self, outputs: Iterable[Output], varied: int) -> None:
        self.largest = self.total = 1
        self.made: Counter[Any] = Counter()  # Those that are no views, by the function.
        self.shared = 0  # Work that each chunk repeats, in the same unit,
        self.paired = 0  # and the part of it that a mirrored pair does once.
        for sources, function, size, is_new, first_product in outputs:
            if sources & varied:
                self.largest, self.total = max(self.largest, size), self.total + size
                self.made[function] += size * is_new
                self.paired += first_product
            else:
                self.shared += size
        self.shared += self.paired
