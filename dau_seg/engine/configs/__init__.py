"""Reading a config, and completing it from the command line and the data. For dau-seg's own use."""

from ._data import apply_settled, checked_datasets, fill_num_classes, set_num_classes, settle_plan
from ._loaders import LOADERS, dataset_configs
from ._reading import (
    CONVERTED_MARK,
    blame,
    config_name,
    find_config,
    load_config,
    spelled_out,
    with_options,
)
from ._schedule import rescale_schedule

__all__ = [
    "CONVERTED_MARK",
    "LOADERS",
    "apply_settled",
    "blame",
    "checked_datasets",
    "config_name",
    "dataset_configs",
    "fill_num_classes",
    "find_config",
    "load_config",
    "rescale_schedule",
    "set_num_classes",
    "settle_plan",
    "spelled_out",
    "with_options",
]
