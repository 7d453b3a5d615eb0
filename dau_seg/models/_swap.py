"""Building a model from its config, with convs swapped for DAU layers by name."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from mmengine.config import ConfigDict
from mmengine.registry import DefaultScope
from mmseg.registry import MODELS
from torch import nn

from .._entries import as_list, nested, type_name
from ..errors import InputError, some
from ..ops.internal import (
    dau_layers,
    swap,
    swappable_convs,
)
from ._alexnet import AlexNet
from ._unet import UNetEncoder


@MODELS.register_module(name="DAUSwap")
def build_swapped(dau_swap: Any, base_type: Any = "EncoderDecoder", **config: Any) -> nn.Module:
    """Build a model of ``base_type`` from the other keys, and swap the convs that are named.

    Args:
        dau_swap: ``layers`` and the keys of ``conv_cfg``, or a list of such dicts.
    """
    model = MODELS.build(ConfigDict(config, type=base_type))
    for entry in as_list(dau_swap):
        swap(model, **entry)
    return model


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
    paths = [path for path, entry in nested(config) if type_name(entry) == "DAU"]
    with DefaultScope.overwrite_default_scope(scope):
        model = MODELS.build(config)
    for path in paths:
        part = getattr(model, path[0], None)
        if not dau_layers(part if isinstance(part, nn.Module) else model):
            raise InputError(
                f"model.{'.'.join(path)} asks for DAU, but no DAU layer was built there: this "
                "module ignores the setting or has only 1x1 convs. Swap its convs by name "
                f"instead, with model.dau_swap=dict(layers=['{path[0]}'], units=2)."
            )
    return model


def describe_swap(model: nn.Module) -> str:
    """How many spatial convs are DAU layers, and how to swap the backbone's others."""
    layers = dau_layers(model)
    dense = [
        name
        for name, module in model.named_modules()
        if isinstance(module, nn.Conv2d) and module.kernel_size != (1, 1)
    ]
    if not layers:
        return ""
    text = f"{len(layers)} of {len(layers) + len(dense)} spatial convs are DAU layers"
    own, kept = ([n for n in names if n.startswith("backbone.")] for names in (layers, dense))
    if len(own) + len(kept) < len(layers) + len(dense):
        text += f", {len(own)} of {len(own) + len(kept)} in the backbone"
    # Where the backbone was left alone, or is ours, its dense convs are meant.
    in_part = own and not isinstance(model.backbone, AlexNet | UNetEncoder)
    if in_part and (swappable := [name for name in swappable_convs(model) if name in kept]):
        text += (
            f". The backbone kept {some(swappable, 3)} dense; to swap them, add "
            "model.dau_swap=dict(layers=['backbone'], units=2)"
        )
    return text + "."
