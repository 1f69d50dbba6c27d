"""Finds where the samples lie among each layer's rows, and refuses a loss that mixes the samples."""

from dataclasses import dataclass, field, replace

from .coupling import RowCheck
from .find import Found
from .rows import Layout

_CHECK_EVERY = 16  # Steps.
_KEPT = 256  # Signatures.
Layouts = dict[int, Layout | None]  # By the layer's weight; None if its rows are not the samples'.


@dataclass(frozen=True)
class Alignment:
    """What the checks have shown so far. It only saves checks, so it is not stored."""

    known: dict[int, Layouts] = field(default_factory=dict)  # By the signature of the closure's operations.
    # The layers that have had other rows than the samples'. A short batch may match their number by chance.
    unrelated: frozenset[int] = frozenset()

    def needs_check(self, signature: int, steps: int) -> bool:
        return signature not in self.known or not steps % _CHECK_EVERY

    def checked(
        self, signature: int, found: list[Found], check: RowCheck, is_resumed: bool
    ) -> tuple["Alignment", Layouts]:
        """Each layer by itself when the closure's operations are new, and all together after that."""
        if (known := self.known.get(signature)) is not None:
            pairs = {index: layout for index, layout in known.items() if layout}
            if not pairs or check.lines_up(pairs) is not False:
                return self, known
        layouts: Layouts = {}
        verdicts: list[bool | None] = []
        for each in (each for each in found if each.layouts):
            index = each.layer.weight
            layouts[index], verdict = _first_that_fits(each.layouts, index, check)
            verdicts.append(verdict)
        excused = self.unrelated | {i for i, layout in layouts.items() if not layout and is_resumed}
        for each in (each for each in found if each.layouts and not layouts[each.layer.weight]):
            if not any(layouts.values()) and each.layer.weight not in self.unrelated:
                raise _coupled(each)
            if each.is_plain and each.layer.weight not in excused:
                raise _coupled(each)
        unrelated = excused | {each.layer.weight for each in found if not each.layouts}
        known_now = dict(list(self.known.items())[-_KEPT:])
        if not verdicts or any(verdict is not None for verdict in verdicts):
            known_now[signature] = layouts
        return replace(self, known=known_now, unrelated=unrelated), layouts


def _first_that_fits(
    layouts: list[Layout], weight: int, check: RowCheck
) -> tuple[Layout | None, bool | None]:
    for layout in layouts:
        if (verdict := check.lines_up({weight: layout})) is not False:
            return layout, verdict
    return None, False


def _coupled(found: Found) -> ValueError:
    return ValueError(
        "With per_sample=True, row i of a linear layer must belong to loss i alone. But a change to some "
        f"rows of the layer with weight {tuple(found.products[0].weight.shape)} moved the losses of other "
        "samples. Either the rows are reordered after it, or the samples are coupled, as by batch norm in "
        "training mode or a contrastive loss. Keep the order and use LayerNorm, or leave per_sample out."
    )
