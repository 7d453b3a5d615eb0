"""Scoring checkpoints on a config's test split."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mmengine.config import Config

from ...errors import InputError
from ..configs import apply_inferred, checked_datasets, dataset_configs, set_num_classes
from ..weights import Checkpoint
from ._evaluation import PictureHook
from ._jobs import prepare_folder, write_metrics
from ._process import keep_freed_memory
from ._runner import Runner


def score_checkpoints(
    cfg: Config,
    checkpoints: Sequence[Checkpoint],
    *,
    split: str | None = None,
    out: Path | None = None,
    show_dir: Path | None = None,
    tta: bool = False,
) -> Iterator[dict[str, Any]]:
    """Test each in turn, on data that is read and checked once."""
    keep_freed_memory()
    apply_inferred(cfg, checkpoints[0].inferred)
    cfg.update(resume=False, tta=tta)
    cfg.load_from = str(checkpoints[0].path)
    if tta and not (cfg.get("tta_pipeline") and cfg.get("tta_model")):
        raise InputError(f"{cfg.filename}: --tta needs a tta_pipeline and a tta_model. Add them.")
    if (out or show_dir) and "decode_head" not in cfg.model:
        raise InputError("--out and --show-dir are for segmenters. Leave them out.")
    if out and out == show_dir:
        raise InputError("--out and --show-dir would write the same files. Give two folders.")
    for dataset in dataset_configs(cfg.get("test_dataloader") or {}):
        if split and "split" not in dataset:
            raise InputError(f"--split: {dataset.get('type')} has no splits. Use --cfg-options.")
        dataset.update({"split": split} if split else {})
        dataset.update({"pipeline": cfg.tta_pipeline} if tta else {})
    datasets, ours, report = checked_datasets(cfg, "test_dataloader")
    report.raise_faults()
    dataset = datasets["test_dataloader"]
    if classes := list(getattr(dataset, "metainfo", {}).get("classes") or ()):
        checkpoints[0].check_classes(classes)
        set_num_classes(cfg, len(classes), strict=bool(ours))
    if tta:
        cfg.test_dataloader.batch_size = 1
    if show_dir and not cfg.get("visualizer"):
        cfg.visualizer = dict(type="SegLocalVisualizer")
    for folder in filter(None, (Path(cfg.work_dir), out, show_dir)):
        prepare_folder(folder, ours)

    runner = Runner.create(cfg, datasets)
    if out or show_dir:
        runner.register_hook(PictureHook(out, show_dir))
    for checkpoint in checkpoints:
        runner.start = checkpoint
        runner.test()
        if runner.record.scores:
            yield write_metrics(runner, dataset, report, checkpoint.path, checkpoint.meta)
        else:  # with format_only
            yield {}
