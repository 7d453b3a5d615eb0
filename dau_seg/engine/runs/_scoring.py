"""Scoring checkpoints on a config's test split."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config

from ...errors import InputError
from ..configs import resolve_testing
from ..weights import Checkpoint
from ._evaluation import PictureHook
from ._process import keep_freed_memory
from ._results import prepare_folder, write_metrics
from ._runner import build_runner


def score_checkpoints(
    cfg: Config,
    checkpoints: Sequence[Checkpoint],
    device: torch.device,
    *,
    out: Path | None = None,
    show_dir: Path | None = None,
) -> Iterator[dict[str, Any]]:
    """Test each in turn, on data that is read and checked once."""
    keep_freed_memory()
    if (out or show_dir) and "decode_head" not in cfg.model:
        raise InputError("--out and --show-dir are for segmenters. Leave them out.")
    if out and out == show_dir:
        raise InputError("--out and --show-dir would write the same files. Give two folders.")
    resolved = resolve_testing(cfg, checkpoints[0])
    for folder in filter(None, (Path(cfg.work_dir), out, show_dir)):
        prepare_folder(folder, resolved.data.ours)
    runner = build_runner(resolved, device)
    if out or show_dir:
        runner.register_hook(PictureHook(out, show_dir))
    for checkpoint in checkpoints:
        runner.run_state.start = checkpoint
        runner.test()
        if runner.run_state.record.scores:
            yield write_metrics(
                runner.run_state, "test_dataloader", checkpoint.path, checkpoint.meta
            )
        else:  # with format_only
            yield {}
