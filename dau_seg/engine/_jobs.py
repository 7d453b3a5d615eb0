"""What training and scoring share: checked data going in, and ``metrics.json`` coming out."""

import os
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.dist import is_main_process

from .._files import write_json
from ..datasets._check import Report, check_datasets
from ..errors import InputError
from ._checkpoint import plain
from ._config import config_name
from ._data import build_dataset
from ._metrics import METRICS_FORMAT
from ._runner import Runner


def checked_datasets(cfg: Config, *loaders: str) -> tuple[dict[str, Any], Report]:
    datasets = {loader: build_dataset(cfg, loader) for loader in loaders}
    report = check_datasets(list(datasets.values()))
    report.raise_faults()
    return datasets, report


def prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made ({error.strerror}). Choose another.") from error


def write_metrics(
    runner: Runner,
    scores: Mapping[str, Any],
    report: Report,
    checkpoint: Path,
    meta: Mapping[str, Any],
) -> dict[str, Any]:
    dataset = list(runner.datasets.values())[-1]
    split, history = getattr(dataset, "split", None), meta.get("history") or {}
    seconds = [value for _, value in history.get("seconds", ())]
    metrics = {
        "format_version": METRICS_FORMAT,
        **plain(scores),
        "config": config_name(runner.cfg),
        "recipe": meta.get("recipe"),
        "seed": meta.get("seed"),
        "checkpoint": os.path.relpath(checkpoint, runner.folder),
        "iter": meta.get("iter"),
        "tta": bool(runner.cfg.get("tta")),
        "parameters": sum(p.numel() for p in runner.network.parameters()),
        "seconds_per_step": statistics.median(seconds) if seconds else None,
        "split": split,
        "data_root": os.path.abspath(getattr(dataset, "root", None) or dataset.data_root or ""),
        "data": report.splits[split].fingerprint if split in report.splits else None,
        "train_data": meta.get("train_data"),
        "history": history,
    }
    if is_main_process():
        write_json(runner.folder / "metrics.json", metrics)
    return metrics
