"""Fits a model's layers on images, in the order in which they run."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import deepcopy
from functools import cache
from typing import Any

from torch import Tensor, nn

from .._entries import evenly
from ..errors import InputError
from ..ops import initialise_from_dense
from ._activations import Activations
from ._building import build_layer
from ._moments import Moments
from ._per_filter_fit import Fit, PlacedUnits
from ._probes import Sample, batched, sensitivities
from ._shared_fit import fit_shared, is_shared

_POLISH_WORK, _MAX_WORK_FOR_ONE_POLISH = 1.6e12, 4e11  # multiply-adds
_PER_FILTER_IMAGES = 64  # each gives many patches
# For units="auto": the share of the outputs' variance that all layers together may lose before
# the distillation, and the most for one, since a shallow network has little with which to fix it.
_TOLERANCE, _TOLERANCE_OF_ONE = 0.32, 0.019


def _fewest_units(
    fit: Fit, sets: int, sensitivity: Tensor, allowed: float, guess: int
) -> PlacedUnits | None:
    """Lose at most the ``allowed`` share of the outputs' variance. None if that takes all taps."""
    place = cache(lambda count: fit.place(count, sets))
    # What the layers before have lost, and no kernel can win back, is not this layer's doing.
    floor = fit.moments.errors(fit.best)

    @cache
    def suffices(count: int) -> bool:
        return float(((fit.errors(place(count)) - floor) * sensitivity).sum()) <= allowed

    taps = math.prod(fit.moments.conv.kernel_size)
    count = min(guess, taps)
    while count < taps and not suffices(count):
        count += 1 + count // 12  # a large kernel's counts need not all be tried
    while 1 < count <= min(guess, taps) and suffices(count - 1):
        count -= 1
    return place(count) if count < taps else None


def _finite(name: str, pairs: Iterable[tuple[Tensor, Tensor]]) -> Iterator[tuple[Tensor, Tensor]]:
    for pair in pairs:
        if not all(maps.isfinite().all() for maps in pair):
            raise InputError(f"{name}: its inputs are not finite. Check the weights and images.")
        yield pair


def fit_layers(
    model: nn.Module,
    layers: dict[str, Any],
    order: list[str],
    done: Collection[str],
    samples: list[Sample],
    searched: Mapping[str, Any],
) -> Iterator[tuple[str, float]]:
    """Yield each name, with the share of the variance explained. ``searched`` ones are rebuilt."""
    uses_all = any(is_shared(layers[name]) and name not in searched for name in order)
    samples = samples if uses_all else evenly(samples, _PER_FILTER_IMAGES)
    activations = Activations(model, layers, order, batched(samples))
    sensitivity = sensitivities(model, order, evenly(samples, 8))
    polish_work, guess = min(_MAX_WORK_FOR_ONE_POLISH, _POLISH_WORK / len(order)), 4
    allowed = min(_TOLERANCE_OF_ONE, _TOLERANCE / max(1, len(searched)))
    for name in (name for name in order if name not in done):
        conv: Any = model.get_submodule(name)
        layer, pairs = layers[name], _finite(name, activations.of(name))
        weights = sensitivity.get(name, layer.offset.new_ones(layer.out_channels))
        if is_shared(layer) and name not in searched:
            wide = deepcopy(layer).float().requires_grad_()
            share = fit_shared(wide, conv.weight, pairs, weights + 0.01 * weights.mean() + 1e-20)
            layer.load_state_dict(wide.state_dict())
            yield name, share
            continue
        moments = Moments(conv, layer.sigma, len(samples))
        for pair in pairs:
            moments.add(*pair)
        fit, sets = Fit(moments), len(layer.offset)
        if name in searched:
            units = _fewest_units(fit, sets, weights, allowed, guess)
            count = "exact" if units is None else units.weight.shape[2]
            blur = dict(sigma=0.0) if units is None else {}
            layers[name] = build_layer(name, conv, searched[name] | dict(units=count, **blur))
            layers[name].load_state_dict(
                {"bias": layer.bias} if conv.bias is not None else {}, False
            )
            initialise_from_dense(layer := layers[name], conv.weight)
            layer.is_pretrained, guess = True, layer.units
        else:
            units = fit.place(layer.units, sets)
        yield name, 1.0 if units is None else fit.assign(fit.polish(units, polish_work), layer)
