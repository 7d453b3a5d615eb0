"""A config's data loaders."""

import os
from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import torch
from mmengine.config import Config

from ..._entries import dataset_configs

LOADERS = ("train_dataloader", "val_dataloader", "test_dataloader")


def all_dataset_configs(cfg: Config) -> Iterator[Any]:
    for loader in (
        cfg.get("train_dataloader"),
        cfg.get("val_dataloader"),
        cfg.get("test_dataloader"),
    ):
        yield from dataset_configs(loader) if loader else ()


_MOST_WORKERS = 8


def loader_for_machine(cfg: Config, name: str, device: torch.device) -> dict[str, Any]:
    """The loader's config, completed from ``loader_defaults``. It is not stored with the run."""
    loader = deepcopy(cfg[name])
    defaults = (cfg.get("loader_defaults") or {}).get("gpu" if device.type == "cuda" else "cpu")
    for key, value in (defaults or {}).items():
        if value == "auto":
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 4
            value = max(1, min(_MOST_WORKERS, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))))
        loader.setdefault(key, value)
    if device.type == "cuda":
        loader.setdefault("pin_memory", True)
    if not loader.get("num_workers") and loader.get("persistent_workers"):
        loader["persistent_workers"] = False  # there are none to keep
    return loader
