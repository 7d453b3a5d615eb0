"""Starting a network from weights that were trained for something else."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._console import say
from .._entries import as_list
from ..errors import InputError
from ._checkpoint import Checkpoint, conv_settings, misfits

_TORCHVISION_LAYERS = {
    "features.0": "backbone.conv1.conv",
    "features.3": "backbone.conv2.conv",
    "features.6": "backbone.conv3.conv",
    "features.8": "backbone.conv4.conv",
    "features.10": "backbone.conv5.conv",
    "classifier.1": "backbone.fc6.conv",
    "classifier.4": "backbone.fc7.conv",
}
_TORCHVISION_MODEL = dict(
    data_preprocessor=dict(
        mean=[123.675, 116.28, 103.53], std=[58.395, 57.12, 57.375], bgr_to_rgb=True
    ),
    backbone=dict(norm=None),
)
_CLASSIFIERS = ("fc", "head", "classifier")


def _from_torchvision(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    renamed = {}
    for key, value in state.items():
        layer, _, kind = key.rpartition(".")
        if value.dim() == 2 and layer in _TORCHVISION_LAYERS:
            side = 6 if layer == "classifier.1" and value.shape[1] % 36 == 0 else 1
            value = value.unflatten(1, (-1, side, side))
        renamed[f"{_TORCHVISION_LAYERS.get(layer, layer)}.{kind}"] = value
    return renamed


def _other_settings(source: Mapping[str, Any], target: Mapping[str, Any], model: Any) -> list[str]:
    """Settings without weights of their own, under which the weights would mean something else."""
    faults = []
    for key in "mean", "std", "bgr_to_rgb":
        old, new = ((c.get("data_preprocessor") or {}).get(key) for c in (source, target))
        if old is not None and (new is None or not np.allclose(old, new)):
            faults.append(f"model.data_preprocessor.{key} must be {old}, as in training")
    norm = source.get("backbone", {}).get("norm", "LRN")
    if hasattr(model.backbone, "conv_layers") and source and norm != model.backbone.norm:
        faults.append(f"model.backbone.norm must be {norm!r}, as in training")
    return faults


def load_pretrained(
    model: nn.Module,
    model_config: Mapping[str, Any],
    checkpoint: Checkpoint,
    classes: list[str] | None,
    parts: Sequence[str] | None = None,
) -> None:
    """Load the backbone, and each other part that the file has, in full or not at all."""
    state = checkpoint.state
    source = checkpoint.meta.get("config", {}).get("model", {})
    remedy = "Use its own config, or load less with `--cfg-options pretrained_parts=[backbone]`."
    if {"features.0.weight", "features.3.weight"} <= state.keys():
        state, source = _from_torchvision(state), _TORCHVISION_MODEL
        remedy = "For torchvision's AlexNet, use configs/voc2011_sbd/alexnet_torchvision_*.py."
    elif not any(key.startswith("backbone.") for key in state):
        state = {
            f"backbone.{k}": v for k, v in state.items() if k.split(".")[0] not in _CLASSIFIERS
        }

    wanted = model.state_dict()
    present = {key.split(".")[0] for key in state} & {key.split(".")[0] for key in wanted}
    chosen = set(parts) if parts else present | {"backbone"}
    same_classes = checkpoint.classes in (None, classes)

    def is_loaded(key: str) -> bool:
        scores_classes = ".conv_seg." in key or key.startswith("head.")
        fits = same_classes and key in state and key in wanted
        if scores_classes and not (fits and len(state[key]) == len(wanted[key])):
            return False
        return key.split(".")[0] in chosen

    loaded = {key: value for key, value in state.items() if is_loaded(key)}
    faults = misfits(loaded, {key: value for key, value in wanted.items() if is_loaded(key)})
    faults += _other_settings(source, model_config, model)
    built = conv_settings(model)
    faults += [
        f"{name} must have sigma={old['sigma']}, as in training"
        for name, old in checkpoint.meta.get("convs", {}).items()
        if f"{name}.offset" in loaded and built.get(name, old).get("sigma") != old["sigma"]
    ]
    if faults:
        lines = [f"{checkpoint.path}: does not fit this network. {remedy}", *faults]
        raise InputError("\n  ".join(lines))
    model.load_state_dict(loaded, strict=False)
    fresh = {name.rpartition(".")[0] for name, _ in model.named_parameters() if name not in loaded}
    started = {key.split(".")[0] for key in loaded}
    fresh = {name if name.split(".")[0] in started else name.split(".")[0] for name in fresh}
    say(f"Loaded {checkpoint.path}." + (f" New: {', '.join(sorted(fresh))}." if fresh else ""))


def is_whole_network(checkpoint: Checkpoint, model: nn.Module) -> bool:
    """Whether the file has weights for every part of the model, and not just for a backbone."""
    parts = {key.split(".")[0] for key in model.state_dict()}
    return parts <= {key.split(".")[0] for key in checkpoint.state}


def take_pretrained_init(config: Any) -> str | None:
    """Remove mmseg's ways to name a backbone's weights, and return the file.

    Its loader would unpickle anything, and go on when the keys do not fit.
    """
    backbone = config.get("backbone") or {}
    names = [config.pop("pretrained", None), backbone.pop("pretrained", None)]
    for owner in config, backbone:
        inits = as_list(owner.get("init_cfg"))
        if found := [init["checkpoint"] for init in inits if init["type"] == "Pretrained"]:
            names += found
            owner["init_cfg"] = [init for init in inits if init["type"] != "Pretrained"] or None
    return next(filter(None, names), None)
