"""Stand-ins for an object's methods, which the adapters set for as long as a call lasts."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def shadowed(owner: Any, **methods: Any) -> Iterator[None]:
    """They hide the methods of a subclass too, which overriding could not."""
    attributes = vars(owner)
    earlier = {name: attributes[name] for name in methods if name in attributes}
    attributes.update(methods)
    try:
        yield
    finally:
        for name in methods:
            attributes.pop(name, None)
        attributes.update(earlier)
