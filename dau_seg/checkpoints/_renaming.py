"""Weights under other libraries' names, or for another list of classes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from mmseg.models import MobileNetV2
from torch import Tensor, nn

from .._console import say
from ..errors import brief
from ._checkpoint import Checkpoint

_ALEXNET_LAYERS = {
    "features.0": "conv1.conv",
    "features.3": "conv2.conv",
    "features.6": "conv3.conv",
    "features.8": "conv4.conv",
    "features.10": "conv5.conv",
    "classifier.1": "fc6.conv",
    "classifier.4": "fc7.conv",
}
_ALEXNET_MODEL = dict(
    data_preprocessor=dict(
        mean=[123.675, 116.28, 103.53], std=[58.395, 57.12, 57.375], bgr_to_rgb=True
    ),
    backbone=dict(norm=None),
)
_SCORING_LAYERS = "conv_seg", "coarse_seg"  # in a segmenter's heads


def _from_alexnet(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    renamed = {}
    for key, value in state.items():
        layer, _, kind = key.rpartition(".")
        if value.dim() == 2 and layer in _ALEXNET_LAYERS:
            side = 6 if layer == "classifier.1" and value.shape[1] % 36 == 0 else 1
            value = value.unflatten(1, (-1, side, side))
        renamed[f"{_ALEXNET_LAYERS.get(layer, layer)}.{kind}"] = value
    return renamed


def _mobilenet_key(key: str) -> str:
    blocks = [
        f"layer{stage}.{block}"
        for stage, (_, _, count) in enumerate(MobileNetV2.arch_settings, 1)
        for block in range(count)
    ]
    if match := re.fullmatch(r"features\.0\.([01])\.(\w+)", key):
        return f"conv1.{('conv', 'bn')[int(match[1])]}.{match[2]}"
    match = re.fullmatch(r"features\.(\d+)\.conv\.(\d)(?:\.([01]))?\.(\w+)", key)
    if not match or not 1 <= int(match[1]) <= len(blocks):
        return key
    step, last = int(match[2]), 1 if match[1] == "1" else 2
    # The projection and its batch norm stand loose at the end of torchvision's block.
    step, part = (step, int(match[3])) if match[3] else (last, step - last)
    return f"{blocks[int(match[1]) - 1]}.conv.{step}.{('conv', 'bn')[part]}.{match[4]}"


def in_our_names(checkpoint: Checkpoint) -> tuple[dict[str, Tensor], Mapping[str, Any]]:
    """The weights, and what is known of the model that they were trained in."""
    state = checkpoint.state
    convs = {key.removesuffix(".weight") for key, value in state.items() if value.dim() == 4}
    if convs == {layer for layer in _ALEXNET_LAYERS if layer.startswith("features")}:
        return _from_alexnet(state), _ALEXNET_MODEL
    if convs == {f"conv{number}" for number in range(1, 6)}:  # AlexNet's, as Caffe names them
        return {key.replace(".", ".conv.", 1): value for key, value in state.items()}, {}
    if {"features.1.conv.0.0.weight", "features.17.conv.2.weight"} <= state.keys():
        return {_mobilenet_key(key): value for key, value in state.items()}, {}
    return state, checkpoint.meta.get("plain_config", {}).get("model", {})


def has_backbone_prefix(state: Mapping[str, Tensor]) -> bool:
    return any(key.startswith("backbone.") for key in state)


def fitting_settings(owner: str, missing: Sequence[str], spare: Sequence[str]) -> list[str]:
    """What to set so that a ResNet of another kind takes the file, going by the keys left over."""

    def has(keys: Sequence[str], pattern: str) -> bool:
        return any(re.search(rf"(^|\.){pattern}", key) for key in keys)

    advice = []
    if has(missing, r"stem\.0\.") and has(spare, r"(?<!\d\.)conv1\.weight"):
        advice.append(f"the file has a plain 7x7 stem: set model.{owner}.type=ResNet")
    if has(missing, r"(?<!\d\.)conv1\.weight") and has(spare, r"stem\.0\."):
        advice.append(f"the file has a deep stem: set model.{owner}.type=ResNetV1c")
    lacks_third_convs = has(missing, r"layer1\.0\.conv3\.") and not has(
        missing, r"layer1\.0\.conv2"
    )
    if has(spare, r"layer1\.0\.conv3\.") or lacks_third_convs:
        depths = "50 or more" if has(spare, r"layer1\.0\.conv3\.") else "18 or 34"
        advice.append(f"the file has another depth: use a config with model.{owner}.depth {depths}")
    if has(spare, r"(embedder|embeddings)(\.|$)") and not has(missing, r"model\."):
        advice.append(f"the file is for transformers: use model.{owner}.type=HubBackbone")
    return advice


def _scores_classes(key: str) -> bool:
    layer = key.split(".")[:-1]
    return layer == ["head"] or (bool(layer) and layer[-1] in _SCORING_LAYERS)


def with_classes(
    state: Mapping[str, Tensor],
    model: nn.Module,
    old: Sequence[str] | None,
    new: Sequence[str] | None,
) -> dict[str, Tensor]:
    """Each class keeps its row, and a new one gets the model's. Without a match, no row is kept."""
    new = list(new or ())
    if old is None or list(old) == new:
        return dict(state)
    kept, built = [name for name in new if name in old], model.state_dict()
    result = {key: value for key, value in state.items() if not _scores_classes(key)}
    others = len(result)
    for key in filter(_scores_classes, state if kept else ()):
        saved, fresh = state[key], built.get(key)
        if fresh is None or len(saved) != len(old) or fresh.shape != (len(new), *saved.shape[1:]):
            continue
        result[key] = fresh.clone()
        result[key][[new.index(n) for n in kept]] = saved[[old.index(n) for n in kept]].to(fresh)
    if len(result) > others:
        lists = {"New": [n for n in new if n not in old], "Gone": [n for n in old if n not in new]}
        changes = "".join(f" {kind}: {brief(names)}." for kind, names in lists.items() if names)
        say(f"The classes {brief(kept)} keep their classifier weights.{changes}")
    return result
