"""What dau-seg's other packages may use of this one, beside its public names."""

from ._backends import describe
from ._blur import blur
from ._drawn import Box, Taps
from ._drop_in import DAU, Units, is_stem, units_for
from ._geometry import blur_taps, without_autocast
from ._library import OPERATOR_NAMES, multiply_adds
from ._module import dau_layers, sampling_offset
from ._optim import SGD_OFFSET_LR_MULT, offset_parameters
from ._placement import Placement
from ._swap import conv_arguments, replace_module, select_convs, swap, swappable_convs

__all__ = [
    "DAU",
    "OPERATOR_NAMES",
    "SGD_OFFSET_LR_MULT",
    "Box",
    "Placement",
    "Taps",
    "Units",
    "blur",
    "blur_taps",
    "conv_arguments",
    "dau_layers",
    "describe",
    "is_stem",
    "multiply_adds",
    "offset_parameters",
    "replace_module",
    "sampling_offset",
    "select_convs",
    "swap",
    "swappable_convs",
    "units_for",
    "without_autocast",
]
