"""What each part of a network costs, dense and with its convs swapped."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..convert.internal import Choice
from ..models.internal import choose_for, chosen_entries
from ..ops.internal import (
    conv_arguments,
    dau_layers,
    is_stem,
    replace_module,
    swap,
    swappable_convs,
)
from ._costs import WHOLE, Cost, count_costs, faster_format, in_format, time_models


@dataclass(frozen=True)
class Part:
    name: str
    dense: Cost
    swapped: Cost | None  # None if it has no conv to swap
    is_pretrained: bool = False
    is_swapped: bool = False  # by the config already
    is_auxiliary: bool = False


def _without_stem(module: nn.Module) -> list[str]:
    return [n for n, c in swappable_convs(module).items() if not is_stem(c.in_channels, c.groups)]


def part_names(model: nn.Module) -> list[str]:
    """The model's children, and the stages of its backbone."""

    def children(name: str, module: nn.Module) -> list[str]:
        if name != "backbone" and not isinstance(module, nn.ModuleList):
            return [name]
        return [
            n for key, child in module.named_children() for n in children(f"{name}.{key}", child)
        ]

    names = []
    for name, child in model.named_children():
        inner = [n for n in children(name, child) if n != name]
        stages = [n for n in inner if _has_spatial_convs(model.get_submodule(n))]
        names += [name, *stages] if name == "backbone" else inner or [name]
    return [name for name in names if any(True for _ in model.get_submodule(name).parameters())]


def _has_spatial_convs(module: nn.Module) -> bool:
    return bool(_without_stem(module) or dau_layers(module))


def _dense_twin(model: nn.Module) -> nn.Module:
    twin = deepcopy(model)
    for layer in dau_layers(twin).values():
        replace_module(twin, layer, nn.Conv2d(*conv_arguments(layer), layer.padding_mode))  # type: ignore[call-arg]
    return twin


def swapped_twin(model: nn.Module, parts: Collection[str]) -> nn.Module:
    twin = deepcopy(model)
    return swap(twin, list(parts), type="AutoDAU", dense_stem=True) if parts else twin


@dataclass(frozen=True)
class Profile:
    parts: list[Part]
    choices: list[Choice]  # of dau_swap="auto"
    dense: Cost  # of the whole network
    advised: Cost  # the same, as the config has it and with the choices made
    time_ratio: float  # of that to the network as the config has it
    is_channels_last: bool


def profile(
    model: nn.Module, image: Tensor, pretrained: Collection[str], seconds: float
) -> Profile:
    """``pretrained`` names the modules that start from trained weights."""
    names, device = part_names(model), image.device
    leaves = [name for name in names if not any(other.startswith(f"{name}.") for other in names)]
    modules = {name: model.get_submodule(name) for name in names}
    free = [n for n in leaves if _without_stem(modules[n]) and not dau_layers(modules[n])]
    twins = dict(dense=_dense_twin(model), swapped=swapped_twin(model, free))
    layout = faster_format(twins["dense"].to(device).eval(), image)

    def measured(twins: dict[str, nn.Module], names: list[str]) -> list[dict[str, Cost]]:
        for twin in twins.values():
            arranged = in_format(twin.to(device).eval(), image, layout)
        times = time_models(twins, arranged, names, seconds / 2)
        return [count_costs(twin, arranged, times[key]) for key, twin in twins.items()]

    dense, swapped = measured(twins, names)
    parts = [
        Part(
            name,
            dense[name],
            swapped[name] if dau_layers(twins["swapped"].get_submodule(name)) else None,
            any(f"{name}.".startswith(f"{owner}.") or not owner for owner in pretrained),
            bool(dau_layers(modules[name])),
            name.startswith("auxiliary_head"),
        )
        for name in names
        if name in dense  # the others did not run
    ]
    choices, advised = choose_for(model), deepcopy(model)
    for entry in chosen_entries(choices):
        swap(advised, **entry)
    configured = dict(configured=deepcopy(model)) if dau_layers(model) else {}
    whole = [costs[WHOLE] for costs in measured(dict(twins, swapped=advised) | configured, [])]
    ratio = whole[1].seconds / whole[2 if configured else 0].seconds
    return Profile(parts, choices, whole[0], whole[1], ratio, layout == torch.channels_last)
