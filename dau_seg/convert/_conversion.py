"""Initialises DAU layers from the convs that they replace, and reports how far outputs changed."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._console import say, track, warn
from ..errors import brief
from ..ops import initialise_from_dense
from ._building import install_layers
from ._distill import distill
from ._fitting import fit_layers
from ._probes import Sample, batched, call_order, in_eval_mode, run_sample, spread, values_in

MAX_IMAGES, _MIN_IMAGES, _MAX_VALUES = 576, 32, 576 * 3 * 224 * 224  # fewer, if they are large
_HELD_OUT_SHARE = 8
_MIN_AGREEMENT, _MIN_EXPLAINED = 0.9, 0.8


class Resumable(NamedTuple):
    """The layers that have been fitted, so that an interrupted conversion loses one at most."""

    states: dict[str, dict[str, Tensor]]
    save: Callable[[], None]


def read_calibration(batches: Iterable[Any] | None) -> list[Sample]:
    """Single images or dicts, and only as many as a fit can use: a loader may be endless."""
    samples, values = list[Sample](), 0
    for batch in [batches] if isinstance(batches, Tensor | Mapping) else batches or ():
        inputs = batch if isinstance(batch, Tensor | Mapping) else batch[0]
        is_images = isinstance(inputs, Tensor) and inputs.dim() == 4
        samples += inputs.split(1) if is_images else [inputs]  # type: ignore[union-attr]
        values += values_in(inputs)
        if len(samples) >= MAX_IMAGES or (values >= _MAX_VALUES and len(samples) >= _MIN_IMAGES):
            break
    return samples[:MAX_IMAGES]


def _outputs(model: nn.Module, batches: list[Sample]) -> Iterator[list[Tensor]]:
    return ([output.float() for output in run_sample(model, batch)] for batch in batches)


def _report(
    after: Iterable[list[Tensor]], before: list[list[Tensor]], inputs: str, has_logits: bool
) -> tuple[str, bool]:
    """A sentence on how well the two networks agree, and whether that is poor."""
    errors, same = [], []
    for actual, wanted in zip(after, before, strict=True):
        errors += [F.mse_loss(a, w) / spread(w) for a, w in zip(actual, wanted, strict=True)]
        if has_logits and len(wanted) == 1 and wanted[0].dim() in (2, 4) and wanted[0].shape[1] > 1:
            same.append((actual[0].argmax(1) == wanted[0].argmax(1)).flatten())
    if not errors:
        return "The conversion is unchecked: there was no second image, or no output.", True
    explained = 1 - float(sum(errors)) / len(errors)
    agreement = float(torch.cat(same).float().mean()) if same else math.inf
    classes = f"{100 * agreement:.1f} % of the top-1 classes and " if same else ""
    text = f"On {inputs}, the swapped and the dense network agree in {classes}"
    is_good = explained >= _MIN_EXPLAINED and agreement >= _MIN_AGREEMENT
    return f"{text}{100 * explained:.1f} % of the outputs' variance.", not is_good


@torch.no_grad()
def convert_convs(
    model: nn.Module,
    layers: dict[str, Any],
    samples: list[Sample],
    distill_steps: int | None,
    *,
    example: Sample | None = None,
    searched: Mapping[str, Any] | None = None,
    resumable: Resumable | None = None,
    has_logits: bool = True,
) -> None:
    """Initialise ``layers`` from the model's convs of those names, and put them in their places.

    Args:
        searched: The settings of the layers whose number of units is to be found.
        resumable: For the start of a training run, which will make up for a poor result.
    """
    convs: dict[str, Any] = {name: model.get_submodule(name) for name in layers}
    for name in (name for name, conv in convs.items() if not conv.weight.is_meta):
        initialise_from_dense(layers[name], convs[name].weight)
        layers[name].is_pretrained = True
        if convs[name].bias is not None:
            layers[name].bias.copy_(convs[name].bias)
    inexact = [n for n, layer in layers.items() if layer.is_pretrained and not layer.is_exact]
    count = len(samples) - max(len(samples) // _HELD_OUT_SHARE, len(samples) > 1)
    checked = batched(samples[count:]) if samples or example is None else [example]
    uses = Counter(parameter for conv in convs.values() for parameter in conv.parameters())
    untied = [name for name in inexact if all(uses[p] == 1 for p in convs[name].parameters())]
    with in_eval_mode(model):
        before = list(_outputs(model, checked))
        order = list(dict.fromkeys(call_order(model, untied, samples[0]))) if samples else []
        done = set(resumable.states) if resumable else set()
        for name in done:
            layers[name].load_state_dict(resumable.states[name])  # type: ignore[union-attr]
        fits = fit_layers(model, layers, order, done, samples[:count], searched or {})
        for name, share in track(fits, "fit", len(order) - len(done)) if order else ():
            if resumable:
                resumable.states[name] = layers[name].state_dict()
                resumable.save()
            say(f"{name}: units={layers[name].units} explains {100 * share:.1f} % of the variance.")
    order = [name for name in order if not layers[name].is_exact]
    dense = deepcopy(model) if order and distill_steps != 0 else None
    install_layers(model, layers)
    if rough := [name for name in inexact if name not in order and not layers[name].is_exact]:
        remedy = "They are tied, or do not run." if samples else "`calibration` fits more closely."
        say(f"The weights of {brief(rough, 3)} were fitted without images, so fine-tune. {remedy}")
    elif not order and any(layer.is_pretrained for layer in layers.values()):
        say("The weights were copied to a unit on each tap, which changes no output.")
    with in_eval_mode(model):
        if dense is not None:
            with in_eval_mode(dense):
                distill(dense, model, order, samples[:count], distill_steps)
        if checked or order:
            inputs = f"held-out inputs ({len(samples) - count})" if samples else "the example"
            text, is_poor = _report(_outputs(model, checked), before, inputs, has_logits)
            if is_poor and not resumable:
                return warn(f"{text} Fine-tune, or give more units or more calibration images.")
            say(text)
