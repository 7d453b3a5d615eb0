"""Building and checking a config's datasets, and completing the config from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mmengine.config import Config
from mmengine.registry import DefaultScope
from mmseg.registry import DATASETS

from ..._console import say, warn
from ..._entries import as_list, dataset_configs, nested, type_name
from ...checks import Report, check_datasets
from ...datasets import ClassFolderDataset, PairDataset
from ...datasets.internal import STOCK_STEPS
from ...errors import InputError
from ...planning import check_plan_keys, describe_plan, make_plan, measure_dataset
from ._loaders import all_dataset_configs
from ._plan import apply_plan
from ._reading import ROOT_IS_GIVEN, as_config_error
from ._stock import fit_to_folder, has_our_datasets, lacks_own_dataset, read_a_folder


def _is_kind(dataset: Mapping[str, Any], parent: Any) -> bool:
    return issubclass(DATASETS.module_dict.get(type_name(dataset), object), parent)


def _build(cfg: Config, loader: str, dataset: Any) -> Any:
    scope = cfg.get("default_scope") or "mmseg"
    with (
        as_config_error(f"{cfg.filename}: {loader}.dataset"),
        DefaultScope.overwrite_default_scope(scope),
    ):
        try:
            return DATASETS.build(dataset)
        except OSError as error:
            raise InputError(f"{loader}.dataset: {error}. Check --data-root.") from error


def build_dataset(cfg: Config, loader: str) -> Any:
    if not cfg.get(loader):
        raise InputError(f"{cfg.filename}: has no {loader}. Add one.")
    return _build(cfg, loader, cfg[loader].dataset)


def _adapt_to_bands(cfg: Config, count: int) -> None:
    backbone, scaling = cfg.model.backbone, cfg.model.get("data_preprocessor") or {}
    if "in_channels" in backbone:
        return
    if type_name(backbone) in ("MobileNetV2", "HubBackbone"):
        raise InputError(
            f"The images have {count} bands, and {type_name(backbone)} reads 3. Choose with "
            "`--cfg-options dataset_options.bands=[0,1,2]`, or use custom/unet_dau."
        )
    backbone.in_channels, changes = count, [f"model.backbone.in_channels is {count}"]
    if type_name(backbone) == "UNetEncoder" and cfg.model.decode_head.in_index[0] == 0:
        cfg.model.decode_head.in_channels = [count, *cfg.model.decode_head.in_channels[1:]]
    for key in "mean", "std":
        if len(scaling.get(key) or ()) == 3:
            scaling[key] = [sum(scaling[key]) / 3]
            changes.append(f"they share one {key}")
    for dataset in all_dataset_configs(cfg):
        steps = [s for s in dataset.get("pipeline", ()) if type_name(s) != "PhotoMetricDistortion"]
        if len(steps) < len(dataset.get("pipeline", ())):
            dataset.pipeline = steps
            changes.append("PhotoMetricDistortion, which is for colours, is left out")
    say(f"For the {count} bands, {'; '.join(changes)}.")


def _fill_dataset_options(cfg: Config, inferred: Mapping[str, Any]) -> None:
    """What a config leaves open is filled in, so that every split is read in one way."""
    counts = set()
    for dataset in all_dataset_configs(cfg):
        if _is_kind(dataset, PairDataset):
            for key, value in inferred.items():
                is_open = dataset.get(key, "auto") == "auto"
                if key == "classes":
                    is_open &= not (dataset.get("class_file") or dataset.get("mask_values"))
                if is_open and type_name(dataset) == "FolderDataset":
                    dataset[key] = value
            counts.add(len(dataset.get("bands") or [0]))
    for count in counts - {1, 3}:
        _adapt_to_bands(cfg, count)


def apply_inferred(cfg: Config, inferred: Mapping[str, Any]) -> None:
    """Complete a config with what a checkpoint's run worked out."""
    if (folder := inferred.get("folder")) and not has_our_datasets(cfg):
        read_a_folder(cfg)
        fit_to_folder(cfg, **folder)
    _fill_dataset_options(cfg, inferred.get("dataset", {}))
    if cfg.get("fit_to_data") is not None and inferred.get("plan"):
        check_plan_keys(cfg.fit_to_data)
        apply_plan(cfg, inferred["plan"])


def _use_stock_step_names(cfg: Config) -> None:
    """They mean the same to our datasets, and mmseg's inferencer knows no others."""
    if all(_is_kind(dataset, PairDataset) for dataset in all_dataset_configs(cfg)):
        names = {ours: stock for stock, ours in STOCK_STEPS.items()}
        for _, step in nested([*all_dataset_configs(cfg), cfg.get("test_pipeline")]):
            if type_name(step) in names:
                step["type"] = names[type_name(step)]


@dataclass(frozen=True)
class CheckedData:
    datasets: dict[str, Any]  # by loader
    ours: list[Any]  # dau-seg's datasets, among or inside those
    report: Report
    folder: dict[str, Any] | None = None  # what a stock config was adapted to

    @property
    def classes(self) -> list[str]:
        first = next(iter(self.datasets.values()))
        return list(getattr(first, "metainfo", {}).get("classes") or ())

    @property
    def fingerprint(self) -> str | None:
        """Of the first dataset's content."""
        split = self.report.splits.get(self.ours[0].split) if self.ours else None
        return split.fingerprint if split else None


def check_data(cfg: Config, *loaders: str) -> CheckedData:
    """Build and check these loaders' datasets. What the first infers goes into the config."""
    is_adapted = ROOT_IS_GIVEN in cfg and lacks_own_dataset(cfg)
    cfg.pop(ROOT_IS_GIVEN, None)
    if is_adapted:
        read_a_folder(cfg)
    _use_stock_step_names(cfg)
    datasets, ours = {}, []
    for loader in loaders:
        datasets[loader] = build_dataset(cfg, loader)
        for inner in dataset_configs(cfg[loader]):
            if _is_kind(inner, PairDataset | ClassFolderDataset):
                is_whole = inner is cfg[loader].dataset
                ours.append(datasets[loader] if is_whole else _build(cfg, loader, inner))
                if len(ours) == 1:
                    _fill_dataset_options(cfg, getattr(ours[0], "inferred", {}))
    report = check_datasets(ours, for_training=loaders[0] == "train_dataloader")
    folder: Any = None
    if is_adapted and not report.faults:
        folder = dict(classes=len(ours[0].metainfo["classes"]), size=measure_dataset(ours[0]).size)
        fit_to_folder(cfg, **folder)
    for note in report.notes:
        say(note)
    for warning in report.warnings:
        warn(warning)
    return CheckedData(datasets, ours, report, folder)


def plan_from_data(cfg: Config, ours: list[Any]) -> dict[str, Any] | None:
    """Choose the crop, batch size and so on from the training data, if the config asks for it."""
    given = cfg.get("fit_to_data")
    if given is None:
        return None
    if not ours or not isinstance(ours[0], PairDataset):
        raise InputError(
            "fit_to_data needs one of dau-seg's segmentation datasets. Set it to None."
        )
    check_plan_keys(given)
    with as_config_error(f"{cfg.filename}: fit_to_data"):
        plan = apply_plan(cfg, make_plan(measure_dataset(ours[0]), given))
    say(describe_plan(plan))
    return plan


def fill_num_classes(cfg: Config, count: int) -> None:
    """Fill in each ``num_classes`` that is None, or a shipped config's ``default_num_classes``."""
    model, default = cfg.model, cfg.get("default_num_classes")
    cfg.pop("default_num_classes", None)
    for head in model, *as_list(model.get("decode_head")), *as_list(model.get("auxiliary_head")):
        if "num_classes" in head and head["num_classes"] in (None, default):
            head["num_classes"] = count


def set_num_classes(cfg: Config, count: int, *, strict: bool) -> None:
    """Also check the head that predicts. Others, as for edges, may have their own count."""
    fill_num_classes(cfg, count)
    main = [cfg.model, *as_list(cfg.model.get("decode_head"))[-1:]]
    for name, head in zip(("model", "model.decode_head"), main, strict=False):
        stated = head.get("num_classes", count)
        text = f"{name}.num_classes is {stated}, but there are {count} classes."
        if stated != count and (strict or 1 < stated < count):
            raise InputError(f"{text} Set it to None to follow the data.")
        if stated != count:
            warn(text)
    for head in as_list(cfg.model.get("auxiliary_head")) if strict else ():
        if head.get("num_classes", count) != count and type_name(head) != "STDCHead":
            warn(
                f"model.auxiliary_head.num_classes is {head['num_classes']}, but there are {count} "
                "classes. Set it to None to follow the data."
            )
