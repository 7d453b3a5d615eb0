"""Trains a converted network to give the dense one's features and outputs, without labels."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional as F

from .._console import Progress
from ..ops import DAUConv2d
from ..optim import MuonAdamW
from ._probes import Sample, count_multiply_adds, run_sample, spread, watching

_MAX_STEPS, _STEPS_FOR_EACH_IMAGE = 1000, 25
_WORK = 1e13  # multiply-adds: a minute or two of two cores
_UNIT_WORK = 4e4  # what a step costs for each unit, whatever the images' size
_LARGEST_SIDE = 272
_RATE, _OFFSET_RATE = 1.2e-3, 8e-3
_FEATURE_WEIGHT = 200  # the outputs' gradient is noisy, so it steers only the last layers


class _Views:
    """Random batches of crops, zooms and mirror images: a few dozen images are soon learned."""

    def __init__(self, samples: list[Sample], model: nn.Module) -> None:
        self.samples, self.generator = samples, torch.Generator().manual_seed(0)
        images = [s for s in samples if isinstance(s, Tensor) and s.dim() == 4]
        self.size: list[int] | None = None
        if len(images) == len(samples) and all(image.is_floating_point() for image in images):
            common = [min(image.shape[axis] for image in images) for axis in (2, 3)]
            self.size = [min(side, _LARGEST_SIDE) for side in common]
            try:
                run_sample(model, self.draw())
            except (RuntimeError, AssertionError, ValueError):  # the model has a fixed size
                self.size = common

    def _below(self, limit: int) -> int:
        return int(torch.randint(limit, (), generator=self.generator))

    def _view(self, image: Any, size: list[int]) -> Tensor:
        zoom = 1 + self._below(5) / 10 * self._below(2)
        height, width = (max(1, round(side / zoom)) for side in size)
        top, left = (
            self._below(image.shape[2] - height + 1),
            self._below(image.shape[3] - width + 1),
        )
        view = F.interpolate(
            image[..., top : top + height, left : left + width], size, mode="bilinear"
        )
        return view.flip(3) if self._below(2) else view

    def draw(self) -> Sample:
        chosen = [self.samples[self._below(len(self.samples))] for _ in range(2)]
        if self.size is None:
            return chosen[0]
        return torch.cat([self._view(image, self.size) for image in chosen])


def _features(
    model: nn.Module, call: Callable[..., Any], names: list[str], sample: Sample
) -> tuple[list[Tensor], list[Tensor]]:
    features: list[Tensor] = []

    with watching(model, names, lambda name, input, output: features.append(input.clone())):
        return features, run_sample(model, sample, call)


def _centred(scores: Tensor) -> Tensor:
    return scores - scores.mean(1, keepdim=True) if scores.dim() > 1 else scores


def _distance(actual: list[Tensor], wanted: list[Tensor]) -> Tensor | float:
    errors = [
        F.mse_loss(a.float(), w.float()) / spread(w) for a, w in zip(actual, wanted, strict=True)
    ]
    return sum(errors) / max(1, len(errors))


class _Moves:
    """Changes to a network's convs, in units in which one learning rate suits them all.

    A step is measured against the spread of the layer's inputs and outputs, and the bias keeps the
    outputs' mean. Without that, a network whose batch norms are folded in is too sharp to train.
    """

    def __init__(self, model: nn.Module, names: list[str], samples: list[Sample]) -> None:
        self.start = {name: parameter.detach() for name, parameter in model.named_parameters()}
        self.sizes, self._means = dict[str, Tensor](), dict[str, Tensor]()
        seen = defaultdict(list)

        def note(name: str, *maps: Tensor) -> None:
            seen[name].append(
                [
                    torch.stack([m.float().mean((0, 2, 3)), m.float().square().mean((0, 2, 3))])
                    for m in maps
                ]
            )

        convs: dict[str, Any] = {
            name: module
            for name, module in model.named_modules()
            if isinstance(module, nn.Conv2d | DAUConv2d) and f"{name}.weight" in self.start
            if name in names or (isinstance(module, nn.Conv2d) and module.weight.requires_grad)
        }
        with watching(model, convs, note):
            for sample in samples:
                run_sample(model, sample)
        for name, moments in seen.items():
            inputs, outputs = (torch.stack(side).mean(0) for side in zip(*moments, strict=True))
            self._add(name, convs[name], inputs, outputs)
        self.moves = {n: torch.zeros_like(self.start[n], requires_grad=True) for n in self.sizes}

    def _add(self, name: str, conv: Any, inputs: Tensor, outputs: Tensor) -> None:
        weight, has_bias = conv.weight, conv.bias is not None

        def by_filter(values: Tensor) -> Tensor:
            rows = values.view(conv.groups, -1).repeat_interleave(len(weight) // conv.groups, 0)
            return rows.view(*rows.shape, *[1] * (weight.dim() - 2)).to(weight)

        power = (inputs[1] - inputs[0].square() * has_bias).clamp(min=0)
        spread_in = (power + 0.1 * power.mean() + 1e-20).sqrt()
        spread_out = (outputs[1] - outputs[0].square()).clamp(min=0).sqrt().to(weight)
        scale = spread_out.view(-1, *[1] * (weight.dim() - 1)) / weight[0].numel() ** 0.5
        self.sizes[f"{name}.weight"] = scale / by_filter(spread_in)
        if has_bias:
            self.sizes[f"{name}.bias"], self._means[name] = spread_out, by_filter(inputs[0])
        if f"{name}.offset" in self.start:
            self.sizes[f"{name}.offset"] = weight.new_full((), _OFFSET_RATE / _RATE)

    def parameters(self) -> dict[str, Tensor]:
        changes = {name: self.sizes[name] * move for name, move in self.moves.items()}
        for name, mean in self._means.items():
            shift = (changes[f"{name}.weight"] * mean).flatten(1).sum(1)
            changes[f"{name}.bias"] = changes[f"{name}.bias"] - shift
        return self.start | {name: self.start[name] + change for name, change in changes.items()}


def distill(
    dense: nn.Module,
    converted: nn.Module,
    names: list[str],
    samples: list[Sample],
    steps: int | None,
) -> None:
    """``names`` are the layers whose inputs are compared. The result is kept if it is closer."""
    views = _Views(samples, dense)
    if steps is None:
        work = 5.0 * count_multiply_adds(dense, partial(run_sample, dense, views.draw()))
        layers: list[Any] = [converted.get_submodule(name) for name in names]
        work += _UNIT_WORK * sum(layer.offset.numel() / 2 for layer in layers)
        steps = min(_MAX_STEPS, _STEPS_FOR_EACH_IMAGE * len(samples), max(60, int(_WORK / work)))
    moves = _Moves(converted, names, [views.draw() for _ in range(6)])

    def student(*args: Any, **kwargs: Any) -> Any:
        return functional_call(converted, moves.parameters(), args, kwargs)

    def loss_on(sample: Sample) -> Any:
        with torch.no_grad():
            wanted = _features(dense, dense, names, sample)
        actual = _features(converted, student, names, sample)
        features, outputs = (_distance(a, w) for a, w in zip(actual, wanted, strict=True))
        # What all class scores have in common decides nothing, so it counts for little.
        contrasts = _distance(
            *([_centred(o) for o in outputs_of_one[1]] for outputs_of_one in (actual, wanted))
        )
        return _FEATURE_WEIGHT * features + contrasts + 0.1 * outputs

    check = partial(map, loss_on, [views.draw() for _ in range(3)])
    before = sum(check())
    # Orthogonalising a wide layer's step would take longer than the pass itself.
    groups = [
        dict(params=[move], muon=move.numel() <= 1 << 18 and not name.endswith(".offset"))
        for name, move in moves.moves.items()
    ]
    optimizer = MuonAdamW(groups, betas=(0.9, 0.99), eps=1e-20, weight_decay=0)
    progress = Progress("distil", steps)
    for step in range(steps):
        for group in optimizer.param_groups:
            group["lr"] = _RATE * min((step + 1) / 20, 1 - step / steps)
        with torch.enable_grad():
            loss = loss_on(views.draw())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        progress.update(1)
    progress.close()
    if sum(check()) < before:
        for name, value in moves.parameters().items():
            moves.start[name].copy_(value)
