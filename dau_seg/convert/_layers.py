"""Replaces a network's convs with DAU layers, in the order in which they run."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._console import Progress
from .._entries import evenly
from ..errors import InputError
from ..ops import (
    DAU,
    DAUConv2d,
    Sample,
    conv_arguments,
    is_wide,
    record,
    replace_module,
    sensitivities,
    work_of,
)
from ._fit import Fit, PlacedUnits
from ._moments import Grid, Moments

_PASSES_WORK = 3e12  # multiply-adds for running the networks, over all waves
_POLISH_WORK, _MOST_FOR_ONE_POLISH = 1.6e12, 4e11
_WAVE_FLOATS = 1 << 27  # covariances held at once
# For units="auto": the share of the outputs' variance that all layers together may lose before
# the distillation, and the most for one, since a shallow network has little with which to mend it.
_TOLERANCE, _TOLERANCE_OF_ONE = 0.32, 0.019


class LayerSpec(NamedTuple):
    """What a conv is to become."""

    units: int | str
    sigma: float
    offset_groups: int | None
    reach: str = "fixed"  # of the layer that will take the weights

    def is_exact(self, conv: nn.Conv2d) -> bool:
        taps = math.prod(conv.kernel_size)
        return self.units == "exact" or (self.units == taps and not self.sigma)

    def has_quick_fit(self, conv: Any) -> bool:
        """Whether the fit may leave the units' places to the training."""
        is_auto_dau = self.reach == "learned" and self.offset_groups == 1 and not self.sigma
        return is_auto_dau and is_wide(conv)


Finish = Callable[[str, DAUConv2d, float | None], None]  # with the variance explained, unless exact


def new_layer(
    name: str, conv: nn.Conv2d, units: Any, sigma: float, sets: int | None, reach: str = "fixed"
) -> DAUConv2d:
    kind = DAU if units == "exact" else DAUConv2d
    settings: Any = dict(units=units, sigma=sigma, offset_groups=sets, reach=reach)
    try:
        with torch.random.fork_rng([]):
            layer = kind(*conv_arguments(conv), **settings)
    except ValueError as error:
        raise InputError(f"{name}: {error}.") from error
    return layer.to(conv.weight).requires_grad_(conv.weight.requires_grad)


def exact_layer(name: str, conv: nn.Conv2d, offset_groups: int | None) -> DAUConv2d:
    layer = new_layer(name, conv, "exact", 0.0, offset_groups)
    bias = {} if conv.bias is None else {"bias": conv.bias}
    if not conv.weight.is_meta:
        layer.load_state_dict({"weight": conv.weight, **bias})
    return layer


def _waves(dense: nn.Module, names: list[str], samples: list[Sample]) -> Iterator[list[str]]:
    """Layers that are fitted from one pass over the images: each alone, if there is the time."""
    passes = max(1, int(_PASSES_WORK / (2 * work_of(dense, samples[0]) * len(samples))))
    wave: list[str] = []
    floats = 0
    for name in names:
        conv: nn.Conv2d = dense.get_submodule(name)  # type: ignore[assignment]
        layer_floats = conv.groups * Grid(conv).values ** 2
        if wave and (len(wave) * passes >= len(names) or floats + layer_floats > _WAVE_FLOATS):
            yield wave
            wave, floats = [], 0
        wave.append(name)
        floats += layer_floats
    yield wave


class _Search(NamedTuple):
    """How units="auto" looks for a layer's count."""

    sensitivity: Tensor | None  # of the network's outputs, to each filter's error
    allowed: float  # the share of their variance that the layer may lose
    guess: int  # the count to try first


def _fewest_units(fit: Fit, sets: int, search: _Search) -> PlacedUnits | None:
    """None if no fewer than the taps will do."""
    moments, (sensitivity, allowed, guess) = fit.moments, search
    if sensitivity is None:
        sensitivity = 1 / moments.variance.sum()
    place = cache(lambda count: fit.place(count, sets))
    # What the layers before have lost, and no kernel can win back, is not this layer's doing.
    floor = moments.errors(fit.best)

    @cache
    def suffices(count: int) -> bool:
        return float(((fit.errors(place(count)) - floor) * sensitivity).sum()) <= allowed

    taps = math.prod(moments.conv.kernel_size)
    count = min(guess, taps)
    while count < taps and not suffices(count):
        count += 1 + count // 12  # a large kernel's counts need not all be tried
    while 1 < count <= min(guess, taps) and suffices(count - 1):
        count -= 1
    return place(count) if count < taps else None


def _fitted(
    name: str, moments: Moments, spec: LayerSpec, search: _Search, polish_work: float
) -> tuple[DAUConv2d, float | None]:
    """The layer, and the share of the variance that it explains; None if it is exact."""
    if not moments.xx.isfinite().all():
        raise InputError(f"{name}: its inputs are not finite. Check the weights and images.")
    fit, conv, (count, sigma, groups, _) = Fit(moments), moments.conv, spec
    sets = new_layer(name, conv, 1, sigma, groups).offset.shape[0]  # it also checks the settings
    units = fit.place(count, sets) if isinstance(count, int) else _fewest_units(fit, sets, search)
    if units is None:
        return exact_layer(name, conv, groups), None
    layer = new_layer(name, conv, units.weight.shape[2], sigma, groups)
    return layer, fit.assign(fit.polish(units, polish_work), layer)


def describe(layer: DAUConv2d, share: float | None = None) -> str:
    if share is None:
        return f"{layer.units} units are exact"
    verb = "unit explains" if layer.units == 1 else "units explain"
    return f"{layer.units} {verb} {100 * share:.1f} % of the variance"


def fit_layers(
    dense: nn.Module,
    converted: nn.Module,
    specs: Mapping[str, LayerSpec],
    order: list[str],
    samples: list[Sample],
    finish: Finish,
    verbose: bool,
) -> None:
    """Swap the layers of ``converted``.

    Each is fitted on the inputs that it gets there, so it makes up for the errors before it.
    """
    names = [name for name in dict.fromkeys(order) if name in specs]
    automatic = [name for name in names if specs[name].units == "auto"]
    sensitivity = sensitivities(dense, automatic, evenly(samples, 4)) if automatic else {}
    images = sum(len(s) if isinstance(s, Tensor) else 1 for s in samples)
    polish_work, last_count = min(_MOST_FOR_ONE_POLISH, _POLISH_WORK / len(names)), 4
    allowed = min(_TOLERANCE_OF_ONE, _TOLERANCE / max(1, len(automatic)))
    progress = Progress("fit", len(names) * (len(samples) + 1), silent=not verbose)
    for wave in _waves(dense, names, samples):
        convs: dict[str, nn.Conv2d] = {n: dense.get_submodule(n) for n in wave}  # type: ignore[misc]
        moments = {name: Moments(conv, specs[name].sigma, images) for name, conv in convs.items()}
        calls = [name for name in order if name in wave]
        for sample in samples:
            pairs = record(converted, calls, sample, 0), record(dense, calls, sample, 1)
            for name, input, wanted in zip(calls, *pairs, strict=True):
                moments[name].add(input, wanted)
            for _ in wave:
                progress.update(1)
        for name in wave:
            search = _Search(sensitivity.get(name), allowed, last_count)
            layer, share = _fitted(name, moments.pop(name), specs[name], search, polish_work)
            last_count = layer.units
            replace_module(converted, converted.get_submodule(name), layer)
            progress.update(1)
            finish(name, layer, share)
    progress.close()
