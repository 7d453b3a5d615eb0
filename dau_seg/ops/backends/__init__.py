"""The ways to compute the operator, and the choice among them."""

from ._dense_kernel import Box, Taps
from ._geometry import (
    Call,
    Geometry,
    blur,
    blur_taps,
    empty_image,
    memory_format,
    offset_blocks,
    on_its_device,
    without_autocast,
)
from ._selection import BACKENDS, Choice, available_backends, choose, describe
