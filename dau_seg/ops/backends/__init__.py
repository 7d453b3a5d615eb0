"""The ways to compute the operator, and the choice among them. Internal."""

from ._blur import blur
from ._dense_kernel import Box, Taps, private_copy
from ._geometry import Call, Geometry, blur_taps, is_channels_last, offset_blocks, without_autocast
from ._selection import BACKENDS, available_backends, describe, kernels_for

__all__ = [
    "BACKENDS",
    "Box",
    "Call",
    "Geometry",
    "Taps",
    "available_backends",
    "blur",
    "blur_taps",
    "describe",
    "is_channels_last",
    "kernels_for",
    "offset_blocks",
    "private_copy",
    "without_autocast",
]
