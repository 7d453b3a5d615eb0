"""Resolves a run's config once, in this order: flags, data, start, plan, classes, swaps, teacher.

Each step has its file. Between the flags and the data, the caller starts the process group that
the flags ask for.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import chain, count
from pathlib import Path
from pprint import pformat
from typing import Any

from mmengine.config import Config

from .._console import say
from .._entries import as_list, dataset_configs, type_name
from ..checkpoints import (
    Checkpoint,
    StartingWeights,
    is_run_folder,
    plain,
    safe_test_config,
    without_named_weights,
)
from ..datasets import check_plan_keys, measure_dataset
from ..errors import InputError
from ..io import digest
from ..models import set_swap_type
from ._data import (
    CheckedData,
    apply_plan,
    check_data,
    fill_dataset_options,
    fill_num_classes,
    image_sizes,
    open_first_dataset,
    plan_from_data,
    repeat_dataset_options,
    set_num_classes,
    use_stock_step_names,
)
from ._flags import (
    COMMAND_HOOK,
    OFFSET_CONSTRUCTOR,
    Flags,
    rescale_schedule,
    with_amp,
    with_offset_defaults,
)
from ._model import fill_architectures, fill_auto_swap, fill_units, keep_default_lrn
from ._reading import LOADERS, ROOT_IS_GIVEN, ConfigSource, config_name, load_config, with_options
from ._recipe import check_same_run, check_same_teacher, recipe_digest
from ._start import checkpoint_to_resume, open_starting_weights
from ._stock import fit_to_folder, has_our_datasets, lacks_own_dataset, read_a_folder
from ._teacher import Teaching, plan_teaching, set_teacher


@dataclass(frozen=True)
class Provenance:
    """Where a run's weights come from. It goes into every checkpoint."""

    recipe: str | None = None  # a digest of the settings and the pretrained weights
    train_data: str | None = None  # a digest of the training split
    inferred: dict[str, Any] = field(default_factory=dict)  # dataset options, and the plan

    def as_meta(self) -> dict[str, Any]:
        return dict(recipe=self.recipe, train_data=self.train_data, settled=self.inferred)


@dataclass(frozen=True)
class Resolved:
    """A complete config, which nothing changes any more, and what was opened on the way."""

    config: Config
    data: CheckedData
    model: Any  # `config.model` as it is built: its pretrained weights are in memory, or dropped
    start: StartingWeights | Checkpoint | None = None  # the checkpoint is one to resume
    provenance: Provenance = field(default_factory=Provenance)
    teaching: Teaching | None = None


def _run_folder(cfg: Config) -> str:
    return cfg.get("work_dir") or f"work_dirs/{config_name(cfg)}"


def training_flags(source: ConfigSource, flags: Flags) -> Config:
    cfg = load_config(source, flags.cfg_options, flags.data_root)
    cfg.work_dir, cfg.launcher = str(flags.work_dir or _run_folder(cfg)), flags.launcher
    cfg.resume = flags.resume or cfg.get("resume", False)
    cfg.pretrained = str(flags.pretrained) if flags.pretrained else cfg.get("pretrained")
    if flags.seed is not None:
        cfg.randomness = dict(cfg.get("randomness") or {}, seed=int(flags.seed))
    if flags.iters:
        rescale_schedule(cfg, int(flags.iters))
    if flags.amp:
        cfg.optim_wrapper = with_amp(cfg.optim_wrapper)
    has_length = bool(flags.iters) or "train_cfg.max_iters" in (flags.cfg_options or {})
    set_teacher(cfg, flags.teacher, flags.unlabelled, has_length)
    return cfg


def read_data(cfg: Config, *loaders: str) -> CheckedData:
    """Build and check these loaders' datasets, and complete the config from them."""
    is_adapted = ROOT_IS_GIVEN in cfg and lacks_own_dataset(cfg)
    cfg.pop(ROOT_IS_GIVEN, None)
    if is_adapted:
        read_a_folder(cfg)
    use_stock_step_names(cfg)
    if (first := open_first_dataset(cfg, loaders)) is not None:
        fill_dataset_options(cfg, getattr(first, "inferred", {}))
    data = check_data(cfg, loaders, first)
    if not is_adapted or data.report.faults:
        return data
    folder: Any = dict(classes=len(first.metainfo["classes"]), size=measure_dataset(first).size)
    fit_to_folder(cfg, **folder)
    return replace(data, folder=folder)


def _repeat_choices(cfg: Config, checkpoint: Checkpoint) -> None:
    """Complete a config with what a checkpoint's run worked out."""
    inferred = checkpoint.inferred
    if (folder := inferred.get("folder")) and not has_our_datasets(cfg):
        read_a_folder(cfg)
        fit_to_folder(cfg, **folder)
    fill_dataset_options(cfg, inferred.get("dataset", {}))
    if cfg.get("fit_to_data") is not None and inferred.get("plan"):
        check_plan_keys(cfg.fit_to_data)
        apply_plan(cfg, inferred["plan"])
    fill_architectures(cfg, checkpoint)
    keep_default_lrn(cfg, checkpoint)


def _new_run(
    cfg: Config, data: CheckedData, start: StartingWeights, choices: Mapping[str, Any]
) -> Resolved:
    model, cfg.optim_wrapper = start.model_config(), with_offset_defaults(cfg.optim_wrapper)
    inferred = dict(choices, dataset=data.options, folder=data.folder, images=image_sizes(data))
    provenance = Provenance(
        recipe_digest(cfg, start, choices.get("teacher")), data.fingerprint, inferred
    )
    return Resolved(cfg, data, model, start, provenance)


def _resumed_run(cfg: Config, data: CheckedData, checkpoint: Checkpoint) -> Resolved:
    meta = checkpoint.meta
    check_same_run(cfg, checkpoint, data.fingerprint, data.options)
    checkpoint.check_classes(data.classes)
    cfg.randomness.seed = meta.get("seed", cfg.randomness.seed)
    provenance = Provenance(meta.get("recipe"), data.fingerprint, checkpoint.inferred)
    # The optimiser's groups must be those that were saved. mmseg's tools add no constructor.
    optim_wrapper = meta.get("plain_config", {}).get("optim_wrapper") or {}
    if optim_wrapper.get("constructor") == OFFSET_CONSTRUCTOR:
        cfg.optim_wrapper = with_offset_defaults(cfg.optim_wrapper)
    say(f"Resuming from {checkpoint.path}.")
    model = without_named_weights(cfg.model)
    return Resolved(cfg, data, model, checkpoint, provenance)


def _guard_own_keys(cfg: Config) -> None:
    if keys := [key for key in ("teacher", "pretrained") if isinstance(cfg.get(key), str)]:
        hooks = [h for h in as_list(cfg.get("custom_hooks")) if type_name(h) != COMMAND_HOOK]
        cfg.custom_hooks = [*hooks, dict(type=COMMAND_HOOK, names=keys)]


def resolve_training(cfg: Config) -> Resolved:
    cfg = deepcopy(cfg)
    if not cfg.get("train_cfg"):
        raise InputError(f"{cfg.filename}: has no train_cfg. Give a whole config.")
    cfg.randomness = dict(seed=None) | dict(cfg.get("randomness") or {})
    if resumed := checkpoint_to_resume(cfg):
        _repeat_choices(cfg, resumed)
    data = read_data(cfg, *(LOADERS[:2] if cfg.get("val_dataloader") else LOADERS[:1]))
    data.report.raise_faults()
    start = resumed or open_starting_weights(cfg)
    plan = plan_from_data(cfg, data.ours)
    if data.classes:
        set_num_classes(cfg, len(data.classes), strict=bool(data.ours))
    swaps = fill_auto_swap(cfg, resumed) | fill_units(cfg, start)
    set_swap_type(cfg.model)
    teaching = plan_teaching(cfg, data, resumed)
    _guard_own_keys(cfg)
    taught = dict(teacher=teaching.record) if teaching else {}
    if isinstance(start, Checkpoint):
        check_same_teacher(start, taught.get("teacher"))
        return replace(_resumed_run(cfg, data, start), teaching=teaching)
    return replace(_new_run(cfg, data, start, dict(swaps, plan=plan, **taught)), teaching=teaching)


def _test_digest(cfg: Config, checkpoint: Checkpoint) -> str:
    """The same for two tests of which the second repeats the first."""
    keys = "model", "test_dataloader", "test_evaluator", "tta", "tta_pipeline"
    return digest(checkpoint.fingerprint(), pformat(plain([cfg.get(key) for key in keys])))


def _test_folder(cfg: Config, checkpoint: Checkpoint, flags: Flags, is_stored: bool) -> Path:
    """``--work-dir``, or else ``test_SPLIT`` in a run's folder, numbered if another test has it."""
    if flags.work_dir and not is_run_folder(Path(flags.work_dir)):
        return Path(flags.work_dir)
    is_beside = is_stored or is_run_folder(checkpoint.path.parent)
    run = Path(flags.work_dir or (checkpoint.path.parent if is_beside else _run_folder(cfg)))
    name = f"test_{flags.split or 'val'}"
    name += f"_{checkpoint.path.stem}" if checkpoint.is_exported else ""
    folders = chain([run / name], (run / f"{name}_{number}" for number in count(2)))

    def is_free(folder: Path) -> bool:
        path = folder / "metrics.json"
        return not path.exists() or cfg.test_digest.encode() in path.read_bytes()

    return next(filter(is_free, folders))


def testing_flags(source: ConfigSource | None, checkpoint: Checkpoint, flags: Flags) -> Config:
    """Without a config, it is the one inside the checkpoint."""
    if source is not None:
        cfg = load_config(source, flags.cfg_options, flags.data_root)
    elif checkpoint.is_exported and not flags.data_root:
        raise InputError(f"{checkpoint.path}: does not say where its data is. Give data_root.")
    else:
        stored = safe_test_config(checkpoint, flags.tta)
        cfg = with_options(stored, flags.cfg_options, flags.data_root)
    cfg.update(launcher=flags.launcher, resume=False, tta=flags.tta)
    if flags.tta and not (cfg.get("tta_pipeline") and cfg.get("tta_model")):
        raise InputError(f"{cfg.filename}: --tta needs a tta_pipeline and a tta_model. Add them.")
    is_folder = bool(flags.split and flags.data_root) and lacks_own_dataset(cfg)
    for dataset in dataset_configs(cfg.get("test_dataloader") or {}):
        if flags.split and "split" not in dataset and not is_folder:
            raise InputError(f"--split: {dataset.get('type')} has no splits. Use --cfg-options.")
        dataset.update({"split": flags.split} if flags.split else {})
    cfg.test_digest = _test_digest(cfg, checkpoint)
    cfg.work_dir = str(_test_folder(cfg, checkpoint, flags, is_stored=source is None))
    return cfg


def _use_exported_model(cfg: Config, checkpoint: Checkpoint) -> None:
    """The config then gives only the data and the metrics."""
    stored = safe_test_config(checkpoint)
    cfg.model, cfg.fit_to_data = stored.model, None
    for dataset in dataset_configs(cfg.get("test_dataloader") or {}):
        pipeline = stored.test_dataloader.dataset.pipeline
        loading = [step for step in dataset.pipeline if type_name(step).startswith("Load")]
        dataset.pipeline = [*loading[:1], *pipeline[1:-2], *loading[1:], pipeline[-1]]


def resolve_testing(cfg: Config, checkpoint: Checkpoint) -> Resolved:
    cfg = deepcopy(cfg)
    cfg.load_from = str(checkpoint.path)
    if checkpoint.is_exported:
        _use_exported_model(cfg, checkpoint)
    repeat_dataset_options(cfg, checkpoint.meta.get("plain_config", {}))
    _repeat_choices(cfg, checkpoint)
    if cfg.tta and cfg.get("test_dataloader"):
        cfg.test_dataloader.batch_size = 1
        for dataset in dataset_configs(cfg.test_dataloader):
            dataset.pipeline = cfg.tta_pipeline
    data = read_data(cfg, "test_dataloader")
    data.report.raise_faults()
    if data.classes:
        checkpoint.check_classes(data.classes)
        set_num_classes(cfg, len(data.classes), strict=bool(data.ours))
    fill_auto_swap(cfg, checkpoint)
    if "decode_head" in cfg.model and not cfg.get("visualizer"):
        cfg.visualizer = dict(type="SegLocalVisualizer")  # for --show-dir
    return Resolved(cfg, data, cfg.model)


def resolve_inference(source: ConfigSource, checkpoint: Checkpoint) -> Config:
    """Without flags or data: the checkpoint has all that its run took from them."""
    cfg = load_config(source)
    _repeat_choices(cfg, checkpoint)
    if checkpoint.classes:
        fill_num_classes(cfg, len(checkpoint.classes))
    fill_auto_swap(cfg, checkpoint)
    return cfg
