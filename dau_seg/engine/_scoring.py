"""Scoring checkpoints on a config's test split."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mmengine.config import Config

from ..errors import InputError
from ._checkpoint import Checkpoint
from ._config import dataset_configs
from ._data import set_num_classes
from ._hooks import OverlayHook
from ._jobs import checked_datasets, prepare_folder, write_metrics
from ._pretrained import take_pretrained_init
from ._process import keep_freed_memory
from ._runner import Runner


def _drop_stages(cfg: Config, *stages: str) -> None:
    for stage in stages:
        for key in "dataloader", "cfg", "evaluator":
            cfg.pop(f"{stage}_{key}", None)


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
    _drop_stages(cfg, "train", "val")
    cfg.update(optim_wrapper=None, param_scheduler=None, resume=False, tta=tta)
    cfg.load_from = str(checkpoints[0].path)
    take_pretrained_init(cfg.model)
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
    datasets, report = checked_datasets(cfg, "test_dataloader")
    classes = list(datasets["test_dataloader"].metainfo["classes"])
    checkpoints[0].check_classes(classes)
    set_num_classes(cfg.model, len(classes))
    if tta:
        cfg.test_dataloader.batch_size = 1
    pairs = getattr(datasets["test_dataloader"], "pairs", [])
    inputs = {folder.resolve() for folder in {p.parent for pair in pairs for p in pair[1:]}}
    for folder in filter(None, (Path(cfg.work_dir), out, show_dir)):
        if folder.resolve() in inputs:
            raise InputError(f"{folder}: holds the dataset's own files. Choose another folder.")
        prepare_folder(folder)

    runner = Runner.create(cfg, datasets, None)
    if out:
        runner.test_loop.evaluator.metrics[0].output_dir = str(out)
    if show_dir:
        runner.register_hook(OverlayHook(show_dir))
    for checkpoint in checkpoints:
        runner.start = checkpoint
        yield write_metrics(runner, runner.test(), report, checkpoint.path, checkpoint.meta)
