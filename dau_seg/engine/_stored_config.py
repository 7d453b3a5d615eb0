"""Makes the config inside a checkpoint safe to build.

A config is data, but mmengine imports and calls any dotted ``type``, and some modules unpickle
the files that their arguments name. A checkpoint may come from anywhere.
"""

from collections.abc import Mapping
from typing import Any

from mmengine.registry import MODELS as SHARED_MODELS
from mmseg.registry import DATASETS, MODELS

from ..datasets._base import PairDataset
from ..errors import InputError
from ._checkpoint import Checkpoint
from ._config import dataset_configs

# Not needed to predict, and able to name a file or a package.
_DROPPED_KEYS = {"init_cfg", "pretrained", "loss_decode", "sampler", "batch_augments", "_scope_"}
_OPENS_FILES = {"VPD", "TIMMBackbone", "CLIPTextEncoder"}

_IMAGE_STEPS = {
    "Resize",
    "ResizeShortestEdge",
    "ResizeToMultiple",
    "AdjustGamma",
    "CLAHE",
    "Rerange",
}
_FILE_STEPS = {"LoadImage", "LoadMask", "LoadImageFromFile", "LoadAnnotations", "PackSegInputs"}


def _refusal(checkpoint: Checkpoint, kind: object) -> InputError:
    return InputError(
        f"{checkpoint.path}: its config names {kind!r}, which is not built on a checkpoint's word. "
        "If it is your own, name the config file with --config."
    )


def safe_model_config(checkpoint: Checkpoint) -> dict[str, Any]:
    allowed = {*MODELS.module_dict, *SHARED_MODELS.module_dict} - _OPENS_FILES

    def clean(node: Any) -> Any:
        if isinstance(node, list | tuple):
            return type(node)(map(clean, node))
        if not isinstance(node, Mapping):
            return node
        if "type" in node and not (isinstance(node["type"], str) and node["type"] in allowed):
            raise _refusal(checkpoint, node["type"])
        return {key: clean(value) for key, value in node.items() if key not in _DROPPED_KEYS}

    return clean(checkpoint.config["model"])


def image_steps(config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What the test pipeline does to an image between reading and packing it."""
    loader = config.get("test_dataloader") or config.get("val_dataloader")
    steps = next(dataset_configs(loader)).get("pipeline", []) if loader else []
    return [dict(step) for step in steps if step["type"] not in {*_FILE_STEPS, "PackClassInputs"}]


def safe_image_steps(checkpoint: Checkpoint) -> list[dict[str, Any]]:
    steps = image_steps(checkpoint.config)
    for step in steps:
        if step["type"] not in {*_IMAGE_STEPS, "CenterCrop"} or "_scope_" in step:
            raise _refusal(checkpoint, step["type"])
        step.pop("pad_cfg", None)  # CenterCrop would build whatever it names
    return steps


def stored_dataset(checkpoint: Checkpoint, data_root: str, split: str) -> PairDataset:
    """The kind of dataset that the checkpoint was validated on, without a pipeline."""
    loader = checkpoint.config.get("val_dataloader") or {}
    settings: dict[str, Any] = dict(
        next(dataset_configs(loader)), data_root=data_root, split=split, pipeline=[]
    )
    kind = DATASETS.module_dict.get(str(settings.pop("type", None)), object)
    if not issubclass(kind, PairDataset):
        raise InputError(f"{checkpoint.path}: was not trained on one of dau-seg's datasets.")
    return kind(**settings)
