"""``swap`` and ``to_dau``."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from torch import nn

from .._console import only_warnings, say
from ..errors import InputError, brief
from ..ops import DAU, is_stem
from ._building import build_layer, describe_slower, install_layers, resolve_settings
from ._choice import AUTO, choose_swaps, describe_choices, kept_dense
from ._conversion import convert_convs, read_calibration
from ._convs import Layers, named_convs, refusals, spatial_convs
from ._probes import Sample, call_order, in_eval_mode, run_sample


def _choose(
    model: nn.Module, layers: Layers | None, example: Sample | None, given: Mapping[str, Any]
) -> dict[str, Mapping[str, Any]]:
    """The given settings, for each conv to swap."""
    if layers != AUTO:
        names = list(spatial_convs(model)) if layers is None else named_convs(model, layers)
        chosen = dict.fromkeys(names, given)
    elif example is None:
        raise InputError("'auto' follows a batch through the module. Give calibration or example.")
    else:
        with in_eval_mode(model):
            choices = choose_swaps(model, partial(run_sample, model, example))
        say(describe_choices(choices))
        stated = {key: value for key, value in given.items() if key != "units" or value is not None}
        units = {name: count for choice in choices for name, count in choice.units.items()}
        chosen = {name: dict(type="AutoDAU", units=units[name]) | stated for name in units}
    refused = refusals(model, chosen)
    reasons = brief((f"{name or 'the module'} ({why})" for name, why in refused.items()), 20)
    if len(refused) == len(chosen) and layers != AUTO:
        raise InputError(f"There is no Conv2d larger than 1x1 that can be swapped. {reasons}")
    if refused:
        warnings.warn(f"These convs cannot be swapped, and stay dense: {reasons}.", stacklevel=3)
    return {name: settings for name, settings in chosen.items() if name not in refused}


def swap(
    module: nn.Module,
    layers: Layers | None = None,
    *,
    calibration: Iterable[Any] | None = None,
    example: Sample | None = None,
    keep_weights: bool = True,
    distill_steps: int | None = 0,
    **layer_settings: Any,
) -> nn.Module:
    """Replace a module's convs with DAU layers, in place. Create the optimiser afterwards.

    A layer with a unit on each tap copies its conv's weights. One with fewer is fitted to them,
    closely with ``calibration`` and roughly without, and the module then needs fine-tuning.

    Args:
        module: Any torch module.
        layers: ``"auto"`` swaps the convs that get faster for ``AutoDAU`` with few units. Or names
            of convs or of modules that hold them, with ``*`` as a wildcard. The default is every
            conv larger than 1x1. A warning names those that cannot be swapped.
        calibration: Input batches on any device: tensors, ``(images, labels)`` pairs, or dicts of
            keyword arguments. Up to 576 images are read. An eighth is held out, to report how far
            the outputs changed.
        example: One batch for ``"auto"`` and for that report; by default from ``calibration``.
        keep_weights: False initialises the layers anew. Give it for an untrained module.
        distill_steps: Steps in which all convs then learn the dense module's features and outputs.
            None is up to 1,000, and fewer for a large module.
        layer_settings: The keys of ``conv_cfg``: ``type`` (``"DAU"`` or ``"AutoDAU"``), ``units``
            and ``DAUConv2d``'s other keywords. With ``calibration``, ``units="auto"`` is the fewest
            that keep the outputs close. ``AutoDAU`` without ``units`` gets one on each tap.

    Returns:
        The module, or the new layer if the module is itself a conv.

    Example:
        >>> model = nn.Sequential(nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Conv2d(32, 2, 1))
        >>> swap(model, type="AutoDAU", keep_weights=False)[0].weight.shape
        torch.Size([32, 16, 4])
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"module is a {type(module).__name__}. Give a torch.nn.Module.")
    is_bare = isinstance(module, nn.Conv2d)  # inside a container it is replaced like any other
    model, samples = nn.Sequential(module) if is_bare else module, read_calibration(calibration)
    example = samples[0] if example is None and samples else example
    built, searched = {}, {}
    for name, given in _choose(model, None if is_bare else layers, example, layer_settings).items():
        conv: Any = model.get_submodule(name)
        settings = resolve_settings(conv, given, keep_weights and not conv.weight.is_meta)
        if settings.get("units") == "auto" and keep_weights and samples:
            searched[name], settings = settings, settings | dict(units=1)
        if isinstance(layer := build_layer(name, conv, settings), DAU):  # else a stem stays dense
            built[name] = layer
    if keep_weights and built:
        convert_convs(model, built, samples, distill_steps, example=example, searched=searched)
        if slower := describe_slower({name: model.get_submodule(name) for name in built}):
            say(slower)
    else:
        install_layers(model, built)
    return model.get_submodule("0") if is_bare else model


def _default_layers(model: nn.Module, samples: list[Sample]) -> list[str]:
    convs, fc6 = spatial_convs(model), kept_dense(model)
    names = [n for n, c in convs.items() if n not in fc6 and not is_stem(c.in_channels, c.groups)]
    running = call_order(model, names or convs, samples[0]) if samples else names or convs
    if left := [name for name in convs if name not in running]:
        say(f"{brief(left)} stay dense by default. To convert them too, name them in `layers`.")
    return [name for name in convs if name in running]


def to_dau(
    model: nn.Module,
    calibration: Iterable[Any] | None = None,
    *,
    layers: Layers | None = None,
    distill_steps: int | None = None,
    verbose: bool = True,
    **layer_settings: Any,
) -> nn.Module:
    """:func:`swap` on a copy of ``model``, with distillation by default.

    Args:
        layers: As for ``swap``. The default leaves out the stem, our AlexNet's fc6, and convs that
            do not run on ``calibration``.
        verbose: False shows only warnings.
    """
    samples, copy = read_calibration(calibration), deepcopy(model)
    with nullcontext() if verbose else only_warnings(), torch.random.fork_rng([]):
        layers = _default_layers(copy, samples) if layers is None else layers
        return swap(
            copy, layers, calibration=samples, distill_steps=distill_steps, **layer_settings
        )
