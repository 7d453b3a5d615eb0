"""Converts a network layer by layer."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from .._console import Progress, say
from ..errors import InputError, some
from ..models import AlexNet
from ..models._plugin import Units, is_stem, units_for
from ..models._swap import conv_arguments, replace_module, select_convs, swappable_convs
from ..ops import DAUConv2d
from ._fit import STEPS, Grid, Moments, fit


class _Seen(Exception):
    """Ends a forward pass once the layer of interest has had its last input."""


def _run(model: nn.Module, batch: Any) -> None:
    if isinstance(batch, Mapping):
        model(**batch)
    else:  # a loader's (images, labels) gives its images
        model(batch if isinstance(batch, Tensor) else batch[0])


def _inputs_of(model: nn.Module, conv: nn.Module, batch: Any, calls: int) -> list[Tensor]:
    inputs: list[Tensor] = []

    def keep(module: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        inputs.append(arguments[0].clone())
        if len(inputs) == calls:
            raise _Seen

    with conv.register_forward_pre_hook(keep), suppress(_Seen):
        _run(model, batch)
    return inputs


def _call_order(model: nn.Module, convs: Mapping[str, nn.Module], batch: Any) -> list[str]:
    names, order = {conv: name for name, conv in convs.items()}, []
    hooks = [c.register_forward_pre_hook(lambda m, _: order.append(names[m])) for c in names]
    _run(model, batch)
    for hook in hooks:
        hook.remove()
    return order


def default_convs(model: nn.Module) -> dict[str, nn.Conv2d]:
    """Every conv larger than 1x1, less the stem and our AlexNet's fc6 if others are left."""
    convs = swappable_convs(model)
    fc6 = [m.get_submodule("fc6.conv") for m in model.modules() if isinstance(m, AlexNet)]
    inner = {
        n: c for n, c in convs.items() if c not in fc6 and not is_stem(c.in_channels, c.groups)
    }
    return inner or convs


def paper_units(conv: nn.Conv2d) -> int:
    taps = math.prod(conv.kernel_size)
    return 2 if taps <= 9 else 4 if taps <= 25 else 6


@torch.no_grad()
def to_dau(
    model: nn.Module,
    calibration: Iterable[Any],
    *,
    units: Units | None = 2,
    layers: Sequence[str] | None = None,
    sigma: float = 0.5,
    verbose: bool = True,
) -> nn.Module:
    """A copy of ``model`` with DAU layers fitted to reproduce its dense convs' outputs.

    Each layer is fitted on the inputs that it gets in the converted network, so it also makes up
    for the errors of the layers before it.

    Args:
        model: Any module. It is left as it is.
        calibration: Input batches: tensors, ``(images, labels)`` pairs, or dicts of keyword
            arguments. A few dozen images are enough.
        units: One number, one for each kernel size (``{"3x3": 2, "5x5": 4}``), or None for the
            paper's: 2 up to 3x3, 4 up to 5x5 and 6 above.
        layers: Names of convs or of modules that hold them, with ``*`` as a wildcard. The default
            is every conv larger than 1x1, but not the stem or our AlexNet's fc6.
        sigma: The new layers' blur.
        verbose: Show progress, and the variance that each layer explains on the calibration data.
    """
    batches = [calibration] if isinstance(calibration, Tensor) else list(calibration)
    if not batches:
        raise InputError("calibration is empty. Give a few dozen images, in batches.")
    # Inside a container, a model that is itself one conv can be replaced like any other.
    is_bare = isinstance(model, nn.Conv2d)
    dense, converted = (
        nn.Sequential(m) if is_bare else m for m in (deepcopy(model), deepcopy(model))
    )
    modes = {name: module.training for name, module in converted.named_modules()}
    dense.eval()
    converted.eval()
    convs = default_convs(dense) if layers is None or is_bare else select_convs(dense, layers)
    order = _call_order(dense, convs, batches[0])
    if layers is not None and (idle := set(convs) - set(order)):
        raise InputError(f"layers: {some(sorted(idle))} did not run on the calibration data.")
    if not order:
        raise InputError(
            "The model runs no dense conv larger than 1x1, so nothing can be converted."
        )

    for name in dict.fromkeys(order):
        conv, twin = convs[name], converted.get_submodule(name)
        count = paper_units(conv) if units is None else units_for(units, conv.kernel_size)  # type: ignore[arg-type]
        layer = DAUConv2d(
            *conv_arguments(conv), units=count, sigma=sigma, device=conv.weight.device
        )
        progress = Progress(name, len(batches) + STEPS, silent=not verbose)
        moments = Moments(layer, Grid(layer))
        for batch in batches:
            originals = _inputs_of(dense, conv, batch, order.count(name))
            inputs = _inputs_of(converted, twin, batch, order.count(name))
            for original, input in zip(originals, inputs, strict=True):
                moments.add(input, conv(original))
            progress.advance()
        explained = fit(layer, conv, moments, progress.advance)
        del moments
        layer.to(conv.weight.dtype).requires_grad_(conv.weight.requires_grad)
        replace_module(converted, twin, layer)
        if verbose:
            progress.clear()
            say(f"{name}: {count} units explain {100 * explained:.1f} % of the variance")
    for name, module in converted.named_modules():
        module.training = modes[name]
    return converted.get_submodule("0") if is_bare else converted
