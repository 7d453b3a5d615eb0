"""What dau-seg's other packages may use of this one, beside its public names."""

from ._backends import describe
from ._blur import blur
from ._drawn import Box, Taps
from ._functional import pair
from ._geometry import blur_taps, without_autocast
from ._library import OPERATOR_NAMES, multiply_adds
from ._module import blur_gain, dau_layers, sampling_offset
from ._optim import SGD_OFFSET_LR_MULT, offset_parameters
from ._placement import Placement

__all__ = [
    "OPERATOR_NAMES",
    "SGD_OFFSET_LR_MULT",
    "Box",
    "Placement",
    "Taps",
    "blur",
    "blur_gain",
    "blur_taps",
    "dau_layers",
    "describe",
    "multiply_adds",
    "offset_parameters",
    "pair",
    "sampling_offset",
    "without_autocast",
]
