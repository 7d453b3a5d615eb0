"""Resolves a layer's settings, builds it, and puts it in a conv's place."""

import math
from collections.abc import Mapping
from typing import Any

from torch import nn

from ..errors import InputError, brief
from ..ops import CONV_TYPES, DAUConv2d, units_for

Conv = nn.Conv2d | DAUConv2d

_MIN_SHARING = 32  # filters to a set of offsets, below which sampling outweighs the multiply
_HOOK_TABLES = [name for name in vars(nn.Module()) if "hook" in name and "state_dict" not in name]


def conv_arguments(conv: Conv) -> tuple[Any, ...]:
    """What ``nn.Conv2d`` and ``DAUConv2d`` both take, from either."""
    geometry = conv.kernel_size, conv.stride, conv.padding, conv.dilation, conv.groups
    return conv.in_channels, conv.out_channels, *geometry, conv.bias is not None


def dense_conv(layer: DAUConv2d) -> nn.Conv2d:
    """The conv that a DAU layer stands for, with new weights."""
    settings: Any = dict(padding_mode=layer.padding_mode, device=layer.weight.device)
    return nn.Conv2d(*conv_arguments(layer), **settings)


def resolve_settings(conv: Any, given: Mapping[str, Any], has_weights: bool) -> dict[str, Any]:
    """The keys for one conv's layer. Only the defaults that depend on its weights are filled in."""
    settings = {key: value for key, value in given.items() if value is not None}
    settings |= {"offset_groups": None} if given.get("offset_groups", 1) is None else {}
    kind = settings["type"] = getattr(given.get("type"), "__name__", settings.get("type", "DAU"))
    if kind not in CONV_TYPES:
        raise InputError(f"type is {kind!r}. Give {' or '.join(map(repr, CONV_TYPES))}.")
    if "units" in settings:
        settings["units"] = units_for(settings["units"], conv.kernel_size)
    elif kind == "AutoDAU" and has_weights and not settings.get("sigma"):
        settings["units"] = "exact"
    if settings.get("units") == "auto":
        settings.setdefault("sigma", 0.0)
    has_no_blur = settings.get("sigma", None if kind == "AutoDAU" else 0.5) in (0, None)
    if has_weights and has_no_blur and settings.get("units") == math.prod(conv.kernel_size):
        settings["units"] = "exact"
    return settings


def build_layer(name: str, conv: Conv, settings: Mapping[str, Any]) -> Any:
    """With the conv's device, dtype and mode, and with its frozen parameters frozen."""
    keys = {key: value for key, value in settings.items() if key != "type"}
    try:
        layer = CONV_TYPES[settings["type"]](*conv_arguments(conv), **keys)
    except ValueError as error:
        raise InputError(f"{name or 'the module'}: {error}") from error
    for key, parameter in layer.to(conv.weight).train(conv.training).named_parameters():
        source = conv.bias if key == "bias" and conv.bias is not None else conv.weight
        parameter.requires_grad_(source.requires_grad)
    return layer


def replace_module(model: nn.Module, old: nn.Module, new: nn.Module) -> None:
    """Replace it under every name that it has."""
    for name, module in list(model.named_modules(remove_duplicate=False)):
        if module is old:
            parent, _, child = name.rpartition(".")
            setattr(model.get_submodule(parent), child, new.train(old.training))


def install_layers(model: nn.Module, layers: Mapping[str, nn.Module]) -> None:
    """Each takes over its conv's hooks, whose handles still work, and its tied parameters."""
    successors: dict[nn.Parameter, nn.Parameter] = {}
    for name, layer in layers.items():
        conv = model.get_submodule(name)
        vars(layer).update({table: vars(conv)[table] for table in _HOOK_TABLES})
        for key, parameter in conv.named_parameters(recurse=False):
            setattr(layer, key, successors.setdefault(parameter, layer.get_parameter(key)))
        replace_module(model, conv, layer)


def describe_slower(layers: Mapping[str, Any]) -> str:
    """A sentence on the DAU layers whose kind costs more than a dense conv, if there are any."""

    def is_slower(layer: DAUConv2d) -> bool:
        is_depthwise = layer.groups == layer.in_channels > 1
        few_share = layer.out_channels < _MIN_SHARING * len(layer.offset) and not is_depthwise
        return few_share or layer.units >= math.prod(layer.kernel_size)

    if not (names := [name for name, layer in layers.items() if is_slower(layer)]):
        return ""
    return (
        f"These layers may be slower than the dense convs: {brief(names, 3)}. A DAU layer saves "
        "time when it has fewer units than the kernel has taps, and many filters share their "
        "offsets. 'auto' swaps only such layers."
    )
