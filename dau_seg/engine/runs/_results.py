"""What training and scoring share: their folders, and ``metrics.json``."""

import json
import os
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mmengine.dist import is_main_process

from ...errors import InputError
from ...io import write_json
from ..configs import config_name
from ._metrics import METRICS_FORMAT
from ._state import RunState
from ._teaching import teacher_metrics


def prepare_folder(folder: Path, datasets: Sequence[Any]) -> None:
    pairs = (pair for dataset in datasets for pair in getattr(dataset, "pairs", ()))
    inputs = {path.parent for pair in pairs for path in (pair.image, pair.mask)}
    if folder.resolve() in set(map(Path.resolve, inputs)):
        raise InputError(f"{folder}: holds the dataset's own files. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made ({error.strerror}). Choose another.") from error


def write_metrics(
    state: RunState, loader: str, checkpoint: Path, meta: Mapping[str, Any]
) -> dict[str, Any]:
    dataset, report = state.data.datasets[loader], state.data.report
    is_stored_config = Path(state.config.filename) == checkpoint
    split, history = getattr(dataset, "split", None), meta.get("history") or {}
    seconds = [value for _, value in history.get("seconds", ())]
    metrics = {
        "format_version": METRICS_FORMAT,
        **state.record.scores,
        "config": (is_stored_config and meta.get("config_name")) or config_name(state.config),
        "recipe": meta.get("recipe"),
        "seed": meta.get("seed"),
        "checkpoint": os.path.relpath(checkpoint, state.folder),
        "iter": meta.get("iter"),
        "tta": bool(state.config.get("tta")),
        "parameters": sum(p.numel() for p in state.network.parameters()),
        "seconds_per_step": statistics.median(seconds) if seconds else None,
        "split": split,
        "data_root": os.path.abspath(
            getattr(dataset, "root", None) or getattr(dataset, "data_root", None) or ""
        ),
        "data": report.splits[split].fingerprint if split in report.splits else None,
        "train_data": meta.get("train_data"),
        "history": history,
    }
    if teacher := (meta.get("settled") or {}).get("teacher"):
        metrics["teacher"] = teacher_metrics(state, loader, teacher)
    if is_main_process():
        write_json(state.folder / "metrics.json", metrics)
    return json.loads(json.dumps(metrics))  # with lists for tuples, as the file has it
