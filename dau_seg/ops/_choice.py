"""Which convs of a network are worth swapping. It follows from their shapes, not from a timing."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from ..errors import brief
from ._conv_types import default_units
from ._convs import spatial_convs, swappable_convs
from ._library import multiply_adds
from ._probes import watching

# Below these, sampling costs as much as the smaller multiply saves, at least in onnxruntime.
_LEAST_FILTERS, _LEAST_CHANNELS = 128, 32
_LEAST_STAGE_FILTERS = 256
# The errors of fitted layers pile up, and fine-tuning wins back only those near the end.
_MOST_STAGE_CONVS = 6
_OF_SCORES = nn.Sigmoid, nn.Softmax, nn.Softmax2d, nn.LogSoftmax, nn.Tanh
_LEAST_SAVING = 0.03  # of the whole network's multiply-adds, for each part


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


def is_wide(conv: Any) -> bool:
    """Whether a few shared units are clearly cheaper than this conv."""
    is_plain = conv.groups == 1 and min(conv.kernel_size) >= 3 and max(conv.stride) <= 2
    return is_plain and conv.out_channels >= _LEAST_FILTERS and conv.in_channels >= _LEAST_CHANNELS


def _last_stage(convs: dict[str, Any]) -> list[str]:
    """The convs at the end that are as wide as the very last."""
    stage: list[str] = []
    for name in reversed(convs):
        if stage and convs[name].out_channels != convs[stage[0]].out_channels:
            break
        stage.insert(0, name)
    return stage[-_MOST_STAGE_CONVS:]


def _trunk_candidates(
    convs: dict[str, Any], areas: dict[str, int], free: set[str]
) -> tuple[list[str], str]:
    """Of a backbone, or of a whole network: its widest stage, and the wide convs after that."""
    names = list(convs)
    widest = max(reversed(names), key=lambda name: convs[name].out_channels)
    encoder, later = names[: names.index(widest) + 1], names[names.index(widest) + 1 :]
    stage, what = _last_stage({name: convs[name] for name in encoder}), "its last stage"
    if len(later) > 1 and areas[later[-1]] >= 4 * areas[widest]:  # a U-Net
        deep = [name for name in encoder if convs[name].out_channels >= _LEAST_STAGE_FILTERS]
        stage, what = deep[-_MOST_STAGE_CONVS:], "its deepest stages"
    if convs[widest].out_channels < _LEAST_STAGE_FILTERS:
        stage = []
    stage, later = ([n for n in part if n in free and is_wide(convs[n])] for part in (stage, later))
    if later and not all(convs[name].weight.requires_grad for name in stage):
        stage = []  # a frozen encoder
    found = [text for text, part in ((what, stage), ("its wide later convs", later)) if part]
    none = f"its last stage has no dense 3x3 conv of {_LEAST_STAGE_FILTERS} filters or more"
    return stage + later, " and ".join(found) or none


def _head_candidates(convs: dict[str, Any], free: set[str]) -> tuple[list[str], str]:
    wide = [name for name in convs if name in free and is_wide(convs[name])]
    none = f"it has no dense 3x3 or larger conv of {_LEAST_FILTERS} filters or more"
    return wide, "its wide convs" if wide else none


def _acts_on_features(module: nn.Module) -> bool:
    """A conv that none of these follows gives the network's scores."""
    is_activation = type(module).__module__ == nn.ReLU.__module__
    has_weights = next(module.parameters(recurse=False), None) is not None
    return has_weights or (is_activation and not isinstance(module, _OF_SCORES))


@torch.no_grad()
def choose_swaps(model: nn.Module, predict: Callable[[], Any]) -> list[Choice]:
    """A verdict on the convs that run while ``predict`` does: by child, if one is a backbone."""
    outputs: dict[str, list[torch.Size]] = defaultdict(list)  # in the order of their first calls
    spatial = spatial_convs(model, with_dau=True)
    for owner, module in model.named_modules():
        for name in getattr(module, "kept_dense", ()):
            spatial.pop(f"{owner}.{name}".lstrip("."), None)
    frozen = {name for name, conv in spatial.items() if not conv.weight.requires_grad}
    free = set(swappable_convs(model))
    order: list[str] = []
    with (
        ExitStack() as hooks,
        watching(model, spatial, lambda name, _, output: outputs[name].append(output.shape)),
        FlopCounterMode(display=False) as counter,
        _without_gradients(model),
    ):
        for name, module in model.named_modules():
            if _acts_on_features(module):
                hooks.enter_context(
                    module.register_forward_hook(lambda *_, n=name: order.append(n))
                )
        predict()
    free -= set(order[-1:])
    total = max(1, counter.get_total_flops() // 2)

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
        units = {n: default_units(convs[n].in_channels, 1, convs[n].kernel_size) for n in names}
        saved = sum(saving(name, count) for name, count in units.items())
        if frozen & set(names):
            choices.append(Choice(part, {}, "it is frozen, so it could not make up for a swap"))
        elif names and saved < _LEAST_SAVING:
            small = f"a swap of {reason} would save only {100 * saved:.1f} % of the multiply-adds"
            choices.append(Choice(part, {}, small))
        else:
            choices.append(Choice(part, units, reason, saved))
    return choices


@contextmanager
def _without_gradients(model: nn.Module) -> Iterator[None]:
    """The counter would hook the gradients of parameters that it sees as inputs."""
    learning = [parameter for parameter in model.parameters() if parameter.requires_grad]
    model.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in learning:
            parameter.requires_grad_()


def describe_choices(choices: Sequence[Choice]) -> str:
    lines = [f"  {choice}" for choice in choices]
    if any(choice.units for choice in choices):
        return "\n".join(["'auto' chose:", *lines])
    return "\n".join(["'auto' finds nothing worth swapping, and changes nothing.", *lines])
