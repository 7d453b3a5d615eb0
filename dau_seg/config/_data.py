"""Builds and checks a config's datasets, and completes the config from them."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.config import Config
from mmengine.registry import DefaultScope
from mmseg.registry import DATASETS
from PIL import Image

from .._console import say, warn
from .._distributed import first_rank_first, on_first_rank
from .._entries import as_list, dataset_configs, evenly, nested, type_name
from ..datasets import (
    STOCK_STEPS,
    ClassFolderDataset,
    PairDataset,
    Plan,
    Report,
    check_datasets,
    check_plan_keys,
    describe_plan,
    make_plan,
    measure_dataset,
)
from ..errors import InputError, brief
from ..io import read_place
from ._reading import all_dataset_configs, as_config_error

# Dataset options that say what values mean, and those that hold for one folder alone.
VALUE_OPTIONS = (
    *("mask_format", "label_255", "mask_frame", "mask_threshold", "mask_levels", "mask_void"),
    *("mask_values", "classes", "bands", "value_range", "tiff_pages", "channel_files"),
    *("several_masks", "crowds", "val_share", "revision", "is_own_range"),
)
_OF_FOLDER = "layout", "images", "masks", "mask_suffix", "annotations", "class_file", "leaks"
_OPENED = 64  # of each of mmseg's own datasets, which the data check does not read


_MAX_WORKERS = 8


def loader_for_machine(cfg: Config, name: str, device: torch.device) -> dict[str, Any]:
    """The loader's config, completed from ``loader_defaults``. It is not stored with the run."""
    loader = deepcopy(cfg[name])
    defaults = (cfg.get("loader_defaults") or {}).get("gpu" if device.type == "cuda" else "cpu")
    for key, value in (defaults or {}).items():
        if value == "auto":
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 4
            value = max(1, min(_MAX_WORKERS, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))))
        loader.setdefault(key, value)
    if device.type == "cuda":
        loader.setdefault("pin_memory", True)
    if not loader.get("num_workers") and loader.get("persistent_workers"):
        loader["persistent_workers"] = False  # there are none to keep
    return loader


def is_kind(dataset: Mapping[str, Any], parent: Any) -> bool:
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


def _inner_datasets(cfg: Config, loader: str) -> list[Any]:
    """The configs of dau-seg's datasets, inside any wrappers."""
    if not cfg.get(loader):
        raise InputError(f"{cfg.filename}: has no {loader}. Add one.")
    kinds = PairDataset | ClassFolderDataset
    return [inner for inner in dataset_configs(cfg[loader]) if is_kind(inner, kinds)]


def open_first_dataset(cfg: Config, loaders: Sequence[str]) -> Any:
    """The first of dau-seg's datasets, if there is one. The others are to be read as it is."""
    for loader in loaders:
        for inner in _inner_datasets(cfg, loader):
            return first_rank_first(partial(_build, cfg, loader, inner))
    return None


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
    def options(self) -> dict[str, Any]:
        """What the first dataset inferred from its files."""
        return getattr(self.ours[0], "inferred", {}) if self.ours else {}

    @property
    def fingerprint(self) -> str | None:
        """Of the first dataset's content."""
        split = self.report.splits.get(self.ours[0].split) if self.ours else None
        return split.fingerprint if split else None


def check_data(cfg: Config, loaders: Sequence[str], first: Any) -> CheckedData:
    """Build and check these loaders' datasets, of which ``first`` is built already."""
    datasets: dict[str, Any] = {}
    ours: list[Any] = []
    for loader in loaders:
        for inner in _inner_datasets(cfg, loader):
            ours.append(_build(cfg, loader, inner) if ours else first)
            if inner is cfg[loader].dataset:
                datasets[loader] = ours[-1]
        if loader not in datasets:
            datasets[loader] = _build(cfg, loader, cfg[loader].dataset)
    report = on_first_rank(
        partial(check_datasets, ours, for_training=loaders[0] == "train_dataloader")
    )
    for dataset in ours:
        if names := report.left_out.get(dataset.split):
            if dataset not in datasets.values():
                raise InputError(f"{brief(names)}: copies of training images. Remove them.")
            dataset.leave_out(names)
    for note in report.notes:
        say(note)
    for warning in report.warnings:
        warn(warning)
    return CheckedData(datasets, ours, report)


def _adapt_to_bands(cfg: Config, count: int) -> None:
    backbone, scaling = cfg.model.get("backbone"), cfg.model.get("data_preprocessor") or {}
    if backbone is None or "in_channels" in backbone:  # an exported file has none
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


def fill_dataset_options(cfg: Config, inferred: Mapping[str, Any]) -> None:
    """What a config leaves open is filled in, so that every split is read in one way."""
    counts = set()
    for dataset in all_dataset_configs(cfg):
        if is_kind(dataset, PairDataset):
            for key, value in inferred.items():
                is_open = dataset.get(key, "auto") == "auto"
                if key == "classes":
                    is_open &= not (dataset.get("class_file") or dataset.get("mask_values"))
                if is_open and type_name(dataset) == "FolderDataset":
                    dataset[key] = value
            counts.add(len(dataset.get("bands") or [0]))
    for count in counts - {1, 3}:
        _adapt_to_bands(cfg, count)


def repeat_dataset_options(cfg: Config, stored: Mapping[str, Any]) -> None:
    """Read the data with the options that a run was given, unless the config has its own."""
    loader = stored.get("test_dataloader") or stored.get("val_dataloader") or {}
    theirs = next(dataset_configs(loader))
    for dataset in all_dataset_configs(cfg):
        if type_name(dataset) == type_name(theirs) and is_kind(dataset, PairDataset):
            roots = {Path(own.get("data_root") or "").resolve() for own in (dataset, theirs)}
            keys = (*VALUE_OPTIONS, *_OF_FOLDER) if len(roots) == 1 else VALUE_OPTIONS
            for key in theirs.keys() & keys - dataset.keys():
                dataset[key] = theirs[key]


def use_stock_step_names(cfg: Config) -> None:
    """They mean the same to our datasets, and mmseg's inferencer knows no others."""
    if all(is_kind(dataset, PairDataset) for dataset in all_dataset_configs(cfg)):
        names = {ours: stock for stock, ours in STOCK_STEPS.items()}
        for _, step in nested([*all_dataset_configs(cfg), cfg.get("test_pipeline")]):
            if type_name(step) in names:
                step["type"] = names[type_name(step)]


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


def apply_plan(cfg: Config, plan: Plan) -> Plan:
    """Write the choices into the config, and return those that it then holds.

    What the config states itself stays, unless ``fit_to_data`` names that choice too.
    """
    given, actual = cfg.get("fit_to_data") or {}, dict(plan)

    def put(node: Any, key: str, choice: str) -> None:
        if choice in given or key not in node:
            node[key] = given.get(choice, plan[choice])
        actual[choice] = node[key]

    pipelines = [dataset.get("pipeline") for dataset in all_dataset_configs(cfg)]
    for _, step in nested([pipelines, cfg.get("test_pipeline"), cfg.get("tta_pipeline")]):
        if type_name(step) == "ShrinkTo":
            put(step, "pixels", "pixels")
        elif type_name(step) == "RandomPatch":
            put(step, "crop_size", "crop")
            put(step, "rare_share", "rare_share")
            put(step, "turn", "turn")
    if cfg.get("train_dataloader"):
        put(cfg.train_dataloader, "batch_size", "batch_size")
    if type_name(head := cfg.model.get("decode_head")) in ("UNetHead", "RefiningHead"):
        put(head, "output_stride", "output_stride")
    if type_name(head) == "RefiningHead" and type_name(cfg.model.backbone) == "HubBackbone":
        put(cfg.model.backbone, "scale", "feature_scale")
    else:
        actual.pop("feature_scale", None)
    for key in "mean", "std":
        put(cfg.model.data_preprocessor, key, key)
    tile = actual["tile"] = given.get("tile", plan["tile"])
    if tile and ("tile" in given or "crop_size" not in cfg.model.test_cfg):
        overlapping = (tile * 3 // 4,) * 2
        cfg.model.test_cfg.update(mode="slide", crop_size=(tile, tile), stride=overlapping)
    cfg.fit_to_data = None
    return actual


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


def image_sizes(data: CheckedData) -> dict[str, Any] | None:
    """The ``typical`` training image's height and width, the largest images' areas, and for maps
    the finest, median and coarsest ground resolution."""
    if data.ours and isinstance(first := data.ours[0], PairDataset):
        areas = data.report.splits[first.split].areas
        typical = first.reader.read(first.pairs[np.argsort(areas)[len(areas) // 2]]).labels.shape
        most = max(area for split in data.report.splits.values() for area in split.areas)
        places = [read_place(pair.image) for pair in evenly(first.pairs, _OPENED)]
        found = sorted(filter(None, (place and place.resolution for place in places)))
        return dict(
            typical=list(typical),
            most_pixels=most,
            most_trained_pixels=max(areas),
            are_maps=any(places),
            ground_resolutions=found and [found[0], found[len(found) // 2], found[-1]],
        )
    sizes: dict[str, list[list[int]]] = {name: [] for name in data.datasets}
    for name, dataset in data.datasets.items():
        # A dataset may have no length, no files, or files of another kind.
        with suppress(OSError, AttributeError, KeyError, TypeError, Image.DecompressionBombError):
            for index in evenly(range(len(dataset)), _OPENED):
                with Image.open(dataset.get_data_info(int(index))["img_path"]) as image:
                    sizes[name].append([image.height, image.width])
    if not (trained_on := sorted(sizes["train_dataloader"], key=np.prod)):
        return None
    most = max(height * width for of_split in sizes.values() for height, width in of_split)
    median, largest = trained_on[len(trained_on) // 2], math.prod(trained_on[-1])
    return dict(typical=median, most_pixels=most, most_trained_pixels=largest)
