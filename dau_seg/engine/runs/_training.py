"""Training, from a loaded config to ``metrics.json``."""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from pprint import pformat
from typing import Any

from mmengine.config import Config
from mmengine.dist import broadcast_object_list, is_main_process

from ..._console import clear_progress, say
from ..._entries import nested, type_name
from ...checks import Report
from ...datasets.internal import STOCK_STEPS
from ...errors import InputError, some
from ...io import digest, write_text
from ...models.internal import describe_swap, set_swap_type
from ...ops.internal import dau_layers
from ..configs import (
    apply_inferred,
    checked_datasets,
    config_name,
    dataset_configs,
    plan_from_data,
    set_num_classes,
)
from ..weights import Checkpoint, StartingWeights, plain, without_named_weights
from ._jobs import prepare_folder, write_metrics
from ._offsets import with_offset_defaults, without_offset_defaults
from ._process import keep_freed_memory
from ._resuming import last_checkpoint
from ._runner import Runner
from ._saving import save_now


def _normalised(config: Any) -> Any:
    """Without the differences between releases, and between a config and its dump."""
    config = plain(config)
    for _, entry in nested(config):
        for key in [key for key, value in entry.items() if value is None]:
            del entry[key]
        if isinstance(entry.get("type"), str):
            entry["type"] = STOCK_STEPS.get(type_name(entry), type_name(entry))
    return config


def _recipe(config: Mapping[str, Any]) -> dict[str, Any]:
    """What must not change between the two halves of a run."""
    loader, model = config["train_dataloader"], without_named_weights(config["model"])
    set_swap_type(model)
    recipe = dict(
        model=model,
        optim_wrapper=without_offset_defaults(config.get("optim_wrapper")),
        param_scheduler=config.get("param_scheduler"),
        batch_size=loader.get("batch_size"),
        pipeline=[dataset.get("pipeline") for dataset in dataset_configs(loader)],
    )
    return {key: _normalised(value) for key, value in recipe.items()}


def _checkpoint_to_resume(cfg: Config) -> Checkpoint | None:
    folder, last, named = Path(cfg.work_dir), last_checkpoint(cfg), cfg.get("load_from")
    if not cfg.get("resume"):
        if last or (folder / "metrics.json").exists():
            raise InputError(
                f"{folder}: holds an earlier run. Continue it with --resume, choose another "
                "--work-dir, or delete the folder."
            )
        return None
    if not (last or named):
        say(f"{folder} has no checkpoint yet, so the run starts from its first step.")
        cfg.resume = False
        return None
    checkpoint = Checkpoint.open(last) if last else None
    # As in mmengine, load_from names the checkpoint, unless this run was fine-tuned from it.
    if checkpoint is None or named not in (
        None,
        checkpoint.meta.get("plain_config", {}).get("load_from"),
    ):
        checkpoint, cfg.load_from = Checkpoint.open(named), None
    return checkpoint


def _check_same_run(cfg: Config, checkpoint: Checkpoint, train_data: str | None) -> None:
    meta, changed = checkpoint.meta, []
    if "plain_config" in meta and "iter" in meta:
        before, now = _recipe(checkpoint.config), _recipe(cfg.to_dict())
        changed = [key for key in now if now[key] != before[key]]
        changed += ["seed"] * (cfg.randomness.seed not in (None, meta["seed"]))
    if changed:
        raise InputError(
            f"{checkpoint.path}: was trained with another {some(changed)}. Resume with the same "
            f"flags (--iters, --seed, --cfg-options), or give {Path(cfg.work_dir, 'config.py')} as "
            "the config."
        )
    if meta.get("train_data", train_data) != train_data:
        raise InputError(
            f"{checkpoint.path}: was trained on other data, so this would be another run. "
            "Restore the data, or start from that file with --pretrained."
        )


def _keep_normalisation(cfg: Config, start: StartingWeights) -> None:
    """Weights that were trained with one mean and deviation are not given the data's."""
    for checkpoint in start.checkpoints if cfg.get("fit_to_data") is not None else ():
        scaling = checkpoint.meta.get("plain_config", {}).get("model", {}).get("data_preprocessor")
        for key in {"mean", "std"} & set(scaling or ()):
            cfg.model.data_preprocessor.setdefault(key, scaling[key])


def _dump_config(runner: Runner) -> None:
    stored = runner.stored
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
    text = formatted.pretty_text
    write_text(runner.folder / "config.py", text)
    twin = runner.folder / source.with_suffix(".py").name  # under mmengine's name for it
    if twin.resolve() != source.resolve():
        write_text(twin, text)


def prepare_run(cfg: Config) -> tuple[Runner, dict[str, Any], Report]:
    """Check everything, and build the runner. Returns its datasets and their check too."""
    keep_freed_memory()
    if not cfg.get("train_cfg"):
        raise InputError(f"{cfg.filename}: has no train_cfg. Give a whole config.")
    cfg.randomness = dict(seed=None) | dict(cfg.get("randomness") or {})
    resumed = _checkpoint_to_resume(cfg)
    if resumed:
        apply_inferred(cfg, resumed.inferred)
    loaders = ["train_dataloader"] + ["val_dataloader"] * bool(cfg.get("val_dataloader"))
    datasets, ours, report = checked_datasets(cfg, *loaders)
    report.raise_faults()
    start = resumed or StartingWeights(cfg)
    if isinstance(start, StartingWeights):
        _keep_normalisation(cfg, start)
    plan = plan_from_data(cfg, ours)
    classes = getattr(datasets["train_dataloader"], "metainfo", {}).get("classes")
    if classes:
        set_num_classes(cfg, len(classes), strict=bool(ours))
    set_swap_type(cfg.model)
    trained_on = report.splits.get(ours[0].split) if ours else None
    provenance: dict[str, Any] = dict(train_data=trained_on and trained_on.fingerprint)
    has_defaults = True
    if isinstance(start, Checkpoint):
        _check_same_run(cfg, start, provenance["train_data"])
        start.check_classes(list(classes or ()) or None)
        cfg.randomness.seed = start.meta.get("seed", cfg.randomness.seed)
        model = without_named_weights(cfg.model)
        provenance |= dict(recipe=start.meta.get("recipe"), inferred=start.inferred)
        # The optimiser's groups must be those that were saved.
        has_defaults = "DAUOptimWrapperConstructor" in str(start.meta.get("cfg"))
        say(f"Resuming from {start.path}.")
    else:
        model = start.model_config()
        steps = cfg.train_cfg.get("max_iters"), cfg.train_cfg.get("max_epochs")
        origin = [file.fingerprint() for file in start.checkpoints], cfg.get("pretrained_parts")
        provenance["recipe"] = digest(pformat((_recipe(cfg.to_dict()), steps, origin)))
        inferred = dict(dataset=getattr(ours[0], "inferred", {}) if ours else {}, plan=plan)
        provenance["settled"] = inferred
    prepare_folder(Path(cfg.work_dir), ours)

    runner = Runner.create(cfg, datasets, model)
    runner.start, runner.provenance = start, provenance
    if has_defaults and dau_layers(runner.network):
        runner.optim_wrapper = with_offset_defaults(runner.optim_wrapper)
        runner.stored.optim_wrapper = with_offset_defaults(runner.stored.optim_wrapper)
    return runner, datasets, report


def _finish(runner: Runner) -> Path | None:
    """Make sure that the last step is scored, and return its checkpoint."""
    loop, record = runner.train_loop, runner.record
    runner.progress.read(runner)
    reached = loop.epoch if hasattr(loop, "run_epoch") else loop.iter
    is_scored = record.has_scored(runner.iter) and record.scores
    if runner.val_loop is not None and not is_scored and reached >= getattr(loop, "val_begin", 0):
        runner.val_loop.run()
    saved = [runner.files.of_step(runner.iter)]
    broadcast_object_list(saved)
    return saved[0] or (save_now(runner, runner.iter) if record.scores else None)


def train(cfg: Config) -> dict[str, Any] | None:
    """Train, and return the last validation's metrics."""
    runner, datasets, report = prepare_run(cfg)
    _dump_config(runner)
    count, images = (
        sum(p.numel() for p in runner.network.parameters()),
        datasets["train_dataloader"],
    )
    say(f"Training {config_name(cfg)}: {count:,} parameters, {len(images)} images.")
    if swapped := describe_swap(runner.network):
        say(swapped)
    say(f"The log is in {Path(cfg.work_dir, runner.timestamp)}.")
    try:
        runner.train()
        checkpoint = _finish(runner)
    finally:
        runner.progress.release_signals()
        clear_progress()
        for loader in getattr(runner, "loaders", ()):
            loader.stop_workers()
    if checkpoint is None or not runner.record.scores:
        return None
    meta = dict(seed=runner.seed, iter=runner.iter, history=runner.record.history)
    dataset = datasets["val_dataloader"]
    return write_metrics(runner, dataset, report, checkpoint, runner.provenance | meta)
