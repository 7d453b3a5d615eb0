"""What dau-seg's other packages may use of this one, beside its public names."""

from ._backends import describe
from ._blur import blur
from ._drawn import Box, Taps
from ._drop_in import DAU, Units, is_stem, units_for
from ._functional import OFFSET_MARK
from ._geometry import blur_taps, without_autocast
from ._library import OPERATOR_NAMES, multiply_adds
from ._module import dau_layers, sampling_offset
from ._placement import Placement
from ._rates import OffsetParameter, offset_ids, offset_parameters, offset_rate
from ._stored_settings import SETTINGS_KEY, differing_settings
from ._swap import (
    conv_arguments,
    replace_module,
    select_convs,
    swap,
    swappable_convs,
    unswappable_convs,
)

__all__ = [
    "DAU",
    "OFFSET_MARK",
    "OPERATOR_NAMES",
    "SETTINGS_KEY",
    "Box",
    "OffsetParameter",
    "Placement",
    "Taps",
    "Units",
    "blur",
    "blur_taps",
    "conv_arguments",
    "dau_layers",
    "describe",
    "differing_settings",
    "is_stem",
    "multiply_adds",
    "offset_ids",
    "offset_parameters",
    "offset_rate",
    "replace_module",
    "sampling_offset",
    "select_convs",
    "swap",
    "swappable_convs",
    "units_for",
    "unswappable_convs",
    "without_autocast",
]
