"""Swapping a module's convs for DAU layers."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import nn

from .._console import say
from ..errors import InputError, brief
from ._choice import choose_swaps, describe_choices
from ._conv_types import DAU, ON_TAPS_COST, AutoDAU
from ._convs import (
    Layers,
    conv_arguments,
    looks_trained,
    replace_module,
    select_convs,
    swappable_convs,
    unswappable_convs,
)
from ._from_dense import start_from_weights
from ._probes import Sample, in_eval_mode, run_sample

AUTO = "auto"
CONV_TYPES = {"DAU": DAU, "AutoDAU": AutoDAU}


def conv_type(kind: Any) -> type[DAU]:
    if (kind := getattr(kind, "__name__", kind)) not in CONV_TYPES:
        raise InputError(f"type is {kind!r}. Give {' or '.join(map(repr, CONV_TYPES))}.")
    return CONV_TYPES[kind]


def _layer_for(name: str, conv: nn.Conv2d, settings: Mapping[str, Any], is_trained: bool) -> Any:
    settings = dict(settings)
    kind = conv_type(settings.pop("type", "DAU"))
    if kind is AutoDAU and is_trained and not settings.get("sigma"):
        settings.setdefault("units", "exact")
    try:
        layer = kind(*conv_arguments(conv), **settings)
    except ValueError as error:
        raise InputError(f"{name or 'the module'}: {error}") from error
    if not isinstance(layer, DAU):  # a stem that is to stay dense
        return conv
    if layer.is_exact and not conv.weight.is_meta:
        layer.load_state_dict(conv.state_dict())
    return layer.to(conv.weight).train(conv.training).requires_grad_(conv.weight.requires_grad)


def _choose(module: nn.Module, example: Sample | None) -> dict[str, int]:
    """The units for each conv that is worth swapping."""
    if example is None:
        raise InputError("'auto' follows a batch through the module. Give example=BATCH.")
    with in_eval_mode(module):
        choices = choose_swaps(module, partial(run_sample, module, example))
    say(describe_choices(choices))
    return {name: units for choice in choices for name, units in choice.units.items()}


def _carry_over(convs: Mapping[str, Any], layers: Mapping[str, Any], trained: list[str]) -> None:
    """Into the layers with few units. Even weights that look untrained may not be."""
    few = {name: layer for name, layer in layers.items() if not getattr(layer, "is_exact", True)}
    fitted = {name: layer for name, layer in few.items() if isinstance(layer, AutoDAU)}
    if lost := [name or "the conv" for name in trained if name in few and name not in fitted]:
        raise InputError(
            f"The trained weights of {brief(lost, 4)} would be lost. Give type='AutoDAU' or "
            "units='exact', or use to_dau. To start them anew, give keep_weights=False."
        )
    for name, layer in fitted.items():
        layer.is_pretrained, conv = name in trained, convs[name]
        if not conv.weight.is_meta:
            start_from_weights(layer, conv.weight, conv.bias, moves_units=name in trained)
    if count := len(fitted.keys() & trained):
        say(f"The trained weights of {count} convs were fitted to fewer units. Now fine-tune.")


def swap(
    module: nn.Module,
    layers: Layers | None = None,
    *,
    example: Sample | None = None,
    keep_weights: bool = True,
    **layer_settings: Any,
) -> nn.Module:
    """Replace a module's convs with DAU layers, in place. Create the optimiser afterwards.

    ``AutoDAU`` carries the convs' weights over. Trained ones are copied to a unit on each tap, or
    fitted to fewer if you give ``units`` or ``"auto"``, after which the module needs fine-tuning.
    :func:`to_dau` fits more closely, on many images, and also for ``type="DAU"``.

    Args:
        module: Any torch module.
        layers: ``"auto"`` swaps the convs that get faster for ``AutoDAU``, and says why. Or names
            of convs or of modules that hold them, with ``*`` as a wildcard. The default is every
            conv larger than 1x1. A warning names those that cannot be swapped.
        example: A batch for ``"auto"``: a tensor, a tuple of arguments or a dict of keywords.
        keep_weights: False starts the layers anew.
        layer_settings: The keys of ``conv_cfg``: ``type="AutoDAU"``, which needs no other, or
            ``DAUConv2d``'s keywords, ``dense_stem`` and ``spread``.

    Returns:
        The module, or the new layer if the module is itself a conv.

    Example:
        >>> model = nn.Sequential(nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Conv2d(32, 2, 1))
        >>> swap(model, type="AutoDAU")[0].weight.shape
        torch.Size([32, 16, 4])
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"module is a {type(module).__name__}. Give a torch.nn.Module.")
    if layers == AUTO:
        units = _choose(module, example)
        convs: dict[str, Any] = {name: module.get_submodule(name) for name in units}
        settings = {n: dict(type="AutoDAU", units=units[n]) | layer_settings for n in convs}
    else:
        convs = swappable_convs(module) if layers is None else select_convs(module, layers)
        settings = dict.fromkeys(convs, layer_settings)
        if left := unswappable_convs(module, layers):
            text = f"These convs cannot be swapped, and stay dense: {brief(left)}."
            warnings.warn(text, stacklevel=2)
        if not convs:
            raise InputError("The module has no zero-padded Conv2d larger than 1x1 to swap.")
    trained = [name for name in convs if keep_weights and looks_trained(module, name)]
    # All are built first, so that a bad setting leaves the module as it was.
    built = {n: _layer_for(n, conv, settings[n], n in trained) for n, conv in convs.items()}
    if keep_weights:
        _carry_over(convs, built, trained)
    if "units" not in layer_settings and any(getattr(built[n], "is_exact", 0) for n in trained):
        say(f"The trained weights are kept, with a unit on each tap. {ON_TAPS_COST}")
    if "" in built:
        return built[""]
    for name, layer in built.items():
        replace_module(module, convs[name], layer)
    return module
