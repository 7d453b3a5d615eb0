"""Writes what a dataset inferred from its files into every split, and adapts to its bands."""

from collections.abc import Mapping
from typing import Any

from mmengine.config import Config

from ..._console import say
from ..._entries import nested, type_name
from ...datasets import PairDataset
from ...datasets.internal import STOCK_STEPS
from ...errors import InputError
from ._data import is_kind
from ._loaders import all_dataset_configs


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


def use_stock_step_names(cfg: Config) -> None:
    """They mean the same to our datasets, and mmseg's inferencer knows no others."""
    if all(is_kind(dataset, PairDataset) for dataset in all_dataset_configs(cfg)):
        names = {ours: stock for stock, ours in STOCK_STEPS.items()}
        for _, step in nested([*all_dataset_configs(cfg), cfg.get("test_pipeline")]):
            if type_name(step) in names:
                step["type"] = names[type_name(step)]
