"""Reading a config, and resolving it from the flags, the data and the plan. Internal.

Only this package changes a config; `_resolve.py` has the order of the steps.
"""

from ._data import CheckedData
from ._flags import Flags
from ._loaders import LOADERS, loader_for_machine
from ._optimizer import (
    AMP_WRAPPER,
    OFFSET_CONSTRUCTOR,
    STORED_AMP_WRAPPER,
    with_amp,
    with_offset_defaults,
)
from ._plan import plan_from_data
from ._reading import (
    ConfigSource,
    as_config_error,
    config_name,
    find_config,
    load_config,
    with_type_names,
)
from ._recipe import whole_digest
from ._resolve import (
    Provenance,
    Resolved,
    read_data,
    resolve_inference,
    resolve_testing,
    resolve_training,
    testing_flags,
    training_flags,
)
from ._schedule import rescale_schedule
from ._teacher import Teaching
from ._unlabelled import UnlabelledImage
from ._without_data import resolve_without_data

__all__ = [
    "AMP_WRAPPER",
    "LOADERS",
    "OFFSET_CONSTRUCTOR",
    "STORED_AMP_WRAPPER",
    "CheckedData",
    "ConfigSource",
    "Flags",
    "Provenance",
    "Resolved",
    "Teaching",
    "UnlabelledImage",
    "as_config_error",
    "config_name",
    "find_config",
    "load_config",
    "loader_for_machine",
    "plan_from_data",
    "read_data",
    "rescale_schedule",
    "resolve_inference",
    "resolve_testing",
    "resolve_training",
    "resolve_without_data",
    "testing_flags",
    "training_flags",
    "whole_digest",
    "with_amp",
    "with_offset_defaults",
    "with_type_names",
]
