"""Resolves a run's config once, from top to bottom: flags, data, plan.

Between the flags and the data, the caller starts the process group that the flags ask for.
"""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from mmengine.config import Config

from ..._console import say
from ..._entries import dataset_configs
from ...errors import InputError
from ...models.internal import set_swap_type
from ..weights import Checkpoint, StartingWeights, safe_test_config, without_named_weights
from ._data import (
    CheckedData,
    apply_inferred,
    check_data,
    fill_num_classes,
    plan_from_data,
    set_num_classes,
)
from ._flags import Flags
from ._hub import fill_architectures
from ._image_sizes import image_sizes
from ._loaders import LOADERS
from ._optimizer import OFFSET_CONSTRUCTOR, use_amp
from ._reading import ConfigSource, config_name, load_config, with_options
from ._recipe import check_same_run, recipe_digest
from ._schedule import rescale_schedule
from ._start import checkpoint_to_resume, open_starting_weights
from ._stock import lacks_own_dataset
from ._swaps import fill_auto_swap


@dataclass(frozen=True)
class Provenance:
    """Where a run's weights come from. It goes into every checkpoint."""

    recipe: str | None = None  # a digest of the settings and the starting weights
    train_data: str | None = None  # a digest of the training split
    inferred: dict[str, Any] = field(default_factory=dict)  # dataset options, and the plan

    def as_meta(self) -> dict[str, Any]:
        return dict(recipe=self.recipe, train_data=self.train_data, settled=self.inferred)


@dataclass(frozen=True)
class Resolved:
    """A complete config, which nothing changes any more, and what was opened on the way."""

    config: Config
    data: CheckedData
    model: Any  # `config.model` as it is built: its starting weights are in memory, or dropped
    start: StartingWeights | Checkpoint | None = None  # the checkpoint is one to resume
    provenance: Provenance = field(default_factory=Provenance)
    sets_offset_rates: bool = False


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
        use_amp(cfg)
    return cfg


def resolve_training(cfg: Config) -> Resolved:
    cfg = deepcopy(cfg)
    if not cfg.get("train_cfg"):
        raise InputError(f"{cfg.filename}: has no train_cfg. Give a whole config.")
    cfg.randomness = dict(seed=None) | dict(cfg.get("randomness") or {})
    resumed = checkpoint_to_resume(cfg)

    # The data. A resumed run reads it as it did before, and keeps its plan.
    if resumed:
        apply_inferred(cfg, resumed.inferred)
        fill_architectures(cfg, resumed)
    loaders = LOADERS[:2] if cfg.get("val_dataloader") else LOADERS[:1]
    data = check_data(cfg, *loaders)
    data.report.raise_faults()
    start = resumed or open_starting_weights(cfg)

    # The plan, and the rest that follows from the data.
    plan = plan_from_data(cfg, data.ours)
    if data.classes:
        set_num_classes(cfg, len(data.classes), strict=bool(data.ours))
    swaps = fill_auto_swap(cfg, resumed)
    set_swap_type(cfg.model)

    options = getattr(data.ours[0], "inferred", {}) if data.ours else {}
    if isinstance(start, StartingWeights):
        model = start.model_config()
        inferred = dict(dataset=options, plan=plan, folder=data.folder, **swaps)
        inferred["images"] = image_sizes(data)
        provenance = Provenance(recipe_digest(cfg, start), data.fingerprint, inferred)
        return Resolved(cfg, data, model, start, provenance, sets_offset_rates=True)
    check_same_run(cfg, start, data.fingerprint, options)
    start.check_classes(data.classes)
    cfg.randomness.seed = start.meta.get("seed", cfg.randomness.seed)
    provenance = Provenance(start.meta.get("recipe"), data.fingerprint, start.inferred)
    # The optimiser's groups must be those that were saved. mmengine stores its config as text only.
    had_offset_rates = OFFSET_CONSTRUCTOR in str(start.meta.get("cfg"))
    say(f"Resuming from {start.path}.")
    return Resolved(
        cfg, data, without_named_weights(cfg.model), start, provenance, had_offset_rates
    )


def testing_flags(source: ConfigSource | Checkpoint, flags: Flags) -> Config:
    """Given a checkpoint, the config is the one inside it, and the results go beside it."""
    if isinstance(source, Checkpoint):
        cfg = with_options(safe_test_config(source, flags.tta), flags.cfg_options, flags.data_root)
        folder = str(source.path.parent)
    else:
        cfg = load_config(source, flags.cfg_options, flags.data_root)
        folder = _run_folder(cfg)
    cfg.work_dir = str(flags.work_dir or f"{folder}/test_{flags.split or 'val'}")
    cfg.update(launcher=flags.launcher, resume=False, tta=flags.tta)
    if flags.tta and not (cfg.get("tta_pipeline") and cfg.get("tta_model")):
        raise InputError(f"{cfg.filename}: --tta needs a tta_pipeline and a tta_model. Add them.")
    is_folder = bool(flags.split and flags.data_root) and lacks_own_dataset(cfg)
    for dataset in dataset_configs(cfg.get("test_dataloader") or {}):
        if flags.split and "split" not in dataset and not is_folder:
            raise InputError(f"--split: {dataset.get('type')} has no splits. Use --cfg-options.")
        dataset.update({"split": flags.split} if flags.split else {})
    return cfg


def resolve_testing(cfg: Config, checkpoint: Checkpoint) -> Resolved:
    cfg = deepcopy(cfg)
    cfg.load_from = str(checkpoint.path)
    apply_inferred(cfg, checkpoint.inferred)  # the data is read, and the plan is, as in training
    fill_architectures(cfg, checkpoint)
    if cfg.tta and cfg.get("test_dataloader"):
        cfg.test_dataloader.batch_size = 1
        for dataset in dataset_configs(cfg.test_dataloader):
            dataset.pipeline = cfg.tta_pipeline
    data = check_data(cfg, "test_dataloader")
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
    apply_inferred(cfg, checkpoint.inferred)
    fill_architectures(cfg, checkpoint)
    if checkpoint.classes:
        fill_num_classes(cfg, len(checkpoint.classes))
    fill_auto_swap(cfg, checkpoint)
    return cfg
