"""Builds an mmseg model, with the convs that ``dau_swap`` names swapped."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import partial
from inspect import signature
from typing import Any

import torch
from mmengine.config import ConfigDict
from mmengine.registry import DefaultScope
from mmseg.models import EncoderDecoder
from mmseg.registry import MODELS, OPTIMIZERS
from torch import Tensor, nn

from .._entries import nested, type_name
from ..convert import (
    AUTO,
    Choice,
    choose_swaps,
    describe_slower,
    in_eval_mode,
    swap,
    swappable_convs,
)
from ..errors import InputError, brief
from ..ops import CONV_TYPES, dau_layers
from ..optim import MuonAdamW
from ._alexnet import AlexNet
from ._heads import DAUContextHead
from ._preprocessor import NON_BLOCKING
from ._resnet import guard_narrow_convs
from ._unet import UNetEncoder, UNetHead

_PROBE_SIZE = 128, 128
_OTHER_SIZES = (224, 224), (32, 32), (512, 512)  # for networks that need one of their own


OPTIMIZERS.register_module(module=MuonAdamW)


def run_on_image(model: Any, image: Tensor) -> Tensor:
    """The logits of a normalised image without data samples: at its size, for a segmenter."""
    if not hasattr(model, "encode_decode"):
        return model(image, mode="tensor")
    sizes = "img_shape", "ori_shape", "pad_shape", "batch_input_shape"
    return model.encode_decode(image, [dict.fromkeys(sizes, image.shape[2:])])


def input_bands(model: nn.Module) -> int:
    first = next((m for m in model.modules() if isinstance(m, nn.Conv2d)), None)
    bands = getattr(getattr(model, "backbone", None), "in_channels", None)
    return bands if isinstance(bands, int) else getattr(first, "in_channels", 3)


def choose_for(model: nn.Module) -> list[Choice]:
    """The verdict on each part of a segmenter or a classifier."""
    trained_size = getattr(getattr(model, "data_preprocessor", None), "size", None)
    device, failure = next(model.parameters()).device, None
    for size in filter(None, (_PROBE_SIZE, trained_size, *_OTHER_SIZES)):
        image = torch.zeros(1, input_bands(model), *size, device=device)
        try:
            with in_eval_mode(model):
                return choose_swaps(model, partial(run_on_image, model, image))
        except (RuntimeError, AssertionError, ValueError, TypeError) as error:
            failure = error
    raise InputError(
        f"dau_swap='auto' needs a network that runs on a bare image, and this one does not "
        f"({failure}). Name the layers: dau_swap=dict(layers=['decode_head'], type='AutoDAU')."
    )


def chosen_entries(choices: Sequence[Choice]) -> list[dict[str, Any]]:
    """As a config states them."""
    entries = []
    for choice in choices:
        for count in dict.fromkeys(choice.units.values()):
            names = [name for name, units in choice.units.items() if units == count]
            entries.append(dict(layers=names, type="AutoDAU", units=count))
    return entries


@MODELS.register_module(name="DAUSwap")
def build_swapped(dau_swap: Any, base_type: Any = None, **config: Any) -> nn.Module:
    """Build a model of ``base_type`` from the other keys, and swap the convs that are named.

    Args:
        dau_swap: ``"auto"``, or ``layers`` and the keys of ``conv_cfg``, or a list of these.
        base_type: The type that the config had before. The default is ``EncoderDecoder``.
    """
    if not base_type and (foreign := config.keys() - signature(EncoderDecoder).parameters):
        raise InputError(
            f"model has {brief(sorted(foreign))}, which EncoderDecoder does not take. Set "
            "model.base_type to the type that the config had before."
        )
    model = MODELS.build(ConfigDict(config, type=base_type or "EncoderDecoder"))
    for entry in swap_entries(dau_swap):
        for settings in chosen_entries(choose_for(model)) if entry == AUTO else [entry]:
            swap(model, keep_weights=False, **settings)  # they are loaded later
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
                f". The {name} kept {brief([f'{name}.{conv}' for conv in left], 6)} dense; to swap "
                f"them, add {swap_line([name])}"
            )
    if tied := [
        n for n, layer in layers.items() if layer.groups == layer.in_channels > len(layer.offset)
    ]:
        text += f". In the depthwise {brief(tied, 3)}, channels share their offsets"
    return f"{text}. {describe_slower(layers)}".rstrip()
