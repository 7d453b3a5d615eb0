"""The layer, ``swap`` and the offsets' learning rates. Needs torch and nothing else."""

from ._choice import Choice, choose_swaps, describe_choices, is_wide
from ._conv_types import (
    DAU,
    AutoDAU,
    Units,
    default_units,
    describe_slower,
    is_stem,
    match_units,
    units_for,
)
from ._convs import conv_arguments, replace_module, select_convs, swappable_convs, unswappable_convs
from ._from_dense import start_from_weights
from ._functional import dau_conv2d
from ._library import OPERATOR_NAME, multiply_adds
from ._mmcv_tools import extend_mmcv_for, fold_batch_norm
from ._module import DAUConv2d, dau_layers, round_offsets, scaled_offset
from ._muon import MuonAdamW
from ._placement import Placement, scale_offset
from ._probes import (
    Sample,
    StopForward,
    as_samples,
    call_order,
    eval_copy,
    in_eval_mode,
    record,
    run_sample,
    sensitivities,
    spread,
    watching,
    work_of,
)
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
from ._swap import AUTO, CONV_TYPES, conv_type, swap
from .backends import available_backends, blur, blur_taps, describe, without_autocast

__all__ = ["AutoDAU", "DAUConv2d", "available_backends", "dau_conv2d", "parameter_groups", "swap"]
