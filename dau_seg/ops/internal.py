"""What dau-seg's other packages may use of this one, beside its public names."""

from ._auto import ON_TAPS_COST, AutoDAU, match_units
from ._backends import describe
from ._blur import blur
from ._drawn import Box, Taps
from ._drop_in import DAU, Units, is_stem, units_for
from ._functional import OFFSET_MARK
from ._geometry import blur_taps, without_autocast
from ._library import OPERATOR_NAMES, multiply_adds
from ._module import dau_layers, sampling_offset, scaled_offset
from ._placement import Placement
from ._rates import OffsetParameter, offset_ids, offset_parameters, offset_settings
from ._reach import scale_offset
from ._stored_settings import SETTINGS_KEY, differing_settings
from ._swap import (
    CONV_TYPES,
    conv_arguments,
    replace_module,
    select_convs,
    swap,
    swappable_convs,
    unswappable_convs,
)
from ._whole_pixels import round_offsets

__all__ = [
    "CONV_TYPES",
    "DAU",
    "OFFSET_MARK",
    "ON_TAPS_COST",
    "OPERATOR_NAMES",
    "SETTINGS_KEY",
    "AutoDAU",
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
    "match_units",
    "multiply_adds",
    "offset_ids",
    "offset_parameters",
    "offset_settings",
    "replace_module",
    "round_offsets",
    "sampling_offset",
    "scale_offset",
    "scaled_offset",
    "select_convs",
    "swap",
    "swappable_convs",
    "units_for",
    "unswappable_convs",
    "without_autocast",
]
