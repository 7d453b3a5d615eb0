"""Building a model from its config, with convs swapped for DAU layers by name."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

from mmengine.config import ConfigDict
from mmengine.registry import DefaultScope
from mmseg.registry import MODELS
from torch import nn

from .._entries import nested, type_name
from ..errors import InputError, some
from ..ops.internal import (
    CONV_TYPES,
    dau_layers,
    describe_slower,
    swap,
    swappable_convs,
)
from ._alexnet import AlexNet
from ._auto_swap import AUTO, choose_for, chosen_entries
from ._heads import DAUContextHead
from ._narrow_convs import guard_narrow_convs
from ._preprocessor import NON_BLOCKING
from ._unet import UNetEncoder, UNetHead


@MODELS.register_module(name="DAUSwap")
def build_swapped(dau_swap: Any, base_type: Any = "EncoderDecoder", **config: Any) -> nn.Module:
    """Build a model of ``base_type`` from the other keys, and swap the convs that are named.

    Args:
        dau_swap: ``"auto"``, or ``layers`` and the keys of ``conv_cfg``, or a list of these.
    """
    model = MODELS.build(ConfigDict(config, type=base_type))
    for entry in swap_entries(dau_swap):
        for settings in chosen_entries(choose_for(model)) if entry == AUTO else [entry]:
            swap(model, **settings)
    return model


def swap_entries(dau_swap: Any) -> list[Any]:
    entries = (
        list(dau_swap) if isinstance(dau_swap, list | tuple) else [dau_swap] if dau_swap else []
    )
    for entry in entries:
        if entry != AUTO and not isinstance(entry, Mapping):
            raise InputError(
                f"model.dau_swap has {entry!r}. Give 'auto', or dict(layers=[...], type='AutoDAU')."
            )
    return entries


def set_swap_type(config: Any) -> None:
    """Spell out the type that ``dau_swap`` needs, so that mmseg's own tools build the model too."""
    if not config.get("dau_swap") and type_name(config) != "DAUSwap":
        config.pop("dau_swap", None)
    elif type_name(config) != "DAUSwap":
        config.update(type="DAUSwap", base_type=config["type"])


def build_model(config: Mapping[str, Any], scope: str | None = "mmseg") -> nn.Module:
    """Build an mmseg model, and refuse it if DAU was asked for in vain."""
    config = deepcopy(config)
    set_swap_type(config)
    asked = [path for path, entry in nested(config) if _asks_for_dau(path, entry)]
    if kind := NON_BLOCKING.get(type_name(config.get("data_preprocessor"))):
        config["data_preprocessor"]["type"] = kind
    with DefaultScope.overwrite_default_scope(scope):
        model = MODELS.build(config)
    guard_narrow_convs(model)
    for path in asked:
        part = getattr(model, path[0], None)
        part = part if isinstance(part, nn.Module) else model
        if not dau_layers(part):
            remedy = (
                f"ignores the setting. Swap its convs by name instead, with {swap_line(path[:1])}"
                if swappable_convs(part)
                else "has no conv larger than 1x1. Remove the setting"
            )
            raise InputError(
                f"model.{'.'.join(path)} asks for DAU, but no DAU layer was built there: this "
                f"module {remedy}."
            )
    return model


def _asks_for_dau(path: tuple[str, ...], entry: Any) -> bool:
    return type_name(entry) in CONV_TYPES and path[0] != "dau_swap"


def swap_line(parts: Sequence[str]) -> str:
    return f"model.dau_swap=dict(layers={list(parts)}, type='AutoDAU')"


def describe_swap(model: nn.Module, is_by_name: bool = False) -> str:
    """How many spatial convs are DAU layers, and how to swap those that ``conv_cfg`` missed."""
    layers = dau_layers(model)
    dense = [
        name
        for name, module in model.named_modules()
        if isinstance(module, nn.Conv2d) and module.kernel_size != (1, 1)
    ]
    if not layers:
        return ""
    text = f"{len(layers)} of {len(layers) + len(dense)} spatial convs are DAU layers"
    swapped, kept = ([n for n in names if n.startswith("backbone.")] for names in (layers, dense))
    if len(swapped) + len(kept) < len(layers) + len(dense):
        text += f", {len(swapped)} of {len(swapped) + len(kept)} in the backbone"
    for name, part in model.named_children():
        # Where a part was left alone, is ours, or had its layers named, its dense convs are meant.
        is_ours = isinstance(part, AlexNet | UNetEncoder | UNetHead | DAUContextHead)
        if dau_layers(part) and not (is_ours or is_by_name) and (left := swappable_convs(part)):
            text += (
                f". The {name} kept {some([f'{name}.{conv}' for conv in left], 6)} dense; to swap "
                f"them, add {swap_line([name])}"
            )
    if tied := [
        n for n, layer in layers.items() if layer.groups == layer.in_channels > len(layer.offset)
    ]:
        text += f". In the depthwise {some(tied, 3)}, channels share their offsets"
    return f"{text}. {describe_slower(layers)}".rstrip()
