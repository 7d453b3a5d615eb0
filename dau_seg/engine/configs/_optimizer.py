"""Changes to ``optim_wrapper``: mixed precision, and the offsets' rates."""

from copy import deepcopy
from typing import Any

import torch
from mmengine.config import Config

from ..._console import warn
from ..._entries import type_name
from ...errors import InputError

OFFSET_CONSTRUCTOR = "DAUOptimWrapperConstructor"


def use_amp(cfg: Config) -> None:
    kind = type_name(cfg.optim_wrapper) or "OptimWrapper"
    if kind not in ("OptimWrapper", "AmpOptimWrapper", "CpuAmpOptimWrapper"):
        raise InputError(
            f"--amp cannot replace optim_wrapper.type={kind!r}. Leave one of them out."
        )
    cfg.optim_wrapper.type = (
        "AmpOptimWrapper" if torch.cuda.is_available() else "CpuAmpOptimWrapper"
    )
    if not torch.cuda.is_available():
        for key in {"loss_scale", "dtype"} & set(cfg.optim_wrapper):
            warn(
                f"On a CPU, --amp is bfloat16 without scaling, so optim_wrapper.{key} is not used."
            )
            del cfg.optim_wrapper[key]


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
