"""``train`` and ``evaluate``, which the commands ``train`` and ``test`` call."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._console import say
from .._device import Device
from .._warnings import library_warnings_to_log
from ..errors import disk_faults_explained
from .configs import ConfigSource, Flags, testing_flags, training_flags
from .runs import Interrupted, format_metrics, process_group, run_training, score_checkpoints
from .weights import Checkpoint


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
        InputError: For a fault in the data, the config or an argument.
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
        checkpoint: A file or a URL.
        config: By default the one inside the checkpoint. mmseg's checkpoints need it, and so
            do models, datasets and metrics of your own.
        data_root: The dataset's folder; by default the run's.
        split: By default the config's, which is ``"val"``.
        work_dir: Gets ``metrics.json``; by default ``test_SPLIT`` in the run's folder.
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
        opened = Checkpoint.open(checkpoint)
        cfg = testing_flags(opened if config is None else config, flags)
        with process_group(cfg, device) as chosen:
            (metrics,) = score_checkpoints(cfg, [opened], chosen, out=out, show_dir=show_dir)
            if metrics:
                say(format_metrics(metrics))
                say(f"The scores are in {Path(cfg.work_dir, 'metrics.json')}.")
            else:
                say("The evaluator gives no scores, as with format_only. See its output_dir.")
    return metrics
