"""What dau-seg's other packages may use of this one, beside its public names."""

from ._auto import AutoDAU, default_units, describe_slower, match_units
from ._conv_type import DAU, Units, is_stem, tap_offsets, units_for
from ._functional import OFFSET_MARK
from ._library import OPERATOR_NAME, multiply_adds
from ._module import dau_layers, sampling_offset, scaled_offset
from ._placement import Placement
from ._rates import OffsetParameter, is_sgd, live_offsets, offset_parameters, offset_settings
from ._reach import scale_offset, start_within_a_pixel
from ._stored_settings import SETTINGS_KEY, differing_settings
from ._swap import (
    CONV_TYPES,
    conv_arguments,
    replace_module,
    select_convs,
    spatial_convs,
    swap,
    swappable_convs,
    unswappable_convs,
)
from ._whole_pixels import round_offsets
from .backends import Box, Taps, blur, blur_taps, describe, without_autocast

__all__ = [
    "CONV_TYPES",
    "DAU",
    "OFFSET_MARK",
    "OPERATOR_NAME",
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
    "default_units",
    "describe",
    "describe_slower",
    "differing_settings",
    "is_sgd",
    "is_stem",
    "live_offsets",
    "match_units",
    "multiply_adds",
    "offset_parameters",
    "offset_settings",
    "replace_module",
    "round_offsets",
    "sampling_offset",
    "scale_offset",
    "scaled_offset",
    "select_convs",
    "spatial_convs",
    "start_within_a_pixel",
    "swap",
    "swappable_convs",
    "tap_offsets",
    "units_for",
    "unswappable_convs",
    "without_autocast",
]
