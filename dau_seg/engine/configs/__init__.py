"""Reading a config, and completing it from the command line and the data. Internal."""

from ._data import (
    apply_inferred,
    checked_datasets,
    fill_num_classes,
    plan_from_data,
    set_num_classes,
)
from ._loaders import LOADERS, dataset_configs
from ._reading import (
    CONVERTED_MARK,
    as_config_error,
    config_name,
    find_config,
    load_config,
    with_options,
    with_type_names,
)
from ._schedule import rescale_schedule

__all__ = [
    "CONVERTED_MARK",
    "LOADERS",
    "apply_inferred",
    "as_config_error",
    "checked_datasets",
    "config_name",
    "dataset_configs",
    "fill_num_classes",
    "find_config",
    "load_config",
    "plan_from_data",
    "rescale_schedule",
    "set_num_classes",
    "with_options",
    "with_type_names",
]
