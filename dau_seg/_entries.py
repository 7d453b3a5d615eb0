"""Reading config entries."""

from collections.abc import Mapping
from typing import Any


def as_list(entry: Any) -> list[Any]:
    """A config entry that may be absent, one dict, or a list of them."""
    return [entry] if isinstance(entry, Mapping) and entry else list(entry or ())
