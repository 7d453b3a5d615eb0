"""Makes the config inside a checkpoint safe to build.

A config is data, but mmengine imports and calls any dotted ``type``, and some modules unpickle
the files that their arguments name. A checkpoint may come from anywhere.
"""

from collections.abc import Mapping
from typing import Any

from mmengine.config import Config
from mmengine.registry import MODELS as SHARED_MODELS
from mmseg.datasets import BaseSegDataset
from mmseg.registry import DATASETS, MODELS

from .._console import warn
from .._entries import as_list, dataset_configs, type_name
from ..datasets import STOCK_STEPS, ClassFolderDataset, PairDataset
from ..errors import InputError
from ._checkpoint import Checkpoint, NeedsConfig

# Not needed to predict, and able to name a file or a package.
_DROPPED_KEYS = {"init_cfg", "pretrained", "loss_decode", "sampler", "batch_augments", "_scope_"}
_DROPPED_KEYS |= {"cache_dir"}
_OPENS_FILES = {"VPD", "TIMMBackbone", "CLIPTextEncoder"}

_IMAGE_STEPS = {
    "Resize",
    "ResizeShortestEdge",
    "ResizeToMultiple",
    "AdjustGamma",
    "CLAHE",
    "Rerange",
    "CenterCrop",
    "ShrinkTo",
    "ScaleBy",
}
_PLAIN_STEPS = {*STOCK_STEPS, *STOCK_STEPS.values(), "PackSegInputs", "PackClassInputs"}
_METRICS = "IoUMetric", "TopKAccuracy"
_METRIC_KEYS = "ignore_index", "iou_metrics", "nan_to_num", "beta", "prefix"  # none writes a file


def _refusal(checkpoint: Checkpoint, kind: object) -> InputError:
    return NeedsConfig(
        f"{checkpoint.path}: its config names {kind!r}, which could run code from outside "
        "dau-seg and mmseg."
    )


def safe_model_config(checkpoint: Checkpoint) -> dict[str, Any]:
    allowed = {*MODELS.module_dict, *SHARED_MODELS.module_dict} - _OPENS_FILES

    # A pure-Python config is stored with the classes' full names, or those of their packages.
    by_class = {
        (kind.__module__.split(".")[0], kind.__name__): name
        for name, kind in {**SHARED_MODELS.module_dict, **MODELS.module_dict}.items()
        if name in allowed
    }

    def registered(kind: Any) -> str:
        parts = str(kind).split(".")
        name = (
            kind
            if isinstance(kind, str) and kind in allowed
            else by_class.get((parts[0], parts[-1]))
        )
        if name is None:
            raise _refusal(checkpoint, kind)
        return name

    def clean(node: Any) -> Any:
        if isinstance(node, list | tuple):
            return type(node)(map(clean, node))
        if not isinstance(node, Mapping):
            return node
        kept = {key: clean(value) for key, value in node.items() if key not in _DROPPED_KEYS}
        for key in {"type", "base_type"} & kept.keys():
            kept[key] = registered(kept[key])
        return kept

    return clean(checkpoint.config["model"])


def image_steps(config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What the test pipeline does to an image between reading and packing it."""
    loader = config.get("test_dataloader") or config.get("val_dataloader")
    steps = next(dataset_configs(loader)).get("pipeline", []) if loader else []
    return [dict(step) for step in steps if type_name(step) not in _PLAIN_STEPS]


def _safe_step(checkpoint: Checkpoint, step: Mapping[str, Any], *also: str) -> dict[str, Any]:
    if type_name(step) not in {*_IMAGE_STEPS, *_PLAIN_STEPS, *also} or "_scope_" in step:
        raise _refusal(checkpoint, step["type"])
    # CenterCrop would build whatever pad_cfg names.
    kept = {key: value for key, value in step.items() if key not in ("pad_cfg", "backend_args")}
    return kept | {"type": type_name(step)}


def safe_image_steps(checkpoint: Checkpoint) -> list[dict[str, Any]]:
    return [_safe_step(checkpoint, step) for step in image_steps(checkpoint.config)]


def _safe_pipeline(checkpoint: Checkpoint, steps: Any) -> Any:
    if isinstance(steps, list | tuple):
        return [_safe_pipeline(checkpoint, step) for step in steps]
    if type_name(steps) == "TestTimeAug":
        return dict(type="TestTimeAug", transforms=_safe_pipeline(checkpoint, steps["transforms"]))
    return _safe_step(checkpoint, steps, "RandomFlip")


def _safe_metric(checkpoint: Checkpoint, metric: Mapping[str, Any]) -> dict[str, Any]:
    if type_name(metric) not in _METRICS:
        raise _refusal(checkpoint, metric.get("type"))
    kept = {key: metric[key] for key in _METRIC_KEYS if key in metric}
    return kept | dict(type=type_name(metric))


def safe_test_config(checkpoint: Checkpoint, tta: bool = False) -> Config:
    """Enough of the stored config to score the checkpoint on one of our or mmseg's datasets."""
    stored = checkpoint.config
    loader = stored.get("test_dataloader") or stored.get("val_dataloader")
    if not loader:
        raise InputError(f"{checkpoint.path}: its config has no test data. Give --config.")
    dataset = {k: v for k, v in loader["dataset"].items() if k not in ("backend_args", "_scope_")}
    dataset["type"] = type_name(dataset)
    kind = DATASETS.module_dict.get(dataset["type"], object)
    if not issubclass(kind, BaseSegDataset | ClassFolderDataset):
        raise _refusal(checkpoint, loader["dataset"].get("type"))
    dataset["pipeline"] = _safe_pipeline(checkpoint, dataset.get("pipeline", ()))
    if dataset["type"] == "FolderDataset":
        dataset = checkpoint.inferred.get("dataset", {}) | dataset
    metrics = as_list(stored.get("test_evaluator") or stored.get("val_evaluator"))
    if known := [metric for metric in metrics if type_name(metric) in _METRICS]:
        for name in {type_name(metric) for metric in metrics} - set(_METRICS):
            warn(f"{checkpoint.path}: its metric {name!r} is left out. To use it, give --config.")
        metrics = known
    is_segmenter = issubclass(kind, BaseSegDataset)
    config = dict(
        model=safe_model_config(checkpoint),
        test_cfg=dict(type="TestLoop"),
        test_dataloader=dict(
            dataset=dataset,
            batch_size=loader.get("batch_size", 1),
            sampler=dict(type="DefaultSampler", shuffle=False),
            collate_fn=dict(type="pseudo_collate" if is_segmenter else "default_collate"),
        ),
        test_evaluator=[_safe_metric(checkpoint, metric) for metric in metrics],
    )
    if tta and stored.get("tta_pipeline"):
        pipeline = _safe_pipeline(checkpoint, stored["tta_pipeline"])
        config.update(tta_pipeline=pipeline, tta_model=dict(type="SegTTAModel"))
    return Config(config, cfg_text="stored in a checkpoint", filename=str(checkpoint.path))


def stored_dataset(checkpoint: Checkpoint, data_root: str, split: str) -> PairDataset:
    """The kind of dataset that the checkpoint was validated on, without a pipeline."""
    loader = checkpoint.config.get("val_dataloader") or {}
    settings: dict[str, Any] = dict(
        next(dataset_configs(loader)), data_root=data_root, split=split, pipeline=[]
    )
    kind = DATASETS.module_dict.get(str(settings.pop("type", None)), object)
    if not issubclass(kind, PairDataset):
        raise InputError(f"{checkpoint.path}: was not trained on one of dau-seg's datasets.")
    inferred = checkpoint.inferred.get("dataset", {}) if kind.__name__ == "FolderDataset" else {}
    return kind(**inferred | settings)


def tta_steps(config: Mapping[str, Any], checkpoint: Checkpoint | None) -> list[Any]:
    """What ``tta_pipeline`` does to an image. With a checkpoint, only safe steps are taken."""

    def on_the_image(steps: Any) -> Any:
        if type_name(steps) == "TestTimeAug":
            choices = [
                [s for s in alternatives if type_name(s) not in _PLAIN_STEPS]
                for alternatives in steps["transforms"]
            ]
            return dict(
                type="TestTimeAug",
                transforms=[alternatives for alternatives in choices if alternatives],
            )
        return steps

    pipeline = config.get("tta_pipeline") or []
    pipeline = _safe_pipeline(checkpoint, pipeline) if checkpoint else pipeline
    return [on_the_image(step) for step in pipeline if type_name(step) not in _PLAIN_STEPS]
