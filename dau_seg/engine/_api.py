"""``train`` and ``evaluate``, from a config to ``metrics.json``."""

import json
import os
import statistics
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from mmengine.dist import broadcast_object_list, is_main_process

from .._console import library_warnings_to_log, say, warn
from .._device import Device, choose_device, has_bfloat16
from .._entries import type_name
from ..checkpoints import Checkpoint, config_text
from ..config import (
    AMP_WRAPPER,
    STORED_AMP_WRAPPER,
    ConfigSource,
    Flags,
    config_name,
    resolve_testing,
    resolve_training,
    testing_flags,
    training_flags,
)
from ..errors import InputError, brief, disk_faults_explained
from ..io import locked_folder, write_json, write_text
from ..models import describe_swap
from ..ops import dau_layers
from ._evaluation import PictureHook
from ._metrics import METRICS_FORMAT, format_metrics
from ._process import keep_freed_memory, process_group
from ._runner import Runner, build_runner
from ._saving import Interrupted, signal_handlers_restored
from ._state import RunState
from ._teacher import add_times, pseudo_labelled_dataset, teacher_metrics

_MIN_FILTERS_FOR_A_GPU = 512  # see docs/cuda.md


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
    is_stored_config = Path(state.config.filename) == checkpoint or meta.get("is_exported")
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
    if "test_digest" in state.config:
        metrics["test_digest"] = state.config.test_digest
    if teacher := (meta.get("settled") or {}).get("teacher"):
        metrics["teacher"] = teacher_metrics(state, loader, teacher)
    if is_main_process():
        write_json(state.folder / "metrics.json", metrics)
    return json.loads(json.dumps(metrics))  # with lists for tuples, as the file has it


def _dump_config(state: RunState) -> None:
    stored = state.config
    stored.merge_from_dict(dict(resume=False, launcher="none"))
    imports = (stored.get("custom_imports") or {}).get("imports") or []
    imports = [imports] if isinstance(imports, str) else list(imports)
    if "dau_seg.engine" not in imports:  # so that mmseg's own tools run the file too
        stored.custom_imports = dict(
            stored.get("custom_imports") or {}, imports=[*imports, "dau_seg.engine"]
        )
    if not is_main_process():
        return
    formatted, source = deepcopy(stored), Path(stored.filename)
    object.__setattr__(formatted, "_format_python_code", True)
    text = config_text(formatted)
    write_text(state.folder / "config.py", text)
    duplicate = state.folder / source.with_suffix(".py").name  # under mmengine's name for it
    if duplicate.resolve() != source.resolve():
        write_text(duplicate, text)


def _advise_on_speed(state: RunState) -> None:
    kind, device = type_name(state.config.get("optim_wrapper")), state.device
    is_mixed = kind in (AMP_WRAPPER, STORED_AMP_WRAPPER, "AmpOptimWrapper")
    if is_mixed and device.type == "cpu" and not has_bfloat16(device):
        warn("This CPU has no bfloat16 instructions, so --amp makes training many times slower.")
    elif kind == "OptimWrapper" and has_bfloat16(device):
        where = "CPU" if device.type == "cpu" else "GPU"
        say(f"This {where} has bfloat16 instructions, so --amp would train a wide network faster.")
    layers = dau_layers(state.network).items()
    narrow = [name for name, layer in layers if layer.out_channels < _MIN_FILTERS_FOR_A_GPU]
    if narrow and device.type != "cpu" and state.provenance.inferred.get("auto_swap"):
        say(
            f"On a GPU, {brief(narrow, 3)} will not save time, having under "
            f"{_MIN_FILTERS_FOR_A_GPU} filters. `dau-seg profile` times each part on this device."
        )


def prepare_run(cfg: Config, device: Device = None) -> Runner:
    """Resolve the config, check everything, and build the runner."""
    keep_freed_memory()
    resolved = resolve_training(cfg)
    prepare_folder(Path(cfg.work_dir), resolved.data.ours)
    runner = build_runner(resolved, choose_device(device))
    if teaching := resolved.teaching:
        runner.run_state.teaching = teaching
        runner.wrap_training_set(partial(pseudo_labelled_dataset, runner.run_state, teaching))
    return runner


def _finish(runner: Runner) -> Path | None:
    """Make sure that the last step is scored, and return its checkpoint."""
    loop, record = runner.train_loop, runner.run_state.record
    runner.progress.read(runner)
    reached = loop.epoch if hasattr(loop, "run_epoch") else loop.iter
    is_scored = record.has_scored(runner.iter) and record.scores
    if runner.val_loop is not None and not is_scored and reached >= getattr(loop, "val_begin", 0):
        runner.val_loop.run()
    saved = [runner.run_state.checkpoint_of(runner.iter)]
    broadcast_object_list(saved)
    return saved[0] or (runner.saving.save_now(runner, runner.iter) if record.scores else None)


def run_training(cfg: Config, device: Device) -> dict[str, Any]:
    """Train, and return the last validation's metrics; none if there was no validation."""
    folder = Path(cfg.work_dir)
    with locked_folder(folder) if is_main_process() else nullcontext():
        return _train(prepare_run(cfg, device), config_name(cfg))


def _train(runner: Runner, name: str) -> dict[str, Any]:
    state = runner.run_state
    _dump_config(state)
    count = sum(p.numel() for p in state.network.parameters())
    images = len(state.data.datasets["train_dataloader"])
    unlabelled = state.teaching.unlabelled if state.teaching else ()
    more = f" and {len(unlabelled)} model-labelled ones" if unlabelled else ""
    say(f"Training {name}: {count:,} parameters, {images} images{more}.")
    if swapped := describe_swap(state.network, is_by_name="dau_swap" in runner.cfg.model):
        say(swapped)
    _advise_on_speed(state)
    say(f"The log is in {state.folder / runner.timestamp}.")
    try:
        with signal_handlers_restored(), state.cleanup:
            runner.train()
            checkpoint = _finish(runner)
    finally:
        for loader in state.loaders:
            loader.stop_workers()
    if checkpoint is None or not state.record.scores:
        return {}
    if state.teaching:
        add_times(state, state.teaching, checkpoint)
    meta = dict(seed=runner.seed, iter=runner.iter, history=state.record.history)
    return write_metrics(state, "val_dataloader", checkpoint, state.provenance.as_meta() | meta)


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


def train(
    config: ConfigSource,
    *,
    data_root: str | Path | None = None,
    work_dir: str | Path | None = None,
    pretrained: str | Path | None = None,
    iters: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    amp: bool = False,
    teacher: str | Path | None = None,
    unlabelled: str | Path | Sequence[str | Path] | None = None,
    cfg_options: Mapping[str, Any] | None = None,
    launcher: str = "none",
    device: Device = None,
) -> dict[str, Any]:
    """Train a network, as ``dau-seg train`` does.

    Args:
        config: A file, a shipped name such as ``"custom/unet_dau"``, or an mmengine ``Config``,
            which is left unchanged.
        data_root: The dataset's folder.
        work_dir: Gets the checkpoints, the log and ``metrics.json``.
        pretrained: Weights to start from: a file, a URL or a Hugging Face name.
        iters: Run the whole schedule in this many steps.
        seed: Replaces the config's.
        resume: Continue from the last checkpoint in ``work_dir``.
        amp: Mixed precision: bfloat16, or float16 on a GPU that lacks it.
        teacher: The checkpoint of a segmenter with the same classes, whose scores become labels.
        unlabelled: Folders of images for the teacher to label. Without them, its scores are mixed
            into the labelled images' masks.
        cfg_options: Values by dotted key, such as ``{"train_dataloader.batch_size": 4}``.
        launcher: ``"pytorch"`` under torchrun, ``"slurm"`` or ``"mpi"``.
        device: ``"cpu"``, ``"cuda"`` or ``"cuda:N"``. By default a GPU, if there is one.

    Returns:
        The content of ``metrics.json``, whose ``checkpoint`` is relative to ``work_dir``. It is
        empty if the config has no validation.

    Raises:
        InputError: For an error in the data, the config or an argument.
        KeyboardInterrupt: After Ctrl-C or SIGTERM, once the step is finished and saved.

    Example:
        >>> metrics = train("custom/unet_dau", data_root="my_data", work_dir="run", seed=1)
        >>> metrics["mIoU"], metrics["per_class_iou"]
    """
    flags = Flags(
        data_root,
        cfg_options,
        work_dir,
        launcher,
        pretrained,
        iters,
        seed,
        resume,
        amp,
        teacher,
        unlabelled,
    )
    with library_warnings_to_log(), disk_faults_explained():
        cfg = training_flags(config, flags)
        with process_group(cfg, device) as chosen:
            try:
                metrics = run_training(cfg, chosen)
            except Interrupted as stop:
                say(f"{stop} To continue, run the same command with --resume.")
                raise
            if metrics:
                say(format_metrics(metrics))
            say(f"The results are in {cfg.work_dir}.")
    return metrics


def evaluate(
    checkpoint: str | Path,
    *,
    config: ConfigSource | None = None,
    data_root: str | Path | None = None,
    split: str | None = None,
    work_dir: str | Path | None = None,
    out: str | Path | None = None,
    show_dir: str | Path | None = None,
    tta: bool = False,
    cfg_options: Mapping[str, Any] | None = None,
    launcher: str = "none",
    device: Device = None,
) -> dict[str, Any]:
    """Score a checkpoint on a split, as ``dau-seg test`` does.

    Args:
        checkpoint: A file, a run's folder, a URL, or an exported ``.onnx`` file.
        config: By default the one inside the checkpoint. mmseg's checkpoints need it, and so
            do models, datasets and metrics of your own.
        data_root: The dataset's folder; by default the run's.
        split: By default the config's, which is ``"val"``.
        work_dir: Gets ``metrics.json``; by default ``test_SPLIT`` in the run's folder, with a
            number if that holds another test's scores.
        out: Gets a label PNG for each image.
        show_dir: Gets pictures of the truth beside the prediction.
        tta: Average over the scales and flips of the config's ``tta_pipeline``.
        cfg_options, launcher, device: As for :func:`train`.

    Returns:
        The content of ``metrics.json``.

    Example:
        >>> evaluate("run/iter_2400.pth", data_root="my_data", split="test")["mIoU"]
    """
    flags = Flags(data_root, cfg_options, work_dir, launcher, split=split, tta=tta)
    out, show_dir = (Path(folder) if folder else None for folder in (out, show_dir))
    with library_warnings_to_log(), disk_faults_explained():
        opened = Checkpoint.open(checkpoint, may_be_exported=True)
        cfg = testing_flags(config, opened, flags)
        with process_group(cfg, device) as chosen:
            (metrics,) = score_checkpoints(cfg, [opened], chosen, out=out, show_dir=show_dir)
            if metrics:
                say(format_metrics(metrics))
                say(f"The scores are in {Path(cfg.work_dir, 'metrics.json')}.")
            else:
                say("The evaluator gives no scores, as with format_only. See its output_dir.")
    return metrics
