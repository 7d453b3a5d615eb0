"""The op, the layer and their backends. Needs torch and nothing else."""

import sys
from typing import Any

from ._conv_types import CONV_TYPES, DAU, AutoDAU, Units, default_units, is_stem, units_for
from ._from_dense import initialise_from_dense, weights_for_offsets
from ._functional import OFFSET_MARK, dau_conv2d
from ._library import OPERATOR_NAME, multiply_adds
from ._module import DAUConv2d, dau_layers, fold_batch_norm, live_layers, offset_tensors
from ._placement import Placement, round_offsets, scale_offset, scaled_offset
from ._standard_ops import StandardConv
from ._stored_settings import SETTINGS_KEY, differing_settings, unpack_settings
from .backends import available_backends, blur, blur_taps, describe, without_autocast

__all__ = ["AutoDAU", "DAUConv2d", "available_backends", "dau_conv2d", "parameter_groups", "swap"]


def __getattr__(name: str) -> Any:
    """``swap`` and ``parameter_groups`` are offered beside the layer, and loaded at first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(sys.modules["dau_seg"], name)
