"""The layer, ``swap`` and the offsets' learning rates. Needs torch and nothing else."""

from ._conv_types import (
    DAU,
    AutoDAU,
    Units,
    default_units,
    describe_slower,
    is_stem,
    match_units,
    tap_offsets,
    units_for,
)
from ._functional import dau_conv2d
from ._library import OPERATOR_NAME, multiply_adds
from ._module import DAUConv2d, dau_layers, round_offsets, scaled_offset
from ._muon import MuonAdamW
from ._placement import Placement, scale_offset, start_within_a_pixel
from ._rates import (
    OffsetParameter,
    is_sgd,
    live_offsets,
    offset_parameters,
    offset_settings,
    parameter_groups,
)
from ._standard_ops import StandardConv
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
from .backends import available_backends, blur, blur_taps, describe, without_autocast

__all__ = ["AutoDAU", "DAUConv2d", "available_backends", "dau_conv2d", "parameter_groups", "swap"]
