"""Changes to ``optim_wrapper``: mixed precision, and the offsets' rates."""

from copy import deepcopy
from typing import Any

from ..._console import warn
from ..._entries import type_name
from ...errors import InputError

OFFSET_CONSTRUCTOR = "DAUOptimWrapperConstructor"
AMP_WRAPPER = "AutocastOptimWrapper"
STORED_AMP_WRAPPER = "CpuAmpOptimWrapper"  # its name in released configs, and in recipes' digests


def with_amp(optim_wrapper: Any) -> Any:
    """The same on every machine: the wrapper chooses its dtype when it meets the device."""
    kind = type_name(optim_wrapper) or "OptimWrapper"
    if kind not in ("OptimWrapper", "AmpOptimWrapper", AMP_WRAPPER, STORED_AMP_WRAPPER):
        raise InputError(
            f"--amp cannot replace optim_wrapper.type={kind!r}. Leave one of them out."
        )
    config = deepcopy(optim_wrapper)
    config["type"] = AMP_WRAPPER
    for key in sorted({"loss_scale", "dtype"} & set(config)):
        warn(f"Mixed precision is bfloat16 without scaling, so optim_wrapper.{key} is not used.")
        del config[key]
    return config


def with_offset_defaults(optim_wrapper: Any) -> Any:
    config = deepcopy(optim_wrapper)
    if config.get("constructor") != OFFSET_CONSTRUCTOR:
        if "constructor" in config:
            config["base_constructor"] = config["constructor"]
        config["constructor"] = OFFSET_CONSTRUCTOR
    return config


def without_offset_defaults(optim_wrapper: Any) -> Any:
    config = deepcopy(optim_wrapper)
    if config and config.get("constructor") == OFFSET_CONSTRUCTOR:
        del config["constructor"]
        if "base_constructor" in config:
            config["constructor"] = config.pop("base_constructor")
    return config
