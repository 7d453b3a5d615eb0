"""From a dense network to a DAU one."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._console import say, warn
from ..errors import InputError, brief
from ..ops import (
    AutoDAU,
    DAUConv2d,
    Sample,
    Units,
    as_samples,
    call_order,
    conv_arguments,
    conv_type,
    default_units,
    describe_slower,
    eval_copy,
    is_stem,
    replace_module,
    run_sample,
    select_convs,
    spread,
    swappable_convs,
    units_for,
    unswappable_convs,
)
from ._distill import distill
from ._layers import LayerSpec, describe, exact_layer, fit_layers, new_layer
from ._least_squares import fit_quickly

_HELD_OUT = 8  # one sample in so many, and at most so many
_LEAST_AGREEMENT, _LEAST_EXPLAINED = 0.9, 0.8


def default_convs(model: nn.Module) -> dict[str, nn.Conv2d]:
    """Every conv larger than 1x1, less the stem and our AlexNet's fc6 if others are left."""
    convs = swappable_convs(model)
    fc6 = [m.get_submodule(name) for m in model.modules() for name in getattr(m, "kept_dense", ())]
    inner = {
        n: c for n, c in convs.items() if c not in fc6 and not is_stem(c.in_channels, c.groups)
    }
    return inner or convs


def _spec_for(
    conv: Any, units: Units | None, sigma: float | None, offset_groups: int | None
) -> LayerSpec:
    taps = math.prod(conv.kernel_size)
    papers = 2 if taps <= 9 else 4 if taps <= 25 else 6
    units = 2 if units == "default" else units
    count = papers if units is None else units_for(units, conv.kernel_size)
    if count not in ("exact", "auto") and not (isinstance(count, int) and count > 0):
        raise InputError(f"units is {count!r}. Give a positive number, 'exact' or 'auto'.")
    if count == "exact" and sigma:
        raise InputError(f"units='exact' has no blur, but sigma is {sigma}. Leave it out.")
    default_sigma = 0.0 if isinstance(count, str) else 0.5
    return LayerSpec(count, default_sigma if sigma is None else sigma, offset_groups)


def _auto_spec_for(
    conv: Any, units: Units | None, sigma: float | None, offset_groups: int | None
) -> LayerSpec:
    if units == "default":
        units = default_units(conv.in_channels, conv.groups, conv.kernel_size)
    sets = offset_groups or (None if conv.groups == conv.in_channels > 1 else 1)
    return _spec_for(conv, units, sigma or 0.0, sets)._replace(reach="learned")


def _as_auto_dau(layer: Any) -> AutoDAU:
    settings = dict(sigma=layer.sigma, offset_groups=layer.offset_groups)
    with torch.random.fork_rng([]):
        auto = AutoDAU(
            *conv_arguments(layer), units="exact" if layer.is_exact else layer.units, **settings
        )
    auto.to(layer.weight).load_state_dict(dict(layer.named_parameters()), strict=False)
    auto.is_pretrained = True
    return auto.requires_grad_(layer.weight.requires_grad)


def _report(
    dense: nn.Module,
    converted: nn.Module,
    samples: list[Sample],
    verbose: bool,
    is_final: bool,
    gives_features: bool,
) -> None:
    pairs = [
        list(zip(run_sample(converted, s), run_sample(dense, s), strict=True)) for s in samples
    ]
    errors = [float((a - w).float().square().mean() / spread(w)) for p in pairs for a, w in p]
    if not errors:
        warn("The conversion is unchecked: there was no second image, or no output to compare.")
        return
    explained = 1 - sum(errors) / len(errors)
    text, is_low = f"{100 * explained:.1f} % of the outputs' variance", explained < _LEAST_EXPLAINED
    first = pairs[0][0][1]
    has_shape_of_scores = len(pairs[0]) == 1 and first.dim() in (2, 4) and first.shape[1] > 1
    if has_shape_of_scores and not gives_features:
        same = [(a.argmax(1) == w.argmax(1)).float().mean() for ((a, w),) in pairs]
        agreement = float(sum(same)) / len(same)
        text = f"{100 * agreement:.1f} % of the top-scoring classes and {text}"
        is_low |= agreement < _LEAST_AGREEMENT
    text = f"On inputs that were not fitted on ({len(samples)}), the networks agree in {text}."
    if (is_low and is_final) or math.isnan(explained):
        warn(f"THE CONVERSION LOST MUCH. {text} Use more units, 'auto' or 'exact', or fine-tune.")
    elif verbose:
        say(text)


class Fitted(NamedTuple):
    """The layers that are done, so that an interrupted conversion loses one at most."""

    states: dict[str, dict[str, Tensor]]  # by layer
    save: Callable[[], None]


@torch.no_grad()
def convert_layers(
    model: nn.Module,
    specs: Mapping[str, LayerSpec],
    samples: list[Sample],
    distill_steps: int | None = None,
    verbose: bool = True,
    hidden_prefix: str = "",
    fitted: Fitted | None = None,
    gives_features: bool = False,
) -> nn.Module:
    """A copy of the model, with these convs converted. ``fitted`` is for a run's first weights."""
    dense, converted = eval_copy(model), eval_copy(model)
    convs: dict[str, Any] = {name: dense.get_submodule(name) for name in specs}
    inexact = {name: spec for name, spec in specs.items() if not spec.is_exact(convs[name])}
    if inexact and not samples:
        raise InputError("calibration is empty. Give a few dozen images, or use units='exact'.")
    kept_back = max(min(len(samples) // _HELD_OUT, _HELD_OUT), len(samples) > 1)
    fitted_on, held_out = samples[: len(samples) - kept_back], samples[len(samples) - kept_back :]
    order = call_order(dense, inexact, samples[0]) if inexact else []
    if idle := set(inexact) - set(order):
        raise InputError(f"layers: {brief(sorted(idle))} did not run on the calibration data.")
    is_quick = len(order) == len(inexact) and all(specs[n].has_quick_fit(convs[n]) for n in order)
    earlier = dict(fitted.states) if fitted else {}
    for name, state in earlier.items():
        spec = specs[name] if is_quick else specs[name]._replace(reach="fixed")
        layer = new_layer(name, convs[name], *spec)
        layer.load_state_dict(state)
        replace_module(converted, converted.get_submodule(name), layer)
    lossy = set(earlier)

    def finish(name: str, layer: DAUConv2d, share: float | None) -> None:
        if share is not None:
            lossy.add(name)
        if fitted and share is not None:
            fitted.states[name] = layer.state_dict()
            fitted.save()
        if verbose:
            say(f"{name.removeprefix(hidden_prefix)}: {describe(layer, share)}")

    if left := {name: spec for name, spec in inexact.items() if name not in earlier}:
        fit = fit_quickly if is_quick else partial(fit_layers, verbose=verbose)
        fit(dense, converted, left, order, fitted_on, finish)
    for name in [name for name in specs if name not in inexact]:
        layer = exact_layer(name, convs[name], specs[name].offset_groups)
        replace_module(converted, converted.get_submodule(name), layer)
        finish(name, layer, None)
    leaves_it_to_training = is_quick and fitted is not None
    if lossy and distill_steps != 0 and not leaves_it_to_training:
        distill(dense, converted, list(inexact), fitted_on, distill_steps, verbose)
    if held_out or lossy:
        _report(dense, converted, held_out, verbose, not leaves_it_to_training, gives_features)
    modes = {name: module.training for name, module in model.named_modules()}
    for name, module in converted.named_modules():
        module.training = modes[name]
    return converted


def to_dau(
    model: nn.Module,
    calibration: Iterable[Any] | None = None,
    *,
    type: str = "DAU",
    units: Units | None = "default",
    layers: Sequence[str] | None = None,
    sigma: float | None = None,
    offset_groups: int | None = None,
    distill_steps: int | None = None,
    verbose: bool = True,
) -> nn.Module:
    """A copy of ``model`` with DAU layers that reproduce its dense convs.

    Unless they are exact, the layers are fitted one by one, and then the whole copy is distilled
    against the original. The last few images are kept back, to check the result on.

    Args:
        model: Any module. It is left as it is.
        calibration: Input batches: tensors, ``(images, labels)`` pairs, or dicts of keyword
            arguments. They may be on any device. A few dozen images are enough, and
            ``units="exact"`` needs none.
        type: ``"AutoDAU"`` gives shared offsets and a learned reach. ``swap`` builds the same
            layers, to load the result into.
        units: By default 2, or ``AutoDAU``'s own. One number, or one for each kernel size
            (``{"3x3": 2, "5x5": 4}``). ``"exact"`` is one on each tap. ``"auto"`` is the fewest
            that keep the outputs close. None is the paper's: 2 up to 3x3, 4 up to 5x5 and 6 above.
        layers: Names of convs or of modules that hold them, with ``*`` as a wildcard. The default
            is every conv larger than 1x1, but not the stem or our AlexNet's fc6. A warning
            names the convs that cannot be converted.
        sigma: The new layers' blur: by default 0.5, and none for ``"exact"`` and ``"auto"``.
        offset_groups: As in ``DAUConv2d``.
        distill_steps: By default up to 1,000, and fewer for a large network. With 0, only the
            converted layers differ from the original's.
        verbose: Show progress, what each layer kept, and how well the two networks agree.
    """
    samples = as_samples(calibration, next(model.parameters(), torch.empty(0)).device)
    # Inside a container, a model that is itself one conv can be replaced like any other.
    is_bare = isinstance(model, nn.Conv2d)
    whole = nn.Sequential(model) if is_bare else model
    convs = default_convs(whole) if layers is None or is_bare else select_convs(whole, layers)
    idle: list[str] = []
    if layers is None and samples and units != "exact":
        with torch.no_grad():
            running = call_order(eval_copy(whole), convs, samples[0])
        idle = [name for name in convs if name not in running]
        convs = {name: conv for name, conv in convs.items() if name in running}
    unswappable = unswappable_convs(whole, None if is_bare else layers)
    if not convs:
        reasons = f" It cannot convert {brief(unswappable)}." if unswappable else ""
        raise InputError(
            f"The model runs no conv larger than 1x1 that to_dau can convert.{reasons}"
        )
    if left := unswappable + [f"{name} (did not run)" for name in idle]:
        warn(f"These convs stay dense: {brief(left, 20)}.")
    if (
        verbose
        and layers is None
        and (kept := [n for n in swappable_convs(whole) if n not in convs and n not in idle])
    ):
        say(f"{brief(kept)} stay dense by default. To convert them too, name them in `layers`.")
    is_auto = conv_type(type) is AutoDAU
    spec_for = _auto_spec_for if is_auto else _spec_for
    specs = {name: spec_for(conv, units, sigma, offset_groups) for name, conv in convs.items()}
    converted = convert_layers(whole, specs, samples, distill_steps, verbose)
    for layer in map(converted.get_submodule, specs if is_auto else ()):
        replace_module(converted, layer, _as_auto_dau(layer))
    if verbose and (slower := describe_slower({n: converted.get_submodule(n) for n in specs})):
        say(slower)
    return converted.get_submodule("0") if is_bare else converted
