"""Points a stock config at the user's own folder, and says each thing that this changes."""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.registry import DefaultScope
from mmseg.registry import DATASETS

from .._console import say
from .._entries import as_list, dataset_configs, nested, type_name
from ..datasets import STOCK_STEPS, ClassFolderDataset, FolderDataset, PairDataset
from ..errors import brief
from ._reading import LOADERS, all_dataset_configs

_FOLDER_KEYS = {
    name
    for kind in (FolderDataset, PairDataset)
    for name in inspect.signature(kind.__init__).parameters
}
_MAX_ENLARGED = 1.5  # a config that enlarges the images by more was made for larger ones
_MULTIPLE = 32


def _changed(text: str) -> None:
    say(f"  - {text}")


def has_our_datasets(cfg: Config) -> bool:
    kinds = (
        DATASETS.module_dict.get(type_name(dataset), object) for dataset in all_dataset_configs(cfg)
    )
    return any(issubclass(kind, PairDataset | ClassFolderDataset) for kind in kinds)


def _is_there(dataset: Mapping[str, Any], scope: str) -> bool:
    try:
        with DefaultScope.overwrite_default_scope(scope):
            built = DATASETS.build(dict(dataset, pipeline=[]))
        first = built.get_data_info(0)
    except (OSError, AssertionError, ValueError, IndexError):
        return False
    except (TypeError, KeyError, AttributeError):  # an option of ours, or a dataset of another kind
        stock_options = {key: value for key, value in dataset.items() if key not in _FOLDER_KEYS}
        rooted = dict(stock_options, data_root=dataset.get("data_root"))
        return len(rooted) >= len(dataset) or _is_there(rooted, scope)
    paths = (first.get(key) for key in ("img_path", "seg_map_path"))
    return all(Path(path).is_file() for path in paths if isinstance(path, str))


def lacks_own_dataset(cfg: Config) -> bool:
    datasets = list(all_dataset_configs(cfg))
    is_stock = bool(datasets) and "decode_head" in cfg.model and not has_our_datasets(cfg)
    return is_stock and not any(_is_there(dataset, cfg.default_scope) for dataset in datasets)


def _steps(cfg: Config) -> Iterator[Any]:
    pipelines = [dataset.get("pipeline") for dataset in all_dataset_configs(cfg)]
    for _, step in nested([pipelines, cfg.get("test_pipeline"), cfg.get("tta_pipeline")]):
        yield step


def read_a_folder(cfg: Config) -> None:
    """Replace the datasets, and what is tied to their files."""
    first = next(all_dataset_configs(cfg))
    say(
        f"{first.get('data_root')} is not laid out as {type_name(first)}, so the config is adapted:"
    )
    for name in (name for name in LOADERS if cfg.get(name)):
        loader = cfg[name]
        if len(datasets := list(dataset_configs(loader))) > 1:  # they would all be this folder
            loader.dataset = datasets[0]
        dataset, split = next(dataset_configs(loader)), "train" if name == LOADERS[0] else "val"
        for key in set(dataset) - _FOLDER_KEYS:
            del dataset[key]
        dataset.update(type="FolderDataset", split=dataset.get("split", split))
    _changed("The datasets are FolderDataset, with the config's own augmentation.")
    dropped = set()
    for step in (step for step in _steps(cfg) if type_name(step) in STOCK_STEPS):
        for key in set(step) - {"type", "to_float32"}:
            dropped |= {key} if step.pop(key) else set()
    if dropped:
        _changed(f"The loading steps lose {brief(sorted(dropped))}: the labels stay as they are.")
    for key in "val_evaluator", "test_evaluator":
        if any(type_name(metric) == "CityscapesMetric" for metric in as_list(cfg.get(key))):
            cfg[key] = dict(type="IoUMetric")
            _changed(f"{key} is IoUMetric.")
    if cfg.model.backbone.get("in_channels") == 3:  # the default, which may then follow the bands
        del cfg.model.backbone["in_channels"]


def _set_classes(model: Any, count: int) -> None:
    old = as_list(model.decode_head)[-1].get("num_classes")
    for path, entry in nested(model):
        name = ".".join(("model", *path))
        # STDC's detail head learns edges, whatever the classes.
        follows = "num_classes" in entry and type_name(entry) != "STDCHead"
        if follows and entry["num_classes"] != count:
            _changed(f"{name}.num_classes is {count}, not {entry['num_classes']}.")
            entry["num_classes"] = count
            if entry.get("out_channels") in (old, 1) and "channels" in entry:
                entry["out_channels"] = count
        weights = entry.get("class_weight")
        if isinstance(weights, list | tuple) and old != count:
            is_with_no_object = old is not None and len(weights) == old + 1
            entry["class_weight"] = [1.0] * count + [weights[-1]] if is_with_no_object else None
            _changed(f"{name}.class_weight, which was for other classes, is even.")


def _enlargement(step: Mapping[str, Any], size: Sequence[int]) -> float:
    scale = step.get("scale")
    if type_name(step) != "Resize" or not isinstance(scale, list | tuple):
        return 1.0
    return min(max(scale) / max(size), min(scale) / min(size))


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_scaled(item, factor) for item in value)
    return max(1, round(value * factor))


def _pair(value: Any) -> tuple[int, ...]:
    return (value, value) if isinstance(value, int) else tuple(value)


def _fit_small_images(cfg: Config, size: Sequence[int]) -> None:
    steps = list({id(step): step for step in _steps(cfg)}.values())
    if "img_size" in cfg.model.backbone:  # its tables of positions need the config's size
        return
    if (factor := max((_enlargement(step, size) for step in steps), default=1)) > _MAX_ENLARGED:
        for step in (step for step in steps if "Resize" in type_name(step)):
            for key in {"scale", "scales", "max_size"} & set(step):
                step[key] = step[key] and _scaled(step[key], 1 / factor)
        _changed(f"Resizing scales are divided by {factor:.2g}, for images of {size[1]}x{size[0]}.")
    elif factor > 1:
        return
    limit = [max(2, math.ceil(side / _MULTIPLE)) * _MULTIPLE for side in size]
    window, scaling = cfg.model.get("test_cfg") or {}, cfg.model.get("data_preprocessor") or {}
    sized = [(step, "crop_size", "The crop") for step in steps if type_name(step) == "RandomCrop"]
    sized += [(step, "size", "Pad's size") for step in steps if type_name(step) == "Pad"]
    sized += [(scaling, "size", "The padded size"), (window, "crop_size", "The sliding window")]
    for entry, key, name in (place for place in sized if place[0].get(place[1])):
        old = _pair(entry[key])
        new = tuple(map(min, old, limit[::-1] if type_name(entry) == "Pad" else limit))
        if new != old:
            entry[key] = new
            _changed(f"{name} is {new}, not {old}.")
            if entry is window:
                strides = zip(_pair(window["stride"]), new, old, strict=True)
                window["stride"] = tuple(max(1, step * a // b) for step, a, b in strides)


def fit_to_folder(cfg: Config, classes: int, size: Sequence[int]) -> None:
    """``size`` is the images' median height and width."""
    _set_classes(cfg.model, classes)
    _fit_small_images(cfg, size)
    scaling = cfg.model.get("data_preprocessor")
    if type_name(cfg.model.backbone) == "UNet" and scaling and not scaling.get("test_cfg"):
        scaling["test_cfg"] = dict(size_divisor=_MULTIPLE)
        _changed(f"Test images are padded to a multiple of {_MULTIPLE}, as UNet needs.")
