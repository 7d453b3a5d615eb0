"""Training and testing, from a loaded config to ``metrics.json``."""

import os
import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from pprint import pformat
from typing import Any

from mmengine.config import Config
from mmengine.dist import is_main_process

from .._console import say, warn
from .._files import write_json
from ..datasets._check import Report, check_datasets, digest
from ..errors import InputError, some
from ._checkpoint import Checkpoint, plain, saved_steps
from ._config import config_name, dataset_configs
from ._data import build_dataset, set_num_classes
from ._hooks import OverlayHook
from ._metrics import METRICS_FORMAT
from ._pretrained import take_pretrained_init
from ._process import keep_freed_memory
from ._runner import Runner


def _drop_stages(cfg: Config, *stages: str) -> None:
    for stage in stages:
        for key in "dataloader", "cfg", "evaluator":
            cfg.pop(f"{stage}_{key}", None)


def _checked_datasets(cfg: Config, *loaders: str) -> tuple[dict[str, Any], Report]:
    datasets = {loader: build_dataset(cfg, loader) for loader in loaders}
    report = check_datasets(list(datasets.values()))
    report.raise_faults()
    return datasets, report


def _prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made ({error.strerror}). Choose another.") from error


def _recipe(config: Mapping[str, Any]) -> dict[str, Any]:
    """What must not change between the two halves of a run."""
    loader = config["train_dataloader"]
    recipe = {key: config.get(key) for key in ("model", "optim_wrapper", "param_scheduler")}
    pipelines = [dataset.get("pipeline") for dataset in dataset_configs(loader)]
    seed = config["randomness"]["seed"]
    return plain(recipe | dict(batch_size=loader.get("batch_size"), pipeline=pipelines, seed=seed))


def _checkpoint_to_resume(cfg: Config) -> Checkpoint | None:
    folder = Path(cfg.work_dir)
    earlier = saved_steps(folder)
    if not cfg.get("resume"):
        if earlier or (folder / "metrics.json").exists():
            raise InputError(
                f"{folder}: holds an earlier run. Continue it with --resume, choose another "
                "--work-dir, or delete the folder."
            )
        return None
    path = earlier[-1] if earlier else cfg.get("load_from")
    if path is None:
        say(f"{folder} has no checkpoint yet, so the run starts from its first step.")
        cfg.resume = False
        return None
    checkpoint = Checkpoint.open(path)
    before, now = _recipe(checkpoint.config), _recipe(cfg.to_dict())
    if changed := [
        key for key in now if now[key] != before[key] and (key, now[key]) != ("seed", None)
    ]:
        raise InputError(
            f"{path}: was trained with another {some(changed)}. Resume with the same flags "
            f"(--iters, --seed, --cfg-options), or give {folder / 'config.py'} as the config."
        )
    cfg.randomness.seed = checkpoint.meta["seed"]
    say(f"Resuming from {path}.")
    return checkpoint


def _checkpoint_to_start_from(cfg: Config) -> Checkpoint | None:
    if cfg.get("load_from") and cfg.get("pretrained"):
        raise InputError("Both load_from and --pretrained name starting weights. Keep one.")
    path = cfg.get("load_from") or cfg.get("pretrained")
    if path is None:
        if cfg.get("expects_pretrained"):
            warn(
                f"This recipe expects to start from {cfg.expects_pretrained}, given with "
                "--pretrained FILE. It now trains from random weights, and will score far lower."
            )
        return None
    if "://" in path:
        raise InputError(
            f"The config starts from {path}. Download that file and give it with --pretrained, "
            "or remove it from the config to train from random weights."
        )
    return Checkpoint.open(path)


def _write_metrics(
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


def train(cfg: Config) -> dict[str, Any] | None:
    """Train, and return the last validation's metrics."""
    keep_freed_memory()
    loaders = ["train_dataloader"] + ["val_dataloader"] * bool(cfg.get("val_dataloader"))
    datasets, report = _checked_datasets(cfg, *loaders)
    set_num_classes(cfg.model, len(datasets["train_dataloader"].metainfo["classes"]))
    named_in_model = take_pretrained_init(cfg.model)
    cfg.pretrained = cfg.get("pretrained") or (None if cfg.get("load_from") else named_in_model)
    cfg.setdefault("randomness", {})
    cfg.randomness.setdefault("seed", None)
    recipe = _recipe(cfg.to_dict()) | dict(seed=None, steps=cfg.train_cfg.max_iters)
    start = _checkpoint_to_resume(cfg) or _checkpoint_to_start_from(cfg)
    trained_on = report.splits.get(getattr(datasets["train_dataloader"], "split", ""))
    provenance = dict(
        recipe=digest(pformat((recipe, cfg.pretrained, cfg.get("load_from")))),
        train_data=trained_on and trained_on.fingerprint,
    )
    if cfg.get("resume") and start:
        if start.meta["train_data"] != provenance["train_data"]:
            raise InputError(
                f"{start.path}: was trained on other data, so this would be another run. "
                "Restore the data, or start from that file with --pretrained."
            )
        provenance["recipe"] = start.meta["recipe"]
    _prepare_folder(Path(cfg.work_dir))

    runner = Runner.create(cfg, datasets, start)
    runner.provenance = provenance
    del start
    count = sum(p.numel() for p in runner.network.parameters())
    say(f"Training {config_name(cfg)}: {count:,} parameters, {len(datasets[loaders[0]])} images.")
    say(f"The log is in {Path(cfg.work_dir, runner.timestamp)}.")
    runner.train()
    if not runner.train_loop.metrics:
        return None
    meta = runner.provenance | dict(seed=runner.seed, iter=runner.iter, history=runner.history)
    checkpoint = runner.folder / f"iter_{runner.iter}.pth"
    return _write_metrics(runner, runner.train_loop.metrics, report, checkpoint, meta)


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
    datasets, report = _checked_datasets(cfg, "test_dataloader")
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
        _prepare_folder(folder)

    runner = Runner.create(cfg, datasets, None)
    if out:
        runner.test_loop.evaluator.metrics[0].output_dir = str(out)
    if show_dir:
        runner.register_hook(OverlayHook(show_dir))
    for checkpoint in checkpoints:
        runner.start = checkpoint
        yield _write_metrics(runner, runner.test(), report, checkpoint.path, checkpoint.meta)
