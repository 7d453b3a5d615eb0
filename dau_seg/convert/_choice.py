"""Which convs of a network are worth swapping. It follows from their shapes, not from a timing."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ..errors import brief
from ..ops import DAUConv2d, default_units, multiply_adds
from ._convs import spatial_convs, why_not_swappable
from ._probes import count_multiply_adds, watching

AUTO = "auto"
# Below these, sampling costs as much as the smaller multiply saves, at least in onnxruntime.
_MIN_FILTERS, _MIN_CHANNELS = 128, 32
_MIN_STAGE_FILTERS = 256
# The errors of fitted layers pile up, and fine-tuning wins back only those near the end.
_MAX_STAGE_CONVS = 6
_OF_SCORES = nn.Sigmoid, nn.Softmax, nn.Softmax2d, nn.LogSoftmax, nn.Tanh
_MIN_SAVING = 0.03  # of the whole network's multiply-adds, for each part


@dataclass(frozen=True)
class Choice:
    """The verdict on one part of a network, such as its backbone or its head."""

    part: str
    units: dict[str, int]  # by the name of each conv to swap; empty if the part stays dense
    reason: str
    saving: float = 0.0  # the share of the network's multiply-adds

    def __str__(self) -> str:
        if not self.units:
            return f"{self.part or 'The model'} stays as it is: {self.reason}."
        names = brief((name.removeprefix(f"{self.part}.") for name in self.units), 6)
        return (
            f"{self.part or 'The model'} gets DAU layers in {self.reason} ({names}), which saves "
            f"{100 * self.saving:.0f} % of the network's multiply-adds."
        )


def _is_wide(conv: nn.Conv2d) -> bool:
    """Whether a few shared units are clearly cheaper than this conv."""
    is_plain = conv.groups == 1 and min(conv.kernel_size) >= 3 and max(conv.stride) <= 2
    return is_plain and conv.out_channels >= _MIN_FILTERS and conv.in_channels >= _MIN_CHANNELS


def _last_stage(convs: dict[str, Any]) -> list[str]:
    """The convs at the end that are as wide as the very last."""
    stage: list[str] = []
    for name in reversed(convs):
        if stage and convs[name].out_channels != convs[stage[0]].out_channels:
            break
        stage.insert(0, name)
    return stage[-_MAX_STAGE_CONVS:]


def _trunk_candidates(
    convs: dict[str, Any], areas: dict[str, int], free: set[str]
) -> tuple[list[str], str]:
    """Of a backbone, or of a whole network: its widest stage, and the wide convs after that."""
    names = list(convs)
    widest = max(reversed(names), key=lambda name: convs[name].out_channels)
    encoder, later = names[: names.index(widest) + 1], names[names.index(widest) + 1 :]
    stage, what = _last_stage({name: convs[name] for name in encoder}), "its last stage"
    if len(later) > 1 and areas[later[-1]] >= 4 * areas[widest]:  # a U-Net
        deep = [name for name in encoder if convs[name].out_channels >= _MIN_STAGE_FILTERS]
        stage, what = deep[-_MAX_STAGE_CONVS:], "its deepest stages"
    if convs[widest].out_channels < _MIN_STAGE_FILTERS:
        stage = []
    stage, later = (
        [n for n in part if n in free and _is_wide(convs[n])] for part in (stage, later)
    )
    if later and not all(convs[name].weight.requires_grad for name in stage):
        stage = []  # a frozen encoder
    found = [text for text, part in ((what, stage), ("its wide later convs", later)) if part]
    none = f"its last stage has no dense 3x3 conv of {_MIN_STAGE_FILTERS} filters or more"
    return stage + later, " and ".join(found) or none


def _head_candidates(convs: dict[str, Any], free: set[str]) -> tuple[list[str], str]:
    wide = [name for name in convs if name in free and _is_wide(convs[name])]
    none = f"it has no dense 3x3 or larger conv of {_MIN_FILTERS} filters or more"
    return wide, "its wide convs" if wide else none


def _acts_on_features(module: nn.Module) -> bool:
    """True for activations and layers with weights. Used to find the final classifier."""
    is_activation = type(module).__module__ == nn.ReLU.__module__
    has_weights = next(module.parameters(recurse=False), None) is not None
    return has_weights or (is_activation and not isinstance(module, _OF_SCORES))


def kept_dense(model: nn.Module) -> list[str]:
    """The convs that a module of ours asks to keep, such as AlexNet's fc6."""
    kept = ((owner, getattr(module, "kept_dense", ())) for owner, module in model.named_modules())
    return [f"{owner}.{name}".lstrip(".") for owner, names in kept for name in names]


def choose_swaps(model: nn.Module, predict: Callable[[], Any]) -> list[Choice]:
    """A verdict on the convs that run while ``predict`` does: by child, if one is a backbone."""
    outputs: dict[str, list[torch.Size]] = defaultdict(list)  # in the order of their first calls
    spatial, order = spatial_convs(model, DAUConv2d), list[str]()
    for name in kept_dense(model):
        spatial.pop(name, None)
    active = [name for name, module in model.named_modules() if _acts_on_features(module)]
    with (
        watching(model, spatial, lambda name, _, output: outputs[name].append(output.shape)),
        watching(model, active, lambda name, *_: order.append(name)),
    ):
        total = count_multiply_adds(model, predict)
    free = {name for name, conv in spatial.items() if isinstance(conv, nn.Conv2d)} - set(order[-1:])

    def saving(name: str, units: int) -> float:
        weight = spatial[name].weight
        few = (*weight.shape[:2], units), (1,)
        each = (math.prod(o) * weight[0].numel() - multiply_adds(o, *few) for o in outputs[name])
        return sum(each) / total

    choices, has_parts = [], isinstance(getattr(model, "backbone", None), nn.Module)
    parts = {name: name.split(".")[0] if has_parts else "" for name in outputs}
    areas = {name: math.prod(shapes[0][-2:]) for name, shapes in outputs.items()}
    for part in dict.fromkeys(parts.values()):
        convs = {name: spatial[name] for name in outputs if parts[name] == part}
        is_trunk = part in ("", "backbone")
        names, reason = (
            _trunk_candidates(convs, areas, free) if is_trunk else _head_candidates(convs, free)
        )
        refused = {name: why for name in names if (why := why_not_swappable(model, name))}
        names = [name for name in names if name not in refused]
        units = {n: default_units(convs[n].in_channels, 1, convs[n].kernel_size) for n in names}
        saved = sum(saving(name, count) for name, count in units.items())
        if refused:
            left = brief((f"{name} ({why})" for name, why in refused.items()), 3)
            reason = f"{reason}, except {left}" if names else f"it cannot swap {left}"
        if not all(convs[name].weight.requires_grad for name in names):
            units, reason = {}, "it is frozen, so it could not make up for a swap"
        elif names and saved < _MIN_SAVING:
            units = {}
            reason = f"a swap of {reason} would save only {100 * saved:.1f} % of the multiply-adds"
        choices.append(Choice(part, units, reason, saved * bool(units)))
    return choices


def describe_choices(choices: Sequence[Choice]) -> str:
    lines = [f"  {choice}" for choice in choices]
    if any(choice.units for choice in choices):
        return "\n".join(["'auto' chose:", *lines])
    return "\n".join(["'auto' finds nothing worth swapping, and changes nothing.", *lines])
