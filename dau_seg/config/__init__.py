"""Reads a config and completes it. Only this package changes one; start at ``_resolve.py``."""

from .. import _import_mmseg
from ._data import VALUE_OPTIONS, CheckedData, loader_for_machine, plan_from_data
from ._flags import (
    AMP_WRAPPER,
    COMMAND_HOOK,
    DEFAULT_CONSTRUCTOR,
    OFFSET_CONSTRUCTOR,
    STORED_AMP_WRAPPER,
    Flags,
    with_amp,
)
from ._model import resolve_without_data
from ._reading import (
    LOADERS,
    ConfigSource,
    as_config_error,
    config_name,
    find_config,
    load_config,
    with_type_names,
)
from ._recipe import training_settings, whole_digest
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
from ._teacher import Teaching
from ._unlabelled import UnlabelledImage
