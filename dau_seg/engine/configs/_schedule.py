"""``--iters``."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from mmengine.config import Config

from ..._entries import as_list
from ...errors import InputError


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
