"""The exception for faults that the user can correct."""

from collections.abc import Iterable


class InputError(ValueError):
    """A fault in a file, config or argument. The message names it, the cause and the remedy."""


def some(items: Iterable[object], most: int = 8) -> str:
    """List the first few items, for a message."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
