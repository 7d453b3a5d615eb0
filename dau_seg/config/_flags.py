"""The flags of ``train`` and ``test``, and what each changes in a config."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from mmengine.config import Config

from .._console import warn
from .._entries import as_list, type_name
from ..errors import InputError
from ..io import check_choice

OFFSET_CONSTRUCTOR = "DAUOptimWrapperConstructor"
DEFAULT_CONSTRUCTOR = "DefaultOptimWrapperConstructor"
COMMAND_HOOK = "NeedsCommandHook"
AMP_WRAPPER = "AutocastOptimWrapper"
STORED_AMP_WRAPPER = "CpuAmpOptimWrapper"  # its name in released configs, and in recipes' digests


@dataclass(frozen=True)
class Flags:
    data_root: str | Path | None = None
    cfg_options: Mapping[str, Any] | None = None
    work_dir: str | Path | None = None
    launcher: str = "none"
    # Training
    pretrained: str | Path | None = None
    iters: int | None = None
    seed: int | None = None
    resume: bool = False
    amp: bool = False
    teacher: str | Path | None = None
    unlabelled: str | Path | Sequence[str | Path] | None = None
    # Testing
    split: str | None = None
    tta: bool = False

    def __post_init__(self) -> None:
        for name, value, least in ("iters", self.iters, 1), ("seed", self.seed, 0):
            if value is not None and not (isinstance(value, Integral) and least <= value < 2**32):
                raise InputError(
                    f"{name} is {value!r}. Give a whole number from {least}, below 2^32."
                )
        check_choice("launcher", self.launcher, ("none", "pytorch", "slurm", "mpi"))
        if not isinstance(self.cfg_options, Mapping | None):
            raise InputError(
                f"cfg_options is {self.cfg_options!r}. Give a dict of values by dotted key."
            )


def _rescaled(entry: Any, scaled: Callable[[float], int], iters: int) -> list[Any]:
    schedulers = as_list(entry)
    for scheduler in schedulers:
        for key in {"begin", "end", "T_max", "step_size", "total_steps"} & set(scheduler):
            scheduler[key] = scheduler[key] and scaled(scheduler[key])
        for key in {"milestones", "periods"} & set(scheduler):
            scheduler[key] = [scaled(step) for step in scheduler[key]]
    # mmengine divides by a phase's length less one, so a phase of one step has to go.
    return [s for s in schedulers if s.get("end", iters) - s.get("begin", 0) > 1]


def rescale_schedule(cfg: Config, iters: int) -> None:
    """Run the whole schedule in ``iters`` steps."""
    if "max_iters" not in (cfg.get("train_cfg") or {}):
        raise InputError(
            "--iters is for a train_cfg with max_iters. For an epoch loop, set "
            "train_cfg.max_epochs and param_scheduler with --cfg-options."
        )
    scale = iters / cfg.train_cfg.max_iters

    def scaled(steps: float) -> int:
        return math.ceil(round(steps * scale, 6))

    cfg.train_cfg.max_iters = iters
    checkpoint = (cfg.get("default_hooks") or {}).get("checkpoint") or {}
    for owner, key in (cfg.train_cfg, "val_interval"), (checkpoint, "interval"):
        if owner.get(key, 0) > 0:
            # A short run is not validated and saved at every other step.
            owner[key] = max(scaled(owner[key]), min(owner[key], 100))
    for owner, key in (cfg.train_cfg, "val_begin"), (checkpoint, "save_begin"):
        if key in owner:
            owner[key] = scaled(owner[key])
    if intervals := cfg.train_cfg.get("dynamic_intervals"):
        cfg.train_cfg.dynamic_intervals = [tuple(map(scaled, pair)) for pair in intervals]
    given = cfg.get("param_scheduler")
    if isinstance(given, Mapping) and given and "type" not in given:  # by optimiser
        cfg.param_scheduler = {
            name: _rescaled(schedulers, scaled, iters) for name, schedulers in given.items()
        }
    else:
        cfg.param_scheduler = _rescaled(given, scaled, iters) or None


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
