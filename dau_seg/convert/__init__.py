"""Turning trained dense convolutions into DAU layers."""

from ._dense import to_dau

__all__ = ["to_dau"]
