"""The ways to compute the operator, and the choice among them. Internal."""

from ._blur import blur
from ._dense_kernel import Box, Taps
from ._geometry import (
    Call,
    Geometry,
    blur_taps,
    empty_image,
    memory_format,
    offset_blocks,
    without_autocast,
)
from ._selection import BACKENDS, available_backends, choose, describe

__all__ = [
    "BACKENDS",
    "Box",
    "Call",
    "Geometry",
    "Taps",
    "available_backends",
    "blur",
    "blur_taps",
    "choose",
    "describe",
    "empty_image",
    "memory_format",
    "offset_blocks",
    "without_autocast",
]
